"""The map of a survey, as the command makes it: the fit, the excursion function, the table and the plot."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from tabulate import tabulate

from .command_cost import seconds_and_gigabytes

_SITES = 150
_COMMAND = "excursions --data survey.csv --x east,north --y value --level 0 --grid 300,400 --tol 0.01"


def table() -> str:
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, [3000, 4000], (_SITES, 2))
    r = np.sqrt(3) * cdist(sites, sites) / 600
    values = rng.multivariate_normal(np.zeros(_SITES), (1 + r) * np.exp(-r) + 0.01 * np.eye(_SITES))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        survey = pd.DataFrame({"east": sites[:, 0], "north": sites[:, 1], "value": values})
        survey.to_csv(Path(folder, "survey.csv"), index=False)
        for kernel in ("squared-exponential", "matern32", "exponential"):
            seconds, gigabytes = seconds_and_gigabytes([*_COMMAND.split(), "--kernel", kernel], folder)
            function = pd.read_csv(Path(folder, "hisrd-output", "excursions.csv")).function
            in_doubt = function.between(0.01, 0.99).sum()
            rows.append((kernel, f"{in_doubt:,}", f"{seconds:.0f}", f"{gigabytes:.1f}"))
    headers = "kernel", "cells from 0.01 to 0.99", "s", "GB"
    return tabulate(rows, headers, "github", disable_numparse=True)

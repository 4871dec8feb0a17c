"""Problems at the absurd places that optimisers and samplers step to. Each must be answered, and soon."""

import time
from typing import Any

import numpy as np
from tabulate import tabulate

import hisrd

PROBLEMS = 1000
# A run is stopped after so many seconds, and then counts as unconverged.
_PATIENCE = 3.0


def stray_problem(number: int, most_rows: int = 400) -> dict[str, Any]:
    """A random factor whose columns fall off by up to 10⁶, with means of size 1 to 10⁴."""
    rng = np.random.default_rng((30, number))
    rows = round(3 * (most_rows / 3) ** rng.random())
    rank = rows if rng.random() < 0.5 else max(rows // 3, 1)
    factor = rng.standard_normal((rows, rank)) * 10 ** (-rng.uniform(0, 6) * np.linspace(0, 1, rank))
    mean = 10 ** rng.uniform(0, 4) * rng.standard_normal(rows)
    return {"mean": mean, "factor": factor, "lower": rng.choice([-1, -np.inf]), "upper": 0.0}


def table() -> str:
    for number in range(50):  # This first round leaves nothing to be compiled below.
        hisrd.probability(**stray_problem(number), max_time=_PATIENCE, seed=number)
    seconds, results = [], []
    for number in range(PROBLEMS):
        given, began = stray_problem(number), time.perf_counter()
        results.append(hisrd.probability(**given, max_time=_PATIENCE, seed=number))
        seconds.append(time.perf_counter() - began)
    row = (
        f"{PROBLEMS:,}",
        f"{sum(result.converged for result in results):,}",
        f"{sum(result.log_stderr < 0.1 for result in results):,}",
        f"{np.median(seconds):.3f}",
        f"{max(seconds):.2f}",
    )
    headers = "problems", "converged", "with a logarithm good to 0.1", "median, s", "slowest, s"
    return tabulate([row], headers, "github", disable_numparse=True)

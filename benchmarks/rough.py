"""Rough fields at ordinary probabilities, beside plain Monte Carlo in single precision."""

import math
import time
from typing import Any

import numpy as np
from scipy.linalg import blas
from tabulate import tabulate

import hisrd

from .accuracy import TOL, ratio
from .cases import matern, spatial_field

# Plain Monte Carlo runs for this many seconds.
_PLAIN_SECONDS = 3.0
# It takes this many draws at once, which keeps its product efficient.
_PLAIN_BLOCK = 512
# The variance that one run reports is uncertain by a third, so this many runs are pooled.
_RUNS = 4


def plain_cost(given: dict[str, Any]) -> float:
    """Variance × seconds, with a triangular product. Its factorisation is not counted."""
    root = np.asfortranarray(np.linalg.cholesky(given["cov"]), np.float32)
    began, rng, hits, n = time.perf_counter(), np.random.default_rng(0), 0, 0
    while time.perf_counter() - began < _PLAIN_SECONDS:
        z = rng.standard_normal((_PLAIN_BLOCK, len(root)), np.float32).T
        values = blas.strmm(1.0, root, z, lower=1, overwrite_b=1)
        hits, n = hits + int((values.max(axis=0) <= given["upper"]).sum()), n + _PLAIN_BLOCK
    return hits * (n - hits) / n**3 * (time.perf_counter() - began)


def table() -> str:
    hisrd.probability(cov=spatial_field(24), upper=3, tol=1e-4, seed=0)  # This compiles.
    rows = []
    for name, given, patience in (
        ("Matérn 3/2, range 0.2, 32 × 32, ≤ 3.1", matern(32, 3.1).arguments, 10),
        ("field, 900 points, ≤ 3", {"cov": spatial_field(30), "upper": 3}, 10),
        ("field, 6400 points, ≤ 3", {"cov": spatial_field(80), "upper": 3}, 60),
    ):
        runs, plain, seconds = [], 0.0, 0.0
        for seed in range(_RUNS):
            began = time.perf_counter()
            runs.append(hisrd.probability(**given, tol=TOL, max_time=patience, seed=seed))
            seconds += time.perf_counter() - began
            plain += plain_cost(given) / _RUNS
        error = math.hypot(*(run.stderr for run in runs)) / _RUNS
        cost, value = error**2 * seconds, f"{np.mean([run.probability for run in runs]):.5f} ± {error:.5f}"
        rows.append((name, runs[0].method, value, f"{seconds:.0f}", f"{cost:.1e}", ratio(plain / cost)))
    headers = "case", "method", "φ", "s", "variance × time", "plain MC's / hisrd's"
    return tabulate(rows, headers, "github", disable_numparse=True)

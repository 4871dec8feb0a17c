"""Tiny probabilities in thousands of dimensions, beside plain minimax tilting."""

import math
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
from tabulate import tabulate

import hisrd
from hisrd._engine.goal import checked_goal
from hisrd._engine.run import Run
from hisrd._estimators.conditioning.estimator import Conditioning
from hisrd._estimators.conditioning.triangle import riskiest_first
from hisrd._numerics.laws import Gaussian
from hisrd._numerics.threads import serial_blas
from hisrd._problem.event import checked_problem

from .accuracy import ratio
from .cases import lattice, spatial_field

# Past this many rows, its set-up takes minutes.
_TILTING_ROWS = 1225
# Memory is measured from this many rows, since tracing would slow the smaller cases.
_MEASURED_MEMORY = 5000
# Each of its 16 replicates has this many points.
_TILTING_POINTS = 1024


def _chain(d: int, rho: float, **bounds: float) -> dict[str, Any]:
    return {"cov": linalg.toeplitz(rho ** np.arange(d)), **bounds}


def _squared_exponential(rate: float) -> np.ndarray:
    return np.exp(-rate * cdist(lattice(35), lattice(35), "sqeuclidean"))


def _random_signs() -> dict[str, Any]:
    above = np.random.default_rng(0).random(35**2) < 0.5
    return {
        "cov": _squared_exponential(1),
        "lower": np.where(above, 0, -np.inf),
        "upper": np.where(above, np.inf, 0),
    }


CASES: dict[str, tuple[Callable[[], dict[str, Any]], float]] = {
    "field, 900 points, ≤ 0": (lambda: {"cov": spatial_field(30), "upper": 0}, 0.01),
    "field, 900 points, within ±1": (lambda: {"cov": spatial_field(30), "lower": -1, "upper": 1}, 0.01),
    "field, 6400 points, ≤ 0": (lambda: {"cov": spatial_field(80), "upper": 0}, 0.05),
    "field, 6400 points, within ±1": (lambda: {"cov": spatial_field(80), "lower": -1, "upper": 1}, 0.05),
    "chain of 1000, ρ = 0.9, within ±0.5": (lambda: _chain(1000, 0.9, lower=-0.5, upper=0.5), 0.02),
    "chain of 1000, ρ = 0.9, ≤ −1.5": (lambda: _chain(1000, 0.9, upper=-1.5), 0.02),
    "chain of 1500, ρ = 0.99, within ±0.3": (lambda: _chain(1500, 0.99, lower=-0.3, upper=0.3), 0.02),
    "chain of 5000, ρ = 0.8, ≥ 0": (lambda: _chain(5000, 0.8, lower=0), 0.02),
    "35 × 35, exp(−r²), random signs": (_random_signs, 0.05),
    "35 × 35, exp(−0.1 r²), ≤ 0, singular": (lambda: {"cov": _squared_exponential(0.1), "upper": 0}, 0.05),
}


def minimax_tilting(given: dict[str, Any]) -> tuple[float, float, float] | None:
    """The logarithm, its plain standard error, and the seconds. None if its values underflow."""
    began, polytope = time.perf_counter(), checked_problem(Gaussian(), **given).dense.polytope()
    with serial_blas():
        if not (tilted := Conditioning(polytope, riskiest_first(polytope)).tilted()):
            return None
        run = Run(tilted, "sobol", 0)
        run.extend(_TILTING_POINTS, checked_goal(None, None))
    if not (found := run.estimate()).value:
        return None
    return found.log_smaller, math.sqrt(run.relative_variance / run.n), time.perf_counter() - began


def table() -> str:
    warm_up = _chain(200, 0.9, upper=0)
    minimax_tilting(warm_up)
    for cov in (warm_up["cov"], np.tile(warm_up["cov"], (2, 2))):  # This compiles both precisions.
        hisrd.probability(cov=cov, upper=0, seed=0)
    rows = []
    for name, (make, rtol) in CASES.items():
        given = make()
        if len(given["cov"]) > _MEASURED_MEMORY:
            tracemalloc.start()
        began, result = time.perf_counter(), hisrd.probability(**given, rtol=rtol, seed=0)
        seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        ours = f"{result.log_probability:.3f} ± {result.log_stderr:.3f}" + " (unconverged)" * (
            not result.converged
        )
        theirs = ["not run", "", ""]
        if len(given["cov"]) <= _TILTING_ROWS:
            theirs[0] = "fails"
            if found := minimax_tilting(given):
                behind = found[1] ** 2 * found[2] / (result.log_stderr**2 * seconds)
                theirs = [f"{found[0]:.2f} ± {found[1]:.2f}", f"{found[2]:.1f}", ratio(behind)]
        rows.append((name, f"{rtol:g}", ours, f"{seconds:.1f}", f"{peak / 1e9:.1f}" if peak else "", *theirs))
    headers = "case", "`rtol`", "log φ", "s", "GB", "tilting: log φ", "s", "variance × time / hisrd's"
    return tabulate(rows, headers, "github", disable_numparse=True)

"""Fields that are never a matrix, beside plain Monte Carlo with the same draws."""

import time
import tracemalloc
from typing import Any

import numpy as np
from tabulate import tabulate

import hisrd
from hisrd._estimators.worst_face.estimator import for_large_field
from hisrd._numerics.laws import Gaussian
from hisrd._numerics.threads import in_parallel, serial_blas
from hisrd._problem.any_field import checked_field
from hisrd._standard_form.box import Box, LargeField

from .accuracy import ratio
from .cases import SPDE_SD, chain_precision, matern_grid, spde_precision

# Each side of a comparison gets this many seconds, set-up included.
_SECONDS = 30.0
_PLAIN_BLOCK = 32


def _box(given: dict[str, Any]) -> Box:
    field = checked_field(Gaussian(), given).field
    assert isinstance(field, LargeField)
    return field.box()


def plain_cost(given: dict[str, Any]) -> float:
    """Variance × seconds, on all cores. It has hisrd's draws in single precision, and their opposites."""
    began, box, shares = time.perf_counter(), _box(given), list[float]()
    upper = box.upper.astype(np.float32)[:, None]

    def block(seed: int) -> float:
        x = box.field.draws(np.random.default_rng(seed), _PLAIN_BLOCK, np.float32)
        return float(np.mean([(x <= upper).all(axis=0), (x >= -upper).all(axis=0)]))

    while time.perf_counter() - began < _SECONDS:
        shares += in_parallel(block, range(len(shares), len(shares) + 16))
    return float(np.var(shares, ddof=1)) / len(shares) * (time.perf_counter() - began)


def _timed(given: dict[str, Any], **goal: Any) -> tuple[hisrd.Result, float]:
    began = time.perf_counter()
    return hisrd.probability(**given, **goal, seed=0), time.perf_counter() - began


def _compile() -> None:
    hisrd.probability(**matern_grid(64), upper=3.5, tol=1e-2, seed=0)
    for bounds in ({"upper": 4.0}, {"lower": -1.0, "upper": 1.0}):
        hisrd.probability(precision=chain_precision(2000, 0.9), **bounds, rtol=0.1, seed=0)  # type: ignore[arg-type]


def _shown(found: hisrd.Result) -> str:
    if found.complement < 1e-3:
        return f"1 − φ = {found.complement:.3g} ± {found.log_stderr:.1%}"
    if found.probability < 1e-3:
        return f"log φ = {found.log_probability:.2f} ± {found.log_stderr:.2f}"
    return f"φ = {found.probability:.4f} ± {found.stderr:.4f}"


def table() -> str:
    _compile()
    chain, rows = {"precision": chain_precision(100_000, 0.9)}, []
    far_reaching = {"kernel": "exponential", "points": (np.linspace(0, 1, 150),) * 2, "length_scale": 0.4}
    for name, given, goal, against_plain in (
        ("Matérn grid, 256 × 256, ≤ 3.75", matern_grid(256) | {"upper": 3.75}, {"tol": 1e-3}, True),
        (
            "SPDE precision, 256 × 256, ≤ 4.25 sd",
            {"precision": spde_precision(256), "upper": 4.25 * SPDE_SD},
            {"tol": 1e-3},
            True,
        ),
        ("exponential grid, 150 × 150, ≤ 1.7", far_reaching | {"upper": 1.7}, {"rtol": 0.02}, True),
        ("Matérn grid, 1024 × 1024, ≤ 3.65", matern_grid(1024) | {"upper": 3.65}, {"tol": 3e-3}, False),
        ("Matérn grid, 1024 × 1024, ≤ 6.15", matern_grid(1024) | {"upper": 6.15}, {"rtol": 0.05}, False),
        ("chain of 100,000 by precision, ≤ 4.5", chain | {"upper": 4.5}, {"tol": 1e-3}, False),
        ("the same chain, within ±0.5", chain | {"lower": -0.5, "upper": 0.5}, {"rtol": 0.1}, False),
    ):
        found, seconds = _timed(given, **goal)
        tracemalloc.start()
        _timed(given, **goal)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        ahead = ""
        if against_plain:
            long, took = _timed(given, tol=1e-6, max_time=_SECONDS)
            ahead = ratio(plain_cost(given) / (long.stderr**2 * took))
        asked = ", ".join(f"`{key}={value:g}`" for key, value in goal.items()) + " (missed)" * (
            not found.converged
        )
        rows.append((name, asked, _shown(found), f"{seconds:.1f}", f"{peak / 1e9:.1f}", ahead))
    headers = "case", "goal", "result", "s", "GB", "variance × time, plain MC's / hisrd's"
    return tabulate(rows, headers, "github", disable_numparse=True)


def growth() -> str:
    _compile()
    rows = []
    for side in (128, 256, 512, 1024):
        with serial_blas():
            estimator = for_large_field(_box(matern_grid(side) | {"upper": 3.75}))
            assert estimator
            began, seeds = time.perf_counter(), np.random.default_rng(0).random((1, 8))
            estimator(seeds)
        each = (time.perf_counter() - began) / seeds.size / estimator.particles
        rows.append((f"{side} × {side}", f"{1e3 * each:.2f}", f"{1e9 * each / side**2:.1f}"))
    return tabulate(
        rows, ("Matérn grid", "ms for a draw", "ns for a draw and point"), "github", disable_numparse=True
    )

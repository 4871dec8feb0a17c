"""Optimisation under a joint bound, beside two plain methods, and the operator form beside Monte Carlo."""

import runpy
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.sparse.linalg import LinearOperator, splu
from tabulate import tabulate

import hisrd

from . import design_problems as problems
from .accuracy import ratio

RESERVOIR = Path(__file__).parents[1] / "examples" / "reservoir.py"
# The sample average has as many draws as hisrd's optimiser.
_DRAWS = 8192
# Its indicator is smoothed over this many deviations, or SLSQP would have no gradient at all.
_SMOOTHING = 0.1
# Each side of the comparison with Monte Carlo runs for about this many seconds.
_SECONDS = 10.0


def _sample_average(prices: np.ndarray, cov: np.ndarray, start: np.ndarray, p: float) -> np.ndarray:
    """SLSQP on the share of draws that stay within the limits."""
    sd = np.sqrt(cov.diagonal())
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(len(sd)), cov, _DRAWS)

    def held(releases: np.ndarray) -> tuple[float, np.ndarray]:
        from_middle = np.cumsum(1 - releases) + noise
        excess = (np.abs(from_middle) - 10) / sd / _SMOOTHING
        worst = np.arange(_DRAWS), excess.argmax(axis=1)
        slopes = np.exp(-0.5 * excess[worst] ** 2) * np.sign(from_middle[worst]) / np.sqrt(2 * np.pi)
        of_levels = np.bincount(worst[1], slopes, len(sd)) / (sd * _SMOOTHING * _DRAWS)
        return special.ndtr(-excess[worst]).mean() - p, np.cumsum(of_levels[::-1])[::-1]

    chance = {"type": "ineq", "fun": lambda x: held(x)[0], "jac": lambda x: held(x)[1]}
    settings = {"method": "SLSQP", "bounds": [(0, 2.5)] * len(sd), "options": {"maxiter": 300}}
    return optimize.minimize(
        lambda x: (-prices @ x / 100, -prices / 100), start, jac=True, constraints=chance, **settings
    ).x


def _bonferroni(prices: np.ndarray, cov: np.ndarray, p: float) -> str:
    """The profit if each of the limits gets the same share of the risk."""
    hours = len(prices)
    room = 10 + special.ndtri((1 - p) / (2 * hours)) * np.sqrt(cov.diagonal())
    sums, inflow = np.tri(hours), np.arange(1, hours + 1)
    found = optimize.linprog(
        -prices, np.vstack([sums, -sums]), np.append(room + inflow, room - inflow), bounds=(0, 2.5)
    )
    return f"{-found.fun:.1f}" if found.success else "infeasible"


def reservoirs() -> str:
    example, rows = runpy.run_path(str(RESERVOIR)), []
    example["plan"](0.8, 6)  # This compiles.
    for hours, p, start in (
        (24, 0.9, 0.0),
        (24, 0.9, 2.5),
        (24, 0.9, 1.0),
        (24, 0.5, 1.0),
        (168, 0.9, 0.0),
        (168, 0.9, 2.5),
    ):
        began, found = time.perf_counter(), example["plan"](p, hours, start)
        ours = f"{-found.objective:.1f}", f"{found.probability:.4f}", f"{time.perf_counter() - began:.1f}"
        (prices, cov), began = example["model"](hours), time.perf_counter()
        plain = _sample_average(prices, cov, np.full(hours, start), p)
        seconds = time.perf_counter() - began
        held = hisrd.probability(mean=np.cumsum(1 - plain), cov=cov, lower=-10, upper=10, seed=0).probability
        theirs = f"{prices @ plain:.1f}", f"{held:.4f}", f"{seconds:.1f}"
        rows.append((f"{hours} hours, p = {p}, from {start:g}", *ours, *theirs, _bonferroni(prices, cov, p)))
    headers = "case", "profit", "φ", "s", "sample average: profit", "φ", "s", "Bonferroni: profit"
    return tabulate(rows, headers, "github", disable_numparse=True)


def controls() -> str:
    cases: dict[str, dict[str, Any]] = {
        "the paper's, 64 × 64, p = 0.6": problems.paper(64, 0.6),
        "its target × 5, 32 × 32, p = 0.5": problems.paper(32, 0.5, 5),
        "the same, controls within ±12": problems.paper(32, 0.5, 5)
        | {"control_lower": -12, "control_upper": 12},
        "its target × 5, 128 × 128": problems.paper(128, 0.5, 5),
        "plume, p = 0.99": problems.plume(0.99),
        "plume, p = 1 − 1e-6": problems.plume(1 - 1e-6),
        "heated rod, 60 × 50": problems.heated_rod(),
        "white noise, 32 × 32": problems.white_noise(32),
    } | {
        f"white noise, {n} × {n}, `tol=1e-3`": problems.white_noise(n) | {"tol": 1e-3} for n in (64, 128, 256)
    }
    hisrd.solve_control(**problems.plume(0.99, 12), seed=0)  # This compiles.
    rows = []
    for name, given in cases.items():
        began, found = time.perf_counter(), hisrd.solve_control(**given, seed=0)
        seconds = time.perf_counter() - began
        lu, began = splu(given["A"].tocsc(), permc_spec="MMD_AT_PLUS_A"), time.perf_counter()
        lu.solve(np.ones((len(found.sd), 32)))
        solves = seconds / (time.perf_counter() - began) * 32
        rows.append(
            (name, found.status, f"{found.objective:.4g}", found.iterations, f"{seconds:.1f}", ratio(solves))
        )
    headers = "case", "status", "J", "Newton steps", "s", "in solves with A"
    return tabulate(rows, headers, "github", disable_numparse=True)


def operator() -> str:
    """At the optimal control of the white-noise problem."""
    rows = []
    for n in (64, 128):
        given = problems.white_noise(n)
        mean = hisrd.solve_control(**given, tol=3e-3, N=1024, seed=0).mean_state
        lu, size = splu(given["A"].tocsc(), permc_spec="MMD_AT_PLUS_A"), (n + 1) / 2

        def solve(z: np.ndarray, lu: Any = lu, size: float = size) -> np.ndarray:
            return size * lu.solve(z)

        factor, began = LinearOperator(lu.shape, solve, solve, solve, float, solve), time.perf_counter()
        found = hisrd.probability(mean=mean, factor=factor, upper=0.3, tol=1e-6, max_time=_SECONDS, seed=0)
        cost = found.stderr**2 * (time.perf_counter() - began)
        rng, began, held = np.random.default_rng(0), time.perf_counter(), []
        while time.perf_counter() - began < _SECONDS / 2:
            noise = solve(rng.standard_normal((n * n, 32)))
            held.append(
                np.mean([(mean[:, None] + sign * noise <= 0.3).all(axis=0) for sign in (1, -1)], axis=0)
            )
        plain = np.var(held) / np.size(held) * (time.perf_counter() - began)
        rows.append(
            (
                f"{n} × {n}",
                f"{found.probability:.5f} ± {found.stderr:.5f}",
                f"{np.mean(held):.3f}",
                ratio(float(plain / cost)),
            )
        )
    headers = "white noise", "hisrd's φ", "plain MC's", "variance × time, plain MC's / hisrd's"
    return tabulate(rows, headers, "github", disable_numparse=True)

"""Effective draws a second beside other samplers, and the time for an excursion function."""

import shutil
import subprocess
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
from tabulate import tabulate

import hisrd

from .accuracy import ratio
from .cases import lattice, spatial_field

# Each peer runs for about this many seconds.
_SECONDS = 5.0
# Plain Monte Carlo is timed on this many draws of a field.
_PLAIN_DRAWS = 5000
# The two sides of `excursions` take turns this many times, since a machine's speed drifts.
_ROUNDS = 9

_R = """
if (!requireNamespace("tmvtnorm", quietly = TRUE)) quit(status = 9)
given <- commandArgs(TRUE); d <- as.integer(given[2]); n <- as.integer(given[3])
x <- matrix(readBin(given[1], "double", d * (d + 3)), d)
set.seed(0); began <- Sys.time()
draws <- tmvtnorm::rtmvnorm(n, rep(0, d), lower = x[, 1], upper = x[, 2], start.value = x[, 3],
                            H = chol2inv(chol(x[, -(1:3)])), algorithm = "gibbs")
cat(as.numeric(Sys.time() - began, units = "secs")); writeBin(as.vector(t(draws)), given[1])
"""


def _cases() -> dict[str, tuple[dict[str, Any], int]]:
    """Each with the draws to ask for."""
    r = np.sqrt(5) * linalg.toeplitz(np.linspace(0, 1, 200)) / 0.3
    curve = {"cov": (1 + r + r**2 / 3) * np.exp(-r), "A": np.diff(np.eye(200), axis=0), "lower": 0.0}
    return {
        "d = 10, ρ = 0.5, ≥ 1": ({"cov": 0.5 + 0.5 * np.eye(10), "lower": 1.0}, 200_000),
        "field, 900 points, within ±1": ({"cov": spatial_field(30), "lower": -1.0, "upper": 1.0}, 4000),
        "rising Matérn 5/2 curve, 200 points": (curve, 4000),
    }


def chain_size(draws: np.ndarray) -> float:
    """The effective size of the worst coordinate, by Geyer's (1992) initial positive sequence."""
    n = len(draws) // 2 * 2
    spectrum = np.abs(np.fft.rfft(draws[:n] - draws[:n].mean(axis=0), 2 * n, axis=0)) ** 2
    correlations = np.fft.irfft(spectrum, axis=0)[:n]
    pairs = (correlations[::2] + correlations[1::2]) / correlations[0]
    times = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - 1
    return float(n / max(times.max(), 1.0))


def _as_a_box(given: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """With A, the box is that of A x and the first entry: its covariance, its bounds, and the matrix."""
    d = len(given["cov"])
    lower, upper = np.full(d, given["lower"]), np.full(d, given.get("upper", np.inf))
    A = np.eye(d)
    if "A" in given:
        A[1:], lower[0] = given["A"], -np.inf
    cov = A @ given["cov"] @ A.T
    return (cov + cov.T) / 2, lower, upper, A


def rejection(given: dict[str, Any]) -> str:
    began, rng, count = time.perf_counter(), np.random.default_rng(0), 0
    cov, lower, upper, _ = _as_a_box(given)
    root = np.linalg.cholesky(cov)
    while time.perf_counter() - began < _SECONDS:
        values = rng.standard_normal((2000, len(cov))) @ root.T
        count += int(((lower <= values) & (values <= upper)).all(axis=1).sum())
    return ratio(count / (time.perf_counter() - began)) if count else "none"


def tmvtnorm(given: dict[str, Any], start: np.ndarray) -> str:
    if not shutil.which("Rscript"):
        return "not installed"
    cov, lower, upper, A = _as_a_box(given)
    d, n = len(cov), int(min(2e9 / len(cov) ** 2, 5e5))
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "run.R"), Path(folder, "data.bin")
        script.write_text(_R)
        np.vstack([lower, upper, A @ start, cov]).tofile(data)
        done = subprocess.run(["Rscript", script, data, str(d), str(n)], capture_output=True, text=True)
        if done.returncode:
            return "not installed" if done.returncode == 9 else "fails"
        draws = np.linalg.solve(A, np.fromfile(data).reshape(n, d).T).T
    return ratio(chain_size(draws) / float(done.stdout))


def tmg_hmc(given: dict[str, Any], start: np.ndarray) -> str:
    if not find_spec("tmg_hmc"):
        return "not installed"
    from tmg_hmc import TMGSampler

    began, d = time.perf_counter(), len(start)
    np.random.seed(0)  # It has no seed of its own.
    sampler = TMGSampler(np.zeros((d, 1)), given["cov"], T=np.pi / 2)
    for row in given.get("A", np.eye(d)):
        sampler.add_constraint(f=row[:, None], c=-given["lower"])
        if "upper" in given:
            sampler.add_constraint(f=-row[:, None], c=given["upper"])
    parts, sampling = [sampler.sample(start[:, None], 1, burn_in=0)], time.perf_counter()
    while time.perf_counter() - sampling < _SECONDS:
        parts.append(sampler.sample(n_samples=1, burn_in=0, cont=True))
    # If the draws are too few to judge, they all count.
    size = chain_size(np.vstack(parts)) if len(parts) > 50 else len(parts)
    return ratio(size / (time.perf_counter() - began))


def table() -> str:
    rows = []
    for name, (given, n) in _cases().items():
        start = hisrd.sample(n=1, **given, seed=1).draws[0]  # This compiles, too.
        began, found = time.perf_counter(), hisrd.sample(n=n, **given, seed=0)
        ours = ratio(found.effective_size / (time.perf_counter() - began)) + " (unconverged)" * (
            not found.converged
        )
        rows.append(
            (
                name,
                f"**{ours}** ({found.method})",
                rejection(given),
                tmvtnorm(given, start),
                tmg_hmc(given, start),
            )
        )
    return tabulate(
        rows, ("case", "hisrd", "rejection", "tmvtnorm", "tmg-hmc"), "github", disable_numparse=True
    )


def _plain_excursions(mean: np.ndarray, cov: np.ndarray) -> float:
    """The seconds that plain Monte Carlo would take for a largest standard error of 1e-3."""
    began, order = time.perf_counter(), np.argsort(-mean)
    root = np.linalg.cholesky(cov[np.ix_(order, order)]).astype(np.float32)
    set_up, began = time.perf_counter() - began, time.perf_counter()
    values = np.random.default_rng(0).standard_normal((_PLAIN_DRAWS, len(cov)), np.float32) @ root.T
    function = np.logical_and.accumulate(values > -mean[order], axis=1).mean(axis=0)
    needed = np.max(function * (1 - function)) / 1e-3**2
    return float(set_up + (time.perf_counter() - began) * needed / _PLAIN_DRAWS)


def excursions() -> str:
    points = lattice(55) / 55
    r = cdist(points, points) / 0.1
    cov, wave = (1 + r) * np.exp(-r) + 0.01 * np.eye(len(r)), np.sin(7 * points).prod(axis=1)
    hisrd.excursions(level=0, mean=1, cov=cov[:200, :200], tol=0.01)
    means = {"a wavy mean, 4 deviations high": 4 * wave, "a mean of 3 everywhere": 3 + 0.1 * wave}
    rows = []
    for name, mean in means.items():
        times = []
        for seed in range(_ROUNDS):
            began, found = time.perf_counter(), hisrd.excursions(level=0, mean=mean, cov=cov, seed=seed)
            times.append((time.perf_counter() - began, _plain_excursions(mean, cov)))
        ours, plain = np.transpose(times)
        seconds = f"{np.median(ours):.1f}", f"({np.median(plain):.0f})"
        rows.append((name, int(found.region.sum()), *seconds, f"{np.median(plain / ours):.0f}"))
    headers = "field", "points in the region", "hisrd, s", "plain MC, s (extrapolated)", "ratio"
    return tabulate(rows, headers, "github", disable_numparse=True)

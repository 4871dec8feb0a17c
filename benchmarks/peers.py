"""Other ways to the same probability. Each is timed from the same arguments that hisrd gets."""

import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from .cases import Case

# Without this jitter, SciPy is wrong on a singular covariance, and mvtnorm refuses it.
_JITTER = 1e-10
_BLOCK = 1000


class Timing(NamedTuple):
    value: float
    stderr: float  # of one run
    seconds: float

    @property
    def cost(self) -> float:
        """Variance × time, which a longer run of a Monte Carlo method leaves unchanged."""
        return self.stderr**2 * self.seconds


def repeated(run: Callable[[int], float], repeats: int) -> Timing:
    values, seconds = [], []
    for seed in range(repeats):
        began = time.perf_counter()
        values.append(run(seed))
        seconds.append(time.perf_counter() - began)
    return Timing(float(np.mean(values)), float(np.std(values, ddof=1)), float(np.median(seconds)))


def centred_bounds(case: Case) -> tuple[np.ndarray, np.ndarray]:
    given = case.arguments
    mean = np.broadcast_to(given.get("mean", 0.0), len(given["cov" if "cov" in given else "factor"]))
    return given.get("lower", -np.inf) - mean, given.get("upper", np.inf) - mean


def kl_factor(case: Case, reduced: bool) -> np.ndarray:
    if "factor" in case.arguments:
        return np.asarray(case.arguments["factor"])
    values, vectors = np.linalg.eigh(case.arguments["cov"])
    kept = np.count_nonzero(values > 1e-13 * values[-1]) if reduced else len(values)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :kept].copy()


def plain_recipe(case: Case, factor: np.ndarray, seed: int, N: int = 10_000, K: int = 10) -> float:
    """hiSRD as one would first write it: NumPy, a dense factor, all rows, Halton in every dimension."""
    lower, upper = centred_bounds(case)
    points = special.ndtri(stats.qmc.Halton(factor.shape[1], rng=seed).random(N))
    total = 0.0
    for z in np.split(points, range(_BLOCK, N, _BLOCK)):
        slopes = z[:, :K] / np.linalg.norm(z[:, :K], axis=1, keepdims=True) @ factor[:, :K].T
        offsets = z[:, K:] @ factor[:, K:].T
        entry, exit = np.zeros(len(z)), np.full(len(z), np.inf)
        for sign, bound in ((-1, lower), (1, upper)):
            if np.isfinite(bound).any():
                with np.errstate(divide="ignore"):
                    radii = (bound - offsets) / slopes
                exit = np.minimum(exit, np.where(sign * slopes > 0, radii, np.inf).min(axis=1))
                entry = np.maximum(entry, np.where(sign * slopes < 0, radii, 0.0).max(axis=1))
        total += np.maximum(stats.chi.cdf(exit, K) - stats.chi.cdf(entry, K), 0).sum()
    return total / N


def recipe(case: Case, repeats: int = 24) -> Timing:
    """Its factorisation is not counted."""
    factor = kl_factor(case, reduced=False)
    return repeated(lambda seed: plain_recipe(case, factor, seed), repeats)


def monte_carlo(case: Case, seconds: float = 3.0) -> Timing:
    began, rng = time.perf_counter(), np.random.default_rng(0)
    factor, (lower, upper) = kl_factor(case, reduced=True), centred_bounds(case)
    hits = n = 0
    while time.perf_counter() - began < seconds or not n:
        values = rng.standard_normal((_BLOCK, factor.shape[1])) @ factor.T
        hits, n = hits + int(((lower <= values) & (values <= upper)).all(axis=1).sum()), n + _BLOCK
    return Timing(hits / n, math.sqrt(hits * (n - hits) / n**3), time.perf_counter() - began)


def scipy_cdf(case: Case, repeats: int, **options: Any) -> Timing:
    lower, upper = centred_bounds(case)
    cov = case.arguments["cov"] + _JITTER * np.eye(len(lower))

    def run(seed: int) -> float:
        return float(
            stats.multivariate_normal.cdf(
                upper, cov=cov, lower_limit=lower, allow_singular=True, rng=seed, **options
            )
        )

    return repeated(run, repeats)


_R = """
if (!requireNamespace("mvtnorm", quietly = TRUE)) quit(status = 9)
given <- commandArgs(TRUE); d <- as.integer(given[2])
x <- matrix(readBin(given[1], "double", d * (d + 2)), d)
for (seed in seq_len(as.integer(given[3]))) {
  set.seed(seed); began <- Sys.time()
  p <- mvtnorm::pmvnorm(x[, 1], x[, 2], sigma = x[, -(1:2)], algorithm = mvtnorm::GenzBretz(25000, 3.5e-5))
  cat(sprintf("%.15g", c(p, attr(p, "error"), as.numeric(Sys.time() - began, units = "secs"))), "\\n")
}
"""


def mvtnorm(case: Case, repeats: int = 2) -> Timing | None:
    """None if it is not installed. Its error is its own estimate, which it gives as 3.5 standard errors.

    It takes 1000 dimensions at most, so the least risky of any more are left out.
    """
    if not shutil.which("Rscript"):
        return None
    (lower, upper), cov = centred_bounds(case), case.arguments["cov"]
    keep = np.sort(np.argsort(np.minimum(-lower, upper) / np.sqrt(np.abs(cov.diagonal()) + _JITTER))[:1000])
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "run.R"), Path(folder, "data.bin")
        script.write_text(_R)
        np.vstack([lower[keep], upper[keep], cov[np.ix_(keep, keep)] + _JITTER * np.eye(len(keep))]).tofile(
            data
        )
        done = subprocess.run(
            ["Rscript", script, data, str(len(keep)), str(repeats)], capture_output=True, text=True
        )
    if done.returncode == 9:
        return None
    done.check_returncode()
    values, errors, seconds = np.array([line.split() for line in done.stdout.splitlines()], float).T
    return Timing(values.mean(), math.sqrt(np.mean(errors**2)) / 3.5, float(np.median(seconds)))


def openturns(case: Case, directions: int = 4000) -> Timing | None:
    """Directional sampling on the reduced factor, with its own error estimate. None if not installed."""
    if not find_spec("openturns"):
        return None
    import openturns as ot

    factor, (lower, upper) = kl_factor(case, reduced=True), centred_bounds(case)

    def room(z: Any) -> list[float]:
        values = factor @ np.asarray(z)
        return [float(np.minimum(values - lower, upper - values).min())]

    ot.RandomGenerator.SetSeed(0)
    normal = ot.RandomVector(ot.Normal(factor.shape[1]))
    failure = ot.ThresholdEvent(
        ot.CompositeRandomVector(ot.PythonFunction(factor.shape[1], 1, room), normal), ot.Less(), 0.0
    )
    sampling = ot.DirectionalSampling(failure)
    sampling.setMaximumOuterSampling(directions)
    sampling.setMaximumCoefficientOfVariation(0.0)
    began = time.perf_counter()
    sampling.run()
    result = sampling.getResult()
    return Timing(
        1 - result.getProbabilityEstimate(), result.getStandardDeviation(), time.perf_counter() - began
    )

"""A named kernel's parameters by maximum likelihood, for a map from a survey. Any of them can be given.

The prior mean is the mean of the values. With their covariance K and a = K⁻¹ (values − mean), the negative
log-likelihood changes by ½ tr((K⁻¹ − a aᵀ) dK) (Rasmussen and Williams, 2006, section 5.4).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, stats
from scipy.spatial import KDTree

from ..._errors import InputError
from ..._fields.kernels import Kernel, on_the_globe
from ..._fields.kriging import MAX_OBSERVATIONS, Kriging, Observations
from ..._inputs.arrays import vector
from ..._numerics.threads import blas_threads_for, serial_blas
from .limits import FIRST_LENGTHS, FIRST_NOISE, LENGTH_LIMITS, NOISE_LIMITS, SIGMA_LIMITS
from .validation import LeaveOneOut, leave_one_out

# Central differences of a kernel with this step in a logarithm have about ten digits.
_STEP = 1e-5
# Residuals are plainly not Gaussian if Shapiro and Wilk's test rejects that at this level.
_SIGNIFICANCE = 1e-3
# Their statistic must also be below this, since many observations would reveal the slightest departure.
# The Meuse survey's zinc gives 0.93, and its logarithm 0.97.
_MIN_NORMALITY = 0.95
# A point is extrapolated if it lies this many times as far from every site as the remoter sites lie from
# their next.
_FAR = 1.5
# The remoter sites are those at this quantile, so that a single outlying site does not count.
_REMOTER = 0.95


class Survey(NamedTuple):
    parameters: dict[str, Any]  # length_scales, sigma, noise and mean
    settled: bool
    leave_one_out: LeaveOneOut
    skewness: float | None  # of the leave-one-out residuals, if they are plainly not Gaussian


def _in_space(degrees_or_plane: np.ndarray, geographic: bool) -> np.ndarray:
    return on_the_globe(degrees_or_plane) if geographic else degrees_or_plane


def fit_survey(
    x: np.ndarray, y: np.ndarray, kernel: str, smoothness: float | None, geographic: bool, **given: Any
) -> Survey:
    """`given` holds length_scale, sigma and noise, or None for each one to fit. A latitude comes first."""
    if not 3 <= len(y) <= MAX_OBSERVATIONS:
        raise InputError("y", f"has {len(y):,} rows; 3 to {MAX_OBSERVATIONS:,} are possible")
    if not np.ptp(y):
        raise InputError("y", "has the same value in every row")
    if not np.ptp(x, axis=0).all():
        raise InputError("x", f"input {np.argmin(np.ptp(x, axis=0)) + 1} has the same value in every row")
    sites, residuals = _in_space(x, geographic), y - y.mean()
    extents = np.array([math.hypot(*np.ptp(sites, axis=0))]) if geographic else np.ptp(sites, axis=0)
    sizes = {"length_scale": len(extents), "sigma": 1, "noise": 1}
    fixed = np.concatenate(
        [
            np.full(n, np.nan) if given[name] is None else vector(name, given[name], n)
            for name, n in sizes.items()
        ]
    )
    for name, part in zip(sizes, np.split(fixed, [-2, -1]), strict=True):
        if (part < 0).any() or (name != "noise" and (part == 0).any()):
            raise InputError(name, f"cannot be {part.min():g}")
    free, units = np.isnan(fixed), np.append(extents, [y.std(), y.std()])
    base = Kernel(kernel, np.ones(sites.shape[1]), 1.0, 0.0, smoothness)

    def parameters(logs: np.ndarray) -> np.ndarray:
        values = fixed.copy()
        values[free] = units[free] * np.exp(logs)
        return values

    def kernel_at(logs: np.ndarray) -> Kernel:
        *lengths, sigma, noise = parameters(logs)
        return base.changed(lengths=np.array(lengths), sigma=sigma, nugget=noise)

    def solved(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log-likelihood but for a constant, and K⁻¹."""
        kriging = Kriging(kernel_at(logs), Observations(sites, residuals, np.zeros(len(y))))
        cost = 0.5 * np.sum(kriging.whitened_residuals**2) + np.log(kriging.root.diagonal() / y.std()).sum()
        return cost, linalg.cho_solve((kriging.root, True), np.eye(len(y)))

    def per_observation(logs: np.ndarray) -> tuple[float, np.ndarray]:
        cost, precision = solved(logs)
        pulls = precision @ residuals
        precision -= np.outer(pulls, pulls)
        changes = (
            kernel_at(logs + step).matrix(sites) - kernel_at(logs - step).matrix(sites)
            for step in _STEP * np.eye(len(logs))
        )
        return cost / len(y), np.array([np.vdot(precision, change) for change in changes]) / (
            4 * _STEP * len(y)
        )

    limits = np.log([LENGTH_LIMITS] * len(extents) + [SIGMA_LIMITS, NOISE_LIMITS])[free]
    starts = np.unique(
        [np.log([length] * len(extents) + [1.0, FIRST_NOISE])[free] for length in FIRST_LENGTHS], axis=0
    )
    logs, settled = np.empty(0), True
    with serial_blas(), blas_threads_for(len(y)):
        if free.any():
            fits = [
                optimize.minimize(per_observation, start, jac=True, method="L-BFGS-B", bounds=limits)
                for start in starts
            ]
            best = min(fits, key=lambda fit: fit.fun)
            logs, settled = best.x, best.status != 1
        precision = solved(logs)[1]
    values, pulls = parameters(logs), precision @ residuals
    standardised = pulls / np.sqrt(precision.diagonal())
    normality = stats.shapiro(standardised)
    is_gaussian = normality.pvalue > _SIGNIFICANCE or normality.statistic > _MIN_NORMALITY
    named = {"length_scales": values[:-2], "sigma": values[-2], "noise": values[-1], "mean": float(y.mean())}
    skewness = None if is_gaussian else float(stats.skew(standardised))
    return Survey(named, settled, leave_one_out(precision.diagonal(), pulls), skewness)


def extrapolated(x: np.ndarray, points: np.ndarray, lengths: np.ndarray, geographic: bool) -> np.ndarray:
    """Which points lie far from every site."""
    sites = KDTree(np.unique(_in_space(x, geographic), axis=0) / lengths)
    spacing = np.quantile(sites.query(sites.data, 2)[0][:, 1], _REMOTER)
    return np.asarray(sites.query(_in_space(points, geographic) / lengths)[0] > _FAR * spacing)

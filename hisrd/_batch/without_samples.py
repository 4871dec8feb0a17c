"""The problems of a batch that need no samples: one or two Gaussian variables, or none that is random."""

import math

import numpy as np

from .._numerics import simd
from .._numerics.bivariate import rectangle
from .._numerics.compiling import helper, kernel
from .._numerics.normal import tail, truncated
from .answers import EXACT, MIN_VARIOGRAM, ROUNDING, UNSOLVED, Answers
from .standardise import Standard

# A closed form is kept up to this relative error. Sampling would seldom do better.
_EXACT_ENOUGH = 1e-4


@helper
def _interval(low: float, high: float) -> tuple[bool, float, float, float]:
    """Whether it is the complement, the value, its error, and their log unit."""
    nearest, risk = min(high, -low), tail(-low) + tail(high)
    if risk < 0.5:
        if risk > 1e-290:
            return True, risk, 1e-15 * (1 + nearest**2) * risk, 0.0
        log_unit = simd.log_tail(nearest)
        value = 1 + math.exp(simd.log_tail(min(max(high, -low), 2 * nearest)) - log_unit)
        return True, value, ROUNDING - 1e-15 * log_unit, log_unit
    _, mass, power = truncated(low, high, 0.5)
    return False, mass, 1e-15 * (1 + nearest**2) * mass / min((high - low) * (1 + abs(nearest)), 1.0), power


@kernel
def closed_forms(
    problems: Standard, which: np.ndarray, gaussian: bool, tol: float, rtol: float, out: Answers
) -> None:
    """Marks the problems that it leaves as UNSOLVED."""
    terms = np.empty(16)
    for at in which:
        count, lower, upper, corr = (
            problems.size[at],
            problems.lower[at],
            problems.upper[at],
            problems.corr[at],
        )
        is_complement = count == 0
        value = 0.0
        error = 0.0 if count <= 0 else np.inf
        log_unit = 0.0
        if count == 1 and gaussian:
            is_complement, value, error, log_unit = _interval(lower[0], upper[0])
        elif count == 2 and gaussian and abs(corr[0, 1]) < 1 - MIN_VARIOGRAM:
            is_complement, value, error, log_unit = rectangle(lower, upper, corr[0, 1], terms)
        out.is_complement[at] = is_complement
        out.value[at] = value
        out.spread[at] = error
        out.log_unit[at] = log_unit
        out.converged[at] = error <= min(rtol, _EXACT_ENOUGH) * value and (
            error <= tol or error * math.exp(log_unit) <= tol
        )
        out.n[at], out.method[at] = 0, EXACT if out.converged[at] else UNSOLVED

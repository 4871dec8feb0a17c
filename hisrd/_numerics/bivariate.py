"""Rectangles of two normal variables, inside compiled kernels.

An orthant is the product of its tails plus an integral over the correlation (Plackett, 1954), which converges
quickly while that is moderate. A strong correlation is split at the line where the two are equally far out.
"""

import math

import numpy as np
from scipy import special

from . import simd
from .compiling import helper
from .normal import tail

# Up to this correlation, the rule below gives every digit.
_MODERATE = 0.6
# Sixteen nodes fill two turns of a vectorised loop, and give every digit at such correlations.
_NODES, _WEIGHTS = special.roots_sh_legendre(16)
# This rule is for an integrand that falls almost exponentially.
_FALLING_NODES, _FALLING_WEIGHTS = special.roots_laguerre(16)
# The second rule is used for a corner that lies this many conditional deviations from both faces' nearest
# points.
_FAR_CORNER = 4.0
# From there on, its relative error is below this.
_CORNER_ERROR = 1e-11
# The first rule has this relative error near the mean, about ten roundings.
_ROUNDING = 2e-15
# From this many standard deviations it loses digits.
_RESOLVED = 5.0
# From this many it is not used.
_FARTHEST = 10.0


@helper
def _moderate_orthant(a: float, b: float, rho: float, terms: np.ndarray) -> float:
    # The variable t = tan(asin(correlation) / 2) spares the sines.
    end = rho / (1 + math.sqrt(1 - rho * rho))
    for i in range(len(terms)):
        t = end * _NODES[i]
        plus, minus = 1 + t * t, 1 - t * t
        exponent = (2 * a * b * t - 0.5 * (a * a + b * b) * plus) * plus / (minus * minus)
        terms[i] = _WEIGHTS[i] * simd.full_exp(max(exponent, -700.0)) / plus
    return tail(a) * tail(b) + terms.sum() * end / math.pi


@helper
def _orthant(a: float, b: float, rho: float, terms: np.ndarray) -> float:
    """P(X > a, Y > b)"""
    if max(a, b) > 39:
        return 0.0
    if min(a, b) < -39:
        return tail(max(a, b))
    if abs(rho) <= _MODERATE:
        return _moderate_orthant(a, b, rho, terms)
    if rho < 0:
        a, b = max(a, b), -min(a, b)
    spread = math.sqrt((1 - abs(rho)) / 2)
    apart = (b - a) / (2 * spread)
    both = _moderate_orthant(a, apart, -spread, terms) + _moderate_orthant(b, -apart, -spread, terms)
    return both if rho > 0 else tail(a) - both


@helper
def _log_far_corner(a: float, b: float, rho: float, terms: np.ndarray) -> float:
    """The log of an orthant whose corner lies far from both faces' nearest points.

    Plackett's integral from the correlation −1 has no terms to cancel. In s = (1 − r) / (1 + r), its
    integrand falls almost exponentially from the end at `rho`.
    """
    p = (a + b) ** 2 / 8
    q = (a - b) ** 2 / 8
    start = (1 - rho) / (1 + rho)
    rate = p - q / start**2
    for i in range(len(terms)):
        step = _FALLING_NODES[i] / rate
        s = start + step
        terms[i] = _FALLING_WEIGHTS[i] * simd.full_exp(max(-q * step**2 / (start**2 * s), -700.0))
        terms[i] /= math.sqrt(s) * (1 + s)
    return math.log(terms.sum() / (2 * math.pi * rate)) - p * (1 + start) - q * (1 + 1 / start)


@helper
def _relative_error(distance: float) -> float:
    """Of an orthant, against the tail at this distance."""
    if distance > _FARTHEST:
        return np.inf
    return _ROUNDING * (1 + distance**2) * (1 + (distance / _RESOLVED) ** 16)


@helper
def rectangle(
    lower: np.ndarray, upper: np.ndarray, rho: float, terms: np.ndarray
) -> tuple[bool, float, float, float]:
    """Whether the value is the complement, the value, its error, and their log unit. `terms` is room for 16
    numbers."""
    risks = tail(-lower[0]) + tail(upper[0]) + tail(-lower[1]) + tail(upper[1])
    if risks < 0.5:
        value = risks - _orthant(upper[0], upper[1], rho, terms) - _orthant(-lower[0], -lower[1], rho, terms)
        value -= _orthant(upper[0], -lower[1], -rho, terms) + _orthant(-lower[0], upper[1], -rho, terms)
        nearest = min(min(upper[0], upper[1]), -max(lower[0], lower[1]))
        return True, value, _relative_error(nearest) * risks, 0.0
    # Mirrored so that the orthants, which are subtracted, are as small as can be.
    a, far_a = max(lower[0], -upper[0]), max(upper[0], -lower[0])
    b, far_b = max(lower[1], -upper[1]), max(upper[1], -lower[1])
    rho = rho if (a == lower[0]) == (b == lower[1]) else -rho
    if min(far_a, far_b) == np.inf and min(a - rho * b, b - rho * a) > _FAR_CORNER * math.sqrt(1 - rho * rho):
        log_value = _log_far_corner(a, b, rho, terms)
        return False, 1.0, _CORNER_ERROR - 1e-15 * log_value / (1 - abs(rho)), log_value
    value = _orthant(a, b, rho, terms) - _orthant(far_a, b, rho, terms)
    value -= _orthant(a, far_b, rho, terms) - _orthant(far_a, far_b, rho, terms)
    nearest = max(max(a, b), 0.0)
    return False, value, _relative_error(nearest) * math.exp(-0.5 * min(nearest, _FARTHEST) ** 2), 0.0

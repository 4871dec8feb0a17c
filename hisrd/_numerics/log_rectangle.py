"""The log probability of a rectangle of two standard normal variables, and its exact derivatives.

With s = √(1 − ρ²), the derivative by a bound b of X is the density at b times the mass that Y has there,
between (lower − ρ b) / s and (upper − ρ b) / s. The derivative by ρ is the sum of the joint densities at the
four corners, with alternating signs (Plackett, 1954).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .bivariate import rectangle
from .compiling import helper, kernel
from .normal import LOG_ROOT_2PI, log_mass

# The closed form is kept if its relative error is below this, so that the switch to quadrature does not show.
_EXACT_ENOUGH = 1e-10
# The closed form divides by 1 − |ρ|, and was measured down to this.
_MIN_DECORRELATION = 1e-9
# A conditional deviation below this is the rounding of ρ: the two variables are then one.
_MIN_DEVIATION = 1e-7
# The quadrature leaves out where the integrand has fallen by this much in the logarithm, which is 4e-18.
_NEGLIGIBLE_FALL = 40.0
# The integrand falls at least as fast as the normal density, and so by that much within this distance.
_REACH = 9.0
# So many steps of the search for the peak narrow any bracket to its last digit.
_SEARCH_STEPS = 90
# The search ends once its two inner heights differ by less than this, on a bracket narrower than the peak.
_NEARLY_FLAT = 0.5
# The rule gives every digit for an exponential that falls by twice the negligible amount.
_NODES, _WEIGHTS = special.roots_sh_legendre(32)
# Where a logarithm has no digits left after the point, a derivative is cut off at 1e30, which is still a
# float32.
MAX_LOG_DERIVATIVE = 69.0


class _Strip(NamedTuple):
    """For independent standard normal t and w: max(floor, low − slope t) ≤ w ≤ min(ceiling, high − slope
    t)."""

    floor: float
    ceiling: float
    low: float
    high: float
    slope: float


@helper
def _log_integrand(strip: _Strip, t: float) -> float:
    low = max(strip.floor, strip.low - strip.slope * t)
    high = min(strip.ceiling, strip.high - strip.slope * t)
    return log_mass(low, high) - 0.5 * t * t - LOG_ROOT_2PI


@helper
def _peak(strip: _Strip, start: float, stop: float) -> float:
    """By ternary search, since the log of the integrand is concave (Prékopa, 1973)."""
    furthest = _REACH
    for bound in (start, stop, strip.floor, strip.ceiling, strip.low, strip.high):
        furthest += 2 * abs(bound) if math.isfinite(bound) else 0.0
    start, stop = max(start, -furthest), min(stop, furthest)
    for _ in range(_SEARCH_STEPS):
        left, right = start + (stop - start) / 3, stop - (stop - start) / 3
        at_left, at_right = _log_integrand(strip, left), _log_integrand(strip, right)
        if at_left < at_right:
            start = left
        else:
            stop = right
        # The peak only scales the integrand and splits its range, so it need not be found exactly.
        if abs(at_left - at_right) < _NEARLY_FLAT and stop - start < 1:
            break
    return (start + stop) / 2


@helper
def _log_integral(strip: _Strip, start: float, stop: float) -> float:
    """Gauss–Legendre rules in t, between the peak, the kinks and the points where the integrand dies."""
    peak = _peak(strip, start, stop)
    top = _log_integrand(strip, peak)
    if not math.isfinite(top):
        return -np.inf
    total = 0.0
    for end in (start, stop):
        span = min(max(end - peak, -_REACH), _REACH)
        while _log_integrand(strip, peak + span / 2) < top - _NEGLIGIBLE_FALL:
            span /= 2
        first, last = min(peak, peak + span), max(peak, peak + span)
        while first < last:
            edge = last
            for kink in ((strip.low - strip.floor) / strip.slope, (strip.high - strip.ceiling) / strip.slope):
                edge = kink if first < kink < edge else edge
            for i in range(len(_NODES)):
                height = _log_integrand(strip, first + (edge - first) * _NODES[i])
                total += (edge - first) * _WEIGHTS[i] * math.exp(min(height - top, _NEGLIGIBLE_FALL))
            first = edge
    return top + math.log(total) if total > 0 else top


@kernel
def log_rectangle(lower: np.ndarray, upper: np.ndarray, rho: float) -> float:
    """By the closed form, or by quadrature in the far tails where that has lost its digits."""
    if abs(rho) < 1 - _MIN_DECORRELATION:
        is_complement, value, error, log_unit = rectangle(lower, upper, rho, np.empty(16))
        if is_complement:
            return math.log1p(-value)
        if value > 0 and error < _EXACT_ENOUGH * value:
            return math.log(value) + log_unit
    low, high = (lower[1], upper[1]) if rho >= 0 else (-upper[1], -lower[1])
    rho = abs(rho)
    s = math.sqrt(max((1 - rho) * (1 + rho), 0.0))
    if s < _MIN_DEVIATION:
        return log_mass(max(lower[0], low), min(upper[0], high))
    # Y = ρ X + s W. The outer variable is whichever of X and W moves the other's interval more slowly.
    if rho <= s:
        return _log_integral(_Strip(-np.inf, np.inf, low / s, high / s, rho / s), lower[0], upper[0])
    strip = _Strip(lower[0], upper[0], low / rho, high / rho, s / rho)
    return _log_integral(strip, (low - rho * upper[0]) / s, (high - rho * lower[0]) / s)


@kernel
def rectangle_derivatives(
    lower: np.ndarray,
    upper: np.ndarray,
    rho: float,
    log_unit: float,
    grad_lower: np.ndarray,
    grad_upper: np.ndarray,
    grad_cov: np.ndarray,
) -> None:
    """Fill in the derivatives of the probability, in units of exp(log_unit), at unit variances."""
    s = math.sqrt(max((1 - rho) * (1 + rho), 0.0))
    singular, s = s < _MIN_DEVIATION, max(s, _MIN_DEVIATION)
    grad_rho = 0.0
    for k in range(2):
        grad_cov[k, k] = 0.0
        for sign, bound, grad_bound in ((-1.0, lower[k], grad_lower), (1.0, upper[k], grad_upper)):
            grad_bound[k] = 0.0
            if not math.isfinite(bound):
                continue
            log_density = -0.5 * bound * bound - LOG_ROOT_2PI - log_unit
            low, high = (lower[1 - k] - rho * bound) / s, (upper[1 - k] - rho * bound) / s
            grad_bound[k] = sign * math.exp(min(log_density + log_mass(low, high), MAX_LOG_DERIVATIVE))
            grad_cov[k, k] -= 0.5 * bound * grad_bound[k]
            if k == 0 and not singular:
                for other_sign, end in ((-1.0, low), (1.0, high)):
                    corner = log_density - 0.5 * end * end - LOG_ROOT_2PI - math.log(s)
                    grad_rho += sign * other_sign * math.exp(min(corner, MAX_LOG_DERIVATIVE))
    for k in range(2):
        grad_cov[k, k] -= 0.5 * rho * grad_rho
        grad_cov[k, 1 - k] = 0.5 * grad_rho

"""Whether a function's derivative fits its values. An optimiser that follows a wrong one stops at a design
that is not optimal, and fresh samples cannot tell.

Along a short step, the value must change as the derivative at its middle predicts. Noise, curvature and kinks
also spoil that, but they show as scatter of the values about a parabola. A derivative is wrong if that
scatter cannot explain the miss, and no shorter step bears it out.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .sqp import Smooth

# A step runs from half this distance from the design to all of it, in the variables' units. It keeps away
# from the design itself, since an optimum often lies on a kink.
_DISTANCE = 0.2
# This one is taken where noise hides the answer. The units are too small if the derivative is too large.
_LONGER_DISTANCE = 20.0
# These are taken before a derivative is blamed, since the function may ripple on a finer scale.
_SHORTER_DISTANCES = (2e-3, 2e-5, 2e-7, 2e-9)
# The steps take this many random directions and their opposites, so that no limit can block a variable.
_DIRECTIONS = 2
# A derivative may be off by this share of its length, which is about the accuracy of `price`.
_TOLERANCE = 0.05
# The scatter is measured at these shares of a step. They are uneven, since rounding is periodic.
_SHARES = (0.0, 1 - 0.5**0.5, 0.5, np.pi / 4, 1.0)
# A miss may exceed the tolerance by this many deviations of the scatter. One kink makes up to 16 of them.
_ALLOWED_DEVIATIONS = 30
# It may also exceed it by this share of the value, since rounding can be too regular to show as noise.
_ROUNDING = 1e-12


class _Verdict(NamedTuple):
    """For each row of a function. Neither holds where noise hides the answer, or a value is not finite."""

    is_right: np.ndarray
    is_wrong: np.ndarray


def has_wrong_derivative(function: Smooth, x: np.ndarray, units: np.ndarray, bounds: optimize.Bounds) -> bool:
    """Near x, in any of its rows. A right one usually costs 12 evaluations."""
    drawn = units * np.random.default_rng(0).standard_normal((_DIRECTIONS, len(x)))

    def verdict_at(distance: float) -> _Verdict:
        ends = np.clip(x + distance * np.vstack([drawn, -drawn]), bounds.lb, bounds.ub)
        with np.errstate(all="ignore"):
            return _verdict(function, (x + ends) / 2, ends)

    is_right, is_wrong = verdict_at(_DISTANCE)
    if not (is_right | is_wrong).all():
        is_wrong |= ~is_right & verdict_at(_LONGER_DISTANCE).is_wrong
    for distance in _SHORTER_DISTANCES:
        if is_wrong.any():
            is_wrong &= ~verdict_at(distance).is_right
    return bool(is_wrong.any())


def failure_of(function: str) -> str:
    """What a result says of a wrong derivative."""
    return f"the derivative of {function} does not fit its values"


def _verdict(function: Smooth, starts: np.ndarray, ends: np.ndarray) -> _Verdict:
    @cache
    def at(share: float) -> tuple[np.ndarray, np.ndarray]:
        """The values (steps, rows) and the derivatives (steps, rows, variables), so far along each step."""
        values, derivatives = zip(*map(function, starts + share * (ends - starts)), strict=True)
        return np.reshape(values, (len(ends), -1)), np.reshape(derivatives, (len(ends), -1, ends.shape[1]))

    first, last = at(0)[0], at(1)[0]
    middle, derivative = at(1 / 2)
    terms = derivative * (ends - starts)[:, None]
    miss = _root_mean_square(last - first - terms.sum(axis=2))
    allowed = _TOLERANCE * _root_mean_square(np.linalg.norm(terms, axis=2))
    is_right = miss <= allowed
    if is_right.all():
        return _Verdict(is_right, ~is_right)
    values = np.array([at(share)[0] for share in _SHARES])
    off_parabolas = linalg.null_space(np.vander(_SHARES, 3).T)
    scatter = np.tensordot(off_parabolas.T, values - middle, 1)
    allowed += _ALLOWED_DEVIATIONS * _root_mean_square(np.concatenate(scatter))
    allowed += _ROUNDING * _root_mean_square(middle)
    # Values that have not changed at all may have been rounded to the same number.
    return _Verdict(is_right, (miss > allowed) & (last != first).any(axis=0))


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=0))

"""Uniform directions on a half sphere in K dimensions, from K − 1 normal scores.

Dividing K normal numbers by their length spends a coordinate on that length, and makes every entry depend
on every number. In polar coordinates the j-th entry depends on the first j scores only, which quasi-random
points reward with a variance that is several times smaller.
"""

from functools import cache

import numpy as np
from scipy import special

from ..._numerics.compiling import clock, kernel

# The gain was measured up to this K. Each coordinate needs a table.
MAX_K = 16
# A table covers the scores up to this size, which is beyond those of 32-bit numbers.
_REACH = 7.0
# With this many intervals, its cubics are good to 1e-9.
_INTERVALS = 2048


def _polar_angle(scores: np.ndarray, size: int, half: bool) -> tuple[np.ndarray, np.ndarray]:
    """Cosine and sine of the angle between a uniform point of a sphere in `size` dimensions and its first
    axis, as quantiles. The cosine is positive if `half`."""
    if size == 2:
        angle = special.ndtr(scores) * (np.pi if half else 2 * np.pi)
        return np.sin(angle), np.cos(angle)
    beyond = special.ndtr(-scores) / 2 if half else special.ndtr(-np.abs(scores))
    from_pole = special.betaincinv((size - 1) / 2, (size - 1) / 2, beyond)  # (1 − |cosine|) / 2
    return (1 - 2 * from_pole) * (1.0 if half else np.sign(scores)), 2 * np.sqrt(from_pole * (1 - from_pole))


@cache
def _cubics(size: int, half: bool, real: np.dtype) -> np.ndarray:
    """(interval, power from the highest, cosine or sine)"""
    with clock.stopped():  # This is as slow as compiling, and as rare.
        from scipy.interpolate import CubicSpline

        values = _polar_angle(np.linspace(-_REACH, _REACH, _INTERVALS + 1), size, half)
        spline = CubicSpline(np.arange(_INTERVALS + 1), np.transpose(values))
        return np.ascontiguousarray(spline.c.swapaxes(0, 1), real)


@kernel
def _split(scores: np.ndarray, cubics: np.ndarray, length: np.ndarray, length_left: np.ndarray) -> None:
    """Turn each `length` into its part along the next axis, and the rest."""
    for i in range(len(scores)):
        position = min(max((scores[i] + _REACH) * (_INTERVALS / (2 * _REACH)), 0.0), _INTERVALS - 1e-9)
        at = np.uint32(position)
        c, t = cubics[at], cubics.dtype.type(position - at)
        length_left[i] = length[i] * (((c[0, 1] * t + c[1, 1]) * t + c[2, 1]) * t + c[3, 1])
        length[i] *= ((c[0, 0] * t + c[1, 0]) * t + c[2, 0]) * t + c[3, 0]


def half_sphere(scores: np.ndarray) -> np.ndarray:
    """(K − 1, n) → (K, n), with the first entries positive."""
    K = len(scores) + 1
    directions = np.ones((K, scores.shape[1]), scores.dtype)
    for j in range(K - 1):
        _split(scores[j], _cubics(K - j, j == 0, scores.dtype), directions[j], directions[j + 1])
    return directions

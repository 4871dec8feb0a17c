"""Standard normal draws within intervals, many at once."""

import math

import numpy as np

from . import simd
from .compiling import helper
from .normal import truncated

# An interval with less than this share of its tail needs the scalar functions, which have every digit.
_THIN = 1e-4
# So does one whose near end is further out than this.
_FAR = 4.5
# Beyond a far end at this distance lies 1e-17, which counts as nothing.
_UNBOUNDED = 8.5


@helper
def draw_within(
    low: np.ndarray,
    high: np.ndarray,
    levels: np.ndarray,
    drawn: np.ndarray,
    mass: np.ndarray,
    log_weight: np.ndarray,
) -> None:
    """The quantiles at `levels`. Each interval's mass goes into `mass`, or if it is awkward into
    `log_weight`."""
    n, bounded = len(low), 0
    for i in range(n):
        bounded += (low[i] > -_UNBOUNDED) & (high[i] < _UNBOUNDED)
    # Mirrored where that makes both tails upper ones, so that their difference keeps its digits.
    if bounded:
        for i in range(n):
            drawn[i] = simd.tail(max(high[i], -low[i]))
    else:
        for i in range(n):
            drawn[i] = 0.0
    awkward = 0
    for i in range(n):
        near = max(low[i], -high[i])
        whole_tail = simd.tail(near)
        inside = whole_tail - drawn[i]
        level = drawn[i] + (1.0 - levels[i] if low[i] > -high[i] else levels[i]) * inside
        easy = (inside > _THIN * whole_tail) & (level > simd.MIN_LEVEL) & (near < _FAR)
        mass[i] *= inside if easy else 1.0
        drawn[i] = level if easy else -1.0
        awkward += not easy
    for i in range(n):
        x = simd.quantile(drawn[i])
        drawn[i] = (-x if low[i] > -high[i] else x) if drawn[i] > 0 else np.inf
    if awkward:
        for i in range(n):
            if drawn[i] == np.inf:
                drawn[i], inside, power = truncated(low[i], high[i], levels[i])
                log_weight[i] += power + math.log(inside) if inside > 0 else -np.inf

"""Where the random scale of a t or Laplace law matters most to each of many boxes, and draws from there.

Far or narrow bounds are met only at an unusual scale, which the law's own draws seldom have. Let x be the log
of the inverse scale. The height of the saddle point, at the bounds times exp(x), stands for the log
probability given x. Its slope in x is d − E|y|² under the tilt.

These draws move smoothly with the box, and suit a whole stack at once. But they serve one peak alone, where
`scale_proposal.py` serves any number.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.compiling import helper, kernel
from ..._numerics.laws import Laplace, Law, StudentT
from ..scale_proposal import FARTHEST
from .compiled_sweep import Tilted
from .saddle import GRAD_HIGH, GRAD_LOW, MEAN, saddles

# The peak is sought above this x, which covers bounds that are 1e48 deviations away.
_MIN_LOG_SCALE = -112.0
# It is sought below this x, which covers bounds that are 1e-7 deviations apart.
_MAX_LOG_SCALE = 16.0
# After this many halvings the bracket is 3e-8 wide, like the peak of a t law with a df of 1e15.
_MAX_HALVINGS = 32
# Most draws of x are logistic with this scale, in deviations of the peak. That is enough for a skewed one.
_WIDTH = 1.0
# This share of them is wider, as a defensive mixture (Hesterberg, 1995).
_WIDE_SHARE = 0.125
# Those reach this many times as far as the law's long tail, since the gradient's terms grow along it.
_TAIL_REACH = 2.0
# The search for a second peak goes this many widths of the wide draws, which is as far as their uniforms can.
_MAX_STEPS = 30
# It ends at this x. The Laplace law's own peak lies within one step below.
_ORDINARY = 1.0
# A scale whose density is this far below the peak's, 1e-5 of it, does not count in that search.
_NEGLIGIBLE = 12.0


class Peaks(NamedTuple):
    """Of the density of x given each box. Both figures are NaN where no peak was found."""

    mode: np.ndarray
    sd: np.ndarray


def scale_law_of(law: Law) -> np.ndarray:
    """(a, b, c, h), for kernels: x has the log density h + a x − b (exp(c x) − 1). It is zeros for the
    Gaussian law."""
    if not isinstance(law, StudentT | Laplace):
        return np.zeros(4)
    shape = (law.df, law.df / 2, 2.0) if isinstance(law, StudentT) else (-2.0, 1.0, -2.0)
    return np.array([*shape, law.log_inverse_scale_density(np.zeros(()))])


@helper
def _logistic_density(x: float, width: float) -> float:
    return 0.25 / width / math.cosh(min(abs(x) / width / 2, FARTHEST)) ** 2


@helper
def tilted_scale(uniform: float, mode: float, sd: float, scale_law: np.ndarray) -> tuple[float, float]:
    """An inverse scale from around this peak, and its log weight.

    On one side the law of x falls only as exp(a x), and the bounds need not cut that tail off. The wide draws
    keep the weights bounded there, however narrow the peak is.
    """
    a, b, c, at_zero = scale_law[0], scale_law[1], scale_law[2], scale_law[3]
    narrow = _WIDTH * sd
    wide = max(narrow, _TAIL_REACH / abs(a))
    if uniform < _WIDE_SHARE:
        offset = wide * math.log(uniform / (_WIDE_SHARE - uniform))
    else:
        offset = narrow * math.log((uniform - _WIDE_SHARE) / (1 - uniform))
    proposal = _WIDE_SHARE * _logistic_density(offset, wide)
    proposal += (1 - _WIDE_SHARE) * _logistic_density(offset, narrow)
    x = mode + offset
    log_weight = at_zero + a * x - b * math.expm1(c * x) - math.log(proposal)
    return math.exp(min(max(x, -FARTHEST), FARTHEST)), log_weight


@kernel
def tilted_scales(uniforms: np.ndarray, peaks: Peaks, scale_law: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse scales and their log weights, as (boxes, uniforms)."""
    shape = len(peaks.mode), len(uniforms)
    inverse_scale, log_weights = np.empty(shape), np.empty(shape)
    for at in range(len(peaks.mode)):
        for i in range(len(uniforms)):
            inverse_scale[at, i], log_weights[at, i] = tilted_scale(
                uniforms[i], peaks.mode[at], peaks.sd[at], scale_law
            )
    return inverse_scale, log_weights


def _at_scale(boxes: Tilted, x: np.ndarray) -> Tilted:
    """The boxes with their bounds times exp(x), and without shifts."""
    lower, upper = (np.exp(x)[:, None] * bound for bound in (boxes.lower, boxes.upper))
    return Tilted(boxes.unit, lower, upper, np.zeros(lower.shape))


def _slopes(boxes: Tilted, scale_law: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of the log density of x given the event. Bounds too far for a saddle point give −∞."""
    a, b, c, _ = scale_law
    heights, moments = saddles(_at_scale(boxes, x))
    means = (moments[:, None, MEAN] @ boxes.unit)[:, 0]
    of_box = (moments[:, GRAD_LOW] + moments[:, GRAD_HIGH] - means**2).sum(axis=1)
    return np.where(np.isnan(heights), -np.inf, of_box + a - b * c * np.exp(c * x))


def scale_peaks(boxes: Tilted, scale_law: np.ndarray) -> Peaks:
    """By bisection on the slope, until the bracket is no wider than the peak's deviation."""
    count = len(boxes.unit)
    left, right = np.full(count, _MIN_LOG_SCALE), np.full(count, _MAX_LOG_SCALE)
    left_slope, right_slope = np.full(count, np.inf), np.full(count, -np.inf)
    wide = np.arange(count)
    for _ in range(_MAX_HALVINGS):
        middle = (left + right)[wide] / 2
        slope = _slopes(Tilted(*(of[wide] for of in boxes)), scale_law, middle)
        rises = slope > 0
        left[wide[rises]], left_slope[wide[rises]] = middle[rises], slope[rises]
        right[wide[~rises]], right_slope[wide[~rises]] = middle[~rises], slope[~rises]
        wide = np.flatnonzero((right - left) * (left_slope - right_slope) > 1)
        if not len(wide):
            break
    variance = (right - left) / (left_slope - right_slope)
    variance[wide] = np.nan
    return Peaks(left + variance * left_slope, np.sqrt(variance))


def _largest_weight(
    boxes: Tilted, peaks: Peaks, heights: np.ndarray, floor: np.ndarray, scale_law: np.ndarray, sign: int
) -> np.ndarray:
    """Its log on one side of the peaks, among the scales whose density is above the floor.

    Larger x are tried for as long as the box gains by them, and smaller ones for as long as the law does. The
    shifts suit those badly, and their weights count exp(Kullback and Leibler's divergence) times (Chatterjee
    and Diaconis, 2018).
    """
    steps, heights, largest = np.arange(1, _MAX_STEPS + 1), heights.copy(), np.full(len(floor), -np.inf)
    inverse_scale, log_weights = tilted_scales(_WIDE_SHARE * special.expit(sign * steps), peaks, scale_law)
    walking = np.flatnonzero((sign > 0) | (peaks.mode > _ORDINARY))
    for step, x, log_weight in zip(steps, np.log(inverse_scale).T, log_weights.T, strict=True):
        # A height is at most 0, and the density of the draws falls by a factor of e with each step.
        if not len(walking := walking[(log_weight - step > floor)[walking]]):
            break
        further = _at_scale(Tilted(*(of[walking] for of in boxes)), x[walking])
        before, heights[walking] = heights[walking], saddles(further)[0]
        divergence = 0.5 * np.square(further.shifts - boxes.shifts[walking]).sum(axis=1)
        found = (heights + log_weight)[walking]
        goes_on = heights[walking] > before if sign > 0 else x[walking] > _ORDINARY
        counts = (goes_on | (sign < 0)) & (found - step > floor[walking])
        largest[walking] = np.maximum(largest[walking], np.where(counts, found + divergence, -np.inf))
        walking = walking[goes_on]
    return largest


def tilt_with_scale(boxes: Tilted, scale_law: np.ndarray) -> tuple[Peaks, np.ndarray]:
    """Fill in the shifts that suit the peaks. Returns the peaks, and the log of each box's largest weight at
    any scale, which is NaN where no tilt was found.

    Under the t law there is one peak. Under the Laplace law a box that barely holds the mean has two: an
    ordinary one, and one at scales so small that all draws are inside.
    """
    peaks = scale_peaks(boxes, scale_law)
    at_peak = _at_scale(boxes, peaks.mode)
    heights = saddles(at_peak)[0]
    boxes.shifts[:] = at_peak.shifts
    draws_the_mode = np.array([(1 + _WIDE_SHARE) / 2])
    largest = at_mode = heights + tilted_scales(draws_the_mode, peaks, scale_law)[1][:, 0]
    is_laplace = scale_law[0] < 0
    for sign in (1, -1) if is_laplace else ():
        on_this_side = _largest_weight(boxes, peaks, heights, at_mode - _NEGLIGIBLE, scale_law, sign)
        largest = np.maximum(largest, on_this_side)
    return peaks, np.where(np.isfinite(at_mode), largest, np.nan)

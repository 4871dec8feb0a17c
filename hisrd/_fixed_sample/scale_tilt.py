"""Where the random scale of a t or Laplace law matters most to a box, and draws from around there.

Far or narrow bounds are met only at an unusual scale, which the law's own draws seldom have. With x the log
of the inverse scale, the height of the saddle point at the bounds times exp(x) stands for the log probability
given x. Its slope in x is d − E|y|² under the tilt, as in `gaussian_fit.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._estimators.conditioning.compiled_sweep import Tilted
from .._estimators.conditioning.saddle import GRAD_HIGH, GRAD_LOW, MEAN, saddles
from .._numerics.laws import Law

# The peak is sought within this distance of x = 0, which covers bounds from 1e-7 to 1e7 deviations.
_MAX_LOG_SCALE = 16.0
# This many halvings leave a bracket of 0.125, within which the slope is all but straight.
_HALVINGS = 8
# The slope of the law's own log density is a central difference with this step, which is merely safe.
_STEP = 1e-5
# x is drawn from a logistic law with this scale, in deviations of the peak. At 0.7, rare weights were seen to
# carry the estimate under the Laplace law, and under a t law with a df below 1.
_LOGISTIC_SCALE = 1.3


class ScaleDraws(NamedTuple):
    """The leading axis runs over the boxes."""

    likeliest: np.ndarray  # inverse scale
    relative: np.ndarray  # the drawn inverse scales, as multiples of that
    log_weights: np.ndarray


def _slopes(boxes: Tilted, law: Law, x: np.ndarray) -> np.ndarray:
    """Of the log density of x given the event. Bounds too far for a saddle point give −∞."""
    inverse_scale = np.exp(x)[:, None]
    lower, upper = inverse_scale * boxes.lower, inverse_scale * boxes.upper
    heights, moments = saddles(Tilted(boxes.unit, lower, upper, np.zeros(lower.shape)))
    means = (moments[:, None, MEAN] @ boxes.unit)[:, 0]
    of_box = (moments[:, GRAD_LOW] + moments[:, GRAD_HIGH] - means**2).sum(axis=1)
    of_law = (law.log_inverse_scale_density(x + _STEP) - law.log_inverse_scale_density(x - _STEP)) / (
        2 * _STEP
    )
    return np.where(np.isnan(heights), -np.inf, of_box + of_law)


def _peaks(boxes: Tilted, law: Law) -> tuple[np.ndarray, np.ndarray]:
    """The mode of x for each box, and the deviation around it. Both are NaN if no mode was bracketed."""
    count = len(boxes.unit)
    left, right = np.full(count, -_MAX_LOG_SCALE), np.full(count, _MAX_LOG_SCALE)
    left_slope, right_slope = np.full((2, count), np.nan)
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        slope = _slopes(boxes, law, middle)
        rises = slope > 0
        left[rises], left_slope[rises] = middle[rises], slope[rises]
        right[~rises], right_slope[~rises] = middle[~rises], slope[~rises]
    variance = np.where(np.isfinite(right_slope), (right - left) / (left_slope - right_slope), np.nan)
    return left + variance * left_slope, np.sqrt(variance)


def tilted_scales(boxes: Tilted, law: Law, uniforms: np.ndarray) -> ScaleDraws:
    """For a stack of boxes, which share the `uniforms` (sweeps, width)."""
    mode, sd = (figure[:, None, None] for figure in _peaks(boxes, law))
    offsets = _LOGISTIC_SCALE * sd * special.logit(uniforms)
    log_proposal = np.log(uniforms * (1 - uniforms) / (_LOGISTIC_SCALE * sd))
    log_weights = law.log_inverse_scale_density(mode + offsets) - log_proposal
    return ScaleDraws(np.exp(mode[:, 0]), np.exp(offsets), log_weights)

"""What the rounding of a narrow interval's ends does to its probability."""

import math
from dataclasses import replace

import numpy as np

from .._estimators.protocol import SMALL
from .._estimators.result import IMPOSSIBLE, INSIDE, Estimate, log
from .._standard_form.polytope import Faces
from .bound import Bound
from .estimate import shortfall
from .goal import Goal

# Two ends that round to one float were at most this many floats apart, since each was rounded twice.
_CLOSED_WIDTH = 4


def _width_rounding(faces: Faces) -> float:
    """The rounding of each interval's ends, as a share of its width, summed over the intervals."""
    two_sided = np.isfinite(faces.lower) & np.isfinite(faces.upper)
    lower, upper = faces.lower[two_sided] / 2, faces.upper[two_sided] / 2  # Halves cannot overflow.
    rounding = np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
    return float(np.sum(rounding / np.maximum(upper - lower, rounding)))


def with_width_rounding(found: Estimate, faces: Faces, goal: Goal) -> Estimate:
    """The probability is about proportional to a narrow interval's width, and so shares its rounding."""
    if found.inside >= SMALL or not found.value:
        return found
    widened = replace(found, spread=math.hypot(found.spread, found.value * _width_rounding(faces)))
    if shortfall(widened, goal) and not shortfall(found, goal):
        return replace(widened, caveat="some intervals are so narrow that rounding blurs their widths")
    return widened


def if_closed_by_rounding(faces: Faces, goal: Goal) -> Estimate | None:
    """An interval can lose its whole width when the mean is subtracted. No sample would then fall inside,
    and all that is known is a bound.
    """
    ends = np.abs(faces.lower[faces.lower == faces.upper])
    if not len(ends):
        return None
    log_tail = float(faces.law.log_tail(ends).min())
    if log_tail == -math.inf:
        return IMPOSSIBLE
    # No law's density reaches 1, so the width bounds the probability too.
    log_bound = min(log_tail, log(_CLOSED_WIDTH * math.ulp(ends.min())))
    found = Bound(INSIDE, log_bound).as_estimate()
    return replace(found, caveat="rounding leaves an interval no width") if shortfall(found, goal) else found

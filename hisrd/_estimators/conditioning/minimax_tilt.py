"""The minimax exponential tilt of sequential conditioning (Botev, 2017).

Any shift leaves the estimator unbiased. This one makes its largest possible value the smallest.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.laws import Law
from .compiled_sweep import untilted
from .saddle import saddles
from .scale_tilt import Peaks, scale_law_of, tilt_with_scale

# Rows with a smaller conditional deviation make the saddle point ill-conditioned, and get no tilt.
STIFF = 1e-3


class Tilt(NamedTuple):
    shifts: np.ndarray
    peak: Peaks | None  # of the random scale, as a stack of one
    log_weight_bound: float


def minimax_tilt(triangle: np.ndarray, lower: np.ndarray, upper: np.ndarray, law: Law) -> Tilt | None:
    """None if no saddle point was found, as when the set is empty."""
    size = int(np.argmax(np.append(triangle.diagonal(), 0.0) < STIFF))
    box = untilted(triangle[None, :size, :size], lower[None, :size], upper[None, :size])
    with np.errstate(all="ignore"):  # A search that fails ends in NaN.
        peak, heights = tilt_with_scale(box, scale_law_of(law)) if law.n_scales else (None, saddles(box)[0])
    shifts = np.pad(box.shifts[0], (0, len(triangle) - size))
    return None if math.isnan(heights[0]) else Tilt(shifts, peak, min(float(heights[0]), 0.0))

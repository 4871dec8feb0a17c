"""The minimax exponential tilt of sequential conditioning (Botev, 2017).

Any shift leaves the estimator unbiased. This one makes its largest possible value the smallest.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.laws import Law
from .compiled_sweep import Tilted
from .saddle import saddles

# Rows with a smaller conditional deviation make the saddle point ill-conditioned, and get no tilt.
STIFF = 1e-3
# The normal score of the scale climbs by these steps. A quarter of a deviation is close enough.
_SCORE_STEPS = (-2.0, 2.0, -1.0, 1.0, -0.5, 0.5, -0.25, 0.25)
# It stays within this limit, which keeps the normal tail a float.
_MAX_SCORE = 30


class Tilt(NamedTuple):
    shifts: np.ndarray
    scale_shift: float  # of the normal score of the scale variable
    log_weight_bound: float


def minimax_tilt(triangle: np.ndarray, lower: np.ndarray, upper: np.ndarray, law: Law) -> Tilt | None:
    """None if no saddle point was found, as when the set is empty."""
    diagonal = triangle.diagonal()
    size = int(np.argmax(np.append(diagonal, 0.0) < STIFF))
    diagonal = diagonal[:size]
    unit = triangle[:size, :size] / diagonal[:, None]

    def at(score: float) -> tuple[float, Tilt | None]:
        inverse_scale = law.inverse_scale_at(np.array([score]))
        shifts = np.zeros(len(triangle))
        low, high = (inverse_scale * bound[None, :size] / diagonal for bound in (lower, upper))
        height = float(saddles(Tilted(unit[None], low, high, shifts[None, :size]))[0][0]) - 0.5 * score**2
        if math.isnan(height):
            return -math.inf, None
        return height, Tilt(shifts, score, min(height, 0.0))

    height, best = at(0.0)
    if law.n_scales:  # Climb to the scale that contributes most.
        for step in _SCORE_STEPS:
            while abs(score := (best.scale_shift if best else 0.0) + step) < _MAX_SCORE:
                trial, tilt = at(score)
                if trial <= height:
                    break
                height, best = trial, tilt
    return best

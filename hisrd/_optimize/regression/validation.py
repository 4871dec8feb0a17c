"""How well a fit predicts each observation from the others."""

from typing import NamedTuple

import numpy as np
from scipy import special

# The coverage is that of intervals at this level.
INTERVAL = 0.9
# An RMSE this many times the free fit's counts as clearly worse.
_WORSE_RMSE = 1.25
# So does a coverage that is this much lower, about three standard errors for 40 observations.
_WORSE_COVERAGE = 0.15
# A length scale that was below the spacing of the data already must have fallen by this factor.
_SHORTER = 1.5


class LeaveOneOut(NamedTuple):
    rmse: float
    coverage: float  # of the intervals for the observations, noise included


def leave_one_out(precisions: np.ndarray, pulls: np.ndarray) -> LeaveOneOut:
    """From the diagonal of the observations' precision, and that precision times their residuals
    (Sundararajan and Keerthi, 2001)."""
    misses = pulls / precisions
    inside = np.abs(misses) * np.sqrt(precisions) <= special.ndtri((1 + INTERVAL) / 2)
    return LeaveOneOut(float(np.sqrt(np.mean(misses**2))), float(inside.mean()))


def harm(free: LeaveOneOut, bounded: LeaveOneOut, spacings: tuple[float, float]) -> list[str]:
    """What the bound has done to the fit. `spacings` are those of the data in length scales, free and
    bounded."""
    found = []
    if bounded.rmse > _WORSE_RMSE * free.rmse:
        found.append(f"the leave-one-out RMSE is {bounded.rmse / free.rmse:.2g} times the free fit's")
    if bounded.coverage < min(free.coverage, INTERVAL) - _WORSE_COVERAGE:
        found.append(
            f"its {INTERVAL:.0%} intervals cover {bounded.coverage:.0%} of left-out observations, "
            f"not {free.coverage:.0%}"
        )
    if spacings[1] > max(1.0, _SHORTER * spacings[0]):
        found.append("a length scale has fallen below the spacing of the data")
    return found

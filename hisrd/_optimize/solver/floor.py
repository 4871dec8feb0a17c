"""The least scale in which each row of an event is measured.

A row with little noise, measured in its own deviation, would make the constraint too sharp to search. So the
floor starts at the size of the worst violation, where a far start looks near. It is raised if the optimum
turns out to be far all the same, and lowered for as long as the faces on it decide the optimum.

The rows may be in different units. So a row's floor starts no higher than its own numbers call for, and falls
only while that row is near a bound. Too low a floor would shorten the variables' units, and the search would
stop early.
"""

from collections.abc import Callable

import numpy as np

from .noise import Linear

# The floor starts at no less than this share of the largest deviation.
_FIRST_SHARE = 0.1
# It falls by this factor at a time, which Newton's method follows in a few steps.
_STEP = 3.0
# It falls by at most this factor in all, which takes 25 steps.
_MAX_FALL = 1e12
# It stays once the faces on it have less than this share of the gradient. It then costs less than the
# softness.
_MAX_FLOORED_SHARE = 0.01
# It also stays for a row that has this many scales of slack, which no draw uses up.
_AMPLE_SLACK = 10.0
# A search that has moved a face by this many scales, and has not converged, is on too fine a scale.
_FAR_TRAVEL = 20.0
# The floor rises at most this many times, since an objective may be unbounded. Three cover nine orders of
# magnitude.
_MAX_RISES = 5
# A constant row keeps the floor this far below the least deviation of the others, and no further.
_BELOW_NOISE = 1e-4


class Floor:
    """`values` has a number for each row. Given the rows' scales, `responses` says how far each row moves in
    a step of the design that moves the rows by about one scale.
    """

    def __init__(self, event: Linear, responses: Callable[[np.ndarray], np.ndarray]) -> None:
        slack = event.slack.min(axis=0)
        common = max(-slack.min() / _STEP, _FIRST_SHARE * event.sd[np.isfinite(slack)].max()) or 1.0
        sizes = np.max([event.sd, np.abs(slack), responses(np.maximum(event.sd, common))], axis=0)
        self.values = np.where(sizes > 0, np.minimum(sizes, common), common)
        self._first, self._highest, self._rises = self.values, self.values, 0

    def rise(self, before: Linear, after: Linear, scale: np.ndarray) -> bool:
        """After a search that has not converged, to the scale of its travel. Returns whether it has risen."""
        start, end = (np.where(np.isfinite(event.slack), event.slack, 0.0) for event in (before, after))
        travel = np.abs(end - start).max(axis=0)
        factor = (travel / self._first).max()
        if not (travel > _FAR_TRAVEL * scale).any() or factor > _MAX_FALL or self._rises == _MAX_RISES:
            return False
        self.values = self._highest = self._first * factor / _STEP
        self._rises += 1
        return True

    def fall(self, event: Linear, floored_shares: np.ndarray) -> bool:
        """Take one step, if the rows on the floor decide the optimum. Returns whether it has fallen."""
        least_noise = (event.sd / self._first).min(where=event.sd > 0, initial=np.inf)
        lowest = self._highest / _MAX_FALL
        if least_noise < np.inf:
            lowest = np.maximum(lowest, _BELOW_NOISE * least_noise * self._first)
        may_fall = (self.values > lowest) & (event.slack.min(axis=0) < _AMPLE_SLACK * self.values)
        if floored_shares[may_fall].sum() <= _MAX_FLOORED_SHARE:
            return False
        self.values = np.where(may_fall, self.values / _STEP, self.values)
        return True

"""The least scale in which each row of an event is measured.

A row with little noise, measured in its own deviation, would make the constraint too sharp to search. So the
floor starts at the size of the worst violation, where a far start looks near. It is raised if the optimum
turns out to be far all the same, and lowered for as long as the faces on it decide the optimum.

The rows may be in different units. So a row's floor starts no higher than its own numbers call for, rises
only as far as that row has moved, and falls only while that row matters. Too low a floor would shorten the
variables' units, and the search would stop early. Too high a one would hide the row from the search.
"""

from collections.abc import Callable

import numpy as np

from .noise import Linear

# The floor starts at no less than this share of the largest deviation.
_FIRST_SHARE = 0.1
# It falls by this factor at a time, which Newton's method follows in a few steps.
_STEP = 3.0
# It stays within this factor of where it started, beyond which rounding would take over.
_RANGE = 1e12
# It stays once the faces on it have less than this share of the gradient. It then costs less than the
# softness.
_MAX_FLOORED_SHARE = 0.01
# A search that has moved a face by this many scales, and has not converged, is on too fine a scale.
_FAR_TRAVEL = 20.0
# The floor rises at most this many times, since an objective may be unbounded. Three cover nine orders of
# magnitude, and rows that begin to move one after another take a few more.
_MAX_RISES = 12
# A constant row keeps the floor this far below the least deviation of the others, and no further.
_BELOW_NOISE = 1e-4


def _sizes(event: Linear) -> np.ndarray:
    return np.maximum(event.sd, np.abs(event.slack.min(axis=0)))


def _at_most(floor: float | np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A size of 0 says nothing about a row's unit."""
    return np.where(sizes > 0, np.minimum(sizes, floor), floor)


class Floor:
    """`values` has a number for each row. Given the rows' scales, `responses` says how far each row moves in
    a step of the design that moves some rows by about one scale.
    """

    def __init__(self, event: Linear, responses: Callable[[np.ndarray], np.ndarray]) -> None:
        slack = event.slack.min(axis=0)
        common = max(-slack.min() / _STEP, _FIRST_SHARE * event.sd[np.isfinite(slack)].max()) or 1.0
        self._sizes = _sizes(event)
        self.values = _at_most(common, np.maximum(self._sizes, responses(np.maximum(event.sd, common))))
        self._first, self._lowest = self.values, _at_most(common, self._sizes) / _RANGE
        self._rises = 0

    def fit_to(self, event: Linear) -> None:
        """No higher than a row's size, at the start or at this design. A margin of a floor that is far above
        both would drive the design far off.
        """
        self.values = _at_most(self.values, np.maximum(self._sizes, _sizes(event)))

    def rise(self, before: Linear, after: Linear, scale: np.ndarray) -> bool:
        """After a search that has not converged, to each row's own travel. Returns whether it has risen."""
        start, end = (np.where(np.isfinite(event.slack), event.slack, 0.0) for event in (before, after))
        travel = np.abs(end - start).max(axis=0)
        is_in_range = (travel <= _RANGE * self._first).all()
        if not ((travel > _FAR_TRAVEL * scale).any() and is_in_range and self._rises < _MAX_RISES):
            return False
        self.values = np.maximum(self.values, travel / _STEP)
        self._rises += 1
        return True

    def fall(self, sd: np.ndarray, floored_shares: np.ndarray, is_last_stage: bool) -> bool:
        """Take one step, if the rows on the floor decide the optimum. Returns whether it has fallen."""
        # Noise below the floor may be falling with it, so only the last stage follows that, down to rounding.
        is_random = sd > (self._lowest if is_last_stage else self.values)
        least_noise = min((sd / self._first)[is_random], default=0.0)
        lowest = np.maximum(self._lowest, _BELOW_NOISE * least_noise * self._first)
        shares = np.where(self.values > lowest, floored_shares, 0.0)
        if shares.sum() <= _MAX_FLOORED_SHARE:
            return False
        # The rows that stay have less than the allowed share between them.
        matters = shares > _MAX_FLOORED_SHARE / len(shares)
        self.values = np.where(matters, self.values / _STEP, self.values)
        return True

"""How hard to push a control whose probability is still too low, and when to give up."""

_FLAT_HANDICAP = 100  # puts every height of the margin below every score
_LEAST_DEFICIT, _LARGEST_GAIN = 1e-3, 1.0  # of the score, as asked of one step
_STALL, _STALL_SHARE = 5e-4, 0.005  # a rise in two steps that is below this, and this share of the deficit
_GROWTH, _LARGEST_BOOST = 2, 1e3
# Only a large reward frees controls that are pressed against their box.
_STALLED_GROWTH, _LARGEST_STALLED_BOOST, _HOPELESS_BOOST = 20, 1e5, 1e4


class Climb:
    def __init__(self) -> None:
        self._heights: list[float] = []
        self.boost = 1.0  # on the multiplier that would bring `wanted_gain`, were there no box
        self.wanted_gain = _LARGEST_GAIN
        self.hopeless = False

    def record(self, height: float, flat: bool, deficit: float) -> None:
        """The height is the score, or the margin where the probability is flat."""
        heights, deficit = self._heights, max(deficit, _LEAST_DEFICIT)
        heights.append(height - _FLAT_HANDICAP * flat)
        stalled = len(heights) > 2 and heights[-1] - heights[-3] < min(_STALL, _STALL_SHARE * deficit)
        self.hopeless = stalled and self.boost > _HOPELESS_BOOST
        self.wanted_gain = min(deficit, _LARGEST_GAIN)
        if stalled:
            self.boost = min(self.boost * _STALLED_GROWTH, _LARGEST_STALLED_BOOST)
        else:
            self.boost = min(self.boost * _GROWTH, _LARGEST_BOOST)

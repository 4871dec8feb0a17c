"""The mass that can hide from n samples, for estimators that integrate each row's own part exactly."""

from bisect import bisect_left

import numpy as np
from scipy import special

from .._numerics.laws import Law
from .._standard_form.polytope import Polytope
from .protocol import MIN_HITS

# The furthest of n normal numbers has about this standard deviation, for any n that we meet.
_EDGE = 0.4


class Visibility:
    """Which rows can n samples resolve?

    A row's visibility is the share of samples in which its mass departs from the usual. With little
    deviation of its own it acts in a thin layer only; if rare, only in the tail of what it inherits.
    """

    def __init__(self, risks: np.ndarray, own: np.ndarray, law: Law) -> None:
        inherited = 1.0 if law.mixing else np.maximum(1 - own**2, 0.0)
        shares = own * risks ** (2 * inherited / (1 + inherited))
        order = shares.argsort()
        self._shares, self._risk_up_to = shares[order].tolist(), [0.0, *risks[order].cumsum().tolist()]

    def unresolved(self, n: float) -> float:
        return self._risk_up_to[bisect_left(self._shares, MIN_HITS / n)]


class ParallelLines:
    """For Gaussian lines that all have one direction. `own` is each row's part along it.

    A rare row's mass rises steeply with what it inherits. The few samples that go furthest then skew the
    error, and the spread is smallest just when they are missing.
    """

    def __init__(self, polytope: Polytope, own: np.ndarray) -> None:
        self._visibility = Visibility(polytope.risks, own, polytope.law)
        own = np.maximum(own, np.finfo(float).eps)
        self._levels = np.minimum(-polytope.lower, polytope.upper) / own
        self._slopes = np.sqrt(np.maximum(1 - own**2, 0.0)) / own

    def unresolved(self, n: float) -> float:
        furthest = -special.ndtri(1 / max(n, 2.0)) + np.array([[-_EDGE], [_EDGE]])
        nearer, further = special.ndtr(self._slopes * furthest - self._levels)
        return self._visibility.unresolved(n) + float((further - nearer).max()) / n

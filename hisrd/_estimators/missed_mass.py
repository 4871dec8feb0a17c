"""The mass that n samples can miss, for estimators that integrate a part of each row exactly.

Let that part have the deviation σ, so that the row inherits the variance v = 1 − σ² from the sampled
coordinates. Its mass then departs from the usual in a share of about σ · risk^(2 v / (1 + v)) of the samples.
If fewer than `MIN_HITS` samples are expected there, the row's whole risk counts as missed.
"""

from bisect import bisect_left

import numpy as np
from scipy import special

from .._numerics.laws import Laplace
from .._standard_form.polytope import Polytope
from .protocol import MIN_HITS, MISSED_SAMPLES

# The furthest of n normal numbers has about this standard deviation, for any n that we meet.
_EDGE = 0.4


class MissedMass:
    """A row with little deviation of its own acts in a thin layer only, and a rare one in a tail only."""

    def __init__(
        self, polytope: Polytope, conditional_sd: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> None:
        """`conditional_sd` is that of these `rows`. Any others are integrated exactly."""
        self._law, self._bounds, risks = polytope.law, (polytope.lower, polytope.upper), polytope.risks[rows]
        inherited = 1.0 if self._law.n_scales else np.maximum(1 - conditional_sd**2, 0.0)
        shares = conditional_sd * risks ** (2 * inherited / (1 + inherited))
        order = shares.argsort()
        self._shares, self._risk_up_to = shares[order].tolist(), [0.0, *risks[order].cumsum().tolist()]

    def missed_mass(self, n: float) -> float:
        return self._risk_up_to[bisect_left(self._shares, MIN_HITS / n)] + self._at_unseen_scales(n)

    def _at_unseen_scales(self, n: float) -> float:
        """The Laplace law has much mass at tiny scales, where a set that barely holds the mean is certain.

        Past the last scale that is well sampled, the probability given the scale can change by no more than
        the sum of the rows' changes.
        """
        if not isinstance(self._law, Laplace):
            return 0.0
        last_seen = self._law.inverse_scale(np.array([max(1 - MIN_HITS / n, 0.0)]))
        distances = np.abs(self._bounds)
        return MISSED_SAMPLES / n * float(special.ndtr(-last_seen * distances[distances > 0]).sum())


class ParallelLines:
    """For Gaussian lines that all have one direction. `conditional_sd` is each row's part along it.

    A rare row's mass rises steeply with what it inherits. The few samples that go furthest then skew the
    error, and the spread is smallest just when they are missing.
    """

    def __init__(self, polytope: Polytope, conditional_sd: np.ndarray) -> None:
        self._missed = MissedMass(polytope, conditional_sd)
        conditional_sd = np.maximum(conditional_sd, np.finfo(float).eps)
        self._levels = np.minimum(-polytope.lower, polytope.upper) / conditional_sd
        self._slopes = np.sqrt(np.maximum(1 - conditional_sd**2, 0.0)) / conditional_sd

    def missed_mass(self, n: float) -> float:
        furthest = -special.ndtri(1 / max(n, 2.0)) + np.array([[-_EDGE], [_EDGE]])
        nearer, further = special.ndtr(self._slopes * furthest - self._levels)
        return self._missed.missed_mass(n) + float((further - nearer).max()) / n

"""The error of a weighted sum of a gradient's entries, which their own errors do not give.

The weights are applied to each replicate, and the error is the spread of those sums.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The replicates of a gradient are kept up to this many entries, which is the largest grid.
MAX_KEPT = 2**22


class Replicate(NamedTuple):
    """One estimate of a gradient, as `size` times single-precision entries of at most 1."""

    weight: float
    size: float
    entries: np.ndarray
    at: np.ndarray | slice  # where those stand in the flat gradient; all others are zero


def kept(weight: float, estimate: np.ndarray) -> Replicate:
    """On a large field the samples of one replicate reach few faces, so only those entries are kept."""
    flat = estimate.ravel()
    at = np.flatnonzero(flat).astype(np.int32) if 2 * np.count_nonzero(flat) < len(flat) else slice(None)
    size = float(np.abs(flat).max(initial=0.0))
    return Replicate(weight, size, (flat[at] / size).astype(np.float32), at)


@dataclass(frozen=True)
class Spread:
    """What one gradient's error is made of. `factor` takes it from the replicates' unit to the user's."""

    replicates: list[Replicate]
    inflation: float  # of their weighted standard deviation; infinite if one has all the weight
    missed: np.ndarray  # the most that the samples could have missed in each entry
    missed_terms: np.ndarray  # the same, if the entry's own density did not cap it
    factor: float
    inherited: float  # a relative error that all entries share

    def error(self, weights: np.ndarray, total: float) -> float:
        if self.inflation == math.inf:
            return abs(total)
        shares = np.array([one.weight for one in self.replicates])
        flat = np.broadcast_to(weights, self.missed.shape).ravel()
        sums = np.array([one.size * (flat[one.at] @ one.entries) for one in self.replicates])
        deviations = np.sqrt(shares / shares.sum()) * (sums - np.average(sums, weights=shares))
        spread = math.hypot(self.inflation * math.hypot(*deviations), self._missed_in_sum(flat))
        return math.hypot(self.factor * spread, self.inherited * total)

    def _missed_in_sum(self, weights: np.ndarray) -> float:
        """The samples miss about one term in all. Entries too small to hold it can still share it."""
        at = np.flatnonzero(weights * self.missed.ravel())
        terms = self.missed_terms.ravel()[at]
        sizes, shares = np.abs(weights[at]) * terms, self.missed.ravel()[at] / terms
        order = np.argsort(-sizes)
        return float(sizes[order] @ np.diff(np.minimum(np.cumsum(shares[order]), 1.0), prepend=0.0))

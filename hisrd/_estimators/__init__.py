"""Unbiased estimators, each a function from points of the unit cube to masses inside and outside."""

from bisect import bisect_left
from typing import NamedTuple, Protocol

import numpy as np

from .._laws import Law


class Points(NamedTuple):
    """Weighted samples of the law restricted to one side of the boundary."""

    z: np.ndarray  # (rank, n)
    shrink: np.ndarray
    weights: np.ndarray


class Estimator(Protocol):
    name: str
    dimension: int
    # Nanoseconds per sample by a fixed model, not by a clock, so that one seed gives one result.
    cost: float
    # The most that one sample can add to the estimate: n samples can miss about ceiling / n.
    ceiling: float

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(dimension, n) → the n contributions to the probability and to its complement."""

    def unresolved(self, n: float) -> float:
        """A bound on the mass in features too small for n samples to be sure of seeing."""


class Visibility:
    """For estimators that integrate each row's own part exactly: which rows can n samples resolve?

    A row's visibility is the share of samples in which its mass departs from the usual. With little
    deviation of its own it acts in a thin layer only; if rare, only in the tail of what it inherits.
    """

    def __init__(self, risks: np.ndarray, own: np.ndarray, law: Law) -> None:
        inherited = 1.0 if law.mixing else np.maximum(1 - own**2, 0.0)
        shares = own * risks ** (2 * inherited / (1 + inherited))
        order = shares.argsort()
        self._shares, self._risk_up_to = shares[order].tolist(), [0.0, *risks[order].cumsum().tolist()]

    def unresolved(self, n: float) -> float:
        return self._risk_up_to[bisect_left(self._shares, 30 / n)]


def product_cost(rows: int, rank: int) -> float:
    """The cost of drawing one normal vector and multiplying it by a matrix."""
    return 5.0 * rank + rows * (0.05 * rank + 0.8)


MIXING_COST = 600.0  # of one draw of the scale, under the t and Laplace laws

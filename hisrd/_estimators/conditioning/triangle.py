"""Bases in which the rows of a polytope are lower triangular, so that each row bounds its last coordinate."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.normal import truncated
from ..._standard_form.polytope import Polytope

# If a unit row has less variance left, that is rounding.
_NEGLIGIBLE = 1e-14
# The elimination takes about half a minute at this many rows times rank².
_ELIMINATION_LIMIT = 3e10
# Up to this many rows, the elimination is cheap enough to be made for a gradient.
_SMOOTH_ROWS = 256
# The noise of a derivative grows as a conditional deviation falls. Below this one, lines do better.
_SMOOTH_DEVIATION = 0.05


class Triangle(NamedTuple):
    """The rows `order`, sorted by their last coordinate: k for those from starts[k] to starts[k + 1]."""

    rows: np.ndarray
    order: np.ndarray
    starts: np.ndarray
    basis: np.ndarray  # (coordinates, rank of the polytope)

    @property
    def smooth(self) -> bool:
        """Whether every row has a fair deviation of its own, so that conditioning is smooth."""
        return len(self.rows) == len(self.basis) and self.rows.diagonal().min() >= _SMOOTH_DEVIATION


def is_affordable(polytope: Polytope) -> bool:
    return len(polytope.rows) * polytope.rank**2 <= _ELIMINATION_LIMIT


def may_be_smooth(polytope: Polytope) -> bool:
    return 0 < len(polytope.rows) <= min(polytope.rank, _SMOOTH_ROWS)


def in_given_order(polytope: Polytope) -> Triangle:
    """The Cholesky factor, which moves continuously with the rows. Needs no more rows than the rank."""
    basis, upper = np.linalg.qr(polytope.rows.T)
    signs, M = np.where(upper.diagonal() < 0, -1.0, 1.0), len(upper)
    return Triangle(np.ascontiguousarray(upper.T * signs), np.arange(M), np.arange(M + 1), (basis * signs).T)


def riskiest_first(polytope: Polytope) -> Triangle:
    """Gram–Schmidt, taking next the row most likely to fail given typical earlier coordinates
    (Gibson, Glasbey and Elston, 1994)."""
    rows, (M, rank) = polytope.rows, polytope.rows.shape
    columns, basis = np.zeros((M, min(M, rank))), np.zeros((min(M, rank), rank))
    # For each row: its variance given the coordinates so far, and its bounds less its typical value.
    left, bounds = np.ones(M), np.array([polytope.lower, polytope.upper])
    # A row's key is twice its last coordinate, plus one unless it is the pivot, which leads its group.
    pending, keys, size = np.arange(M), np.zeros(M, int), 0
    while len(pending):
        low, high = bounds / np.sqrt(left)
        # The last two terms break ties between risks of 1, and between risks of 0.
        risks = special.ndtr(low) + special.ndtr(-high) + np.maximum(low, -high).clip(0) + 1e-300 * left
        pivot = risks.argmax()
        axis, earlier = rows[pending[pivot]], basis[:size]
        for _ in range(2):  # This is done twice, or nearly parallel rows would lose orthogonality.
            axis = axis - earlier @ axis @ earlier
        basis[size] = axis / math.sqrt(axis @ axis)
        columns[pending, size] = column = (rows @ basis[size])[pending]
        median = truncated(float(low[pivot]), float(high[pivot]), 0.5)[0]
        left, bounds = left - column**2, bounds - column * median
        keys[pending] = 2 * size + 1
        keys[pending[pivot]], left[pivot], size = 2 * size, 0.0, size + 1
        goes_on = left >= (_NEGLIGIBLE if size < len(basis) else np.inf)
        pending, left, bounds = pending[goes_on], left[goes_on], bounds[:, goes_on]
    order = np.argsort(keys, kind="stable")
    starts = np.searchsorted(keys[order], 2 * np.arange(size + 1))
    return Triangle(np.ascontiguousarray(columns[order, :size]), order, starts, basis[:size])

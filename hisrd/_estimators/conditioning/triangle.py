"""Bases in which the rows of a polytope are lower triangular, so that each row bounds its last coordinate."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.compiling import kernel
from ..._numerics.normal import tail, truncated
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


@kernel
def _eliminate(
    rows: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    columns: np.ndarray,
    basis: np.ndarray,
    last: np.ndarray,
    pivots: np.ndarray,
) -> int:
    """Gram–Schmidt, taking next the row most likely to fail given typical earlier coordinates
    (Gibson, Glasbey and Elston, 1994)."""
    M, rank = rows.shape
    left, centre = np.empty(M), np.empty(M)
    for j in range(M):
        left[j], centre[j] = 1.0, 0.0
    for k in range(len(basis)):
        pivot, worst, low, high = -1, -1.0, 0.0, 0.0
        for j in range(M):
            if last[j] < 0:
                sd = math.sqrt(left[j])
                a, b = (lower[j] - centre[j]) / sd, (upper[j] - centre[j]) / sd
                risk = tail(-a) + tail(b) + max(a, -b, 0.0) + 1e-300 * left[j]
                if risk > worst:
                    pivot, worst, low, high = j, risk, a, b
        if pivot < 0:
            return k
        axis = basis[k]
        for i in range(rank):
            axis[i] = rows[pivot, i]
        for _ in range(2 if k else 0):  # twice, or near-parallel rows lose orthogonality
            along = np.dot(np.dot(basis[:k], axis), basis[:k])
            for i in range(rank):
                axis[i] -= along[i]
        square = 0.0
        for i in range(rank):
            square += axis[i] ** 2
        for i in range(rank):
            axis[i] /= math.sqrt(square)
        column, median = np.dot(rows, axis), truncated(low, high, 0.5)[0]
        for j in range(M):
            if last[j] < 0:
                columns[j, k] = column[j]
                left[j] -= column[j] ** 2
                centre[j] += column[j] * median
                if j == pivot or left[j] < _NEGLIGIBLE or k == len(basis) - 1:
                    last[j] = k
        pivots[k] = pivot
    return len(basis)


def riskiest_first(polytope: Polytope) -> Triangle:
    M, size = len(polytope.rows), min(polytope.rows.shape)
    columns, basis = np.zeros((M, size)), np.zeros((size, polytope.rank))
    last, pivots = np.full(M, -1), np.zeros(size, np.int64)
    size = _eliminate(polytope.rows, polytope.lower, polytope.upper, columns, basis, last, pivots)
    key = 2 * last + 1
    key[pivots[:size]] -= 1  # each pivot leads its group
    order = np.argsort(key, kind="stable")
    starts = np.searchsorted(last[order], np.arange(size + 1))
    rows = np.ascontiguousarray(columns[order, :size])
    return Triangle(rows, order, starts, basis[:size])

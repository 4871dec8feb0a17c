"""Sequential conditioning (Genz, 1992), with minimax tilting for small probabilities (Botev, 2017).

In a basis that makes the rows triangular, each coordinate is drawn from the interval that the earlier
ones leave it. The sample's value is the product of those intervals' masses.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._machine import kernel
from .._normal import fill_quantiles, tail, truncated
from .._polytope import Polytope
from . import MIXING_COST, Points, Visibility
from .tilting import Tilt, minimax_tilt

_NEGLIGIBLE = 1e-14  # variance left in a unit row that counts as none
_PANEL = 16  # coordinates between two matrix products


class Triangle(NamedTuple):
    """Rows in order of their last coordinate. Those of coordinate k are starts[k] to starts[k + 1]."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    risks: np.ndarray
    starts: np.ndarray
    basis: np.ndarray  # (coordinates, rank of the polytope)


@kernel
def _eliminate(
    rows: np.ndarray, lower: np.ndarray, upper: np.ndarray,
    columns: np.ndarray, basis: np.ndarray, last: np.ndarray, pivots: np.ndarray,
) -> int:  # fmt: skip
    """Gram–Schmidt, taking next the row most likely to fail given typical earlier coordinates."""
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


def triangularize(polytope: Polytope) -> Triangle:
    M, size = len(polytope.rows), min(polytope.rows.shape)
    columns, basis = np.zeros((M, size)), np.zeros((size, polytope.rank))
    last, pivots = np.full(M, -1), np.zeros(size, np.int64)
    size = _eliminate(polytope.rows, polytope.lower, polytope.upper, columns, basis, last, pivots)
    key = 2 * last + 1
    key[pivots[:size]] -= 1  # each pivot leads its group
    order = np.argsort(key, kind="stable")
    starts = np.searchsorted(last[order], np.arange(size + 1))
    rows = np.ascontiguousarray(columns[order, :size])
    return Triangle(rows, polytope.lower[order], polytope.upper[order], polytope.risks[order], starts, basis[:size])


@kernel
def _sample_panel(
    rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, starts: np.ndarray, tilt: np.ndarray,
    first: int, stop: int, earlier: np.ndarray, uniforms: np.ndarray, shrink: np.ndarray,
    y: np.ndarray, inside: np.ndarray, exponent: np.ndarray, outside: np.ndarray,
) -> None:  # fmt: skip
    """Draw the coordinates first to stop. `earlier` holds their rows times the coordinates before."""
    n = len(shrink)
    low, high, level, missed = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for k in range(first, stop):
        for i in range(n):
            low[i], high[i] = -np.inf, np.inf
        for j in range(starts[k], starts[k + 1]):
            centre = earlier[j - starts[first]]
            for m in range(first, k):
                entry, drawn = rows[j, m], y[m]
                for i in range(n):
                    centre[i] += entry * drawn[i]
            inverse = 1.0 / rows[j, k]
            near, far = (lower[j], upper[j]) if inverse > 0 else (upper[j], lower[j])
            for i in range(n):
                low[i] = max(low[i], (near * shrink[i] - centre[i]) * inverse)
                high[i] = min(high[i], (far * shrink[i] - centre[i]) * inverse)
        shift, u, drawn = tilt[k], uniforms[k], y[k]
        for i in range(n):
            below = tail(shift - low[i])
            missed[i] = below + tail(high[i] - shift)
            level[i] = below + u[i] * (1.0 - missed[i])
        fill_quantiles(level, drawn)
        for i in range(n):
            x, mass, power = drawn[i], 1.0 - missed[i], 0.0
            if mass < 1e-4:  # the difference has lost digits
                x, mass, power = truncated(low[i] - shift, high[i] - shift, u[i])
            drawn[i] = x + shift
            outside[i] += (1.0 - outside[i]) * min(missed[i], 1.0)
            inside[i] *= mass
            exponent[i] += power - shift * (x + 0.5 * shift)
            if 0.0 < inside[i] < 1e-90:
                exponent[i] += math.log(inside[i])
                inside[i] = 1.0


class Conditioning:
    def __init__(self, polytope: Polytope, triangle: Triangle, tilt: Tilt | None = None) -> None:
        self.polytope, self._triangle, self._tilt = polytope, triangle, tilt
        M, size = triangle.rows.shape
        self.name = "tilting" if tilt else "conditioning"
        self.dimension = polytope.law.mixing + size
        self.cost = 25.0 * size + 1.5 * M + 0.05 * size * (M - size / 2) + MIXING_COST * polytope.law.mixing
        self.ceiling = tilt.ceiling if tilt else 1.0

        own = np.zeros(M)
        own[triangle.starts[:-1]] = triangle.rows[triangle.starts[:-1]].diagonal()
        first = 1 - polytope.law.mixing  # under the Gaussian law the first row is integrated exactly
        self._visibility = Visibility(triangle.risks[first:], own[first:], polytope.law)

    def tilted(self) -> "Conditioning | None":
        t = self._triangle
        pivots = t.starts[:-1]
        tilt = minimax_tilt(t.rows[pivots], t.lower[pivots], t.upper[pivots], self.polytope.law)
        return Conditioning(self.polytope, t, tilt) if tilt else None

    def _sample(self, uniforms: np.ndarray) -> tuple[Points, np.ndarray]:
        t, law, n = self._triangle, self.polytope.law, uniforms.shape[1]
        size = len(t.basis)
        y, inside, exponent, outside = np.empty((size, n)), np.ones(n), np.zeros(n), np.zeros(n)
        u = uniforms[0]
        if self._tilt and self._tilt.mixing:
            moved = special.ndtri(u) + self._tilt.mixing
            exponent += self._tilt.mixing * (0.5 * self._tilt.mixing - moved)
            u = special.ndtr(moved)
        shrink = law.shrink(u)
        shifts = self._tilt.shifts if self._tilt else np.zeros(size)
        for first in range(0, size, _PANEL):
            stop = min(first + _PANEL, size)
            earlier = t.rows[t.starts[first] : t.starts[stop], :first] @ y[:first]
            _sample_panel(
                t.rows, t.lower, t.upper, t.starts, shifts, first, stop, earlier,
                uniforms[law.mixing :], shrink, y, inside, exponent, outside,
            )  # fmt: skip
        inside *= np.exp(np.where(inside > 0, exponent, 0.0))
        return Points(y, shrink, inside), 1 - inside if self._tilt else outside

    def points(self, uniforms: np.ndarray, filler: np.ndarray) -> Points:
        """`filler` is standard normal, and supplies the directions that no row depends on."""
        points, basis = self._sample(uniforms)[0], self._triangle.basis
        return points._replace(z=filler + basis.T @ (points.z - basis @ filler))

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, outside = self._sample(uniforms)
        return points.weights, outside

    def unresolved(self, n: float) -> float:
        return self._visibility.unresolved(n)

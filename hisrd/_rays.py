"""The ray pass: where lines enter and leave a polytope, the mass between, and its derivative.

Arrays of samples are (coordinates, n). A line is  offset + r · direction, with the direction a unit
vector of a K-dimensional subspace. The paper's ray is its half r ≥ 0, where r has the χ_K law.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ._machine import kernel
from ._polytope import Polytope, Sensitivity

_TILE = 128  # rows and samples of one tile: its slopes and offsets stay in the L2 cache


class Chords(NamedTuple):
    """Each line is inside for entry ≤ r ≤ exit, and misses the set if entry ≥ exit."""

    entry: np.ndarray
    exit: np.ndarray
    entry_row: np.ndarray
    exit_row: np.ndarray

    def stretched(self, factor: np.ndarray) -> "Chords":
        return self._replace(entry=self.entry * factor, exit=self.exit * factor)


class Lines(NamedTuple):
    """Row values along the lines: rest · remainder + r · lead · directions."""

    lead: np.ndarray  # (M, K)
    directions: np.ndarray  # (K, n)
    rest: np.ndarray  # (M, R)
    remainder: np.ndarray  # (R, n)
    shrink: np.ndarray  # (n,)


def unit_columns(z: np.ndarray) -> np.ndarray:
    return z / np.sqrt(np.einsum("kn,kn->n", z, z))


@kernel
def _tile_product(matrix: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    if matrix.shape[1] > 1:
        np.dot(matrix, samples, out)
        return
    for j in range(out.shape[0]):  # BLAS is slow on an outer product, and refuses an empty one
        for i in range(out.shape[1]):
            out[j, i] = matrix[j, 0] * samples[0, i] if matrix.shape[1] else 0.0


@kernel
def _tile_columns(samples: np.ndarray, start: int, out: np.ndarray) -> None:
    for k in range(out.shape[0]):
        source, target = samples[k, start:], out[k]
        for i in range(out.shape[1]):
            target[i] = source[i]


@kernel
def _crossings(slope: float, offset: float, low: float, high: float) -> tuple[Any, Any]:
    """A parallel face gives radii ±inf, or NaN for a line within it, which no comparison selects."""
    inverse = np.float32(1) / slope  # a plain 1.0 would turn single precision into double
    to_low, to_high = (low - offset) * inverse, (high - offset) * inverse
    return (to_low, to_high) if inverse > 0 else (to_high, to_low)


@kernel
def _clip(
    slopes: np.ndarray, offsets: np.ndarray, lower: np.ndarray, upper: np.ndarray, first: int,
    shrink: np.ndarray, entry: np.ndarray, exit: np.ndarray, entry_row: np.ndarray, exit_row: np.ndarray,
) -> None:  # fmt: skip
    # Two rows a turn: with one, the compiler emits masked stores, which take three times as long.
    for j in range(0, len(slopes), 2):
        k = min(j + 1, len(slopes) - 1)
        s_j, o_j, low_j, high_j = slopes[j], offsets[j], lower[first + j], upper[first + j]
        s_k, o_k, low_k, high_k = slopes[k], offsets[k], lower[first + k], upper[first + k]
        for i in range(len(shrink)):
            near, far, near_row, far_row, c = entry[i], exit[i], entry_row[i], exit_row[i], shrink[i]
            enters, leaves = _crossings(s_j[i], o_j[i], low_j * c, high_j * c)
            near, near_row = (enters, first + j) if enters > near else (near, near_row)
            far, far_row = (leaves, first + j) if leaves < far else (far, far_row)
            enters, leaves = _crossings(s_k[i], o_k[i], low_k * c, high_k * c)
            entry[i], entry_row[i] = (enters, first + k) if enters > near else (near, near_row)
            exit[i], exit_row[i] = (leaves, first + k) if leaves < far else (far, far_row)


@kernel
def _pass(
    lead: np.ndarray, directions: np.ndarray, rest: np.ndarray, remainder: np.ndarray, shrink: np.ndarray,
    lower: np.ndarray, upper: np.ndarray,
    entry: np.ndarray, exit: np.ndarray, entry_row: np.ndarray, exit_row: np.ndarray,
) -> None:  # fmt: skip
    for start in range(0, len(shrink), _TILE):
        stop = min(start + _TILE, len(shrink))
        n = stop - start
        v, z = np.empty((len(directions), n), lead.dtype), np.empty((len(remainder), n), lead.dtype)
        _tile_columns(directions, start, v)
        _tile_columns(remainder, start, z)
        slopes, offsets = np.empty((_TILE, n), lead.dtype), np.empty((_TILE, n), lead.dtype)
        for first in range(0, len(lower), _TILE):
            m = min(_TILE, len(lower) - first)
            _tile_product(lead[first : first + m], v, slopes[:m])
            _tile_product(rest[first : first + m], z, offsets[:m])
            _clip(
                slopes[:m], offsets[:m], lower, upper, first, shrink[start:stop],
                entry[start:stop], exit[start:stop], entry_row[start:stop], exit_row[start:stop],
            )  # fmt: skip


def intersect(lines: Lines, polytope: Polytope) -> Chords:
    """In the precision of `lines.lead`."""
    n, real = len(lines.shrink), lines.lead.dtype
    ends, rows = (
        np.array([[-np.inf], [np.inf]], real).repeat(n, axis=1),
        np.zeros((2, n), f"i{real.itemsize}"),
    )
    lead, directions, rest, remainder = map(np.ascontiguousarray, lines[:4])
    scalars = (np.ascontiguousarray(array, real) for array in (lines.shrink, polytope.lower, polytope.upper))
    _pass(lead, directions, rest, remainder, *scalars, *ends, *rows)
    return Chords(*ends.astype(float, copy=False), *rows)


def _chi_tail(radius: np.ndarray, K: int) -> np.ndarray:
    if K == 1:
        return special.erfc(radius * np.sqrt(0.5))
    return special.gammaincc(K / 2, 0.5 * np.minimum(radius, 1e150) ** 2)


def chi_density(radius: np.ndarray, K: int) -> np.ndarray:
    radius = np.minimum(radius, 1e150)
    scale = (K / 2 - 1) * np.log(2) + special.gammaln(K / 2)
    return np.exp(special.xlogy(K - 1, radius) - 0.5 * radius**2 - scale)


def masses(entry: np.ndarray, exit: np.ndarray, K: int, both: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mass inside and outside the set on each ray, or on each whole line if `both`.

    Neither is computed as one minus the other where that would lose its digits.
    """
    if not both:
        entry, exit = np.maximum(entry, 0.0), np.maximum(exit, 0.0)
    share = 0.5 if both else 1.0
    beyond_entry, beyond_exit = share * _chi_tail(np.abs(entry), K), share * _chi_tail(np.abs(exit), K)
    tails = beyond_entry + beyond_exit if both else beyond_exit
    spans_origin = (entry <= 0) & (exit > 0)
    inside = np.where(spans_origin, 1 - tails, np.abs(beyond_entry - beyond_exit)) * (entry < exit)
    return inside, np.where(spans_origin, tails, 1 - inside)


def differentiate(
    lines: Lines, chords: Chords, K: int, both: bool, weights: np.ndarray | float, by_rows: bool
) -> Sensitivity:
    """The derivative of Σ weights · mass inside: the paper's proposition, one term for each end.

    An end at r on row j moves by (shrink · d bound − d row_j · point) / slope. `rows` has the columns of
    `lead`, then those of `rest`.
    """
    M, n = len(lines.lead), len(lines.shrink)
    lower, upper = np.zeros((2, M))
    rows = np.zeros((M, len(lines.directions) + len(lines.remainder))) if by_rows else None
    weights = np.broadcast_to(weights * (0.5 if both else 1.0), n)
    for sign, radius, row in ((-1.0, chords.entry, chords.entry_row), (1.0, chords.exit, chords.exit_row)):
        live = np.flatnonzero((chords.entry < chords.exit) & np.isfinite(radius) & (both | (radius > 0)))
        radius, row, directions = radius[live], row[live], lines.directions[:, live]
        slope = np.einsum("nk,kn->n", lines.lead[row], directions)
        rate = sign * weights[live] * chi_density(np.abs(radius), K) / slope
        by_bound, at_upper = rate * lines.shrink[live], sign * slope > 0
        upper += np.bincount(row, by_bound * at_upper, M)
        lower += np.bincount(row, by_bound * ~at_upper, M)
        if rows is not None:
            points = np.vstack([directions * radius, lines.remainder[:, live]])
            rows -= sparse.csc_array((rate, row, np.arange(len(live) + 1)), shape=(M, len(live))) @ points.T
    return Sensitivity(lower, upper, rows)

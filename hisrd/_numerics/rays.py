"""The ray pass: where lines enter and leave a polytope, and the χ law along them.

Arrays of samples are (coordinates, n). A line is  offset + r · direction, with the direction a unit
vector of a K-dimensional subspace. The paper's ray is its half r ≥ 0, where r has the χ_K law.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from . import simd
from .compiling import helper, kernel
from .tiles import TILE, Tiles, plain, product

# Past this K, SciPy's incomplete gamma function is faster than the series.
_LONGEST_SERIES = 300
# Up to that K, the χ law has no mass that a float can hold beyond this radius.
_FARTHEST = 52.0


class Chords(NamedTuple):
    """Each line is inside for entry ≤ r ≤ exit, and misses the set if entry ≥ exit."""

    entry: np.ndarray
    exit: np.ndarray
    entry_row: np.ndarray
    exit_row: np.ndarray


class Lines(NamedTuple):
    """Row values along the lines: rest · remainder + r · lead · directions."""

    lead: np.ndarray  # (M, K)
    directions: np.ndarray  # (K, n)
    rest: np.ndarray  # (M, R)
    remainder: np.ndarray  # (R, n)
    inverse_scale: np.ndarray  # (n,)


def unit_columns(z: np.ndarray) -> np.ndarray:
    """A column of zeros stays as it is. It is the only point of a set that has closed up at the mean."""
    return z / np.maximum(np.sqrt(np.einsum("kn,kn->n", z, z)), np.finfo(z.dtype).tiny)


@helper
def _tile_columns(samples: np.ndarray, start: int, out: np.ndarray) -> None:
    for k in range(out.shape[0]):
        source, target = samples[k, start:], out[k]
        for i in range(out.shape[1]):
            target[i] = source[i]


@helper
def _crossings(slope: float, offset: float, low: float, high: float) -> tuple[Any, Any]:
    """A parallel face gives radii ±inf, or NaN for a line within it, which no comparison selects."""
    inverse = np.float32(1) / slope  # A plain 1.0 would turn single precision into double.
    to_low, to_high = (low - offset) * inverse, (high - offset) * inverse
    return (to_low, to_high) if inverse > 0 else (to_high, to_low)


@helper
def clip_to_rows(
    slopes: np.ndarray,
    offsets: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    first: int,
    inverse_scale: np.ndarray,
    entry: np.ndarray,
    exit: np.ndarray,
    entry_row: np.ndarray,
    exit_row: np.ndarray,
) -> None:
    # Two rows a turn: with one, the compiler emits masked stores, which take three times as long.
    for j in range(0, len(slopes), 2):
        k = min(j + 1, len(slopes) - 1)
        s_j, o_j, low_j, high_j = slopes[j], offsets[j], lower[first + j], upper[first + j]
        s_k, o_k, low_k, high_k = slopes[k], offsets[k], lower[first + k], upper[first + k]
        # They are as wide as a radius.
        row_j, row_k = entry_row.dtype.type(first + j), entry_row.dtype.type(first + k)
        for i in range(len(inverse_scale)):
            near, far, near_row, far_row, c = entry[i], exit[i], entry_row[i], exit_row[i], inverse_scale[i]
            enters, leaves = _crossings(s_j[i], o_j[i], low_j * c, high_j * c)
            near, near_row = (enters, row_j) if enters > near else (near, near_row)
            far, far_row = (leaves, row_j) if leaves < far else (far, far_row)
            enters, leaves = _crossings(s_k[i], o_k[i], low_k * c, high_k * c)
            entry[i], entry_row[i] = (enters, row_k) if enters > near else (near, near_row)
            exit[i], exit_row[i] = (leaves, row_k) if leaves < far else (far, far_row)


@kernel
def _pass(
    lead: Tiles,
    rest: Tiles,
    directions: np.ndarray,
    remainder: np.ndarray,
    inverse_scale: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    entry: np.ndarray,
    exit: np.ndarray,
    entry_row: np.ndarray,
    exit_row: np.ndarray,
) -> None:
    for start in range(0, len(inverse_scale), TILE):
        stop = min(start + TILE, len(inverse_scale))
        n = stop - start
        v, z = np.empty((len(directions), n), lower.dtype), np.empty((len(remainder), n), lower.dtype)
        _tile_columns(directions, start, v)
        _tile_columns(remainder, start, z)
        slopes, offsets = np.empty((TILE, n), lower.dtype), np.empty((TILE, n), lower.dtype)
        for first in range(0, len(lower), TILE):
            m = min(TILE, len(lower) - first)
            product(lead, first, v, slopes[:m])
            product(rest, first, z, offsets[:m])
            clip_to_rows(
                slopes[:m],
                offsets[:m],
                lower,
                upper,
                first,
                inverse_scale[start:stop],
                entry[start:stop],
                exit[start:stop],
                entry_row[start:stop],
                exit_row[start:stop],
            )


def intersect(
    lines: Lines, lower: np.ndarray, upper: np.ndarray, tiles: tuple[Tiles, Tiles] | None = None
) -> Chords:
    """`tiles` can stand for `lead` and `rest`. The pass runs in the precision of the matrices."""
    lead, rest = tiles or (plain(lines.lead), plain(lines.rest))
    n, real = len(lines.inverse_scale), lead.left.dtype
    ends = np.array([[-np.inf], [np.inf]], real).repeat(n, axis=1)
    rows = np.zeros((2, n), f"i{real.itemsize}")
    others = lines.directions, lines.remainder, lines.inverse_scale, lower, upper
    _pass(lead, rest, *(np.ascontiguousarray(array, real) for array in others), *ends, *rows)
    return Chords(*ends.astype(float, copy=False), *rows)


@kernel
def slopes_at(lead: np.ndarray, directions: np.ndarray, line: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Of each given row, along its line."""
    slopes = np.zeros(len(line))
    for k in range(len(directions)):
        for i in range(len(line)):
            slopes[i] += np.float64(lead[row[i], k]) * directions[k, line[i]]
    return slopes


@kernel
def add_points(
    points: np.ndarray, line: np.ndarray, row: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """out[row[i]] += weights[i] · points[:, line[i]]"""
    for k in range(len(points)):
        for i in range(len(line)):
            out[row[i], k] += weights[i] * points[k, line[i]]


@kernel
def _chi_series(radius: np.ndarray, K: int, out: np.ndarray) -> None:
    """For a whole K, the tail is exp(−r² / 2) times a polynomial, plus the normal tail if K is odd."""
    r = np.minimum(radius, _FARTHEST)
    out[:] = 1.0 if K > 1 else 0.0
    for k in range(K - 2, 1, -2):
        for i in range(len(r)):
            out[i] = 1.0 + out[i] * r[i] * r[i] * (1.0 / k)
    for i in range(len(r) if K > 1 else 0):
        root = simd.full_exp(-0.25 * r[i] * r[i])
        out[i] = root * out[i] * root
    for i in range(len(r) if K % 2 else 0):
        out[i] = out[i] * r[i] * math.sqrt(2 / math.pi) + 2 * simd.tail(r[i])
    for i in range(len(r)):
        out[i] = 1.0 if r[i] == 0.0 else 0.0 if r[i] == _FARTHEST else min(out[i], 1.0)


def chi_tail(radius: np.ndarray, K: int) -> np.ndarray:
    if K <= _LONGEST_SERIES:
        out = np.empty(radius.shape)
        _chi_series(np.ravel(radius).astype(float, copy=False), K, out.ravel())
        return out
    return special.gammaincc(K / 2, 0.5 * np.minimum(radius, 1e150) ** 2)


def log_chi_tail(radius: np.ndarray, K: int) -> np.ndarray:
    tail, x = chi_tail(radius, K), 0.5 * np.clip(radius, 1.0, 1e150) ** 2
    a = K / 2 - 1
    deep = a * np.log(x) - x - special.gammaln(K / 2) + np.log1p(a / x * (1 + (a - 1) / x) * (x > 100))
    return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), deep)


def chi_density(radius: np.ndarray, K: int, log_unit: np.ndarray | float = 0.0) -> np.ndarray:
    radius = np.minimum(radius, 1e150)
    scale = (K / 2 - 1) * np.log(2) + special.gammaln(K / 2)
    return np.exp(special.xlogy(K - 1, radius) - 0.5 * radius**2 - scale - log_unit)

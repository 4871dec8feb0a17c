"""A matrix times many samples, a tile at a time.

Neighbouring rows of a smooth field are nearly the same, so a tile of them has a far lower rank than the whole
matrix. Two thin products then replace one thick one.
"""

from typing import NamedTuple

import numpy as np

from .compiling import helper, kernel

# A tile has this many rows and samples, so that it stays in the L2 cache.
TILE = 128
# This much of a unit row may be left out. Single precision loses as much anyway.
_LEFT_OUT = 5e-8
# Two thin products are used if they need less than this share of the plain one's work.
_WORTH = 0.7
# Past this many columns, finding the ranks takes too long.
_WIDEST = 256


class Tiles(NamedTuple):
    """Tile t of the matrix is its rows of `left` times right[t]. With no `right`, `left` is the matrix."""

    left: np.ndarray
    right: np.ndarray


def plain(matrix: np.ndarray) -> Tiles:
    return Tiles(np.ascontiguousarray(matrix), np.empty((0, 0, 0), matrix.dtype))


def in_single_precision(matrix: np.ndarray) -> Tiles:
    """Of rows no longer than 1, and by the tiles' own ranks where that pays."""
    rows, columns = matrix.shape
    if rows < TILE or not 0 < columns <= _WIDEST:
        return plain(matrix.astype(np.float32))
    tiles = np.pad(matrix, ((0, -rows % TILE), (0, 0))).reshape(-1, TILE, columns)
    left, sizes, right = np.linalg.svd(tiles, full_matrices=False)
    left *= sizes[:, None]
    beyond = np.sqrt(np.cumsum(left[:, :, ::-1] ** 2, axis=2))[:, :, ::-1]
    rank = max(int((beyond.max(axis=(0, 1)) > _LEFT_OUT).sum()), 2)
    if rank * (TILE + columns) > _WORTH * TILE * columns:
        return plain(matrix.astype(np.float32))
    left = left[:, :, :rank].reshape(-1, rank)[:rows]
    return Tiles(*(np.ascontiguousarray(part, np.float32) for part in (left, right[:, :rank])))


@helper
def product(matrix: Tiles, first: int, samples: np.ndarray, out: np.ndarray) -> None:
    """For the tile that starts at row `first`."""
    rows = matrix.left[first : first + len(out)]
    if len(matrix.right):
        np.dot(rows, np.dot(matrix.right[first // TILE], samples), out)
    elif rows.shape[1] > 1:
        np.dot(rows, samples, out)
    else:  # BLAS is slow on an outer product, and refuses an empty one
        for j in range(out.shape[0]):
            for i in range(out.shape[1]):
                out[j, i] = rows[j, 0] * samples[0, i] if rows.shape[1] else 0.0


@kernel
def _transpose(source: np.ndarray, target: np.ndarray) -> None:
    """A tile's rows at a time, so that they stay in the cache."""
    for top in range(0, len(source), TILE):
        part = source[top : top + TILE]
        for j in range(len(target)):
            column = target[j, top:]
            for i in range(len(part)):
                column[i] = part[i, j]


def transposed(source: np.ndarray) -> np.ndarray:
    target = np.empty(source.shape[::-1], source.dtype)
    _transpose(source, target)
    return target

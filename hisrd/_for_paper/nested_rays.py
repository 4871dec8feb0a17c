"""The ray pass for many K at once, on the same normal points.

Along the line through z, the rows' slopes are sums over the first K columns, and their offsets are the rest
of the same sum. So one running sum serves every K, with the remainder and without.
"""

import numpy as np

from .._numerics.compiling import kernel
from .._numerics.rays import Chords, clip_to_rows
from .._numerics.tiles import TILE


@kernel
def _pass(
    rows: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    z: np.ndarray,
    Ks: np.ndarray,
    ends: np.ndarray,
    end_rows: np.ndarray,
) -> None:
    for start in range(0, z.shape[1], TILE):
        points = z[:, start : start + TILE].copy()
        n = points.shape[1]
        work, ones = np.zeros((4, TILE, n), z.dtype), np.ones(n, z.dtype)
        for first in range(0, len(rows), TILE):
            tile = rows[first : first + TILE]
            m = len(tile)
            slopes, offsets, step, zeros = work[0, :m], work[1, :m], work[2, :m], work[3, :m]
            np.dot(tile, points, offsets)
            slopes[:] = 0.0
            done = 0
            for at in range(len(Ks)):
                np.dot(tile[:, done : Ks[at]].copy(), points[done : Ks[at]], step)
                done = Ks[at]
                for j in range(m):
                    for i in range(n):
                        slopes[j, i] += step[j, i]
                        offsets[j, i] -= step[j, i]
                for kept in range(2):
                    e, r = ends[at, kept], end_rows[at, kept]
                    clip_to_rows(
                        slopes,
                        offsets if kept else zeros,
                        lower,
                        upper,
                        first,
                        ones,
                        e[0, start:],
                        e[1, start:],
                        r[0, start:],
                        r[1, start:],
                    )


def nested_chords(
    rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, z: np.ndarray, Ks: list[int]
) -> dict[tuple[int, bool], Chords]:
    """By K and by whether the remainder is kept, in the precision of z. The Ks rise, and pass no rank."""
    ends = np.empty((len(Ks), 2, 2, z.shape[1]), z.dtype)
    ends[:, :, 0], ends[:, :, 1] = -np.inf, np.inf
    end_rows = np.zeros(ends.shape, f"i{z.itemsize}")
    faces = (np.ascontiguousarray(array, z.dtype) for array in (rows, lower, upper))
    _pass(*faces, z, np.array(Ks), ends, end_rows)
    found = {}
    for at, K in enumerate(Ks):
        length = np.sqrt(np.einsum("kn,kn->n", z[:K], z[:K])).astype(float)
        for kept in (0, 1):
            found[K, bool(kept)] = Chords(*ends[at, kept] * length, *end_rows[at, kept])
    return found

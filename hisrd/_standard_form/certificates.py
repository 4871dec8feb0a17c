"""Proofs that a face of a polytope can only be crossed far from the origin, while a working set of faces
holds.

Let the working set be W x ≤ w. For any λ ≥ 0, the set {normal · x > level, W x ≤ w} lies in the half-space
e · x > level − λ · w, where e = normal − Wᵀ λ. That is weak duality. A greedy active-set method looks for a
good λ. However poor that is, the distance to its half-space is a valid bound.
"""

import numpy as np

from .._numerics.compiling import helper, kernel

# A proof uses at most this many faces. Each costs a product with the working set.
_MAX_TERMS = 8
# This is added to the diagonal, since two faces of the working set can be parallel.
_RIDGE = 1e-11
# The face's own multiplier is at least this, since the others are divided by it.
_MIN_MULTIPLIER = 1e-12
# For each unit of λ, the length of e is taken to be off by this much, so that rounding proves nothing.
_LENGTH_ROUNDING = 1e-14
# Its level is taken to be off by this much.
_LEVEL_ROUNDING = 1e-12


@helper
def _closest_point(
    chosen: np.ndarray,
    cosines: np.ndarray,
    level: float,
    gram: np.ndarray,
    working_levels: np.ndarray,
    system: np.ndarray,
    out: np.ndarray,
) -> float:
    """Its multipliers, on the face and the chosen working faces: theirs in `out`, and the face's own."""
    n = len(chosen)
    for i in range(n):
        out[i] = cosines[chosen[i]] * level - working_levels[chosen[i]]
        for j in range(n):
            system[i, j] = gram[chosen[i], chosen[j]] - cosines[chosen[i]] * cosines[chosen[j]]
        system[i, i] += _RIDGE
    for k in range(n):  # Gauss and Jordan's elimination, in place, since it runs for every face
        for i in range(n):
            ratio = system[i, k] / system[k, k] if i != k else 0.0
            out[i] -= ratio * out[k]
            for j in range(k, n):
                system[i, j] -= ratio * system[k, j]
    multiplier = level
    for i in range(n):
        out[i] /= system[i, i]
        multiplier += max(out[i], 0.0) * cosines[chosen[i]]
    return max(multiplier, _MIN_MULTIPLIER)


@helper
def _less_rows(
    start: np.ndarray, matrix: np.ndarray, rows: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(out)):
        out[k] = start[k]
    for i in range(len(rows)):
        row, weight = matrix[rows[i]], weights[i]
        for k in range(len(out)):
            out[k] -= weight * row[k]


@helper
def _most_violated(reach: float, e_on_working: np.ndarray, working_levels: np.ndarray) -> int:
    """The working face that the point reach · e is furthest beyond; −1 if there is none."""
    found, largest = -1, 0.0
    for k in range(len(working_levels)):
        excess = reach * e_on_working[k] - working_levels[k]
        if excess > largest:
            found, largest = k, excess
    return found


@kernel
def _improve(
    normals: np.ndarray,
    working: np.ndarray,
    working_levels: np.ndarray,
    gram: np.ndarray,
    cosines: np.ndarray,
    enough: float,
    distances: np.ndarray,
) -> None:
    chosen = np.empty(_MAX_TERMS, np.int64)
    weights = np.empty(_MAX_TERMS)
    system = np.empty((_MAX_TERMS, _MAX_TERMS))
    e, e_on_working = np.empty(normals.shape[1]), np.empty(len(working))
    for face in range(len(normals)):
        level = reach = distances[face]  # reach · e is the closest point of the current half-space.
        n = 0
        for _ in range(_MAX_TERMS):
            if level <= 0 or distances[face] >= enough:
                break
            _less_rows(cosines[face], gram, chosen[:n], weights, e_on_working)
            chosen[n] = _most_violated(reach, e_on_working, working_levels)
            if chosen[n] < 0:
                break
            tried, n = n + 1, 0
            multiplier = _closest_point(
                chosen[:tried], cosines[face], level, gram, working_levels, system, weights
            )
            for i in range(tried):  # Release the faces that pull the wrong way.
                if weights[i] > 0:
                    chosen[n] = chosen[i]
                    n += 1
            if n < tried:
                multiplier = _closest_point(
                    chosen[:n], cosines[face], level, gram, working_levels, system, weights
                )
            height, size = level, 1.0
            for i in range(n):
                weights[i] = max(weights[i], 0.0) / multiplier
                height -= weights[i] * working_levels[chosen[i]]
                size += weights[i]
            _less_rows(normals[face], working, chosen[:n], weights, e)
            length = np.sqrt(np.dot(e, e)) + _LENGTH_ROUNDING * size
            distance = (height - _LEVEL_ROUNDING * size) / length
            if distance > distances[face]:
                distances[face] = distance
            reach = distance / length


def certified_distances(
    normals: np.ndarray, levels: np.ndarray, working: np.ndarray, working_levels: np.ndarray, enough: float
) -> np.ndarray:
    """A lower bound on that distance for each face. The search stops at `enough`."""
    distances = levels.copy()
    _improve(normals, working, working_levels, working @ working.T, normals @ working.T, enough, distances)
    return distances

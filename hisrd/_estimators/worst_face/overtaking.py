"""How far a draw must move for one face to be further past its bound than any other.

Moving xᵢ by δ moves the whole draw by corr(·, i) · δ. So another face that is ahead by e is overtaken at δ =
e / γ, where the variogram γ is one minus the two faces' correlation. A face's neighbours give a cheap lower
bound on that δ, for every face and draw. Only the faces that are sampled by that bound are then held against
all others. Those come in short runs, and a run is passed over if even its largest excess at its least γ is
not ahead.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._fields.correlation import FAR
from ..._numerics.compiling import inlined, kernel
from ..._numerics.maximum import larger
from ..._numerics.tiles import transposed

# The weights of this many faces are added up, so that sampling need not visit each.
GROUP = 16
# A run has at most this many points. Halving it or doubling it was slower on fields of 900 and 6,400 points.
RUN = 64
# A weight decays by at most this exponent, which keeps it clear of the denormal numbers.
_MAX_EXPONENT = 40.0
# A smaller variogram is rounding, and is not divided by.
_MIN_VARIOGRAM = 1e-14


class AllFaces(NamedTuple):
    """Side 0 is below and side 1 above. A run is a sequence of points that also follow each other in the
    variogram's table. It has a side, a first point, a length, and its position in that table."""

    levels: np.ndarray  # (2, points)
    runs: np.ndarray  # (runs, 4)
    rounding: float  # A face only counts as ahead by more than this share of the excess.


class WorkingSet(NamedTuple):
    """The faces whose terms can be sampled. `share` is a face's risk times the faces it stands for."""

    side: np.ndarray
    point: np.ndarray
    share: np.ndarray
    hazard: np.ndarray  # density over risk
    table: np.ndarray  # this and the rest are the fields of `Variogram`
    start: np.ndarray
    neighbours: np.ndarray
    neighbour_variogram: np.ndarray
    floors: np.ndarray  # These come from `floors_of`.


class Terms(NamedTuple):
    """For each sampled term: its draw, its face in the working set, the excess at which that leads, and its
    weight.
    """

    draw: np.ndarray
    face: np.ndarray
    excess: np.ndarray
    times: np.ndarray


def floors_of(table: np.ndarray) -> np.ndarray:
    """Entry [0, i] is the least γ of any run that starts in the table's i-th stretch of RUN entries. Entry
    [1, i] is the least 2 − γ, which holds against the other side."""
    starts = np.arange(0, len(table), RUN)
    floors = np.array([np.minimum.reduceat(table, starts), 2 - np.maximum.reduceat(table, starts)])
    floors[:, :-1] = np.minimum(floors[:, :-1], floors[:, 1:])
    return floors


@inlined
def _neighbour(
    levels: np.ndarray, side: int, point: int, flip: float, j: int, gamma: float
) -> tuple[float, float, float]:
    """(a, b, c) such that a face overtakes its neighbour j at the excess a · xⱼ + b · own excess + c."""
    real = levels.dtype.type
    if gamma > 1:
        gamma, side = real(2) - gamma, 1 - side
    if j == point:
        return real(0), real(0), real(0)
    stiffness = real(1) / larger(gamma, real(_MIN_VARIOGRAM))
    return real((2 * side - 1) * flip) * stiffness, real(1) - stiffness, -levels[side, j] * stiffness


@kernel
def _weigh(
    x: np.ndarray, flip: float, levels: np.ndarray, working: WorkingSet, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Roughly each face's risk of failing by as much as its neighbours require. It is never zero."""
    real, n = x.dtype.type, x.shape[1]
    near, gammas = working.neighbours, working.neighbour_variogram
    for k in range(len(working.point)):
        side, point = working.side[k], working.point[k]
        sign = real((2 * side - 1) * flip)
        level = levels[side, point]
        for i in range(n):
            weights[k, i] = 0
        for at in range(0, near.shape[1], 4):
            j0, j1, j2, j3 = near[k, at], near[k, at + 1], near[k, at + 2], near[k, at + 3]
            a0, b0, c0 = _neighbour(levels, side, point, flip, j0, gammas[k, at])
            a1, b1, c1 = _neighbour(levels, side, point, flip, j1, gammas[k, at + 1])
            a2, b2, c2 = _neighbour(levels, side, point, flip, j2, gammas[k, at + 2])
            a3, b3, c3 = _neighbour(levels, side, point, flip, j3, gammas[k, at + 3])
            for i in range(n):
                e = sign * x[point, i] - level
                first = larger(a0 * x[j0, i] + (b0 * e + c0), a1 * x[j1, i] + (b1 * e + c1))
                second = larger(a2 * x[j2, i] + (b2 * e + c2), a3 * x[j3, i] + (b3 * e + c3))
                weights[k, i] = larger(weights[k, i], larger(first, second))
        share, hazard, group = working.share[k], working.hazard[k], k // GROUP
        for i in range(n):
            exponent = -larger(-weights[k, i] * (hazard + real(0.5) * weights[k, i]), real(-_MAX_EXPONENT))
            # Its 16th power is close to exp(−exponent).
            decay = real(1) / (real(1) + exponent * real(1 / 16))
            decay *= decay
            decay *= decay
            decay *= decay
            weights[k, i] = share * decay * decay
            sums[group, i] += weights[k, i]


@kernel
def _find_tops(x: np.ndarray, flip: float, all_faces: AllFaces, tops: np.ndarray) -> None:
    """Raise `tops` (runs, draws) to each run's largest excess."""
    levels, runs = all_faces.levels, all_faces.runs
    for run in range(len(tops)):
        side, first = runs[run, 0], runs[run, 1]
        sign = x.dtype.type((2 * side - 1) * flip)
        for j in range(first, first + runs[run, 2]):
            level = levels[side, j]
            for i in range(x.shape[1]):
                tops[run, i] = larger(tops[run, i], sign * x[j, i] - level)


@inlined
def _excess_to_lead(
    x: np.ndarray, flip: float, tops: np.ndarray, all_faces: AllFaces, working: WorkingSet, k: int
) -> float:
    """The least excess, not below zero, with which face k is ahead of all others in the draw x."""
    levels, runs = all_faces.levels, all_faces.runs
    real, side = x.dtype.type, working.side[k]
    sign = real((2 * side - 1) * flip)
    present = sign * x[working.point[k]] - levels[side, working.point[k]]
    move, slack = -present, real(all_faces.rounding) * abs(present)
    for at in range(working.neighbours.shape[1]):  # Most likely they settle it, and the search only confirms.
        j, gamma = working.neighbours[k, at], working.neighbour_variogram[k, at]
        if j != working.point[k] and gamma > 0:
            move = larger(move, (sign * x[j] - levels[side, j] - present) / gamma)
    start = working.start[k]
    for run in range(np.uint64(len(runs))):
        their_side, in_table = np.uint64(runs[run, 0]), np.uint64(start + runs[run, 3])
        is_opposite = np.uint64(runs[run, 0] != side)
        floor = working.floors[is_opposite, in_table // np.uint64(RUN)]
        if move >= 0 and tops[run] <= present + move * floor:
            continue
        first, length = np.uint64(runs[run, 1]), np.uint64(runs[run, 2])
        # Against the other side the variogram is two minus that in the table.
        offset, slope = (real(2), real(-1)) if is_opposite else (real(0), real(1))
        bar, rate, their_sign = present + move * offset + slack, move * slope, sign * slope
        ahead = np.int32(0)
        for j in range(length):
            excess = their_sign * x[first + j] - levels[their_side, first + j]
            ahead = np.int32(ahead + (excess - rate * working.table[in_table + j] > bar))
        for j in range(length if ahead else np.uint64(0)):
            gamma = offset + slope * working.table[in_table + j]
            lead = their_sign * x[first + j] - levels[their_side, first + j] - present
            if lead > move * gamma and gamma > 0:
                move = lead / gamma
    return present + move


@kernel
def _sample_terms(
    draws: np.ndarray,
    flip: float,
    all_faces: AllFaces,
    working: WorkingSet,
    weights: np.ndarray,
    sums: np.ndarray,
    offsets: np.ndarray,
    n_terms: int,
    sampled: Terms,
    tops: np.ndarray,
) -> int:
    """Systematic sampling of `n_terms` faces a draw, by their weights."""
    used = 0
    for draw in range(len(draws)):
        spacing, x, its_tops = 0.0, draws[draw], tops[draw]
        for group in range(len(sums)):
            spacing += np.float64(sums[group, draw]) / n_terms
        left = offsets[draw] * spacing  # So much weight is left before the next sampled term.
        for group in range(len(sums)):
            after = left - np.float64(sums[group, draw])
            if after >= 0:
                left = after
                continue
            # This is quicker to compile than `min`.
            end = (group + 1) * GROUP if group + 1 < len(sums) else len(weights)
            for k in range(group * GROUP, end):
                weight, times = np.float64(weights[k, draw]), 0
                left -= weight
                while left < 0:
                    left, times = left + spacing, times + 1
                if times:
                    sampled.draw[used], sampled.face[used] = draw, k
                    sampled.excess[used] = _excess_to_lead(x, flip, its_tops, all_faces, working, k)
                    sampled.times[used] = times * spacing / weight
                    used += 1
    return used


def sampled_terms(
    x: np.ndarray,
    flips: tuple[float, ...],
    all_faces: AllFaces,
    working: WorkingSet,
    n_terms: int,
    rng: np.random.Generator,
) -> list[tuple[Terms, np.ndarray]]:
    """For the draws x (points, n) times each sign in `flips`: the sampled terms, and each draw's largest
    excess.
    """
    n = x.shape[1]
    faces = len(working.point)
    draws = transposed(x)
    found = []
    weights, most = np.empty((faces, n), x.dtype), n * (min(n_terms, faces) + 1)
    for flip in flips:
        sums = np.zeros((-(-faces // GROUP), n), x.dtype)
        tops = np.full((len(all_faces.runs), n), -FAR, x.dtype)
        _find_tops(x, flip, all_faces, tops)
        _weigh(x, flip, all_faces.levels, working, weights, sums)
        sampled = Terms(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most), np.empty(most))
        used = _sample_terms(
            draws, flip, all_faces, working, weights, sums, rng.random(n), n_terms, sampled, transposed(tops)
        )
        found.append((Terms(*(field[:used] for field in sampled)), tops.max(axis=0, initial=0).astype(float)))
    return found


def tails(sampled: Terms, level: np.ndarray, log_weight: np.ndarray, rate: float, kept: float) -> np.ndarray:
    """Each term's ∫ (1 − kept + kept · exp(−rate · u)) · density(level + u) du from its excess, weighted."""
    at, weight = level[sampled.face], log_weight[sampled.face]
    start = at + sampled.excess
    plain = np.exp(weight + special.log_ndtr(-start))
    damped = np.exp(weight + rate * (at + 0.5 * rate) + special.log_ndtr(-start - rate))
    return sampled.times * ((1 - kept) * plain + kept * damped)

"""How far a draw must move for one face to be further past its bound than any other.

Moving xᵢ by δ moves the whole draw by corr(·, i) · δ. So a rival face that is ahead by e is overtaken at
δ = e / gap, where the gap is one minus the two faces' correlation. A face's neighbours give a cheap lower
bound on that δ, for every face and draw. Only faces picked by that bound are then held against all the
others.
"""

from typing import NamedTuple

import numpy as np

from ..._fields.correlation import FAR
from ..._numerics import simd
from ..._numerics.compiling import inlined, kernel
from ..._numerics.tiles import transposed

# The weights of this many faces are added up, so that sampling need not visit each.
GROUP = 16
# A weight decays by at most this exponent, which keeps it clear of the denormal numbers.
_LARGEST_EXPONENT = 40.0
# A smaller variogram is rounding, and is not divided by.
_MIN_VARIOGRAM = 1e-14


class Rivals(NamedTuple):
    """Side 0 is below and side 1 above. A run is a stretch of points that are neighbours in the table of
    gaps, too: its side, first point, length, and place in that table."""

    levels: np.ndarray  # (2, points)
    runs: np.ndarray  # (runs, 4)


class Charged(NamedTuple):
    """The faces that failures can be charged to. `share` is a face's risk times the faces it stands for."""

    side: np.ndarray
    point: np.ndarray
    share: np.ndarray
    hazard: np.ndarray  # density over risk
    table: np.ndarray  # this and the rest are the fields of `Gaps`
    start: np.ndarray
    neighbours: np.ndarray
    neighbour_gaps: np.ndarray


class Picks(NamedTuple):
    """For each pick: its draw, its charged face, the excess at which that leads, and the times it counts."""

    draw: np.ndarray
    face: np.ndarray
    excess: np.ndarray
    times: np.ndarray


@inlined
def _larger(a: float, b: float) -> float:
    """One instruction, where `max` must look out for NaN."""
    return a if a > b else b


@inlined
def _neighbour(
    levels: np.ndarray, charged: Charged, k: int, at: int, flip: float
) -> tuple[int, float, float, float]:
    """A neighbour j, and (a, b, c) such that face k overtakes it at the excess a · xⱼ + b · own excess +
    c."""
    j, gap, side, real = (
        charged.neighbours[k, at],
        charged.neighbour_gaps[k, at],
        charged.side[k],
        levels.dtype.type,
    )
    if gap > 1:
        gap, side = real(2) - gap, 1 - side
    if j == charged.point[k]:
        return j, real(0), real(0), real(0)
    stiffness = real(1) / max(gap, real(_MIN_VARIOGRAM))
    return j, real((2 * side - 1) * flip) * stiffness, real(1) - stiffness, -levels[side, j] * stiffness


@kernel
def _weigh(
    x: np.ndarray, flip: float, levels: np.ndarray, charged: Charged, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Roughly each face's risk of failing by as much as its neighbours require. It is never zero."""
    real, n = x.dtype.type, x.shape[1]
    for k in range(len(charged.point)):
        side, point, weight = charged.side[k], charged.point[k], weights[k]
        own, sign, level = x[point], real((2 * side - 1) * flip), levels[side, point]
        for i in range(n):
            weight[i] = 0
        for at in range(0, charged.neighbours.shape[1], 4):
            j0, a0, b0, c0 = _neighbour(levels, charged, k, at, flip)
            j1, a1, b1, c1 = _neighbour(levels, charged, k, at + 1, flip)
            j2, a2, b2, c2 = _neighbour(levels, charged, k, at + 2, flip)
            j3, a3, b3, c3 = _neighbour(levels, charged, k, at + 3, flip)
            for i in range(n):
                e = sign * own[i] - level
                first = _larger(a0 * x[j0, i] + (b0 * e + c0), a1 * x[j1, i] + (b1 * e + c1))
                second = _larger(a2 * x[j2, i] + (b2 * e + c2), a3 * x[j3, i] + (b3 * e + c3))
                weight[i] = _larger(weight[i], _larger(first, second))
        share, hazard, total = charged.share[k], charged.hazard[k], sums[k // GROUP]
        for i in range(n):
            exponent = -_larger(-weight[i] * (hazard + real(0.5) * weight[i]), real(-_LARGEST_EXPONENT))
            decay = real(1) / (real(1) + exponent * real(1 / 16))  # its 16th power is close to exp(−exponent)
            decay *= decay
            decay *= decay
            decay *= decay
            weight[i] = share * decay * decay
            total[i] += weight[i]


@kernel
def _excess_to_lead(excesses: np.ndarray, runs: np.ndarray, charged: Charged, k: int) -> float:
    """The least excess, not below zero, with which face k is ahead of all others."""
    real, side = excesses.dtype.type, charged.side[k]
    own = excesses[side, charged.point[k]]
    move, slack = (
        -own,
        real(8 * np.finfo(excesses.dtype).eps) * abs(own),
    )  # or rounding would set off searches
    for at in range(charged.neighbours.shape[1]):  # most likely they settle it, and the search only confirms
        j, gap = charged.neighbours[k, at], charged.neighbour_gaps[k, at]
        if j != charged.point[k] and gap > 0:
            move = max(move, (excesses[side, j] - own) / gap)
    for run in range(len(runs)):
        their_side, first = runs[run, 0], np.uint64(runs[run, 1])
        length, place = np.uint64(runs[run, 2]), np.uint64(charged.start[k] + runs[run, 3])
        # Against the other side the gap is two minus that in the table.
        offset, slope = (real(0), real(1)) if their_side == side else (real(2), real(-1))
        bar, rate, ahead = own + move * offset + slack, move * slope, np.int32(0)
        for j in range(length):
            ahead = np.int32(
                ahead + (excesses[their_side, first + j] - rate * charged.table[place + j] > bar)
            )
        for j in range(length if ahead else np.uint64(0)):
            gap, lead = offset + slope * charged.table[place + j], excesses[their_side, first + j] - own
            if lead > move * gap and gap > 0:
                move = lead / gap
    return own + move


@kernel
def _pick(
    by_draw: np.ndarray, flip: float, rivals: Rivals, charged: Charged, weights: np.ndarray, sums: np.ndarray,
    offsets: np.ndarray, each: int, picks: Picks, worst: np.ndarray,
) -> int:  # fmt: skip
    """Systematic sampling of `each` faces a draw, by their weights. `worst` gets each draw's largest
    excess."""
    real, used = by_draw.dtype.type, 0
    excesses = np.empty(rivals.levels.shape, by_draw.dtype)
    for j in range(excesses.shape[1]):
        excesses[0, j] = excesses[1, j] = -FAR
    for draw in range(len(by_draw)):
        largest = real(0)
        for side, first, length, _ in rivals.runs:
            x, levels = by_draw[draw, first : first + length], rivals.levels[side, first : first + length]
            target, sign, ahead = (
                excesses[side, first : first + length],
                real((2 * side - 1) * flip),
                np.int32(0),
            )
            for j in range(length):
                target[j] = sign * x[j] - levels[j]
                ahead = np.int32(ahead + (target[j] > largest))
            for j in range(length if ahead else 0):
                largest = _larger(largest, target[j])
        worst[draw], spacing = largest, 0.0
        for group in range(len(sums)):
            spacing += np.float64(sums[group, draw]) / each
        left = offsets[draw] * spacing  # up to the next pick
        for group in range(len(sums)):
            after = left - np.float64(sums[group, draw])
            if after >= 0:
                left = after
                continue
            for k in range(group * GROUP, min((group + 1) * GROUP, len(weights))):
                weight, times = np.float64(weights[k, draw]), 0
                left -= weight
                while left < 0:
                    left, times = left + spacing, times + 1
                if times:
                    picks.draw[used], picks.face[used] = draw, k
                    picks.excess[used] = _excess_to_lead(excesses, rivals.runs, charged, k)
                    picks.times[used] = times * spacing / weight
                    used += 1
    return used


def picked(
    x: np.ndarray,
    flips: tuple[float, ...],
    rivals: Rivals,
    charged: Charged,
    each: int,
    rng: np.random.Generator,
) -> list[tuple[Picks, np.ndarray]]:
    """For the draws x (points, n) times each sign in `flips`: the picks, and each draw's largest excess."""
    n, faces, by_draw, found = x.shape[1], len(charged.point), transposed(x), []
    weights, most = np.empty((faces, n), x.dtype), n * (min(each, faces) + 1)
    for flip in flips:
        sums, worst = np.zeros((-(-faces // GROUP), n), x.dtype), np.empty(n)
        _weigh(x, flip, rivals.levels, charged, weights, sums)
        picks = Picks(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most), np.empty(most))
        used = _pick(by_draw, flip, rivals, charged, weights, sums, rng.random(n), each, picks, worst)
        found.append((Picks(*(field[:used] for field in picks)), worst))
    return found


@kernel
def add_tails(
    picks: Picks, level: np.ndarray, log_weight: np.ndarray, rate: float, kept: float, out: np.ndarray
) -> None:
    """Add to each pick's draw ∫ (1 − kept + kept · exp(−rate · u)) · density(level + u) du, from its
    excess."""
    at, weight = level[picks.face], log_weight[picks.face]
    for i in range(len(at)):
        start = at[i] + picks.excess[i]
        plain = simd.exp(max(weight[i] + simd.log_tail(start), -600.0))
        damped = simd.exp(max(weight[i] + rate * (at[i] + 0.5 * rate) + simd.log_tail(start + rate), -600.0))
        weight[i] = picks.times[i] * ((1 - kept) * plain + kept * damped)
    for i in range(len(at)):
        out[picks.draw[i]] += weight[i]

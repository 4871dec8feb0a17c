"""The probability that the first k rows all hold, for every k, from one pass.

It is hiSRD with K = 1. A sample is a line, and its value for k is the normal mass of the interval on which
the first k rows hold. Each further row can only shorten that interval, and a line with little mass left is
dropped at random. Any unit combination of independent remainders is a remainder too, so at a high rank many
lines share a few costly products.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._engine.estimate import MAX_GROWTH, MAX_SAMPLES, MIN_GROWTH
from .._engine.goal import Goal
from .._estimators.hybrid.on_large_fields import Direction
from .._estimators.protocol import MISSED_SAMPLES
from .._numerics import cost_model
from .._numerics.compiling import clock, kernel
from .._numerics.float32_normal import normal_in
from .._numerics.normal import tail
from .._numerics.rays import unit_columns
from .._numerics.sequences import chunks, sequence
from .._numerics.staircase import Staircase, in_precision
from .._numerics.threads import blas_threads_for, in_parallel
from .._numerics.tiles import transposed
from .._standard_form.box import Box
from .._standard_form.polytope import Polytope
from .._standard_form.rotation import leading_axes

# There are more replicates than for one value, since the worst of many error bars ends the run.
_REPLICATES = 32
# Their spread is raised by this factor, for their small number and for the stopping rule.
_INFLATION = 1.1
# Each replicate starts with this many points, and grows by multiples of it.
_FIRST_POINTS = 128
# Up to this rank, each line has all coordinates of its own.
_MAX_UNSHARED_RANK = 384
# At a higher rank it has this many, which hold most of what lines would otherwise share.
_LEADING = 24
# The lines of a task then combine this many remainders.
_REMAINDERS = 32
# A remainder serves one line for each so many of the rank.
# Twice this was a tenth slower, and half no faster.
_RANK_PER_USE = 32
# This many rows are taken at once. Later ones are not computed if no line is left.
_PANEL = 384
# This many are tried on a line at once.
_ROWS_AT_ONCE = 64
# A line with less mass left is dropped at random, and a survivor counts as having this much (Russian
# roulette).
_ROULETTE = 0.15
# A line ends this many standard deviations out, beyond which lies 1e-15 of its mass.
_REACH = 8.0
# Single precision cannot disturb a tolerance of this size or more.
_SINGLE_FROM = 1e-5
# A task takes at most this many lines through a matrix.
_CHUNK = 2048
# On a large field it takes this many, which bounds the memory of their draws.
_LARGE_CHUNK = 64
# Such a task holds about three arrays of single-precision values.
_BYTES_PER_VALUE = 12.0
# The lines are copied together once less than this share is alive, so that few products are wasted.
_MIN_ALIVE = 0.8
# The samples that are needed grow as this power of the accuracy. It is below 2 for quasi-random points.
_ERROR_POWER = 1.7


class Nested(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    n: int


@kernel
def _clip(
    offsets: np.ndarray, slopes: np.ndarray, upper: np.ndarray, state: np.ndarray, losses: np.ndarray
) -> None:
    """A row of `state` is a line's entry, exit, value, inverse scale and roulette level. `losses` gets each
    row's share of the mass that is lost.
    """
    for i in range(len(offsets)):
        entry, exit, value, inverse_scale, level = (
            state[i, 0],
            state[i, 1],
            state[i, 2],
            state[i, 3],
            state[i, 4],
        )
        for first in range(0, len(slopes), _ROWS_AT_ONCE):
            if not value:
                break
            some = range(np.uint64(first), np.uint64(min(first + _ROWS_AT_ONCE, len(slopes))))
            cuts = 0  # Most rows leave the interval alone, and this loop finds that out in SIMD lanes.
            for j in some:
                cuts += (
                    slopes[j] * (exit if slopes[j] > 0 else entry) > inverse_scale * upper[j] - offsets[i, j]
                )
            if not cuts:
                continue
            for j in some:
                slack, slope = inverse_scale * upper[j] - offsets[i, j], slopes[j]
                if value and slope * (exit if slope > 0 else entry) > slack:
                    if slope > 0:
                        exit = slack / slope
                    else:
                        entry = slack / slope if slope else np.inf
                    mass = tail(entry) - tail(exit)
                    left = max(mass, _ROULETTE) if mass > level else 0.0
                    losses[j] += value - left
                    value = left
        state[i, 0], state[i, 1], state[i, 2] = entry, exit, value


def _fresh_lines(inverse_scale: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """The `state` of whole lines."""
    return np.column_stack(
        [np.tile([-_REACH, _REACH, 1.0], (len(inverse_scale), 1)), inverse_scale, _ROULETTE * uniforms]
    )


class _LargePass:
    """On plain draws of the whole field, and on their opposites."""

    chunk = _LARGE_CHUNK

    def __init__(self, box: Box, real: type, seed: int) -> None:
        self._box, self._real, self._seed = box, real, seed
        self._direction = Direction(box.field, box.index, box.risks / (1 + np.cumsum(box.risks)))
        self.bytes = _BYTES_PER_VALUE * self.chunk * box.field.size

    def losses(self, start: int, count: int, replicate: int) -> tuple[np.ndarray, float]:
        box, rng = self._box, np.random.default_rng((self._seed, replicate, start))
        offsets = transposed(self._direction.remainders(rng, (count + 1) // 2, self._real))
        losses = np.zeros(len(box.index))
        for part in (offsets, -offsets[: count // 2]):
            state = _fresh_lines(np.ones(len(part)), rng.random(len(part)))
            _clip(part, self._direction.slopes, box.upper, state, losses)
        return losses, count * (box.field.draw_cost / 2 + cost_model.EXCURSION_POINT * len(box.index))


class _Pass:
    """A line's offset has quasi-random leading coordinates, and a remainder."""

    bytes = 1.0

    def __init__(self, polytope: Polytope, real: Any, seed: int) -> None:
        self._polytope, self._real, self._seed = polytope, np.dtype(real), seed
        rows = in_precision(polytope.rows, real)
        # The rows that decide most are those at which the risks add up to about one.
        weights = np.sqrt(polytope.risks / (1 + np.cumsum(polytope.risks)) + 1e-12)[:, None]
        self._shares = polytope.rank > _MAX_UNSHARED_RANK
        with blas_threads_for(min(polytope.rows.shape)):
            axes = leading_axes(weights * polytope.rows, _LEADING if self._shares else polytope.rank)
            lead = polytope.rows @ axes
        self._axes = axes.astype(real)
        self._panels = [slice(first, first + size) for first, size in chunks(0, len(rows), _PANEL)]
        self._factors = [Staircase(rows[panel]) for panel in self._panels]
        self._slopes, self._lead = lead[:, 0].copy(), lead[:, 1:].astype(real)
        # The costlier a remainder is, the more lines share it.
        lines = _REMAINDERS * polytope.rank / _RANK_PER_USE
        self.chunk = min(2 ** round(math.log2(lines)), _CHUNK) if self._shares else _CHUNK

    def _coordinates(self, uniforms: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each line's leading coordinates and weights of the remainders, as a row; and the remainders."""
        z = normal_in(self._real, uniforms).T
        if not self._shares:
            return z, np.empty((self._polytope.rank, 0), self._real)
        z[:, -_REMAINDERS:] = unit_columns(z[:, -_REMAINDERS:].T).T
        draws = normal_in(self._real, rng.random((self._polytope.rank, _REMAINDERS)))
        return z, draws - self._axes @ (self._axes.T @ draws)

    def losses(self, start: int, count: int, replicate: int) -> tuple[np.ndarray, float]:
        """What each row takes from these lines, and the work."""
        law, width = self._polytope.law, self._lead.shape[1] + _REMAINDERS * self._shares
        uniforms = sequence("sobol", law.n_scales + 1 + width, (self._seed, replicate))(start, count)
        rng = np.random.default_rng((self._seed, replicate, start))
        z, remainders = self._coordinates(uniforms[law.n_scales : -1], rng)
        state = _fresh_lines(law.inverse_scale(uniforms[0]), uniforms[-1])
        losses, work = np.zeros(len(self._slopes)), 0.0
        for rows, factor in zip(self._panels, self._factors, strict=True):
            alive = state[:, 2] > 0
            if alive.mean() < _MIN_ALIVE:
                z, state = z[alive], state[alive]
            if not len(z):
                break
            block = np.hstack([self._lead[rows], factor @ remainders])
            _clip(z @ block.T, self._slopes[rows], self._polytope.upper[rows], state, losses[rows])
            products = factor.entries * remainders.shape[1] + len(z) * block.size
            work += cost_model.SINGLE_PRODUCT * products + cost_model.EXCURSION_ROW * len(z) * len(block)
        return losses, work


def nested_probabilities(polytope: Polytope | Box, tol: float, goal: Goal, seed: int) -> Nested:
    """The polytope has upper bounds alone. It stops when the largest error is within `tol`."""
    real = np.float32 if tol >= _SINGLE_FROM else np.float64
    lines = _LargePass(polytope, real, seed) if isinstance(polytope, Box) else _Pass(polytope, real, seed)
    sums = np.zeros((_REPLICATES, len(polytope.index)))
    points = 0
    work = 0.0
    # Whatever the samples say, each lies between these.
    least, most = np.maximum(1 - np.cumsum(polytope.risks), 0.0), polytope.chances
    most_points = max(int(min(goal.max_samples, MAX_SAMPLES)) // _REPLICATES, 1)
    wanted, began = _FIRST_POINTS, clock.now()
    while True:
        for chunk in chunks(points, min(wanted, most_points), lines.chunk):
            parts = list(in_parallel(partial(lines.losses, *chunk), range(_REPLICATES), lines.bytes))
            sums, points = sums + [losses for losses, _ in parts], points + chunk[1]
            work += sum(cost for _, cost in parts)
            values = 1 - np.cumsum(sums, axis=1) / points
            spread = _INFLATION * values.std(axis=0, ddof=1) / math.sqrt(_REPLICATES)
            errors = np.minimum(
                np.hypot(spread, MISSED_SAMPLES / (points * _REPLICATES)), np.abs(most - least) + 1e-15
            )
            left = ((errors.max() / tol) ** 2 - 1) * (clock.now() - began)
            goal.watch.report(f"largest error {errors.max():.2g}, about {max(left, 0):.0f} s left")
            if spent := goal.late or work > goal.max_work or points == most_points:
                break
        if errors.max() <= tol or spent:
            found = np.minimum.accumulate(np.clip(values.mean(axis=0), np.minimum(least, most), most))
            return Nested(found, errors, points * _REPLICATES)
        wanted = _FIRST_POINTS * math.ceil(
            points * min(max((errors.max() / tol) ** _ERROR_POWER, MIN_GROWTH), MAX_GROWTH) / _FIRST_POINTS
        )

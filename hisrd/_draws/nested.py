"""The probability that the first k rows all hold, for every k, from one pass.

It is hiSRD with K = 1: each sample is a line, whose chord shrinks as the rows come in. The rows are made
triangular, so a line draws a coordinate only when it gets there, and it is dropped once little of it is left.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._engine.goal import Goal
from .._estimators.large_lines import Direction
from .._estimators.protocol import MISSED_SAMPLES
from .._numerics.compiling import clock, kernel
from .._numerics.normal import tail, to_normal
from .._numerics.rivals import transposed
from .._numerics.sequences import chunks, sequence
from .._numerics.threads import blas_threads_for, in_parallel
from .._problem.large import Box
from .._problem.rotation import Rotation
from .._problem.standard_form import Polytope

_REPLICATES, _INFLATION = 32, 1.1  # more than for one value, since the worst of many error bars ends the run
_FIRST_POINTS = 128  # per replicate
_LEADING = 24  # axes that get quasi-random points
_PANEL = 128  # rows
_ROULETTE = 0.15  # a line with less mass left survives with that share of this, and counts as this
_REACH = 8.0  # of a line, in standard deviations
_SINGLE_FROM = 1e-5  # a tolerance that single precision cannot disturb


class Nested(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    n: int


@kernel
def _clip(
    offsets: np.ndarray, slopes: np.ndarray, upper: np.ndarray, state: np.ndarray, losses: np.ndarray
) -> None:
    """A row of `state` is a line's entry, exit, value, shrink and roulette level. `losses` gets each row's
    toll."""
    for i in range(len(offsets)):
        entry, exit, value, shrink, level = state[i]
        for j in range(len(slopes) if value else 0):
            slack, slope = shrink * upper[j] - offsets[i, j], slopes[j]
            if slope * (exit if slope > 0 else entry) > slack:
                entry, exit = (
                    (entry, slack / slope) if slope > 0 else (slack / slope if slope else np.inf, exit)
                )
                mass = tail(entry) - tail(exit)
                left = max(mass, _ROULETTE) if mass > level else 0.0
                losses[j] += value - left
                value = left
                if not value:
                    break
        state[i, 0], state[i, 1], state[i, 2] = entry, exit, value


def _triangular(polytope: Polytope) -> tuple[np.ndarray, int]:
    """The rows with their leading axes first, and a triangle after those."""
    rows, leading = polytope.rows, min(_LEADING, polytope.rank)
    # The rows that decide most are those at which the risks add up to about one.
    weights = np.sqrt(polytope.risks / (1 + np.cumsum(polytope.risks)) + 1e-12)[:, None]
    basis = np.random.default_rng(0).standard_normal((polytope.rank, leading))
    for _ in range(3):
        basis = np.linalg.qr(rows.T @ (weights**2 * (rows @ basis)))[0]
    image = weights * (rows @ basis)
    turned = Rotation(basis @ np.linalg.eigh(image.T @ image)[1][:, ::-1]).of_rows(rows)
    if leading == polytope.rank:
        return turned, leading
    with blas_threads_for(min(rows.shape)):
        rest = linalg.qr(turned[:, leading:].T, mode="raw", overwrite_a=True, check_finite=False)[1].T
    return np.hstack([turned[:, :leading], rest]), leading


def _fresh_lines(shrink: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """The `state` of whole lines."""
    return np.column_stack([np.tile([-_REACH, _REACH, 1.0], (len(shrink), 1)), shrink, _ROULETTE * uniforms])


class _LargePass:
    """On plain draws of the whole field, and on their opposites."""

    chunk = 64

    def __init__(self, box: Box, real: type, seed: int) -> None:
        self._box, self._real, self._seed = box, real, seed
        self._direction = Direction(box.field, box.index, box.risks / (1 + np.cumsum(box.risks)))
        self.bytes = 12.0 * self.chunk * box.field.size

    def losses(self, start: int, count: int, replicate: int) -> tuple[np.ndarray, float]:
        box, rng = self._box, np.random.default_rng((self._seed, replicate, start))
        offsets = transposed(self._direction.remainders(rng, (count + 1) // 2, self._real))
        losses = np.zeros(len(box.index))
        for part in (offsets, -offsets[: count // 2]):
            state = _fresh_lines(np.ones(len(part)), rng.random(len(part)))
            _clip(part, self._direction.slopes, box.upper, state, losses)
        return losses, count * (box.field.draw_cost / 2 + 3.0 * len(box.index))


class _Pass:
    chunk, bytes = 512, 1.0

    def __init__(self, polytope: Polytope, real: type, seed: int) -> None:
        rows, self._leading = _triangular(polytope)
        self._polytope, self._seed, self._real, self._width = polytope, seed, real, rows.shape[1] - 1
        self._slopes = rows[:, 0].copy()
        self._panels: list[tuple[slice, np.ndarray]] = [
            (
                slice(at, at + count),
                np.ascontiguousarray(rows[at : at + count, 1 : self._leading + at + count], real),
            )
            for at, count in chunks(0, len(rows), _PANEL)
        ]

    def losses(self, start: int, count: int, replicate: int) -> tuple[np.ndarray, float]:
        """What each row takes from these lines, and the work."""
        law, known = self._polytope.law, self._leading - 1
        uniforms = sequence("sobol", law.mixing + known + 1, (self._seed, replicate))(start, count)
        rng = np.random.default_rng((self._seed, replicate, start))
        z = np.empty((count, self._width), self._real)
        z[:, :known] = to_normal(uniforms[law.mixing : -1]).T
        state = _fresh_lines(law.shrink(uniforms[0]), uniforms[-1])
        losses, work = np.zeros(len(self._slopes)), 0.0
        for rows, block in self._panels:
            alive = state[:, 2] > 0
            if alive.mean() < 0.8:
                survivors = np.empty((alive.sum(), self._width), self._real)
                survivors[:, :known] = z[alive, :known]
                z, state = survivors, state[alive]
            if not len(z):
                break
            z[:, known : block.shape[1]] = rng.standard_normal((len(z), block.shape[1] - known), self._real)
            known = block.shape[1]
            _clip(z[:, :known] @ block.T, self._slopes[rows], self._polytope.upper[rows], state, losses[rows])
            work += len(z) * (0.025 * block.size + 7.0 * len(block))
        return losses, work


def nested_probabilities(polytope: Polytope | Box, tol: float, goal: Goal, seed: int) -> Nested:
    """The polytope has upper bounds alone. It stops when the largest error is within `tol`."""
    real = np.float32 if tol >= _SINGLE_FROM else np.float64
    lines = _LargePass(polytope, real, seed) if isinstance(polytope, Box) else _Pass(polytope, real, seed)
    sums, points, work = np.zeros((_REPLICATES, len(polytope.index))), 0, 0.0
    # Whatever the samples say, each lies between these.
    least, most = np.maximum(1 - np.cumsum(polytope.risks), 0.0), polytope.chances
    most_points, wanted, began = (
        max(int(min(goal.max_samples, 2**35)) // _REPLICATES, 1),
        _FIRST_POINTS,
        clock.now(),
    )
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
            points * min(max((errors.max() / tol) ** 1.7, 1.2), 8) / _FIRST_POINTS
        )

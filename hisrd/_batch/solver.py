"""A chunk of a batch: the compiled loop first, and the full engine for the problems that it leaves."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._engine.automatic import estimate
from .._engine.estimate import shortfall
from .._engine.goal import REPLICATES, Goal
from .._estimators.conditioning.scale_tilt import scale_law_of
from .._estimators.result import INSIDE, OUTSIDE
from .._fields.covariance import factorize
from .._numerics.compiling import clock
from .._numerics.laws import Law, choose_law
from .._numerics.sequences import sequence
from .._standard_form.polytope import Field
from .answers import METHODS, Answers
from .arguments import MAX_COMPILED, Chunk
from .block_values import MAX_SCORE, POINTS
from .standardise import ordered, standardised
from .to_tolerance import Design, sample_to_tolerance
from .without_samples import closed_forms

_BLOCK = REPLICATES * POINTS
# With this many entries, the table of the random scale is good to about 1e-6.
_TABLE_SIZE = 8192
# A cubic spline through this many exact values fills it to 1e-7.
_KNOTS = 257
# The tables of this many laws are kept, which is 4 MB.
_KEPT_TABLES = 64
# Past this many blocks of samples, the full engine's choice of estimators pays for its set-up.
_MAX_BLOCKS = 128


class Solved(NamedTuple):
    """The arrays of `Results`, for one chunk."""

    probability: np.ndarray
    complement: np.ndarray
    stderr: np.ndarray
    n_samples: np.ndarray
    method: np.ndarray
    converged: np.ndarray
    log_probability: np.ndarray
    log_complement: np.ndarray
    log_stderr: np.ndarray


def unsolved(count: int) -> Solved:
    kinds = {"n_samples": np.int64, "method": object, "converged": bool}
    return Solved(*(np.zeros(count, kinds.get(name, float)) for name in Solved._fields))


@lru_cache(maxsize=2)
def _digits(dimension: int, seed: int) -> np.ndarray:
    draw = sequence("sobol", dimension, (seed, 11), REPLICATES)
    return (np.array([draw(block * POINTS, POINTS) for block in range(_MAX_BLOCKS)]) * 2.0**32).astype(
        np.uint32
    )


@lru_cache(maxsize=_KEPT_TABLES)
def _log_inverse_scales(law: Law) -> np.ndarray:
    """A spline fills the table, since each problem can have its own law and its quantiles are slow."""
    from scipy.interpolate import CubicSpline

    knots = np.linspace(-MAX_SCORE, MAX_SCORE, _KNOTS)
    return CubicSpline(knots, np.log(law.inverse_scale_at(knots)))(
        np.linspace(-MAX_SCORE, MAX_SCORE, _TABLE_SIZE)
    )


def _both_sides(found: Answers) -> Solved:
    unit = np.exp(found.log_unit) if found.log_unit.any() else 1.0
    value = np.minimum(found.value * unit, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_value, log_other = np.minimum(np.log(found.value) + found.log_unit, 0.0), np.log1p(-value)
        relative = np.where(value <= 0.5, found.spread / found.value, found.spread * unit / (1 - value))
    inexact = found.spread > 0
    return Solved(
        probability=np.where(found.is_complement, 1 - value, value),
        complement=np.where(found.is_complement, value, 1 - value),
        stderr=np.maximum(found.spread * unit, np.where(inexact, math.ulp(0.0), 0.0)),
        n_samples=found.n,
        method=np.array(METHODS, object)[found.method],
        converged=found.converged,
        log_probability=np.where(found.is_complement, log_other, log_value),
        log_complement=np.where(found.is_complement, log_value, log_other),
        log_stderr=np.where(inexact, relative, 0.0),
    )


@dataclass
class Solver:
    """It is sent to each worker. `factor` is that of a shared covariance."""

    law: Law
    goal: Goal
    seed: int
    factor: np.ndarray | None
    _deadline: float = math.inf  # on the clock of the worker that holds this copy

    def abandon(self) -> None:
        """The chunks that this process has begun wind down, as at the deadline."""
        self.goal.watch.interrupted = True

    def _compiled(self, chunk: Chunk, goal: Goal) -> Solved:
        problems, found = standardised(chunk.problems, chunk.size), Answers.unsolved(chunk.size)
        gaussian, aims = not self.law.n_scales, (float(goal.tol or math.inf), float(goal.rtol or math.inf))
        if len(few := np.flatnonzero(problems.size <= 2)):
            closed_forms(problems, few, gaussian, *aims, found)
        if not found.converged.all():
            blocks = int(np.clip(goal.max_samples / _BLOCK, 1, _MAX_BLOCKS))
            digits = _digits(self.law.n_scales + chunk.problems.cov.shape[1], self.seed)[:blocks]
            table = None if gaussian else _log_inverse_scales(self.law)
            design = Design(digits, table, scale_law_of(self.law), *aims)
            keys = np.random.SeedSequence((self.seed, chunk.first)).generate_state(chunk.size, np.uint64)
            for d in np.unique(problems.size[~found.converged]).tolist():
                which = np.flatnonzero(~found.converged & (problems.size == d))
                answers = sample_to_tolerance(ordered(problems, which, d), keys[which], design, goal)
                for whole, part in zip(found, answers, strict=True):
                    whole[which] = part
        found.converged[problems.is_blurred] = False  # They go to the engine, whose error bar shows it.
        return _both_sides(found)

    def _with_engine(self, chunk: Chunk, at: int, goal: Goal, out: Solved) -> None:
        mean, cov, lower, upper = (rows[min(at, len(rows) - 1)] for rows in chunk.problems)
        factor = factorize(cov).factor if self.factor is None else self.factor
        seed = int(np.random.default_rng((self.seed, chunk.first + at)).integers(2**63))
        found = estimate(Field(mean, factor, lower, upper, self.law), goal, "sobol", seed)[0]
        out.probability[at], out.complement[at], out.stderr[at] = found.inside, found.outside, found.error
        out.n_samples[at], out.method[at] = found.n, found.method
        out.converged[at] = not shortfall(found, goal)
        out.log_probability[at], out.log_complement[at] = found.log_of(INSIDE), found.log_of(OUTSIDE)
        out.log_stderr[at] = found.relative_error

    def __call__(self, task: tuple[Chunk, float]) -> Solved:
        """Clocks differ between machines, so a task brings the seconds that were left when it was sent.

        It may have waited in a queue since. A worker therefore keeps the earliest deadline that it has seen.
        """
        chunk, seconds = task
        self._deadline = min(self._deadline, clock.now() + seconds)
        goal = replace(self.goal, deadline=self._deadline)
        if chunk.df is None:
            return self._solve(chunk, goal)
        edges = [0, *(np.flatnonzero(chunk.df[1:] != chunk.df[:-1]) + 1).tolist(), chunk.size]
        parts = [
            replace(self, law=choose_law(None, float(chunk.df[start])))._solve(chunk.part(start, stop), goal)
            for start, stop in pairwise(edges)
        ]
        return Solved(*map(np.concatenate, zip(*parts, strict=True)))

    def _solve(self, chunk: Chunk, goal: Goal) -> Solved:
        compiled = chunk.problems.mean.shape[1] <= MAX_COMPILED and goal.max_samples >= _BLOCK
        out = self._compiled(chunk, goal) if compiled else unsolved(chunk.size)
        for at in np.flatnonzero(~out.converged).tolist():
            if not (compiled and goal.late):
                self._with_engine(chunk, at, goal, out)
        return out

"""Exact and independent draws, by rejection.

The proposal is the law itself, the law given the bounds of its least likely row, or its minimax tilt (Botev,
2017).
"""

import math
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from .._engine.goal import Goal
from .._estimators.conditioning.estimator import Conditioning
from .._estimators.conditioning.triangle import riskiest_first
from .._numerics import cost_model
from .._numerics.laws import log_interval, quantiles_within
from .._numerics.normal import to_normal
from .._numerics.threads import in_parallel
from .._standard_form.polytope import Polytope

# A batch of proposals takes this much work, about 20 ms. The first one measures the share that is accepted.
_TRIAL_WORK = 2e7
# A batch has at least the first and at most the second number of proposals, whatever they cost.
_TRIAL_PROPOSALS = (256, 4096)
# With fewer accepted draws in the trial, their share is too uncertain to plan by.
_MIN_ACCEPTED = 8
# Exact draws are always worth this much work, which is about the set-up of particles.
_FREE_WORK = 5e8
# Beyond that, an exact draw is worth this many plain ones, a round figure for the cost of a moved particle.
_PLAIN_DRAWS_PER_EXACT = 200
# If this share is accepted, a better proposal could not repay its higher cost.
_PLENTY = 0.3
# The tilt is only sought up to this many rows times rank², which is about 300 variables.
_MAX_TILT = 3e7
# At most this many batches are handed to the threads at once, which bounds their memory.
_BATCHES_AT_ONCE = 64
# The count of accepted draws may have fallen short of its mean by this many. That is the 95 % limit for none.
_UNLUCKY = 3
# A search that has found nothing is judged as if this many draws were wanted, so that it ends soon.
_MIN_WANTED = 30
# No search is given up before it has made this many proposals.
_MIN_PROPOSALS = 64
# A proposal needs about five arrays of doubles while it is made and checked.
_BYTES_PER_VALUE = 40.0
# Further out, the rounding of the logarithms would move the chance of acceptance by more than 1e-6.
_MIN_LOG_BOUND = -1e10


class Rejection(NamedTuple):
    name: str
    cost: float  # of one proposal
    accepted: Callable[[int, np.random.Generator], np.ndarray]  # of so many proposals, as (count, width)
    width: int
    batch: int  # proposals at once

    @classmethod
    def of_polytope(
        cls, name: str, cost: float, accepted: Callable[..., np.ndarray], rank: int
    ) -> "Rejection":
        return cls(name, cost, accepted, rank, int(np.clip(_TRIAL_WORK / cost, *_TRIAL_PROPOSALS)))


def accepted_draws(method: Rejection, n: int, max_work: float, goal: Goal, seed: int) -> np.ndarray | None:
    """(n, width), or fewer at the deadline. None if it has none by then, or if `max_work` will not do."""

    def batch(number: int) -> np.ndarray:
        return method.accepted(method.batch, np.random.default_rng((seed, 6, number)))

    values, count, batches = np.empty((n, method.width)), 0, 0
    while True:
        # Both forecasts are optimistic, so that neither wastes work nor gives up too soon.
        per_batch = (count + _UNLUCKY) / batches if batches else method.batch
        wanted = n if count else max(n, _MIN_WANTED)
        hopeless = wanted / per_batch * method.batch * method.cost > max_work
        if hopeless and batches * method.batch >= _MIN_PROPOSALS:
            return None
        needed = min(math.ceil((n - count) / per_batch), max(batches, 2), _BATCHES_AT_ONCE)
        memory = _BYTES_PER_VALUE * method.batch * max(method.width, 1)
        with closing(in_parallel(batch, range(batches, batches + needed), memory)) as parts:
            for part in parts:
                values[count : count + len(part)] = part[: n - count]
                count = min(count + len(part), n)
                goal.watch.report(f"{count:,} of {n:,} draws")
                if count == n or (goal.late and count):
                    return values[:count]
        batches += needed
        if goal.late:
            return None


def _plain(polytope: Polytope) -> Rejection:
    law = polytope.law

    def accepted(count: int, rng: np.random.Generator) -> np.ndarray:
        x = rng.standard_normal((count, polytope.rank))
        if law.n_scales:
            x /= law.inverse_scale(rng.random(count))[:, None]
        return x[polytope.holds(x)]

    cost = 1.0 + cost_model.product(*polytope.rows.shape) + cost_model.SCALE * law.n_scales
    return Rejection.of_polytope("rejection", cost, accepted, polytope.rank)


def _given_one_row(polytope: Polytope) -> Rejection:
    """The least likely row is drawn within its bounds by inversion, however far out they lie."""
    law, at = polytope.law, int(log_interval(polytope.law, polytope.lower, polytope.upper)[0].argmin())
    row, others = polytope.rows[at], polytope.subset(np.arange(len(polytope.rows)) != at)

    def accepted(count: int, rng: np.random.Generator) -> np.ndarray:
        value = quantiles_within(law, polytope.lower[at], polytope.upper[at], rng.random(count))
        inverse_scale = law.inverse_scale_given(value, rng.random((2 * law.n_scales, count)))
        x = rng.standard_normal((count, polytope.rank)) / inverse_scale[:, None]
        x -= np.outer(x @ row, row)
        x += np.outer(value, row)
        return x[others.holds(x)]

    cost = _plain(polytope).cost + cost_model.SCALE * law.n_scales + cost_model.FAR_QUANTILE
    return Rejection.of_polytope("rejection", cost, accepted, polytope.rank)


def _tilted(polytope: Polytope) -> Rejection | None:
    """Under the t and Laplace laws the bound on the weights is not rigorous, so there is none."""
    if polytope.law.n_scales or len(polytope.rows) * polytope.rank**2 > _MAX_TILT:
        return None
    source = Conditioning(polytope, riskiest_first(polytope)).tilted()
    if not source or source.log_scale < _MIN_LOG_BOUND:
        return None
    tilted, basis = source, source.triangle.basis

    def accepted(count: int, rng: np.random.Generator) -> np.ndarray:
        points = tilted.in_its_basis(rng.random((tilted.dimension, count)))
        y = points.z[:, rng.random(count) * tilted.weight_bound < points.weights].T
        if len(basis) == polytope.rank:
            return y @ basis
        filler = to_normal(rng.random((len(y), polytope.rank)))
        return filler + (y - filler @ basis.T) @ basis

    return Rejection.of_polytope("tilted rejection", tilted.cost, accepted, polytope.rank)


def _share(method: Rejection, seed: int) -> float:
    count = len(method.accepted(method.batch, np.random.default_rng((seed, 5))))
    return count / method.batch * (count >= _MIN_ACCEPTED)


def exact_draws(polytope: Polytope, n: int, goal: Goal, seed: int) -> tuple[np.ndarray, str] | None:
    """(n, rank), or fewer at the deadline; and the method. None if they are not affordable."""
    plain = _plain(polytope)
    trials = [(plain, _share(plain, seed))]
    for build in (_given_one_row, _tilted):
        if max(share for _, share in trials) < _PLENTY and (better := build(polytope)):
            trials.append((better, _share(better, seed)))
    method, share = max(trials, key=lambda trial: trial[1] / trial[0].cost)
    if n * method.cost > share * (_FREE_WORK + _PLAIN_DRAWS_PER_EXACT * n * plain.cost):
        return None
    values = accepted_draws(method, n, math.inf, goal, seed)
    return None if values is None else (values, method.name)

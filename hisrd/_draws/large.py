"""Draws of a field that is never a matrix, given its bounds."""

from collections.abc import Callable

import numpy as np

from .._engine.goal import Goal
from .._errors import InputError
from .._estimators import smc
from .._numerics.threads import serial_blas
from .._problem.arrays import MAX_COVARIANCE_DIMENSION
from .._problem.large import Box, LargeField
from .._problem.standard_form import Field
from .exact import Rejection, accepted_draws
from .gibbs import GibbsMover
from .given_event import Draws, check_possible, draw, from_exact, from_mixed
from .mixing import FEWEST_DRAWS, mixed_draws

_NUMBERS_AT_ONCE, _BATCH = 2**23, (2, 256)  # of one batch of proposals; fewest and most proposals
_FREE_WORK, _WORTH = 5e9, 50  # that exactness is always worth; and beyond that, in proposals for each draw
MOST_MOVED = 5e7  # values of all particles that are moved together


def _by_rejection(
    event: LargeField, box: Box, n: int, goal: Goal, seed: int, has_rival: bool
) -> np.ndarray | None:
    """(n, points), or fewer once a budget ends. None if it is not affordable."""
    field, cost = box.field, box.field.independent_cost
    batch = int(np.clip(_NUMBERS_AT_ONCE // field.size, *_BATCH))
    affordable = _FREE_WORK + _WORTH * n * cost if has_rival else goal.max_work + n * cost

    def accepted(count: int, rng: np.random.Generator) -> np.ndarray:
        x = field.independent_draws(rng, count)
        values = event.mean + event.sd * x[:, box.holds(x)].T
        return values[((event.lower <= values) & (values <= event.upper)).all(axis=1)]

    method = Rejection("rejection", cost, accepted, field.size, batch)
    return accepted_draws(method, n, affordable, goal, seed)


def _by_matrix(
    event: LargeField, holds: Callable[[np.ndarray], np.ndarray], n: int, goal: Goal, seed: int
) -> Draws:
    root = event.box().everywhere().polytope().rows * event.sd[:, None]
    dense = Field(event.mean, root, event.lower, event.upper, event.law)
    return draw(dense, lambda x: event.mean + x @ root.T, holds, n, goal, seed)


def _by_particles(event: LargeField, box: Box, n: int, goal: Goal, seed: int) -> Draws | None:
    goal.watch.report("setting up the particles")
    if max(n, FEWEST_DRAWS) * box.field.size > MOST_MOVED or not (source := smc.for_large_field(box)):
        return None

    def outputs(x: np.ndarray) -> np.ndarray:  # only rounding can be outside
        return np.clip(event.mean + event.sd * x, event.lower, event.upper)

    mixed = mixed_draws(source, GibbsMover(box), outputs, n, goal, seed)
    return mixed and from_mixed(outputs(mixed.x[:n]), mixed.run[:n], "smc and gibbs", mixed.fault)


def draw_large(
    event: LargeField, holds: Callable[[np.ndarray], np.ndarray], n: int, goal: Goal, seed: int
) -> Draws:
    check_possible(event)
    box, may_be_dense = event.box(), len(event.mean) <= MAX_COVARIANCE_DIMENSION
    has_rival = may_be_dense or box.field.argument == "precision"
    with serial_blas():
        if (values := _by_rejection(event, box, n, goal, seed, has_rival)) is not None:
            return from_exact(values, n, "rejection")
        if has_rival and not may_be_dense:
            if found := _by_particles(event, box, n, goal, seed):
                return found
            if (values := _by_rejection(event, box, n, goal, seed, has_rival=False)) is not None:
                return from_exact(values, n, "rejection")
    if may_be_dense:
        return _by_matrix(event, holds, n, goal, seed)
    raise InputError(
        box.field.argument,
        f"too few plain draws meet the bounds for {n:,} to be found in time. Past "
        f"{MAX_COVARIANCE_DIMENSION:,} points, the only other way needs a precision matrix with a "
        f"narrow band, and at most {MOST_MOVED:,.0f} values in {FEWEST_DRAWS} or more draws",
    )

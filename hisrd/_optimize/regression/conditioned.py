"""The posterior given bounds and a shape, with the kernel's parameters as they are."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._draws.given_event import Draws, draw
from ..._engine.automatic import estimate
from ..._engine.goal import Goal
from ..._errors import InputError
from ..._estimators.result import Estimate
from ..._estimators.smc import SequentialMonteCarlo, sequential_monte_carlo
from ..._numerics.laws import Gaussian
from ..._numerics.threads import serial_blas
from ..._standard_form.polytope import Field, Polytope
from .free_fit import Data
from .posterior import Posterior
from .validation import LeaveOneOut, leave_one_out

SHAPES = {"monotone": {"increasing": 1.0, "decreasing": -1.0}, "curvature": {"convex": 1.0, "concave": -1.0}}
# Faces with less risk than this hardly move a prediction, and are left out of the leave-one-out figures.
_SLIGHT_RISK = 1e-4
# So are sites with a smaller precision.
_MIN_TAU = 1e-9
# A fit that lies this many deviations outside a bound speaks against it.
_FAR_OUTSIDE = 5.0

Rows = Callable[[np.ndarray], np.ndarray]  # It takes values at the points (first axis) to the bounded rows.


class Conditioned(NamedTuple):
    draws: Draws
    beforehand: Estimate  # the event's probability under the free posterior
    leave_one_out: LeaveOneOut
    conflicts: list[str]  # between the data and the event


def _bounded_rows(data: Data, shape: dict[str, str]) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The points that have a bound, then first differences, then changes of slope; and their bounds."""
    bounded = np.flatnonzero(np.isfinite(data.lower) | np.isfinite(data.upper))
    x, order = np.unique(data.points.reshape(len(data.points), -1)[:, 0], return_index=True)
    if shape and (data.points.size != len(data.points) or len(x) < 3):
        raise InputError(next(iter(shape)), "needs a single input, and at least three different points")

    def rows(values: np.ndarray) -> np.ndarray:
        parts = [values[bounded]]
        for name, choice in shape.items():
            steps = SHAPES[name][choice] * np.diff(values[order], axis=0)
            slopes = (steps.T / np.diff(x)).T
            parts.append(steps if name == "monotone" else np.diff(slopes, axis=0) * np.diff(x).min())
        return np.concatenate(parts)

    more = len(rows(np.zeros(len(data.points)))) - len(bounded)
    return (
        rows,
        np.append(data.lower[bounded], np.zeros(more)),
        np.append(data.upper[bounded], np.full(more, np.inf)),
    )


def _leave_one_out(
    problem: Posterior, u: np.ndarray, rows: Rows, event: Field, source: SequentialMonteCarlo | None
) -> LeaveOneOut:
    """The bounds count as the Gaussian observations that expectation propagation makes of them."""
    precisions, pulls, sensitivity = problem.leave_one_out_terms(u)
    if source is None:
        polytope = event.polytope()
        risky = polytope.without_sides(polytope.side_risks < _SLIGHT_RISK)
        source = sequential_monte_carlo(risky) if len(risky.rows) else None
    if source and source.sites:
        sites, used = source.sites, source.sites.tau > _MIN_TAU
        order = source.prior.order[used]
        assert isinstance(source.polytope, Polytope)
        unit_rows, index = source.polytope.rows[order], source.polytope.index[order]
        moves, root_tau = rows(sensitivity)[index] / event.sd[index, None], np.sqrt(sites.tau[used])[:, None]
        weighted = root_tau * unit_rows
        root = linalg.cholesky(weighted @ weighted.T + np.eye(len(order)), lower=True, check_finite=False)
        precisions = precisions + np.square(linalg.solve_triangular(root, root_tau * moves, lower=True)).sum(
            axis=0
        )
        pulls = pulls - (sites.nu - sites.tau * sites.mean)[used] @ moves
    return leave_one_out(precisions, pulls)


def _conflicts(event: Field) -> list[str]:
    """Even an exact observation outside its bounds can leave some draws, since the kernel has a jitter."""
    polytope = event.polytope()
    excess = np.max([polytope.lower, -polytope.upper], initial=0.0)
    if excess < _FAR_OUTSIDE:
        return []
    return [f"the free fit breaks a bound or the shape by {excess:.3g} deviations"]


def conditioned(
    problem: Posterior, u: np.ndarray, data: Data, shape: dict[str, str], n: int, goal: Goal, seed: int
) -> Conditioned:
    rows, lower, upper = _bounded_rows(data, shape)
    mean, factor = problem.factored(u)
    event = Field(rows(mean), rows(factor), lower, upper, Gaussian())

    def holds(draws: np.ndarray) -> np.ndarray:
        values = rows(draws.T).T
        return np.asarray(((lower <= values) & (values <= upper)).all(axis=1))

    conflicts = _conflicts(event)
    try:
        draws = draw(event, lambda z: mean + z @ factor.T, holds, n, goal, seed)
    except InputError as error:
        raise InputError(error.argument, ", and ".join([*conflicts, error.cause])) from None
    beforehand = draws.probability or estimate(event, goal, "sobol", seed)[0]
    with serial_blas():
        held_out = _leave_one_out(problem, u, rows, event, draws.source)
    return Conditioned(draws, beforehand, held_out, conflicts)

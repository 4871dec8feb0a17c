"""`minimize`: the paper's general problem, min J(x) subject to φ(x) ≥ p."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ._engine.goal import checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._errors import InputError, check_count, check_level, check_positive
from ._inputs.arrays import numbers
from ._inputs.frames import frame_of
from ._inputs.labels import Labels, Names
from ._numerics.tracing import double_precision
from ._optimize.general.design_event import DesignEvent
from ._optimize.general.scipy_forms import checked_bounds, checked_constraints, checked_objective
from ._optimize.general.slope import slope
from ._optimize.solver.any_design import AnyDesign
from ._optimize.solver.certify import Certified, Certifier, default_tol
from ._optimize.solver.search import Search
from ._optimize.solver.stages import Stages

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Solution(Certified):
    """`x` is the design. `price` is dJ/dp, the rate at which the objective rises with p.

    It is good to a few percent, or to ten for a small p. It is 0 if the chance constraint is not active, and
    NaN if there is no solution. `notes` lists repairs to the event.
    """

    price: float
    x: np.ndarray = field(compare=False)
    notes: tuple[str, ...] = ()
    names: Names | None = field(default=None, repr=False)

    def to_frame(self) -> "DataFrame":
        """A row for each variable, indexed by the names that `start` had."""
        return frame_of(self, "x", self.names)


def minimize(
    *,
    objective: Callable[[Any], Any],
    start: Any,
    event: Callable[[Any], dict[str, Any]],
    p: float,
    bounds: Any = None,
    constraints: Any = None,
    tol: float | None = None,
    max_time: float | None = None,
    seed: int | np.random.Generator | None = None,
    progress: Progress | bool | None = None,
    N: int = 8192,
) -> Solution:
    """Minimise objective(x), while the event at x has a probability of at least p.

    The start need not be feasible, and nothing needs scaling. If the problem is not convex, the optimum and
    the verdict "infeasible" are local.

    Args:
        objective: A JAX function from the design vector to a number.
        start: The design to start from: a vector, or a number for a single variable.
        event: A JAX function from the design to a dictionary of the arguments of `probability` that describe
            the field, its law and its bounds. `mean`, `cov`, `factor`, `sd`, `process`, `A`, `lower` and
            `upper` may depend on the design. A bound that is infinite must stay so.
        p: The probability that the event must have.
        bounds: Limits on the design: SciPy's `Bounds`, or a pair (low, high) for each variable.
        constraints: One or a list of SciPy's `LinearConstraint`, `NonlinearConstraint` or dictionaries.
            Equalities are allowed.
        tol: The standard error of the final check. Default: 1 % of the smaller of p and 1 − p, at most 1e-4.
        max_time: The most seconds to search for. The result is then the best design so far, unconverged.
            Ctrl-C raises a KeyboardInterrupt whose `result` attribute holds the same.
        progress: Called with a line of text at each stage, and twice a second; True prints it on stderr.
        N: The draws that the optimiser works on. More bring the design closer to the true optimum.

    Warns:
        ConvergenceWarning: Whenever the result has `converged` false.
    """
    check_level(p)
    check_positive("tol", tol)
    check_count("N", N, 32)
    labels = Labels({"start": start}, {"start": ("variable",)})
    seed, x = checked_seed(seed), np.atleast_1d(numbers("start", labels.values["start"]))
    if x.ndim > 1:
        raise InputError("start", f"must be a vector, but has shape {x.shape}")
    box = checked_bounds(bounds, len(x))
    x = np.clip(x, box.lb, box.ub)
    search = Search(checked_goal(None, None, None, max_time, Watch(progress, catches_interrupt=True)))
    search.begin("setting up")
    with double_precision(), search.goal.watch.winding_down_at_ctrl_c():
        cost, given = checked_objective(objective, x), DesignEvent(event, x)
        others, nonlinear = checked_constraints(constraints, box, x)
        solver = AnyDesign(cost, given.moving, given.factor, given.law, given.field, others, box, search)
        solver.check_derivative(x, InputError("start", "the event's gradient is not finite there"))
        stages = Stages(solver, N, seed, search)
        wrong_derivative = partial(solver.wrong_derivative, constraints=nonlinear)
        outcome = Certifier(stages, p, tol or default_tol(p), seed, search, wrong_derivative).from_start(x)
        outcome.warn(search)
        price = 0.0 if outcome.status == "optimal" else math.nan
        if outcome.multiplier:
            price = outcome.multiplier / slope(given.field(outcome.x), stages.model.scale, search.goal, seed)
        solution = Solution(
            **outcome.summary(cost(outcome.x)[0]),
            price=float(price),
            x=outcome.x,
            notes=given.notes,
            names=labels.names("variable"),
        )
    return search.goal.watch.finished(solution)

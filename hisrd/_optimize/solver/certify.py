"""The outer loop: solve on fixed samples, check on fresh ones, and go on until the two agree."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._engine.automatic import estimate
from ..._engine.estimate import shortfall
from ..._engine.goal import checked_goal
from ..._errors import ConvergenceWarning
from ..._estimators.result import Estimate
from ..._standard_form.polytope import Field
from .chance_step import FLAT, Step, score_of
from .search import Search

_ROUNDS = 8
_MOST_SAMPLES = 2**16
_ROUGH = 4  # tolerances: the error of a first look, and how far above p an active constraint may end
_SURELY_SHORT, _SURELY_APART, _SURELY_RISING = 2, 3, 4  # standard errors
_LEAST_RISE = 1e-6  # counts as an error beside those of two estimates, so that exact ones can stall too
# The samples' error at one design says something of another only if the first has such shares of p and 1 − p.
_COMPARABLE_INSIDE, _COMPARABLE_OUTSIDE = 0.3, 0.1


class ChanceProblem(Protocol):
    def field(self, x: np.ndarray) -> Field:
        """The whole event at the design x."""

    def improve(
        self, x: np.ndarray, fresh: float, target: Callable[[float], float], N: int, seed: tuple[int, int]
    ) -> Step:
        """Solve on N fixed samples. `fresh` is the probability at x, and `target` maps their own
        estimate there to the score to reach."""


@dataclass(frozen=True)
class Certified:
    """What every solution reports. The probability comes from samples that the optimiser never saw.

    `status` is "optimal", "infeasible" (the design with the best probability found is returned) or
    "unconverged"; only the first has `converged` true.
    """

    objective: float
    probability: float
    stderr: float
    converged: bool
    status: str
    message: str
    iterations: int


class Outcome(NamedTuple):
    x: np.ndarray
    fresh: Estimate
    status: str
    message: str
    iterations: int = 0

    def warn(self, search: Search) -> None:
        """On behalf of the verb that calls this. After Ctrl-C there is no need."""
        if self.status != "optimal" and not search.goal.watch.interrupted:
            warnings.warn(self.message, ConvergenceWarning, stacklevel=3)

    def summary(self, objective: float) -> dict[str, Any]:
        """The fields of `Certified`."""
        found = {"objective": objective, "probability": self.fresh.inside, "stderr": self.fresh.error}
        verdict = {"converged": self.status == "optimal", "status": self.status, "message": self.message}
        return found | verdict | {"iterations": self.iterations}


def check(event: Field, p: float, tol: float, search: Search, seed: int) -> tuple[Estimate, str]:
    """A fresh estimate, and any fault of it. Far from p it may stay rougher than `tol`."""
    for accuracy in (_ROUGH * tol, tol):
        goal = replace(checked_goal(accuracy, None), deadline=search.goal.deadline, watch=search.goal.watch)
        fresh = estimate(event, goal, "sobol", 2 * seed + (accuracy == tol))[0]
        if (
            goal.late
            or fresh.error <= tol
            or abs(fresh.inside - p) > _ROUGH * tol + _SURELY_APART * fresh.error
        ):
            break
    return fresh, shortfall(fresh, goal)


def certify(
    problem: ChanceProblem,
    unconstrained: np.ndarray,
    start: Callable[[], np.ndarray],
    p: float,
    tol: float,
    N: int,
    seed: int,
    search: Search | None = None,
) -> tuple[Outcome, Outcome]:
    """The outcome without the chance constraint, and the one with it."""
    search = search or Search()
    seeds = iter(np.random.default_rng(seed).integers(2**61, size=_ROUNDS + 3).tolist())

    def checked(x: np.ndarray, tol: float) -> tuple[Estimate, str]:
        return search.goal.watch.completed(lambda: check(problem.field(x), p, tol, search, next(seeds)))

    search.goal.watch.completed(
        lambda: search.begin("checking the optimum without the bounds", unconstrained)
    )
    fresh, failure = checked(unconstrained, tol)
    free = Outcome(unconstrained, fresh, "optimal", "the optimum without the chance constraint")
    if fresh.inside >= p and not failure and not search.goal.late:
        return free, free._replace(message="the chance constraint is not active")
    with search.stoppable():
        return free, _rounds(problem, free, start, checked, p, tol, N, seed, search)
    assert search.best is not None
    fresh = fresh if search.best is unconstrained else checked(search.best, tol)[0]
    return free, _failed(search.best, fresh, "unconverged", search.reason, 0)


def _failed(x: np.ndarray, fresh: Estimate, status: str, reason: str, iterations: int) -> Outcome:
    reached = "best probability reached" if status == "infeasible" else "probability"
    message = f"{status}: {reason}; the {reached} is {fresh.inside:.5g} ± {fresh.error:.1g}"
    return Outcome(x, fresh, status, message, iterations)


def _rounds(
    problem: ChanceProblem,
    free: Outcome,
    start: Callable[[], np.ndarray],
    checked: Callable[[np.ndarray, float], tuple[Estimate, str]],
    p: float,
    tol: float,
    N: int,
    seed: int,
    search: Search,
) -> Outcome:
    search.begin("looking for a start")
    x, fresh, iterations = start(), free.fresh, 0
    if x is not free.x:
        search.begin("checking the start", x)
        fresh = checked(x, _ROUGH * tol)[0]
    status, reason = "unconverged", ""
    for number in range(_ROUNDS):
        search.begin(f"round {number + 1}, from probability {fresh.inside:.4f}, on {N:,} samples", x)

        def target(sampled: float, fresh: Estimate = fresh) -> float:
            """Aim a little above p, and allow for what the samples got wrong at x."""
            high_enough = min(sampled, fresh.inside) > max(FLAT, _COMPARABLE_INSIDE * p)
            comparable = high_enough and fresh.outside > _COMPARABLE_OUTSIDE * (1 - p)
            return score_of(p + tol / 2) + comparable * (score_of(sampled) - score_of(fresh.inside))

        before = fresh
        step = problem.improve(x, fresh.inside, target, N, (seed, number))
        x, iterations = step.x, iterations + step.iterations
        search.begin(f"round {number + 1}, checking", x)
        fresh, failure = checked(x, tol)
        search.checkpoint()
        short = fresh.inside < p - _SURELY_SHORT * fresh.error
        if not step.converged:
            reason = "the optimiser did not settle"
        elif short and not step.feasible:
            reason = "the probability is still rising"
            noise = fresh.error + before.error + _LEAST_RISE
            if number and fresh.inside - before.inside < _SURELY_RISING * noise:
                status, reason = "infeasible", f"no design was found that reaches p = {p:g}"
                break
            continue
        elif short or not step.feasible or (step.multiplier and fresh.inside > p + _ROUGH * tol):
            reason = "fresh samples disagree with the optimiser's"
        elif failure:
            reason = failure
            break
        else:
            return Outcome(x, fresh, "optimal", "the chance constraint holds on fresh samples", iterations)
        N = max(N, min(2 * N, _MOST_SAMPLES))
    return _failed(x, fresh, status, reason, iterations)

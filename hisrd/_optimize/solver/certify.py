"""The outer loop: solve on fixed samples, check on fresh ones, and go on until the two agree."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._engine.automatic import estimate
from ..._engine.estimate import shortfall
from ..._engine.goal import checked_goal
from ..._engine.watch import Progress, checked_progress
from ..._errors import ConvergenceWarning
from ..._estimators.result import Estimate
from ..._problem.standard_form import Field
from .chance_step import FLAT, Step, score_of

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

    def summary(self, objective: float) -> dict[str, Any]:
        """The fields of `Certified`."""
        found = {"objective": objective, "probability": self.fresh.inside, "stderr": self.fresh.error}
        verdict = {"converged": self.status == "optimal", "status": self.status, "message": self.message}
        return found | verdict | {"iterations": self.iterations}


def check(event: Field, p: float, tol: float, seed: int) -> tuple[Estimate, str]:
    """A fresh estimate, and any fault of it. Far from p it may stay rougher than `tol`."""
    for accuracy in (_ROUGH * tol, tol):
        goal = checked_goal(accuracy, None)
        fresh = estimate(event, goal, "sobol", 2 * seed + (accuracy == tol))[0]
        if fresh.error <= tol or abs(fresh.inside - p) > _ROUGH * tol + _SURELY_APART * fresh.error:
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
    progress: Progress | bool | None = None,
) -> tuple[Outcome, Outcome]:
    """The outcome without the chance constraint, and the one with it."""
    seeds = iter(np.random.default_rng(seed).integers(2**61, size=_ROUNDS + 2).tolist())
    fresh, fault = check(problem.field(unconstrained), p, tol, next(seeds))
    free = Outcome(unconstrained, fresh, "optimal", "the optimum without the chance constraint")
    if fresh.inside >= p and not fault:
        return free, free._replace(message="the chance constraint is not active")

    x, iterations, say = start(), 0, checked_progress(progress)
    if x is not unconstrained:
        fresh = check(problem.field(x), p, _ROUGH * tol, next(seeds))[0]
    status, reason = "unconverged", ""
    for number in range(_ROUNDS):
        say(f"round {number + 1}: probability {fresh.inside:.4f}, solving on {N:,} samples")

        def target(sampled: float, fresh: Estimate = fresh) -> float:
            """Aim a little above p, and allow for what the samples got wrong at x."""
            high_enough = min(sampled, fresh.inside) > max(FLAT, _COMPARABLE_INSIDE * p)
            comparable = high_enough and fresh.outside > _COMPARABLE_OUTSIDE * (1 - p)
            return score_of(p + tol / 2) + comparable * (score_of(sampled) - score_of(fresh.inside))

        before = fresh
        step = problem.improve(x, fresh.inside, target, N, (seed, number))
        x, iterations = step.x, iterations + step.iterations
        fresh, fault = check(problem.field(x), p, tol, next(seeds))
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
        elif fault:
            reason = fault
            break
        else:
            return free, Outcome(
                x, fresh, "optimal", "the chance constraint holds on fresh samples", iterations
            )
        N = max(N, min(2 * N, _MOST_SAMPLES))

    reached = "best probability reached" if status == "infeasible" else "probability"
    message = f"{status}: {reason}; the {reached} is {fresh.inside:.5g} ± {fresh.error:.1g}"
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return free, Outcome(x, fresh, status, message, iterations)

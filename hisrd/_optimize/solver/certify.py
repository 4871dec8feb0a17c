"""The outer loop: solve on fixed samples, check on fresh ones, and go on until the two agree."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from ..._engine.estimate import shortfall
from ..._engine.goal import DIGITS, checked_goal
from ..._engine.without_matrix import estimate_of
from ..._errors import ConvergenceWarning
from ..._estimators.result import Estimate
from ..._numerics.threads import serial_blas
from ..._standard_form.box import LargeField
from ..._standard_form.polytope import Field
from .derivative_check import failure_of
from .search import Search

# The loop gives up after this many rounds. It usually takes two or three.
_MAX_ROUNDS = 10
# An active constraint may end this many tolerances above p. With the limit below, that is ± 3 around the aim.
_MAX_SURPLUS = 4
# A probability is surely short of p if it is this many standard errors below.
_SURELY_SHORT = 2
# A rough check that misses those limits by this many standard errors need not be refined.
_SURELY_APART = 3
# A check starts with this error, or with the tolerance if that is larger.
_FIRST_ERROR = 2e-3
# Each further look has this many times less error, so the rough ones together add 7 % to the samples.
_REFINEMENT = 4
# The best probability of an infeasible problem is found to this error, or to the tolerance if that is larger.
_BEST_ERROR = 1e-4
# The best probability is still rising if it has gained this many standard errors in a round.
_SURELY_RISING = 4
# This share of the complement counts as one more error, so that exact estimates can stall too.
_MIN_RISE = 1e-5
# Φ⁻¹ is taken no closer than this to 0 and 1, where it would be infinite.
_MIN_TAIL = 1e-15


class Aim(NamedTuple):
    """The probability that a solver is to reach, and the standard error to which that will be checked."""

    p: float
    tol: float


class Step(NamedTuple):
    x: np.ndarray
    feasible: bool  # if not, x has the best probability found
    converged: bool
    multiplier: float  # 0 if the chance constraint is not active
    iterations: int
    meets_others: bool = True  # whether the constraints that are not random hold


class ChanceProblem(Protocol):
    def field(self, x: np.ndarray) -> Field | LargeField:
        """The whole event at the design x."""

    def improve(self, x: np.ndarray, fresh: Estimate | None, aim: Aim) -> Step:
        """Solve on fixed samples. `fresh` is the probability at x, or None in the first round."""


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
    multiplier: float = 0.0

    def warn(self, search: Search) -> None:
        """On behalf of the verb that calls this. After Ctrl-C there is no need."""
        if self.status != "optimal" and not search.goal.watch.interrupted:
            warnings.warn(self.message, ConvergenceWarning, stacklevel=3)

    def summary(self, objective: float) -> dict[str, Any]:
        """The fields of `Certified`."""
        found = {"objective": objective, "probability": self.fresh.inside, "stderr": self.fresh.error}
        verdict = {"converged": self.status == "optimal", "status": self.status, "message": self.message}
        return found | verdict | {"iterations": self.iterations}


def default_tol(p: float, largest: float = 1e-4) -> float:
    return min(DIGITS * min(p, 1 - p), largest)


def score_of(probability: float) -> float:
    return float(special.ndtri(np.clip(probability, _MIN_TAIL, 1 - _MIN_TAIL)))


def _has_stalled(before: Estimate, after: Estimate) -> bool:
    noise = before.error + after.error + _MIN_RISE * after.outside
    return after.inside - before.inside < _SURELY_RISING * noise


class Certifier:
    """`wrong_derivative` is for problems with the user's own functions. It names the one whose derivative is
    wrong near a design, if there is one.
    """

    def __init__(
        self,
        problem: ChanceProblem,
        p: float,
        tol: float,
        seed: int,
        search: Search,
        wrong_derivative: Callable[[np.ndarray], str] | None = None,
    ) -> None:
        self._problem, self._p, self._tol, self._search = problem, p, tol, search
        self._wrong_derivative = wrong_derivative
        self._seeds, self._iterations = np.random.default_rng(seed), 0

    def _check(self, x: np.ndarray, max_error: float = np.inf) -> tuple[Estimate, str]:
        """A fresh estimate, and why it has not converged. Far from p it may miss the tolerance."""
        event = self._problem.field(x)
        limits, tol = self._search.goal, max(min(_FIRST_ERROR, max_error), self._tol)
        while True:
            goal = replace(checked_goal(tol, None), deadline=limits.deadline, watch=limits.watch)
            fresh = estimate_of(event, goal, "sobol", int(self._seeds.integers(2**61)))[0]
            miss = max(self._p - fresh.inside, fresh.inside - self._p - _MAX_SURPLUS * self._tol)
            if goal.late or min(tol, fresh.error) <= self._tol or miss > _SURELY_APART * fresh.error:
                return fresh, shortfall(fresh, goal)
            tol = min(tol, fresh.error) / _REFINEMENT
            tol = tol if tol > _REFINEMENT / 2 * self._tol else self._tol

    def _failed(self, x: np.ndarray, fresh: Estimate, status: str, reason: str) -> Outcome:
        reached = "best probability reached" if status == "infeasible" else "probability"
        value = (
            f"{fresh.inside:.5g}"
            if fresh.outside > DIGITS or not fresh.outside
            else f"1 − {fresh.outside:.3g}"
        )
        shown = f"{value} ± {fresh.error:.1g}"
        return Outcome(x, fresh, status, f"{status}: {reason}; the {reached} is {shown}", self._iterations)

    def _rounds(self, x: np.ndarray) -> Outcome:
        p, search, fresh = self._p, self._search, None
        best: tuple[np.ndarray, Estimate] | None = None
        aim = Aim(p + min(self._tol, (1 - p) / 2), self._tol)
        for number in range(1, _MAX_ROUNDS + 1):
            search.begin(
                f"round {number}" + (f", from the probability {fresh.inside:.6g}" if fresh else ""), x
            )
            with serial_blas():
                step = self._problem.improve(x, fresh, aim)
            x, self._iterations = step.x, self._iterations + step.iterations
            search.begin(f"round {number}, checking", x)
            fresh, failure = self._check(x, np.inf if step.feasible else _BEST_ERROR)
            if search.goal.late:
                return self._failed(x, fresh, "unconverged", search.reason)
            short = fresh.inside < p - _SURELY_SHORT * fresh.error
            if not step.meets_others:
                return self._failed(
                    x, fresh, "infeasible", "no design was found that meets the other constraints"
                )
            if short and not step.feasible:
                reason = "the probability is still rising"
                has_stalled = best is not None and _has_stalled(best[1], fresh)
                if best is None or fresh.inside > best[1].inside:
                    best = x, fresh
                if has_stalled:
                    return self._failed(*best, "infeasible", f"no design was found that reaches p = {p:g}")
            elif not step.converged:
                reason = "the optimiser did not settle; is the objective finite, bounded below and smooth?"
                # Further rounds can settle a search, but not one that a wrong derivative misleads.
                if number > 1 and self._wrong_derivative and self._wrong_derivative(x):
                    break
            elif (
                short
                or not step.feasible
                or (step.multiplier and fresh.inside > p + _MAX_SURPLUS * self._tol)
            ):
                reason = "fresh samples disagree with the optimiser's"
            elif failure:
                return self._failed(x, fresh, "unconverged", failure)
            else:
                message = "holds on fresh samples" if step.multiplier else "is not active"
                return Outcome(
                    x, fresh, "optimal", f"the chance constraint {message}", self._iterations, step.multiplier
                )
        assert fresh
        return self._failed(x, fresh, "unconverged", reason)

    def _with_derivatives_checked(self, found: Outcome) -> Outcome:
        if self._wrong_derivative is None:
            return found
        with self._search.stoppable():
            if function := self._wrong_derivative(found.x):
                return self._failed(found.x, found.fresh, "unconverged", failure_of(function))
            return found
        return self._failed(found.x, found.fresh, "unconverged", self._search.reason)

    def from_start(self, x: np.ndarray) -> Outcome:
        search = self._search
        search.best = x
        with search.stoppable():
            return self._with_derivatives_checked(self._rounds(x))
        return self._failed(search.best, self._check(search.best)[0], "unconverged", search.reason)

    def from_unconstrained(self, x: np.ndarray) -> tuple[Outcome, Outcome]:
        """x is the optimum without the chance constraint. Returns its outcome, and the one with that
        constraint.
        """
        search = self._search
        search.begin("checking the optimum without the bounds", x)
        fresh, failure = self._check(x)
        free = Outcome(x, fresh, "optimal", "the optimum without the chance constraint")
        if search.goal.late:
            return free, self._failed(x, fresh, "unconverged", search.reason)
        if fresh.inside >= self._p and not failure:
            return free, free._replace(message="the chance constraint is not active")
        return free, self.from_start(x)

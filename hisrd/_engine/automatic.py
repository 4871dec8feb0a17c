"""The automatic estimate: drop faces, look for an exact answer, race the estimators, run the winner."""

import math
from collections.abc import Callable
from contextlib import nullcontext

from .._estimators import WITHOUT_SAMPLES
from .._estimators.protocol import SMALL, Estimator
from .._estimators.result import CERTAIN, IMPOSSIBLE, INSIDE, Estimate, log
from .._numerics.threads import serial_blas
from .._problem.pruning import is_empty, prune_by_logarithms
from .._problem.rotation import narrowed
from .._problem.standard_form import Faces, Field, Polytope
from .estimate import FIRST_POINTS, MOST_GROWTH, cross_checked, run_to_goal
from .goal import REPLICATES, Goal
from .precision import faster_twin
from .race import best_estimate, race, resized
from .run import Run

_BIAS_SHARE = 0.02  # of the target error, for the faces that are dropped
_BIAS_LEEWAY = 5  # by which that share may be passed before the faces are chosen again
_GUESS_BELOW_CHANCE, _GUESS_BELOW_PILOT, _GUESS_BELOW_LAST = 0.1, 0.3, 0.1  # of the smaller side
_FIRST_LOOK_SHARE = 0.4  # of the budgets, that the fewest samples of particles may take


def log_bias_budget(goal: Goal, log_smaller: float) -> float:
    return log(_BIAS_SHARE) + goal.log_aim(log_smaller)


def _is_harmless(log_bias: float, goal: Goal, log_smaller: float) -> bool:
    return log_bias <= log(_BIAS_LEEWAY) + log_bias_budget(goal, log_smaller)


def _without_samples(polytope: Polytope, goal: Goal) -> Estimate | None:
    """An answer whose error is too large is left to sampling, unless that error is mere rounding."""
    for found in filter(None, (method(polytope) for method in WITHOUT_SAMPLES)):
        if found.method == "exact" or _is_harmless(found.log_error, goal, found.log_smaller):
            return found
    return None


def run_winner(
    polytope: Faces, winner: Run, best: Estimate, log_bias: float, goal: Goal, sampler: str, seed: int
) -> Estimate:
    forecast = winner.points_for(goal.log_target(best.log_smaller))
    first = max(min(winner.points, FIRST_POINTS), min(forecast // 2, MOST_GROWTH * winner.points))
    estimator = resized(winner.estimator, winner.relative_variance, goal, _FIRST_LOOK_SHARE)
    first = max(first * winner.estimator.particles // estimator.particles, 1)
    estimator = faster_twin(estimator, winner, polytope, goal, forecast * REPLICATES * estimator.cost)
    if goal.late and estimator.particles > 1:  # even the fewest samples would take long
        return winner.estimate().with_bias(log_bias)
    return run_to_goal(estimator, goal, sampler, seed, log_bias, 2 ** (first.bit_length() - 1), winner)


def automatic(polytope: Polytope, goal: Goal, sampler: str, seed: int) -> tuple[Estimate, Polytope]:
    """The estimate, and the faces that mattered for it."""
    if not len(polytope.rows):
        return CERTAIN, polytope
    # The riskiest row bounds the complement from below; nothing so cheap bounds the probability.
    guess = min(
        float(polytope.log_side_risks.max()), log(_GUESS_BELOW_CHANCE * float(polytope.chances.min()))
    )
    while True:
        kept, log_bias = prune_by_logarithms(polytope, log_bias_budget(goal, guess))
        narrow = narrowed(kept) if len(kept.rows) else kept
        if (exact := _without_samples(narrow, goal)) is IMPOSSIBLE:
            return IMPOSSIBLE, kept
        pilots = [] if exact else race(narrow, goal, sampler, seed)
        best = exact or best_estimate(pilots)
        if _is_harmless(log_bias, goal, best.log_smaller) or guess == -math.inf or goal.watch.interrupted:
            break
        guess = min(log(_GUESS_BELOW_PILOT) + best.log_smaller, log(_GUESS_BELOW_LAST) + guess)
    if exact:
        return exact.with_bias(log_bias), kept
    if best.doubt and best.side == INSIDE and is_empty(narrow):
        return IMPOSSIBLE, kept
    winner = pilots[0]
    del pilots  # the losers can hold copies of the rows
    found = run_winner(narrow, winner, best, log_bias, goal, sampler, seed)
    return cross_checked(found, polytope, best), kept


def estimate(given: Field, goal: Goal, sampler: str, seed: int) -> tuple[Estimate, Polytope]:
    polytope = given.polytope()
    if given.impossible:
        return IMPOSSIBLE, polytope
    with serial_blas() if polytope.rank > 2 else nullcontext():
        return automatic(polytope, goal, sampler, seed)


def best_of(
    estimators: list[Estimator], if_small: Callable[[], Estimator] | None, goal: Goal, sampler: str, seed: int
) -> Estimate:
    """For estimators of equal cost. `if_small` builds one more, for a small probability."""

    def piloted(estimator: Estimator) -> Run:
        pilot = Run(estimator, sampler, (seed, 1))
        pilot.extend(int(min(FIRST_POINTS, goal.max_samples // REPLICATES)), goal)
        return pilot

    pilots = list(map(piloted, estimators))
    if if_small and best_estimate(pilots).inside < SMALL and not goal.late:
        pilots.append(piloted(if_small()))
    winner = min(pilots, key=Run.log_error)
    return run_to_goal(winner.estimator, goal, sampler, seed, pilot=winner)

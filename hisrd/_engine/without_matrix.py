"""The automatic estimate for a field that is never a matrix.

Pilot runs would cost as much as the answer here. So a few plain draws tell whether the probability is small,
and that decides the estimator.
"""

import math
from dataclasses import replace

from .._estimators import FOR_LARGE_FIELDS
from .._estimators.protocol import Estimator
from .._estimators.result import CERTAIN, IMPOSSIBLE, INSIDE, OUTSIDE, Estimate, from_logarithm, log
from .._fields.correlation import FEW_POINTS
from .._inputs.arrays import MAX_COVARIANCE_DIMENSION
from .._numerics.threads import serial_blas
from .._standard_form.box import Box, LargeField
from .._standard_form.polytope import Field, Polytope
from .._standard_form.pruning import without_least_risks
from .automatic import automatic, estimate, is_harmless, log_bias_budget, run_winner
from .bound import bound_from_estimates, cheap_bound
from .estimate import cross_checked, run_to_goal
from .goal import REPLICATES, Goal
from .race import FIRST_LOOK_SHARE, pilot_of, sample_limits

# All risks together have this logarithm if the bounds are 100 standard deviations away. No sample is then
# taken.
_LOG_NEGLIGIBLE = -5000.0
# A probability that did not look small in a few draws is taken to be above this.
_MIN_LIKELY = 0.005
# With a larger relative error, the value says no more than that the probability is small.
_VAGUE = 0.5
# Sampling gets this share of the tolerances, which leaves the rest to the faces that were dropped.
_ROOM_FOR_BIAS = 0.97


def _run(estimator: Estimator, box: Box, log_bias: float, goal: Goal, sampler: str, seed: int) -> Estimate:
    if not estimator.needs_pilot:
        estimator = estimator.suited_to(goal.log_target, *sample_limits(goal, FIRST_LOOK_SHARE))
        return run_to_goal(estimator, goal, sampler, seed, log_bias, first=1)
    pilot = pilot_of(estimator, goal, sampler, seed)
    return run_winner(box, pilot, pilot.estimate(), log_bias, goal, sampler, seed)


def _as_matrix(box: Box, log_bias: float, goal: Goal, sampler: str, seed: int) -> tuple[Estimate, Polytope]:
    if log_bias > -math.inf:
        goal = replace(
            goal, tol=goal.tol and _ROOM_FOR_BIAS * goal.tol, rtol=goal.rtol and _ROOM_FOR_BIAS * goal.rtol
        )
    found, faces = automatic(box.polytope(), goal, sampler, seed)
    return found if found is IMPOSSIBLE else found.with_bias(log_bias), faces


def _automatic(whole: Box, goal: Goal, sampler: str, seed: int) -> tuple[Estimate, Polytope | Box]:
    box, log_bias = whole, -math.inf
    if len(whole.index) > FEW_POINTS:
        guess = min(float(whole.cautious(-1).log_side_risks.max()), log(_MIN_LIKELY))
        box, log_bias = without_least_risks(whole, log_bias_budget(goal, guess))
    if box.prefers_matrix:
        found, faces = _as_matrix(box, log_bias, goal, sampler, seed)
        if is_harmless(log_bias, goal, found.log_smaller) or found is IMPOSSIBLE or goal.late:
            return found, faces
        # The probability is smaller than was guessed, so fewer faces may be dropped.
        box, log_bias = without_least_risks(
            whole, log_bias_budget(goal, max(found.log_smaller, _LOG_NEGLIGIBLE))
        )
        if box.prefers_matrix:
            return _as_matrix(box, log_bias, goal, sampler, seed)
    if small := whole.looks_small:
        box, log_bias = whole, -math.inf
    knows_risks = box.field.sd_error is None
    if knows_risks and box.log_total_risk < _LOG_NEGLIGIBLE:
        # The complement lies between the largest risk and their sum.
        return from_logarithm(OUTSIDE, box.log_total_risk, 1.0), box
    estimator = (FOR_LARGE_FIELDS.small if small else FOR_LARGE_FIELDS.likely)(box)
    if not estimator or (not estimator.needs_pilot and estimator.particles * REPLICATES > goal.max_samples):
        if len(box.index) <= MAX_COVARIANCE_DIMENSION:
            return _as_matrix(box, log_bias, goal, sampler, seed)
        estimator = FOR_LARGE_FIELDS.any(box)
    found = _run(estimator, box, log_bias, goal, sampler, seed)
    return cross_checked(found, whole) if knows_risks else found, box


def estimate_of(
    given: Field | LargeField, goal: Goal, sampler: str, seed: int
) -> tuple[Estimate, Polytope | Box]:
    """For a field of either kind: the estimate, and the faces that mattered for it."""
    if isinstance(given, Field):
        return estimate(given, goal, sampler, seed)
    if given.impossible:
        return IMPOSSIBLE, given.box()
    box = given.box()
    if not len(box.index):
        return CERTAIN, box.polytope()
    bound = cheap_bound(box, goal) if box.field.sd_error is None else bound_from_estimates(box)
    with serial_blas():
        found, faces = _automatic(box, bound.narrowing(goal), sampler, seed)
    return bound.or_better(found, goal), faces


def large_notes(found: Estimate, faces: Polytope | Box) -> tuple[str, ...]:
    was_sought = not found.estimator or found.estimator.seeks_small_sets
    if isinstance(faces, Polytope) or found.side != INSIDE or found.relative_error < _VAGUE or was_sought:
        return ()
    return (
        f"the probability is only known to be small: past {MAX_COVARIANCE_DIMENSION:,} bounded points, "
        "a small one is sought out only under a precision matrix with a narrow band",
    )

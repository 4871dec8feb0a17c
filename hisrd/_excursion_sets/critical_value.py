"""The p-quantile c of a field's largest entry, by Newton's method inside a bracket.

The method works on log odds: those of the band holding everywhere, against those of it holding at one point.
Under every law, that curve is straight at both of its ends, and nearly so between them.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._engine.estimate import shortfall
from .._engine.goal import Goal
from .._engine.without_matrix import estimate_of
from .._estimators.result import INSIDE, OUTSIDE, Estimate, exp
from .._gradients.schemes import replicates
from .._numerics.laws import Law
from .._numerics.threads import serial_blas
from .._standard_form.box import LargeField
from .._standard_form.polytope import Field

# The search gives up after this many steps. Bisection alone would have 12 digits by then.
_MAX_STEPS = 40
# The first step needs only this relative error, since it starts far from the answer.
_FIRST_RTOL = 0.03
# Newton's method converges fast, so each step may ask for this many times less error than the last.
_TIGHTENING = 30
# A step whose value is over this many times the wanted one cannot be the last, so a relative error will do.
_FAR = 2
# The slope only steers the search, so it gets this share of the work of a gradient.
_SLOPE_SHARE = 1 / 8
# An estimate narrows the bracket only if it misses p by this many standard errors, which chance all but rules
# out.
_SURELY_APART = 5
# The error of the last step may take this share of the tolerance. In quadrature that adds under 5 %.
_STEP_SHARE = 0.3
# A step may pass the bracket by this much, since the answer can lie on its end.
_ROUNDING = 1e-6
# Below this chance, the two tails of a band cancel to fewer digits than a flat density gives.
_THIN = 1e-8


class CriticalValue(NamedTuple):
    c: float
    stderr: float
    found: Estimate  # the last one, with the error of the step from there to c
    failure: str


@dataclass(frozen=True)
class _OnePoint:
    """The band at a single point, as a function of the log odds that it holds there."""

    law: Law
    sides: int

    def c(self, log_odds: float) -> float:
        chance, risk = special.expit(log_odds), special.expit(-log_odds)
        if self.sides == 1 and chance < risk:
            return -float(self.law.inverse_tail(chance))
        if chance < _THIN:
            return float(chance / (2 * self.law.density(np.array(0.0))))
        return float(self.law.inverse_tail(risk / self.sides))

    def log_slope(self, log_odds: float) -> float:
        """The logarithm of the derivative of c."""
        log_density = math.log(self.sides) + self.law.log_density(np.array(self.c(log_odds)))
        return float(special.log_expit(log_odds) + special.log_expit(-log_odds) - log_density)


class _Trial(NamedTuple):
    found: Estimate
    log_slope: float  # of the probability as a function of c; −∞ if no sample saw a slope
    slope_error: float  # relative


def _trial(unit: Field | LargeField, side: str, c: float, goal: Goal, seed: int) -> _Trial:
    lower = np.full(len(unit.mean), -np.inf if side == "upper" else -c)
    upper = np.full(len(unit.mean), np.inf if side == "lower" else c)
    found, faces = estimate_of(replace(unit, lower=lower, upper=upper), goal, "sobol", seed)
    with serial_blas():
        parts = replicates(faces, replace(found, work=found.work * _SLOPE_SHARE), False, goal, "sobol", seed)
        slopes = np.array([part.upper.sum() - part.lower.sum() for _, part in parts.estimates])
    slope = float(slopes.mean())
    if not slope > 0:
        return _Trial(found, -math.inf, 1.0)
    error = float((slopes / slope).std(ddof=1)) / math.sqrt(len(slopes))
    return _Trial(found, math.log(slope) + parts.log_unit, error)


def _newton_step(trial: _Trial, p: float, point: _OnePoint, log_odds: float) -> float:
    """In the log odds of one point. It is infinite if the trial has no value or no slope."""
    if not trial.found.value or trial.log_slope == -math.inf:
        return math.inf
    log_inside, log_outside = trial.found.log_of(INSIDE), trial.found.log_of(OUTSIDE)
    log_slope = trial.log_slope + point.log_slope(log_odds) - log_inside - log_outside
    return (float(special.logit(p)) - (log_inside - log_outside)) * exp(-log_slope)


def critical_value(unit: Field | LargeField, side: str, p: float, goal: Goal, seed: int) -> CriticalValue:
    """For a field of mean 0 and variance 1. It asks for accuracy only as it closes in."""
    assert goal.tol is not None
    point = _OnePoint(unit.law, sides=2 if side == "both" else 1)
    smaller = min(p, 1 - p)
    # The answer lies between that for one point and Bonferroni's.
    low = float(special.logit(p))
    high = math.log(len(unit.mean) - 1 + p) - math.log1p(-p)
    log_odds = (low + high) / 2
    tol = max(goal.tol, _FIRST_RTOL * smaller)
    for step in range(_MAX_STEPS):
        c = point.c(log_odds)
        goal.watch.prefix = f"step {step + 1}, c = {c:.4f}: "
        step_goal = replace(goal, tol=tol, ample_rtol=tol / (_FAR * smaller))
        trial = _trial(unit, side, c, step_goal, seed + step)
        found = trial.found
        miss = p - found.inside if p < 0.5 else found.outside - (1 - p)
        is_apart = abs(miss) > _SURELY_APART * found.error
        if is_apart:
            low, high = (log_odds, high) if miss > 0 else (low, log_odds)
        log_odds += _newton_step(trial, p, point, log_odds)
        is_within = low - _ROUNDING <= log_odds <= high + _ROUNDING
        log_odds = min(max(log_odds, low), high) if is_within else (low + high) / 2

        # What the step itself may be off by: through the noise of the slope, and through curvature.
        residue = abs(miss) * min(trial.slope_error + abs(miss) / smaller, 1.0)
        is_accurate = tol == goal.tol or found.error <= (1 - _STEP_SHARE) * goal.tol
        is_settled = is_accurate and residue < _STEP_SHARE * goal.tol
        is_out_of_samples = found.error > step_goal.target(found.smaller) and not is_apart
        if is_settled or is_out_of_samples or goal.late:
            failure = shortfall(found, goal) or ("" if is_settled else "the search ran out of time")
            break
        if residue < tol:
            tol = max(goal.tol, tol / _TIGHTENING)
    else:
        failure = f"the search did not settle in {_MAX_STEPS} steps"
    found = replace(found, spread=math.hypot(found.spread, residue * exp(-found.log_scale)))
    stderr = exp(found.log_error - trial.log_slope) if trial.log_slope > -math.inf else math.inf
    return CriticalValue(point.c(log_odds), stderr, found, failure)

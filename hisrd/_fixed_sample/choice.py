"""The fixed-sample estimate in logarithms, by whichever estimator is accurate at the probability's size."""

import math

import numpy as np
from scipy import linalg, special

from .._engine.automatic import estimate
from .._engine.estimate import shortfall
from .._engine.goal import checked_goal
from .._engine.watch import Watch
from .._estimators.hybrid import differentiate
from .._estimators.result import IMPOSSIBLE, INSIDE, exp, log
from .._estimators.smc.by_factor import ByFactor
from .._gradients.closed_form import as_rectangle, exact_derivative, has_closed_form
from .._gradients.schemes import replicates
from .._numerics.bivariate_logs import log_rectangle
from .._numerics.block_tridiagonal import NotPositive
from .._numerics.laws import log_interval
from .._numerics.normal import to_normal
from .._numerics.rays import Lines, intersect
from .._numerics.sequences import sequence
from .._numerics.threads import serial_blas
from .._problem.standard_form import Field, Polytope, Sensitivity
from .lines import CanonicalFrame, Plan, sampled_value
from .tilted import MOST_VARIABLES, tilted_logs

_SMALL = 0.02  # a probability below which plain lines give too few digits
_ENOUGH, _ENOUGH_SHARE = 100, 0.25  # effective samples; or this share of a short sample
_LARGEST_GUIDED = 200  # a rank past which a Gaussian is too poor a guide
_LAST_RESORT_RTOL = 0.02
_NO_RISK = 1e-280
_OFF_CENTRE = 1e-3  # gives the lines a direction where the set lies around the origin

LogValue = tuple[float, Sensitivity]


def enough_samples(plan: Plan) -> float:
    return min(_ENOUGH, _ENOUGH_SHARE * plan.N)


def _by_tilting(polytope: Polytope, plan: Plan) -> LogValue | None:
    rows = polytope.rows
    if plan.K or len(rows) > min(polytope.rank, MOST_VARIABLES):
        return None
    found = tilted_logs(
        (rows @ rows.T)[None], polytope.lower[None], polytope.upper[None], polytope.law, plan, True
    )
    if found.effective[0] < enough_samples(plan):
        return None
    return float(found.value[0]), Sensitivity(
        found.by_lower[0], found.by_upper[0], 2 * found.by_cov[0] @ rows
    )


def _by_guided_lines(polytope: Polytope, plan: Plan) -> LogValue | None:
    """Parallel lines through draws of the Gaussian that expectation propagation puts in place of the set.

    That Gaussian moves smoothly with the problem. The derivative holds it still, which leaves it unbiased.
    """
    rows, prior = polytope.rows, ByFactor(polytope, in_order=False)
    try:
        with np.errstate(all="ignore"):  # the sites of an empty set grow without bound
            root, centre = prior.guide(prior.fitted(polytope.lower, polytope.upper, None).loosened())
    except NotPositive:
        return None
    if not np.isfinite(centre).all():
        return None
    axis = centre + _OFF_CENTRE * np.eye(1, len(centre))[0]
    axis /= np.linalg.norm(axis)
    along, w = root.T @ axis, to_normal(sequence(plan.sampler, len(centre), plan.seed)(0, plan.N))
    z = centre[:, None] + linalg.solve_triangular(root, w, lower=True, trans="T", check_finite=False)
    remainder = z - np.outer(axis, axis @ z)
    # The ratio of the remainder's two densities: under the law itself, and under the guide.
    squares = np.square(w).sum(axis=0) - (along @ w) ** 2 / (along @ along) - np.square(remainder).sum(axis=0)
    log_ratios = 0.5 * squares + math.log(np.linalg.norm(along) / plan.N) - np.log(root.diagonal()).sum()

    lines = Lines((rows @ axis)[:, None], np.ones((1, plan.N)), rows, remainder, np.ones(plan.N))
    chords = intersect(lines, polytope.lower, polytope.upper)
    if not (hits := chords.entry < chords.exit).any():
        return None
    terms = log_ratios[hits] + log_interval(polytope.law, chords.entry[hits], chords.exit[hits])[0]
    total = float(special.logsumexp(terms))
    if np.square(np.exp(terms - total)).sum() * enough_samples(plan) > 1:
        return None
    by = differentiate(lines, chords, 1, True, 1.0, True, total - log_ratios)
    assert by.rows is not None
    return total, by._replace(rows=by.rows[:, 1:] + np.outer(by.rows[:, 0], axis))


def _by_the_engine(given: Field, plan: Plan) -> LogValue:
    """Accurate whatever the problem, but its noise is not smooth in the problem."""
    goal, seed = checked_goal(None, _LAST_RESORT_RTOL), int(np.random.default_rng(plan.seed).integers(2**63))
    found, faces = estimate(given, goal, plan.sampler, seed)
    Watch().warned(shortfall(found, goal), stacklevel=2)
    flat, log_value = np.zeros(len(faces.rows)), found.log_of(INSIDE)
    total, weights = Sensitivity(flat, flat, np.zeros(faces.rows.shape)), 0.0
    if found is not IMPOSSIBLE and log_value > -math.inf and len(faces.rows):
        sampled = replicates(faces, found, True, goal, plan.sampler, seed)
        for weight, one in sampled.estimates:
            total, weights = total.plus(one.times(weight)), weights + weight
        total = total.times(exp(sampled.log_unit - log_value) / (weights or 1.0))
    return log_value, given.pull_back(faces.index, total)


def sampled_log_value(given: Field, plan: Plan) -> LogValue:
    """The log of the estimate, and the derivative of that by the field's bounds and factor."""
    polytope = given.polytope()
    if has_closed_form(polytope) and not (plan.K or given.impossible):
        log_value = log_rectangle(*as_rectangle(polytope))
        exact = exact_derivative(polytope, log_value if log_value > -math.inf else math.inf)
        return log_value, given.pull_back(polytope.index, exact)
    with serial_blas():
        if len(polytope.rows) and not given.impossible and (found := _by_tilting(polytope, plan)):
            return found[0], given.pull_back(polytope.index, found[1])
        value, derivative = sampled_value(given, plan)
        if value >= _SMALL or given.impossible:
            return log(value), derivative.times(1 / value if value else 0.0)
        if not given.law.mixing and min(polytope.rows.shape) <= _LARGEST_GUIDED:
            polytope = polytope.subset(polytope.risks > _NO_RISK)
            frame = CanonicalFrame(polytope, len(given.mean))
            if found := _by_guided_lines(frame.polytope, plan):
                return found[0], given.pull_back(polytope.index, frame.pull_back(found[1]))
        return _by_the_engine(given, plan)

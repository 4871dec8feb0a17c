"""The fixed-sample estimate of one problem, by the first method that has enough effective samples.

Each method's work is bounded by the sizes and N, and one is only tried if that bound is a small multiple of
the first one's. So no value of the arguments can make a call slow.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._engine.goal import REPLICATES, checked_goal
from .._estimators.exact.derivative import as_rectangle, exact_derivative, is_gaussian_rectangle
from .._estimators.result import log
from .._estimators.smc import sequential_monte_carlo
from .._estimators.smc.derivative import derivative_from_particles
from .._gradients.driver import replicated
from .._numerics.laws import Law
from .._numerics.log_rectangle import log_rectangle
from .._numerics.threads import serial_blas
from .._standard_form.polytope import Field, Polytope, Sensitivity
from .guided_lines import guided_logs
from .plain_lines import CanonicalFrame, Plan, sampled_value
from .tilted import MAX_VARIABLES, tilted_logs

# Below this probability, hiSRD's plain lines give too few digits.
SMALL = 0.02
# Past this rank, one Gaussian was seen to be too poor a guide for lines.
MAX_GUIDED_RANK = 200
# From this many samples times rows, the other methods take about as long as the set-up of particles.
_WORTH_PARTICLES = 2**19
# A run has at least this many particles, or resampling would leave too few.
_MIN_PARTICLES = 16
# A row with less risk cannot matter, and its weight in the canonical frame would underflow.
_NO_RISK = 1e-280


class LogValue(NamedTuple):
    value: float
    effective: float  # samples
    derivative: Sensitivity


def _with_tilting(polytope: Polytope, plan: Plan) -> LogValue:
    rows, lower, upper = polytope.rows, polytope.lower[None], polytope.upper[None]
    found = tilted_logs((rows @ rows.T)[None], lower, upper, polytope.law, plan, True)
    derivative = Sensitivity(found.grad_lower[0], found.grad_upper[0], 2 * found.grad_matrix[0] @ rows)
    return LogValue(float(found.value[0]), float(found.effective[0]), derivative)


def _with_guided_lines(frame: CanonicalFrame, plan: Plan) -> LogValue:
    polytope = frame.polytope
    found = guided_logs(polytope.rows[None], polytope.lower[None], polytope.upper[None], polytope.law, plan)
    derivative = Sensitivity(found.grad_lower[0], found.grad_upper[0], found.grad_matrix[0])
    return LogValue(float(found.value[0]), float(found.effective[0]), frame.pull_back(derivative))


def is_worth_particles(M: int, rank: int, law: Law, plan: Plan) -> bool:
    """A random scale would make their set-up ten times as long, so they serve the Gaussian law alone."""
    return not law.n_scales and (rank > MAX_GUIDED_RANK or plan.N * M >= _WORTH_PARTICLES)


def _with_particles(polytope: Polytope, plan: Plan) -> LogValue:
    """Sequential Monte Carlo with N particles in all. Resampling makes its noise rough in the problem."""
    seed = int(np.random.default_rng(plan.seed).integers(2**63))
    nothing = LogValue(-math.inf, 0.0, polytope.no_derivative(True))
    if not (source := sequential_monte_carlo(polytope, max_set_up=plan.N * polytope.rows.size)):
        return nothing
    source.particles = 2 ** int(math.log2(max(plan.N // REPLICATES, _MIN_PARTICLES)))
    total, weights = nothing.derivative, []
    if not (derivative := derivative_from_particles(source, True, source.log_guess, 0.0, seed)):
        return nothing
    for weight, one in replicated(derivative, polytope.rows.size, checked_goal(None, None)):
        total = total.plus(one.times(weight))
        weights.append(weight)
    if not 0 < (mean := float(np.mean(weights))) < math.inf:
        return nothing
    squared_error = float(np.var(np.divide(weights, mean), ddof=1)) / REPLICATES
    return LogValue(
        log(mean) + source.log_guess, 1 / (squared_error + 1 / plan.N), total.times(1 / sum(weights))
    )


def _attempts(given: Field, plan: Plan) -> Iterator[LogValue]:
    """From the smoothest to the most robust."""

    def pulled_back(found: LogValue) -> LogValue:
        return found._replace(derivative=given.pull_back(polytope.index, found.derivative))

    polytope = given.polytope()
    M, rank = len(polytope.rows), min(polytope.rows.shape)
    if M and not (plan.K or given.impossible):
        if is_gaussian_rectangle(polytope):
            value = log_rectangle(*as_rectangle(polytope))
            yield pulled_back(LogValue(value, math.inf, exact_derivative(polytope, value)))
        if min(rank, MAX_VARIABLES) >= M:
            yield pulled_back(_with_tilting(polytope, plan))
    if given.impossible or not M or polytope.chances.min() >= SMALL or rank > MAX_GUIDED_RANK:
        value, derivative = sampled_value(given, plan)
        effective = math.inf if value >= SMALL or given.impossible else 0.0
        yield LogValue(log(value), effective, derivative.times(1 / value if value > _NO_RISK else 0.0))
    polytope = polytope.subset(polytope.risks > _NO_RISK)
    if rank <= MAX_GUIDED_RANK:
        yield pulled_back(_with_guided_lines(CanonicalFrame(polytope, len(given.mean)), plan))
    if is_worth_particles(M, rank, polytope.law, plan):
        yield pulled_back(_with_particles(polytope, plan))


def sampled_log_value(given: Field, plan: Plan) -> LogValue:
    """The derivative is by the field's bounds and factor. If no method has enough samples, the best will
    do."""
    tried = []
    with serial_blas():
        for found in _attempts(given, plan):
            if found.effective >= plan.enough_effective:
                return found
            tried.append(found)
    return max(tried, key=lambda found: (found.effective, found.value))

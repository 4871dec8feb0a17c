"""Problems under the Laplace law whose mass is spread over scales that are far apart.

A set that barely holds the mean is unlikely at an ordinary scale, but certain at a tiny one. A method that
tilts the scale serves one such peak, and its effective samples say nothing of the other. So a short pilot
looks for the other, and the problem then becomes a sum of Gaussian ones, by the trapezoidal rule in x, the
log of the inverse scale.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics.laws import Gaussian, Laplace, Law
from .logs import Logs
from .plain_lines import Plan

# A method takes stacks of matrices, lower bounds and upper bounds. Its last argument asks for derivatives.
Method = Callable[[np.ndarray, np.ndarray, np.ndarray, Law, Plan, bool], Logs]

# A scale counts unless the log of its density is this far below the log of the value. That is about 1 %.
_NEGLIGIBLE = 4.5
# The scales that count are spread if they lie this far apart in x. Those of an ordinary peak span 2 or 3.
_SPREAD = 4
# The pilot has this many samples at each whole x, since it needs no more than the order of magnitude.
_PILOT_SAMPLES = 16
# The pilot ends once the log probability given x has fallen by this much, which is more than its noise.
_FALL = 1.0
# A bound that is this many deviations away has no more mass to give.
_AMPLE = 10.0
# The pilot gives up at this x, which bounds the work. It covers bounds of 1e-16 deviations.
_LAST = 40
# The rule starts at this x, below which the law has 2e-9 of its mass.
_FIRST = -1.5
# It goes this far past the last whole x that counts. The law's density falls 400 times on the way.
_PAST = 3.0
# It has this step. The sharp peak of 256 rows is then right to 1 %, and a random offset removes the bias.
_STEP = 0.25
# Each of its nodes has this share of the samples, since a peak spans about 8 of them.
_NODE_SHARE = 1 / 8


class Problems(NamedTuple):
    """Leading axes run over the problems. The bounds are measured from the mean."""

    matrices: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    variances: np.ndarray

    def subset(self, at: np.ndarray) -> "Problems":
        return Problems._make(of[at] for of in self)


def _at_scale(method: Method, problems: Problems, x: float, plan: Plan, differentiate: bool) -> Logs:
    """The Gaussian problems given x, with their derivatives by the unscaled bounds."""
    s = np.exp(x)
    found = method(problems.matrices, s * problems.lower, s * problems.upper, Gaussian(), plan, differentiate)
    return found._replace(grad_lower=s * found.grad_lower, grad_upper=s * found.grad_upper)


def _log_density(x: float) -> float:
    return float(Laplace().log_inverse_scale_density(np.array(x)))


def _span(
    method: Method, problems: Problems, floor: np.ndarray, steps: range, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last of these whole x at which the mass has a log density above the floor.

    The log probability is concave in the inverse scale, so once it has fallen it cannot rise again. The
    last x is ∞ if the mass may go on past them.
    """
    # The room between the mean and a bound is in deviations, and is negative if the mean is outside.
    room = np.hstack([-problems.lower, problems.upper]) / np.tile(np.sqrt(problems.variances), 2)
    least_room, nearest_inside = room.min(axis=1), np.where(room > 0, room, np.inf).min(axis=1)
    first, last = np.full(len(floor), np.inf), np.full(len(floor), -np.inf)
    highest, walking = np.full(len(floor), -np.inf), np.isfinite(floor)
    for x in steps:
        walking &= _log_density(x) + special.log_ndtr(np.exp(x) * least_room) > floor
        walking &= np.exp(x) * nearest_inside < _AMPLE
        if not len(at := np.flatnonzero(walking)):
            break
        given = _at_scale(method, problems.subset(at), x, replace(plan, N=_PILOT_SAMPLES), False).value
        counts = at[_log_density(x) + given > floor[at]]
        first[counts], last[counts] = np.minimum(first[counts], x), x
        highest[at] = np.maximum(highest[at], given)
        walking[at] = given >= highest[at] - _FALL
    return first, np.where(walking, np.inf, last)


def _by_quadrature(
    method: Method, problems: Problems, ends: np.ndarray, plan: Plan, differentiate: bool
) -> Logs:
    """Each node has samples of its own, so that their errors average out.

    The share of effective samples is the harmonic mean of the nodes', weighted by their masses. A count over
    all nodes would be too kind, since each short sample misses its largest weights.
    """
    total, log_noise = Logs.unsolved(problems.matrices.shape, differentiate), np.full(len(ends), -np.inf)
    rng, N = np.random.default_rng(plan.seed), max(int(_NODE_SHARE * plan.N), 1)
    for x in np.arange(_FIRST + _STEP * rng.random(), ends.max(), _STEP):
        at = np.flatnonzero(x < ends)
        own_plan = replace(plan, N=N, seed=int(rng.integers(2**63)))
        node = _at_scale(method, problems.subset(at), x, own_plan, differentiate)
        has_mass = node.effective > 0
        at, node = at[has_mass], Logs._make(of[has_mass] for of in node)
        term = node.value + _log_density(x) + np.log(_STEP)
        total.value[at] = np.logaddexp(total.value[at], term)
        log_noise[at] = np.logaddexp(log_noise[at], term - np.log(node.effective / N))
        # The derivative of a log sum is the weighted mean of those of its terms.
        share = np.exp(term - total.value[at])
        for mean, of_node in zip(total.derivatives, node.derivatives, strict=True):
            mean[at] += np.einsum("n,n...->n...", share, of_node - mean[at])
    solved = total.value > -np.inf
    total.effective[solved] = plan.N * np.exp(total.value[solved] - log_noise[solved])
    return total


@np.errstate(all="ignore")  # A problem that is not finite was not solved, and so has no floor.
def mend_spread_scales(found: Logs, method: Method, problems: Problems, law: Law, plan: Plan) -> None:
    """Replace what the method has `found` for each problem whose scales are spread."""
    if not isinstance(law, Laplace):
        return
    floor = found.value - _NEGLIGIBLE
    # Most problems have no mass at tiny scales, and their bounds alone show it.
    first, last = _span(method, problems, floor, range(_SPREAD, _LAST), plan)
    found.effective[last == np.inf] = 0.0
    at = np.flatnonzero(np.isfinite(last))
    first_ordinary, _ = _span(method, problems.subset(at), floor[at], range(_SPREAD), plan)
    at = at[last[at] - np.minimum(first[at], first_ordinary) >= _SPREAD]
    if len(at):
        ends = last[at] + _PAST
        summed = _by_quadrature(method, problems.subset(at), ends, plan, found.grad_matrix.size > 0)
        for whole, part in zip(found, summed, strict=True):
            whole[at] = part

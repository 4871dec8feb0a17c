"""Where to search for a GP's parameters under a joint bound. That problem is not convex.

The same problem with pointwise bounds needs no samples. So it is solved from many places, and its local
optima are the starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from ..._numerics.sequences import sequence
from ..solver.sqp import descend, shifted
from .posterior import FAILED_COST, RADIUS, Posterior, no_derivative, smooth

# This many points around the free optimum are looked at.
_SCANNED = 32
# They lie up to this far from it, which is a factor of 20 in each parameter.
_SCAN_REACH = 3
# This many of the best are solved from, beside the free optimum.
_BEST_LOOKING = 2
# Those mostly lead to the same optimum. So this many more are solved from, which are spread evenly.
_MAX_SPREAD = 16
# With many observations there are fewer of them, so that a step from each takes this many operations in all.
_SPREAD_WORK = 2e8
# In the search for a start each point may take this share of the risk, as if four of them were independent.
_POINTWISE_RISK = 0.25
# Starts tie if their largest residuals are within this multiple of the tolerance.
_NEARLY_FITS = 1.001
# They also tie if their margins fall short by less than this.
_NEARLY_HOLDS = 0.01
# A start need only be found to this accuracy.
_START_TOLERANCE = 1e-3
# Each gets this many iterations.
_START_ITERATIONS = 50
# The margin is a soft minimum over the points. With this sharpness it lies within 0.2 of the true one.
_SHARPNESS = 50.0
# Where the margin is not finite, it is taken to be this.
_FAILED_MARGIN = -1e3
# Two optima count as one if their log-likelihoods differ by less than this.
_SAME_COST = 0.1


class _Rank(NamedTuple):
    """Starts are compared by these fields, in this order."""

    misfit: float  # the largest residual, as a multiple of the tolerance
    shortfall: float  # of the margin to the bounds
    cost: float


def _starts(posterior: Posterior, free: np.ndarray, rank: Callable[[np.ndarray], _Rank]) -> list[np.ndarray]:
    offsets = 2 * sequence("sobol", len(free), 0)(0, _SCANNED).T - 1
    cloud = np.clip(free + _SCAN_REACH * offsets, posterior.bounds.lb, posterior.bounds.ub)
    work_of_a_step = posterior.size**2 * (posterior.size + len(posterior.points))
    spread = min(int(_SPREAD_WORK / work_of_a_step), _MAX_SPREAD)
    return [free, *cloud[:spread], *sorted(cloud[spread:], key=rank)[:_BEST_LOOKING]]


def _distinct(optima: list[tuple[_Rank, np.ndarray]]) -> list[np.ndarray]:
    """Those that meet the constraints as well as the best does, each once and in order."""
    (last, best), *others = sorted(optima, key=lambda pair: pair[0])
    kept = [best]
    for rank, u in others:
        meets_as_well = (rank.misfit, rank.shortfall) == (last.misfit, last.shortfall)
        if meets_as_well and rank.cost > last.cost + _SAME_COST:
            kept.append(u)
            last = rank
    return kept


def pointwise_optima(posterior: Posterior, free: np.ndarray, p: float) -> list[np.ndarray]:
    """Those that meet the constraints, with the likeliest first. If none does, the one that comes nearest.

    The likelihood has other local optima, and the free one can lie where only a wider posterior would raise
    the probability.
    """

    @jax.jit
    def least_distance(mean: Any, sd: Any) -> Any:
        distances = []
        for sign, bound in ((1, posterior.lower), (-1, posterior.upper)):
            at = np.flatnonzero(np.isfinite(bound))
            distances.append(jnp.arcsinh(sign * (mean[at] - bound[at]) / sd[at]))
        return -jax.nn.logsumexp(-_SHARPNESS * jnp.concatenate(distances)) / _SHARPNESS

    def plain_margin(u: Any) -> Any:
        return least_distance(*posterior.marginals(u))

    margin = smooth(jax.jit(jax.value_and_grad(plain_margin)), _FAILED_MARGIN, posterior.search)
    if np.isfinite(posterior.fit_tolerance) and posterior.residuals(free)[0].max() >= FAILED_COST:
        raise no_derivative("the residuals")
    if margin(free)[0] == _FAILED_MARGIN:
        raise no_derivative("the posterior at the points")
    level, box = np.arcsinh(special.ndtri(1 - _POINTWISE_RISK * (1 - p))), posterior.bounds
    pointwise = posterior.close_fit().with_first(shifted(margin, 1, level))

    def rank(u: np.ndarray) -> _Rank:
        # The cost also fails where it has no gradient, which puts such a start last.
        cost = posterior.cost(u)[0]
        if cost >= FAILED_COST:
            return _Rank(np.inf, np.inf, cost)
        misfit = np.nan_to_num(posterior.largest_residual(u) / posterior.fit_tolerance, nan=np.inf)
        shortfall = np.nan_to_num(level - float(plain_margin(u)), nan=np.inf)
        return _Rank(max(misfit, _NEARLY_FITS), max(shortfall, _NEARLY_HOLDS), cost)

    def solved(start: np.ndarray) -> tuple[_Rank, np.ndarray]:
        """The search's end, or its start if that ranks better."""
        end = descend(
            posterior.objective,
            pointwise,
            start,
            box,
            _START_TOLERANCE,
            RADIUS,
            max_iterations=_START_ITERATIONS,
        ).x
        return min((rank(end), end), (rank(start), start), key=lambda pair: pair[0])

    return _distinct([solved(start) for start in _starts(posterior, free, rank)])

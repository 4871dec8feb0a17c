"""The kernel's parameters under a joint bound on the posterior. The problem is not convex, so the start
matters.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from ..._estimators.result import Estimate
from ..._fields.traced_factor import symmetric_root
from ..._numerics.laws import Gaussian
from ..._numerics.sequences import sequence
from ..solver.any_design import AnyDesign
from ..solver.certify import Aim, Step
from ..solver.sqp import descend, shifted
from ..solver.stages import Stages
from .posterior import FAILED_COST, RADIUS, Posterior, no_derivative, smooth

# This many starts around the free optimum are looked at.
_SCANNED = 32
# They lie up to this far from it, which is a factor of 20 in each parameter.
_SCAN_REACH = 3
# This many of the best are solved from, beside the free optimum.
_RESTARTS = 2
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
# The optimiser sees at most this many points, since each step decomposes their covariance. The check sees
# all.
_MAX_POINTS = 256
# A point's chance of being seen grows as this power of its risk.
_RISK_POWER = 0.25
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def pointwise_start(posterior: Posterior, free: np.ndarray, p: float) -> np.ndarray:
    """Solve with pointwise bounds in place of the joint one, which needs no samples, from several starts.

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

    def rank(u: np.ndarray) -> tuple[float, ...]:
        # The cost also fails where it has no gradient, which puts such a start last.
        cost = posterior.cost(u)[0]
        if cost >= FAILED_COST:
            return (np.inf, np.inf, cost)
        misfit = np.nan_to_num(posterior.largest_residual(u) / posterior.fit_tolerance, nan=np.inf)
        shortfall = np.nan_to_num(level - float(plain_margin(u)), nan=np.inf)
        return max(misfit, _NEARLY_FITS), max(shortfall, _NEARLY_HOLDS), cost

    def solved(u: np.ndarray) -> np.ndarray:
        return descend(
            posterior.objective, pointwise, u, box, _START_TOLERANCE, RADIUS, max_iterations=_START_ITERATIONS
        ).x

    cloud = free + _SCAN_REACH * (2 * sequence("sobol", len(free), 0)(0, _SCANNED).T - 1)
    starts = [free, *sorted(np.clip(cloud, box.lb, box.ub), key=rank)[:_RESTARTS]]
    return min([*map(solved, starts), *starts], key=rank)


def _watched_points(posterior: Posterior, u: np.ndarray) -> np.ndarray:
    """The golden-ratio sequence thins them evenly, and least where the risk is high."""
    mean, sd = map(np.asarray, posterior.marginals(u))
    risks = special.ndtr((posterior.lower - mean) / sd) + special.ndtr((mean - posterior.upper) / sd)
    bounded = np.isfinite(posterior.lower) | np.isfinite(posterior.upper)
    levels = (np.arange(1, len(mean) + 1) * _GOLDEN_RATIO) % 1
    priorities = bounded * (risks + np.finfo(float).tiny) ** _RISK_POWER / levels
    return np.sort(np.argsort(-priorities)[: min(_MAX_POINTS, bounded.sum())])


class BoundedFit:
    """A problem for `certify`, whose first design is the free optimum."""

    def __init__(self, posterior: Posterior, N: int, seed: int) -> None:
        self._posterior, self._N, self._seed = posterior, N, seed
        self.field = posterior.field
        self._solver: AnyDesign
        self._stages: Stages

    def _solver_from(self, start: np.ndarray) -> AnyDesign:
        posterior, at = self._posterior, _watched_points(self._posterior, start)

        def moving(u: Any) -> tuple[Any, Any]:
            mean, cov = posterior.moments(u, posterior.points[at])
            return jnp.stack([mean - posterior.lower[at], posterior.upper[at] - mean]), symmetric_root(cov)

        solver = AnyDesign(
            posterior.objective,
            moving,
            None,
            Gaussian(),
            posterior.field,
            posterior.close_fit(),
            posterior.bounds,
            posterior.search,
            RADIUS,
        )
        solver.check_derivative(start, no_derivative("the posterior at the points"))
        return solver

    def improve(self, x: np.ndarray, fresh: Estimate | None, aim: Aim) -> Step:
        if fresh is None:
            x = pointwise_start(self._posterior, x, aim.p)
            self._solver = self._solver_from(x)
            self._stages = Stages(self._solver, self._N, self._seed, self._posterior.search)
        return self._stages.improve(x, fresh, aim)

    def wrong_derivative(self, x: np.ndarray) -> str:
        """All functions of the fit come from the one model."""
        return "the model" if self._solver.wrong_derivative(x) else ""

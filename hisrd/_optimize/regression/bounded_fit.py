"""The kernel's parameters under a joint bound on the posterior."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from ..._estimators.result import Estimate
from ..._fields.traced_factor import symmetric_root
from ..._numerics.laws import Gaussian
from ..solver.any_design import AnyDesign
from ..solver.certify import Aim, Step
from ..solver.stages import Stages
from .posterior import RADIUS, Posterior, no_derivative
from .starts import pointwise_optima

# The joint problem is solved from at most this many starts. Several may lie on one plateau.
_MAX_STARTS = 6
# A start is not tried if its log-likelihood is this far behind the best result, since it would seldom win.
_MAX_HANDICAP = 10.0
# The optimiser sees at most this many points, since each step decomposes their covariance. The check sees
# all.
_MAX_POINTS = 256
# A point's chance of being seen grows as this power of its risk.
_RISK_POWER = 0.25
_GOLDEN_RATIO = (5**0.5 - 1) / 2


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

    def _solved_from(self, start: np.ndarray, aim: Aim) -> tuple[Stages, Step]:
        stages = Stages(self._solver, self._N, self._seed, self._posterior.search)
        return stages, stages.improve(start, None, aim)

    def _cost(self, step: Step) -> float:
        return self._posterior.cost(step.x)[0] if step.feasible else np.inf

    def _best_of_starts(self, free: np.ndarray, aim: Aim) -> Step:
        """Pointwise bounds flatter a short length scale, so only the joint bound can rank the starts."""
        first, *others = pointwise_optima(self._posterior, free, aim.p)[:_MAX_STARTS]
        self._solver = self._solver_from(first)
        self._stages, best = self._solved_from(first, aim)
        iterations = best.iterations
        for start in others:
            if self._posterior.cost(start)[0] > self._cost(best) + _MAX_HANDICAP:
                break
            try:
                stages, step = self._solved_from(start, aim)
            finally:
                # If the time runs out, the result is the best of the searches that have ended.
                self._posterior.search.restart(best.x)
            iterations += step.iterations
            if step.converged and self._cost(step) < self._cost(best):
                self._stages, best = stages, step
        return best._replace(iterations=iterations)

    def improve(self, x: np.ndarray, fresh: Estimate | None, aim: Aim) -> Step:
        return self._stages.improve(x, fresh, aim) if fresh else self._best_of_starts(x, aim)

    def wrong_derivative(self, x: np.ndarray) -> str:
        """All functions of the fit come from the one model."""
        return "the model" if self._solver.wrong_derivative(x) else ""

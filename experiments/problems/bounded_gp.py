"""The paper's way to fit the GP under its bound: hiSRD on Halton points, inside SciPy's trust-region solver.

The constraint is posed on the score Φ⁻¹(φ), which is close to linear where φ is not.
"""

import warnings

import jax
import numpy as np
from scipy import optimize

from hisrd._for_paper import Estimate, Plan, automatic, checked_goal, sampled_value
from hisrd._for_paper.optimisation import (
    FAILED_COST,
    RADIUS,
    Aim,
    Constraints,
    Posterior,
    Smooth,
    Step,
    descend,
    remembered,
    score_of,
    shifted,
)

# This is about the shortfall of the score where no sample is inside.
_FAILED = -10.0
# From a start whose score falls further short than this, the probability is raised first.
_NEARLY = 0.3
# A result may fall this far short, which the check on fresh samples then corrects.
_MISS = 3e-3
# The constraint counts as active up to this surplus of the score.
_ACTIVE = 0.01
# SLSQP works to this accuracy in the objective.
_TOLERANCE = 1e-4
# The start's probability only corrects the first round, and is found to this many tolerances.
_ROUGH = 4


def _trust_region(posterior: Posterior, chance: Smooth, x: np.ndarray) -> tuple[np.ndarray, bool, int]:
    """The paper's solver: SciPy's interior point method, with SR1 updates of the Hessians.

    It has no limit on its steps, and tries length scales at which the field is white noise and takes seconds
    to sample. So a step past `RADIUS` fails, and the solver shortens it. It must fail in the objective, since
    the solver accepts any violation of a constraint for a large enough gain.
    """
    accepted = x.copy()

    def is_near(x: np.ndarray) -> bool:
        return bool(np.abs(x - accepted).max() <= RADIUS)

    def objective_if_near(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = posterior.objective(x)
        return (value if is_near(x) else FAILED_COST), gradient

    def chance_if_near(x: np.ndarray) -> tuple[float, np.ndarray]:
        return chance(x) if is_near(x) else (_FAILED, np.zeros(len(x)))

    listed = [
        optimize.NonlinearConstraint(
            lambda x, c=c: c(x)[0], 0, np.inf, jac=lambda x, c=c: np.atleast_2d(c(x)[1]), hess=optimize.SR1()
        )
        for c in (chance_if_near, *posterior.close_fit().inequalities)
    ]
    barrier = {"initial_barrier_parameter": 1e-5, "initial_barrier_tolerance": 1e-3, "barrier_tol": 1e-5}
    options = {"maxiter": 300, "xtol": 1e-4, "gtol": 1e-5, "initial_tr_radius": 0.1, **barrier}
    with warnings.catch_warnings():
        # SciPy warns of a constraint that is flat at the current point.
        warnings.filterwarnings("ignore", "delta_grad == 0.0")
        found = optimize.minimize(
            objective_if_near, x, jac=True, hess=optimize.SR1(), method="trust-constr",
            constraints=listed, bounds=posterior.bounds, options=options,
            callback=lambda x, _: np.copyto(accepted, x),
        )  # fmt: skip
    return found.x, found.status != 0, found.nit  # The caller judges feasibility, at the sample's accuracy.


class PaperFit:
    """A problem for `Certifier`. Without `interior`, SLSQP takes the place of the interior point method."""

    def __init__(self, posterior: Posterior, plan: Plan, interior: bool) -> None:
        self._posterior, self._plan, self._interior = posterior, plan, interior
        self.field = posterior.field

    def _score(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        posterior = self._posterior
        if posterior.cost(u)[0] >= FAILED_COST:
            return score_of(0.0), np.zeros(len(u))
        event = posterior.event(u)
        value, derivative = sampled_value(event.dense, self._plan)
        grad_moments = tuple(event.gradients(derivative, ("mean", "cov")).values())
        gradient = np.array(jax.vjp(lambda u: posterior.moments(u, posterior.points), u)[1](grad_moments)[0])
        score = score_of(value)
        return score, gradient * np.sqrt(2 * np.pi) * np.exp(score**2 / 2)

    def improve(self, x: np.ndarray, fresh: Estimate | None, aim: Aim) -> Step:
        posterior, score = self._posterior, remembered(self._score)
        if fresh is None:
            fresh = automatic(self.field(x).polytope(), checked_goal(_ROUGH * aim.tol, None), "sobol", 0)[0]
        # The level allows for what the fixed sample gets wrong at x.
        chance = shifted(score, 1, score_of(aim.p) + score(x)[0] - score_of(fresh.inside))
        others, box = posterior.close_fit(), posterior.bounds
        both: Constraints = others.with_first(chance)
        if chance(x)[0] < -_NEARLY:
            x = descend(
                shifted(chance, -1, 0), others, x, box, _TOLERANCE, RADIUS, lambda u: not both.violation(u)
            ).x
        if self._interior:
            x, converged, iterations = _trust_region(posterior, chance, x)
        else:
            found = descend(posterior.objective, both, x, box, _TOLERANCE, RADIUS)
            x, converged, iterations = found.x, found.success, found.iterations
        surplus = chance(x)[0]
        return Step(
            x, surplus > -_MISS, converged, float(surplus < _ACTIVE), iterations, not others.violation(x)
        )

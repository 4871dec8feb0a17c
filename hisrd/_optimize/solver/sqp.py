"""Sequential quadratic programming in a few variables: SciPy's SLSQP (Kraft, 1988), kept from wandering."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

Smooth = Callable[[np.ndarray], tuple[Any, np.ndarray]]  # x → value and derivative

VIOLATION = 1e-4  # by which a constraint may be missed
_ITERATIONS = 100  # in one box
_FAR_FROM_FEASIBLE, _CROSSING_ITERATIONS = 0.1, 5  # a violation; in one box from there
_ALLOWED_LOSS = 100  # tolerances, by which a converged search may end above its start
_ALLOWED_VIOLATION = 20 * VIOLATION  # more, after a step from a feasible point
_NEARLY_ALL = 0.99  # of the violation, that is no progress; of the radius, that is a step to the box's edge
_SHRINKING, _FIRST_SHRUNK_RADIUS, _LEAST_RADIUS = 4, 0.5, 0.02


def meets(constraint: Smooth | None, x: np.ndarray) -> bool:
    return constraint is None or bool(np.min(constraint(x)[0]) >= -VIOLATION)


def descend(
    objective: Smooth,
    constraints: list[Smooth | None],
    x: np.ndarray,
    bounds: optimize.Bounds | None,
    tolerance: float,
    radius: float = np.inf,
    until: Callable[[np.ndarray], bool] | None = None,
    iterations: int = 2 * _ITERATIONS,
) -> optimize.OptimizeResult:
    """SQP within a box, which moves while that pays and shrinks when the search fails.

    It never returns a point worse than x. `success` says that SQP converged inside its box, and `settled`
    that at least no more progress could be made.
    """

    def violation(x: np.ndarray) -> float:
        return max([0.0, *(-float(np.min(c(x)[0])) - VIOLATION for c in given)])

    def stop(intermediate_result: optimize.OptimizeResult) -> None:
        if until and until(intermediate_result.x):
            raise StopIteration

    def slsqp(x: np.ndarray, box: optimize.Bounds, steps: int) -> optimize.OptimizeResult:
        settings = {"constraints": listed, "bounds": box, "options": {"maxiter": steps, "ftol": tolerance}}
        with warnings.catch_warnings(), np.errstate(over="ignore"):  # a wild trial step is simply rejected
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            return optimize.minimize(objective, x, jac=True, method="SLSQP", callback=stop, **settings)

    given = [c for c in constraints if c]
    listed = [{"type": "ineq", "fun": lambda x, c=c: c(x)[0], "jac": lambda x, c=c: c(x)[1]} for c in given]
    limits = bounds or optimize.Bounds()
    best = optimize.OptimizeResult(x=x, success=False, settled=False, nit=0, multipliers=np.zeros(1))
    while best.nit < iterations and not best.settled:
        x = best.x
        box = optimize.Bounds(np.maximum(limits.lb, x - radius), np.minimum(limits.ub, x + radius))
        before, failure = objective(x)[0], violation(x)
        # Far from feasible, a small box holds no solution, and all that matters is to cross it.
        most = _CROSSING_ITERATIONS if failure > _FAR_FROM_FEASIBLE and radius < np.inf else _ITERATIONS
        found = slsqp(x, box, min(most, iterations - best.nit))
        best.nit += max(found.nit, 1)
        gain, moved = before - objective(found.x)[0], np.abs(found.x - x).max()
        needed = -_ALLOWED_LOSS * tolerance if found.success else tolerance
        closer = violation(found.x) < _NEARLY_ALL * failure
        feasible = violation(found.x) <= (0.0 if failure else _ALLOWED_VIOLATION)
        if closer or (feasible and gain >= needed):
            stuck = moved < _NEARLY_ALL * radius or (not failure and gain < tolerance)
            best.update(x=found.x, multipliers=found.multipliers, success=bool(found.success and stuck))
            best.settled = best.success or bool(until and until(found.x))
        else:
            radius = min(radius / _SHRINKING, _FIRST_SHRUNK_RADIUS)
            best.settled = radius < _LEAST_RADIUS
    return best

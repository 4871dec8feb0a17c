"""Sequential quadratic programming: SciPy's SLSQP (Kraft, 1988), kept from wandering by a trust region."""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

# Such a function gives its value and its derivative.
Smooth = Callable[[np.ndarray], tuple[Any, np.ndarray]]

# A constraint counts as met if it is missed by less than this. All are scaled to slopes of about 1.
VIOLATION = 1e-4
# SLSQP gets this many iterations in one region.
_ITERATIONS = 100
# It gets this many more for each variable, since it learns their curvatures one at a time.
_ITERATIONS_PER_VARIABLE = 3
# From a larger violation, a small region holds no solution, and all that matters is to cross it.
_FAR_FROM_FEASIBLE = 0.1
# That takes only this many iterations.
_CROSSING_ITERATIONS = 5
# A search that has converged may end this many tolerances above its start, since it may have become more
# feasible.
_ALLOWED_LOSS = 100
# A step from a feasible point may end this much further outside. The next one corrects that.
_ALLOWED_VIOLATION = 20 * VIOLATION
# This share of a violation is no progress, and this share of the radius is a step to the region's edge.
_NEARLY_ALL = 0.99
# After a failure the radius falls by this factor, as is usual for trust regions.
_RADIUS_STEP = 4
# It then is at most this, in variables whose natural size is 1.
_MAX_RADIUS_AFTER_FAILURE = 0.5
# After a step to the region's edge it grows by this factor, up to its first size.
_RADIUS_GROWTH = 2
# If the search fails within this radius, it has settled.
_MIN_RADIUS = 0.02
# A sound search takes one or two evaluations for a step. One that takes more than this on average is given
# up.
_EVALUATIONS_PER_STEP = 3
# Its first steps may take this many more, which is two line searches that fail.
_SPARE_EVALUATIONS = 25
# Where the objective is not finite it is taken to be this, so that the line search steps back.
_FAILED_OBJECTIVE = 1e100


class _Floundering(Exception):
    pass


class Constraints(NamedTuple):
    """Each inequality must be at least 0, and each equality 0."""

    inequalities: Sequence[Smooth] = ()
    equalities: Sequence[Smooth] = ()

    def with_first(self, inequality: Smooth) -> "Constraints":
        return self._replace(inequalities=[inequality, *self.inequalities])

    def each(self, change: Callable[[Smooth], Smooth]) -> "Constraints":
        return Constraints(*([change(one) for one in group] for group in self))

    def rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the derivatives of all, with the inequalities first."""
        no_rows = np.empty(0), np.empty((0, len(x)))
        values, derivatives = zip(no_rows, *(one(x) for group in self for one in group), strict=True)
        return np.hstack(values), np.vstack(derivatives)

    def is_equality(self, x: np.ndarray) -> np.ndarray:
        """For each of the `rows`."""
        counts = [sum(np.size(one(x)[0]) for one in group) for group in self]
        return np.repeat([False, True], counts)

    def violation(self, x: np.ndarray) -> float:
        """Beyond what is allowed."""
        misses = [-np.min(one(x)[0]) for one in self.inequalities]
        misses += [np.abs(one(x)[0]).max() for one in self.equalities]
        return float(np.nan_to_num(np.max([VIOLATION, *misses]), nan=np.inf)) - VIOLATION

    def for_scipy(self) -> list[dict[str, Any]]:
        return [
            {"type": kind, "fun": lambda x, one=one: one(x)[0], "jac": lambda x, one=one: one(x)[1]}
            for kind, group in (("eq", self.equalities), ("ineq", self.inequalities))
            for one in group
        ]


class Descent(NamedTuple):
    x: np.ndarray
    success: bool  # whether SLSQP converged inside its region
    settled: bool  # whether at least no more progress could be made
    iterations: int


def remembered(function: Smooth) -> Smooth:
    """SciPy asks for a value and its derivative in separate calls."""
    at = lru_cache(maxsize=4)(lambda key: function(np.frombuffer(key).copy()))

    def cached(x: np.ndarray) -> tuple[Any, np.ndarray]:
        value, derivative = at(np.asarray(x, float).tobytes())
        return value, derivative.copy()

    return cached


def shifted(function: Smooth, factor: Any, level: Any) -> Smooth:
    """factor · (function − level)"""

    def moved(x: np.ndarray) -> tuple[Any, np.ndarray]:
        value, derivative = function(x)
        return factor * (value - level), (factor * derivative.T).T

    return moved


def iterations_in_one_region(variables: int) -> int:
    return _ITERATIONS + _ITERATIONS_PER_VARIABLE * variables


def descend(
    objective: Smooth,
    constraints: Constraints,
    x: np.ndarray,
    bounds: optimize.Bounds,
    tolerance: float,
    radius: float = np.inf,
    until: Callable[[np.ndarray], bool] = lambda _: False,
    max_iterations: int | None = None,
) -> Descent:
    """SLSQP within a box, which moves and grows while that pays, and shrinks when the search fails. It never
    returns a point that is worse than x, or one where the objective is not finite.
    """

    def slsqp(x: np.ndarray, box: optimize.Bounds, steps: int) -> optimize.OptimizeResult:
        evaluations, latest, iterations = 0, x, 0

        def counted(x: np.ndarray) -> tuple[Any, np.ndarray]:
            nonlocal evaluations
            evaluations += 1
            if evaluations > _SPARE_EVALUATIONS + _EVALUATIONS_PER_STEP * iterations:
                raise _Floundering
            value, gradient = objective(x)
            return (value, gradient) if np.isfinite(value) else (_FAILED_OBJECTIVE, np.zeros(len(x)))

        def stop(intermediate_result: optimize.OptimizeResult) -> None:
            nonlocal latest, iterations
            latest, iterations = intermediate_result.x.copy(), iterations + 1
            if until(latest):
                raise StopIteration

        settings = {"constraints": constraints.for_scipy(), "options": {"maxiter": steps, "ftol": tolerance}}
        with warnings.catch_warnings(), np.errstate(over="ignore"):  # A wild trial step is simply rejected.
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            try:
                return optimize.minimize(
                    counted, x, jac=True, method="SLSQP", bounds=box, callback=stop, **settings
                )
            except _Floundering:
                return optimize.OptimizeResult(
                    x=latest, success=False, nit=evaluations // _EVALUATIONS_PER_STEP
                )

    in_one_region = iterations_in_one_region(len(x))
    max_iterations = max_iterations or 2 * in_one_region
    best, max_radius = Descent(x, False, False, 0), radius
    while best.iterations < max_iterations and not best.settled:
        x = best.x
        box = optimize.Bounds(np.maximum(bounds.lb, x - radius), np.minimum(bounds.ub, x + radius))
        before, violation = objective(x)[0], constraints.violation(x)
        steps = _CROSSING_ITERATIONS if violation > _FAR_FROM_FEASIBLE and radius < np.inf else in_one_region
        found = slsqp(x, box, min(steps, max_iterations - best.iterations))
        iterations = best.iterations + max(found.get("nit", 0), 1)
        gain, after = before - objective(found.x)[0], constraints.violation(found.x)
        feasible = after <= (0.0 if violation else _ALLOWED_VIOLATION)
        is_lower = feasible and gain >= (-_ALLOWED_LOSS * tolerance if found.success else tolerance)
        if np.isfinite(gain) and (is_lower or after < _NEARLY_ALL * violation):
            inside = np.abs(found.x - x).max() < _NEARLY_ALL * radius or (not violation and gain < tolerance)
            success = bool(found.success and inside)
            best = Descent(found.x, success, success or until(found.x), iterations)
            if not inside:
                radius = min(_RADIUS_GROWTH * radius, max_radius)
        else:
            radius = min(radius / _RADIUS_STEP, _MAX_RADIUS_AFTER_FAILURE)
            best = best._replace(settled=radius < _MIN_RADIUS, iterations=iterations)
    return best

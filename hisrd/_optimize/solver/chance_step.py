"""Minimise over a few variables under a sampled chance constraint.

The constraint is posed on the score Φ⁻¹(probability). Under the Gaussian law that is concave in the
mean (Ehrhard's inequality) and close to linear, which suits sequential quadratic programming.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from .sqp import VIOLATION, Smooth, descend, meets

FLAT = 1e-3  # below this probability the samples give no direction, and the margin leads instead
MARGIN_SHARPNESS = 50.0
_NEARLY, MISS = 0.3, 3e-3  # shortfalls of the score: of a good start, and of an acceptable result
_ACTIVE = 0.01  # the surplus of the score below which the constraint counts as active
_STEEP = 0.3  # a probability at which the samples take over from the margin


@dataclass(frozen=True)
class Model:
    objective: Smooth  # scaled so that its changes are of order 1 or less
    probability: Smooth
    margin: Smooth  # a soft minimum over rows of asinh(distance to the bound / sd)
    side: Smooth | None = None  # further constraints, each ≥ 0
    bounds: optimize.Bounds | None = None
    radius: float = np.inf  # the longest step to trust
    guard: Smooth | None = None  # linear limits that keep a step away from where the probability is flat
    iterations: int = 200


# In place of SLSQP: (model, chance constraint, start) → the optimum, and its multiplier.
Solver = Callable[[Model, Smooth, np.ndarray], tuple[optimize.OptimizeResult, float]]


class Step(NamedTuple):
    x: np.ndarray
    feasible: bool  # if not, x has the best probability found
    converged: bool
    multiplier: float  # of the score; 0 if the chance constraint is not active
    iterations: int


def remembered(function: Smooth) -> Smooth:
    """SciPy asks for a value and its derivative in separate calls."""
    at = lru_cache(maxsize=4)(lambda key: function(np.frombuffer(key).copy()))

    def cached(x: np.ndarray) -> tuple[Any, np.ndarray]:
        value, derivative = at(np.asarray(x, float).tobytes())
        return value, derivative.copy()

    return cached


def score_of(probability: float) -> float:
    return float(special.ndtri(np.clip(probability, 1e-15, 1 - 1e-15)))


def scored(probability: Smooth) -> Smooth:
    def score(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = probability(x)
        z = score_of(value)
        return z, gradient * np.sqrt(2 * np.pi) * np.exp(z * z / 2)

    return score


def shifted(function: Smooth, sign: float, level: float) -> Smooth:
    """sign · (function − level)"""

    def moved(x: np.ndarray) -> tuple[Any, np.ndarray]:
        value, derivative = function(x)
        return sign * (value - level), sign * derivative

    return moved


def minimize(
    model: Model, x: np.ndarray, target: float, solver: Solver | None = None, tolerance: float = 1e-5
) -> Step:
    """Reach the score `target`, then lower the objective. If it is out of reach, get close."""
    chance = shifted(scored(model.probability), 1, target)
    iterations, settled = 0, True

    def climb(height: Smooth, x: np.ndarray, until: Callable[[np.ndarray], bool]) -> np.ndarray:
        nonlocal iterations, settled
        scale = max(1.0, float(np.linalg.norm(height(x)[1])))  # keeps the first step of order 1
        found = descend(
            shifted(height, -1 / scale, 0),
            [model.side],
            x,
            model.bounds,
            tolerance / scale,
            model.radius,
            until,
        )
        iterations, settled = iterations + found.nit, found.settled
        return found.x

    def solve(x: np.ndarray) -> tuple[optimize.OptimizeResult, float]:
        if solver:
            return solver(model, chance, x)
        constraints = [chance, model.side, model.guard]
        found = descend(
            model.objective, constraints, x, model.bounds, tolerance, model.radius, None, model.iterations
        )
        return found, float(found.multipliers[0])

    def finished(found: optimize.OptimizeResult, multiplier: float) -> Step:
        active = chance(found.x)[0] < _ACTIVE
        return Step(
            found.x, True, bool(found.success), max(multiplier, 1e-300) * active, iterations + found.nit
        )

    # Climbing ignores the objective, and would throw away a start that is nearly right.
    if model.probability(x)[0] > FLAT and -_NEARLY < chance(x)[0] < -VIOLATION:
        found, multiplier = solve(x)
        if chance(found.x)[0] >= -MISS and meets(model.side, found.x):
            return finished(found, multiplier)
        iterations += found.nit
    if model.probability(x)[0] < FLAT:
        x = climb(model.margin, x, lambda x: model.probability(x)[0] > _STEEP and meets(model.side, x))
    if not meets(chance, x) and model.probability(x)[0] > 0:
        x = climb(chance, x, lambda x: meets(chance, x) and meets(model.side, x))
    if not (meets(chance, x) and meets(model.side, x)):
        return Step(x, False, settled, 0.0, iterations)

    found, multiplier = solve(x)
    if chance(found.x)[0] < -MISS or not meets(model.side, found.x):
        return Step(x, True, False, 0.0, iterations + found.nit)
    return finished(found, multiplier)

"""A constrained minimum, however steep the objective is at the start or across an active constraint.

SLSQP stops once a step gains little, and the scale of the objective decides what is little. On the scale of
the whole gradient, a large penalty or a steep start hides all other gains. So each search is followed by one
along the active constraints, on the scale of the slope that is left there, until that moves no further.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .sqp import VIOLATION, Constraints, Descent, Smooth, descend, shifted

# A pair of searches lowers an exponential by eight orders of magnitude, so this many cover a double's range.
_MAX_PAIRS = 40
# A slope below this share of the whole gradient is rounding.
_MIN_SLOPE = 1e-13
# The slope that is left is noisier than the whole gradient, so its search stops at this many times the gain.
_LOOSENING = 10


class Balance(NamedTuple):
    """The objective's gradient, as a sum of the active constraints' gradients and a remainder."""

    multipliers: np.ndarray  # of the inequalities' rows, and then of the equalities'
    at_bound: np.ndarray  # whether a bound holds each variable back
    slope: float  # the length of the remainder, which is 0 at a minimum


def balance_of(
    gradient: np.ndarray, constraints: Constraints, x: np.ndarray, bounds: optimize.Bounds, within: float
) -> Balance:
    """An inequality or a bound is active if it has less than `within` to spare."""
    spare, normals = constraints.rows(x)
    is_equality = constraints.is_equality(x)
    may_be_positive = np.append(is_equality | (spare < within), x - bounds.lb < within)
    may_be_negative = np.append(is_equality, bounds.ub - x < within)
    normals = np.vstack([normals, np.eye(len(x))]).T
    both_signs = np.hstack([normals * may_be_positive, -normals * may_be_negative])
    weights, slope = optimize.nnls(both_signs, gradient)
    positive, negative = np.split(weights, 2)
    of_rows, of_bounds = np.split(positive - negative, [len(spare)])
    return Balance(of_rows, of_bounds != 0, float(slope))


def _along_active(
    objective: Smooth, constraints: Constraints, x: np.ndarray, balance: Balance
) -> tuple[Smooth, Constraints]:
    """The problem with its active constraints and bounds held. There the objective equals the Lagrangian,
    whose gradient is only the remainder.
    """
    multipliers, is_free = balance.multipliers, ~balance.at_bound

    def lagrangian(y: np.ndarray) -> tuple[float, np.ndarray]:
        y = np.where(is_free, y, x)
        value, gradient = objective(y)
        values, normals = constraints.rows(y)
        return value - multipliers @ values, (gradient - multipliers @ normals) * is_free

    def group(chosen: np.ndarray) -> list[Smooth]:
        def rows(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, normals = constraints.rows(np.where(is_free, y, x))
            return values[chosen], normals[chosen] * is_free

        return [rows] if chosen.any() else []

    is_held = constraints.is_equality(x) | (multipliers > 0)
    return lagrangian, Constraints(inequalities=group(~is_held), equalities=group(is_held))


def minimum(
    objective: Smooth,
    constraints: Constraints,
    x: np.ndarray,
    bounds: optimize.Bounds,
    tolerance: float,
    radius: float,
    min_move: float,
    until: Callable[[np.ndarray], bool] = lambda _: False,
) -> Descent:
    """It is confirmed once the search along the active constraints moves no variable by `min_move`. The
    search ends early at a point where `until` holds.
    """
    iterations = 0

    def search(function: Smooth, held: Constraints, x: np.ndarray, slope: float, gain: float) -> Descent:
        nonlocal iterations
        value = function(x)[0]
        scaled = shifted(function, 1 / (slope or abs(value) or 1.0), value)
        found = descend(scaled, held, x, bounds, gain, radius, until)
        iterations += found.iterations
        return found._replace(iterations=iterations)

    for _ in range(_MAX_PAIRS):
        found = search(objective, constraints, x, linalg.norm(objective(x)[1]), tolerance)
        if not found.success or until(found.x):
            return found
        gradient = objective(found.x)[1]
        balance = balance_of(gradient, constraints, found.x, bounds, VIOLATION)
        if balance.slope <= _MIN_SLOPE * linalg.norm(gradient):
            return found
        lagrangian, held = _along_active(objective, constraints, found.x, balance)
        x = search(lagrangian, held, found.x, balance.slope, _LOOSENING * tolerance).x
        if np.abs(x - found.x).max() < min_move or until(x):
            return found._replace(x=found.x if constraints.violation(x) else x, iterations=iterations)
    return found._replace(success=False, settled=False, iterations=iterations)

"""A constrained minimum, however steep the objective is at the start or across an active constraint.

SLSQP stops once a step gains little, and the scale of the objective decides what is little. On the scale of
the whole gradient, a large penalty or a steep start hides all other gains. So each search is followed by one
along the active constraints, on the scale of the slope that is left there, until that moves no further.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .search_frames import Frame
from .sqp import VIOLATION, Constraints, Descent, Smooth, descend, iterations_in_one_region, shifted
from .units import Scaling, shortened

# A pair of searches lowers an exponential by eight orders of magnitude, so this many cover a double's range.
_MAX_PAIRS = 40
# Searches that take this many times the iterations of one region crawl, and a coarser scale serves better.
_MAX_REGIONS = 8
# A remainder below this share of the whole gradient is rounding.
_MIN_REMAINDER = 1e-13
# On the edge of the objective's domain every step is cut short, so there a larger remainder shows a failure.
_MAX_REMAINDER = 0.01
# The slope that is left is noisier than the whole gradient, so its search stops at this many times the gain.
_LOOSENING = 10
# Units are not fitted to less than this share of the objective, or a search's gains would be rounding.
_MIN_SCALE = 1e-8
# Values of the objective that differ by less than this share are the same but for rounding.
_ROUNDING = 1e-14


class _Balance(NamedTuple):
    """The objective's gradient, as a sum of the active constraints' gradients and a remainder."""

    multipliers: np.ndarray  # of the inequalities' rows, and then of the equalities'
    at_bound: np.ndarray  # whether a bound holds each variable back
    remainder: float  # as a share of the gradient's length


def _balance_of(objective: Smooth, constraints: Constraints, frame: Frame, within: float) -> _Balance:
    """At the frame's origin. An inequality or a bound is active if it has less than `within` to spare."""
    x, box = frame.origin, frame.box()
    gradient, (spare, normals) = objective(x)[1] * frame.units, constraints.rows(x)
    is_equality = constraints.is_equality(x)
    may_be_positive = np.append(is_equality | (spare < within), -box.lb < within)
    may_be_negative = np.append(is_equality, box.ub < within)
    normals = np.vstack([normals * frame.units, np.eye(len(x))]).T
    both_signs = np.hstack([normals * may_be_positive, -normals * may_be_negative])
    weights, remainder = optimize.nnls(both_signs, gradient)
    positive, negative = np.split(weights, 2)
    of_rows, of_bounds = np.split(positive - negative, [len(spare)])
    return _Balance(of_rows, of_bounds != 0, remainder / (linalg.norm(gradient) or 1.0))


def _lagrangian(objective: Smooth, constraints: Constraints, multipliers: np.ndarray) -> Smooth:
    def lagrangian(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(x)
        values, normals = constraints.rows(x)
        return value - multipliers @ values, gradient - multipliers @ normals

    return lagrangian


def _along_active(
    objective: Smooth, constraints: Constraints, x: np.ndarray, balance: _Balance
) -> tuple[Smooth, Constraints]:
    """The problem with its active constraints and bounds held. There the objective equals the Lagrangian,
    whose gradient is only the remainder.
    """
    is_free = ~balance.at_bound

    def with_bounds_held(function: Smooth) -> Smooth:
        def at(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, derivative = function(np.where(is_free, y, x))
            return value, derivative * is_free

        return at

    def group(chosen: np.ndarray) -> list[Smooth]:
        def rows(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, normals = constraints.rows(y)
            return values[chosen], normals[chosen]

        return [with_bounds_held(rows)] if chosen.any() else []

    is_held = constraints.is_equality(x) | (balance.multipliers > 0)
    lagrangian = with_bounds_held(_lagrangian(objective, constraints, balance.multipliers))
    return lagrangian, Constraints(inequalities=group(~is_held), equalities=group(is_held))


@dataclass
class Minimiser:
    """Searches within `bounds` and the `exact` constraints, and counts its `iterations`.

    With `least_units`, each search fits the units to the bend of the objective and of those constraints.
    """

    objective: Smooth
    exact: Constraints
    bounds: optimize.Bounds
    radius: float
    sampled: Smooth | None = None  # one more inequality, which is too noisy to fit units to
    least_units: np.ndarray | None = None
    until: Callable[[np.ndarray], bool] = lambda _: False  # The search ends early where this holds.
    iterations: int = 0

    @property
    def constraints(self) -> Constraints:
        return self.exact.with_first(self.sampled) if self.sampled else self.exact

    def _scaling(self, bent: Smooth, x: np.ndarray, slopes: np.ndarray) -> Scaling:
        ones = np.ones(len(x))
        if self.least_units is None:
            return Scaling(ones, linalg.norm(slopes))
        harmless = _MIN_SCALE * abs(self.objective(x)[0])
        return shortened(ones, bent, x, self.bounds, harmless, slopes, self.least_units)

    def scaling_at(self, x: np.ndarray) -> Scaling:
        return self._scaling(self.objective, x, self.objective(x)[1])

    def _balance(self, x: np.ndarray, units: np.ndarray, within: float) -> _Balance:
        return _balance_of(self.objective, self.constraints, Frame(x, units, self.bounds), within)

    def _search(
        self, function: Smooth, constraints: Constraints, bent: Smooth, x: np.ndarray, gain: float
    ) -> Descent:
        value, slopes = function(x)
        units, size, _ = self._scaling(bent, x, slopes)
        frame = Frame(x, units, self.bounds)
        scaled = frame.function(shifted(function, 1 / (size or abs(value) or 1.0), value))

        def until(v: np.ndarray) -> bool:
            return self.until(frame.point(v))

        found = descend(
            scaled, frame.constraints(constraints), np.zeros(len(x)), frame.box(), gain, self.radius, until
        )
        self.iterations += found.iterations
        return found._replace(x=frame.point(found.x))

    def multiplier(self, x: np.ndarray, within: float) -> float:
        """That of the sampled inequality. Constraints are active if they have less than `within` to spare."""
        return self._balance(x, self.scaling_at(x).units, within).multipliers[0]

    def minimum(self, x: np.ndarray, tolerance: float, min_move: float) -> Descent:
        """It is confirmed once the search along the active constraints gains nothing, or moves no variable by
        `min_move` units.
        """
        objective, constraints = self.objective, self.constraints
        max_iterations = self.iterations + _MAX_REGIONS * iterations_in_one_region(len(x))
        for _ in range(_MAX_PAIRS):
            found = self._search(objective, constraints, objective, x, tolerance)
            if not found.success or self.until(found.x):
                return found
            scaling = self.scaling_at(found.x)
            balance = self._balance(found.x, scaling.units, VIOLATION)
            if balance.remainder <= _MIN_REMAINDER:
                return found
            if not scaling.is_fitted and balance.remainder > _MAX_REMAINDER:
                break
            lagrangian, held = _along_active(objective, constraints, found.x, balance)
            bent = _lagrangian(objective, self.exact, balance.multipliers[1 if self.sampled else 0 :])
            x = self._search(lagrangian, held, bent, found.x, _LOOSENING * tolerance).x
            has_moved = (np.abs(x - found.x) >= min_move * scaling.units).any()
            has_gained = not math.isclose(objective(x)[0], objective(found.x)[0], rel_tol=_ROUNDING)
            if not (has_moved and has_gained) or self.until(x):
                return found if constraints.violation(x) else found._replace(x=x)
            if self.iterations > max_iterations:
                break
        return found._replace(success=False, settled=False)

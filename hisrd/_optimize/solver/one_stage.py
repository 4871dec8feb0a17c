"""One stage's problem for a general design: smooth functions alone, searched in one frame after another."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .certify import Step
from .minimum import Minimiser
from .search_frames import Frame, TurnedFrame
from .sqp import Constraints, Smooth, shifted
from .units import valley_axes

# SLSQP stops once one step gains little, when far more can be left. So even a rough stage goes on down
# to this gain. A looser one leaves more work to the next stage than it saves.
_MIN_GAIN = 1e-5
# A design has settled if it moves by less than this many times a stage's accuracy. The cost of such a move
# is of second order.
_MIN_MOVE = 10
# From a larger residual, the constraint is met before the objective is looked at.
_FAR_OUTSIDE = 1.0
# The way back to the edge of the feasible set is halved this many times, which leaves a thousandth of it.
_BISECTIONS = 10
# A constraint counts as active if it has less than this to spare.
_ACTIVE = 0.01
# It does not if a whole scale of it costs less than this share of the objective, as where the optimum leaves
# a face neither slack nor noise.
_NO_COST = 1e-10
# The cost must also be below this share of the objective's change over the design's own size.
_NO_CHANGE = 1e-8
# A variable of this many units has lost its digits. SLSQP stops there if the objective is unbounded.
_MAX_UNITS = 1e11
# Its unit can grow with it, so a variable or a gain beyond any physical size shows the same.
HUGE = 1e50
# No variable is resolved more finely than this share of its size, and a size below this counts as none.
_RESOLUTION = 1e-10
# A unit of more than this many times a variable's size may hide what happens within that size.
_LONG_UNIT = 100


def _normalised(function: Smooth, x: np.ndarray) -> Smooth:
    lengths = np.linalg.norm(function(x)[1], axis=-1)
    return shifted(function, 1 / np.where(lengths > 0, lengths, 1.0), 0.0)


def _first_feasible(constraints: Constraints, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Where the line to a feasible `end` enters the feasible set.

    A search on the constraint alone can end far past that edge, where the objective may be huge.
    """
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        start, end = (middle, end) if constraints.violation(middle) else (start, middle)
    return end


@dataclass
class OneStage:
    """The least objective with a residual of at most 0. With a finite `radius`, the variables and the other
    constraints are taken as scaled.

    `units` are those of the latest search, and `iterations` counts those of all.
    """

    objective: Smooth
    residual: Smooth
    others: Constraints
    bounds: optimize.Bounds
    radius: float
    accuracy: float
    tolerance: float
    units: np.ndarray
    iterations: int = 0

    def _minimiser(self, frame: Frame) -> Minimiser:
        """For the objective, in the frame's coordinates."""
        others, least_units = frame.constraints(self.others), None
        if self.radius == np.inf:
            others = others.each(lambda constraint: _normalised(constraint, np.zeros(len(frame.origin))))
            least_units = frame.lengths(_RESOLUTION * np.maximum(np.abs(frame.origin), _RESOLUTION))
        chance = shifted(frame.function(self.residual), -1.0, 0.0)
        return Minimiser(
            frame.function(self.objective), others, frame.box(), self.radius, chance, least_units
        )

    def _unless_negligible(self, multiplier: float, x: np.ndarray) -> float:
        """The multiplier of an active constraint is positive, unless it has shown itself to be negligible."""
        value, gradient = self.objective(x)
        # A constant term adds to the value, and a penalty that is not paid adds to the gradient.
        change = np.abs(gradient) @ np.maximum(np.abs(x), 1.0)
        negligible = min(_NO_COST * abs(value), _NO_CHANGE * change)
        return 0.0 if 0 < multiplier < negligible else max(multiplier, np.finfo(float).tiny)

    def _search(self, frame: Frame) -> Step:
        of_objective, residual = self._minimiser(frame), frame.function(self.residual)
        others, both = of_objective.exact, of_objective.constraints
        of_residual = Minimiser(
            residual, others, frame.box(), self.radius, until=lambda v: not both.violation(v)
        )
        gain, move = min(_MIN_GAIN, self.tolerance), _MIN_MOVE * self.accuracy
        v = np.zeros(len(frame.origin))

        def step(feasible: bool, converged: bool, multiplier: float) -> Step:
            self.iterations += of_residual.iterations + of_objective.iterations
            meets_others = feasible or not others.violation(v)
            return Step(frame.point(v), feasible, converged, multiplier, self.iterations, meets_others)

        for attempt in range(2):
            if attempt or residual(v)[0] > _FAR_OUTSIDE:
                best = of_residual.minimum(v, gain, move)
                # The constraint alone can lead to where the objective is not defined.
                if np.isfinite(of_objective.objective(best.x)[0]):
                    start, v = v, best.x
                    if both.violation(v):
                        return step(False, best.settled, 0.0)
                    v = _first_feasible(both, start, v)
            found = of_objective.minimum(v, gain, move)
            v = found.x
            if not both.violation(v):
                break
        multiplier = 0.0
        if residual(v)[0] > -_ACTIVE:
            multiplier = self._unless_negligible(of_objective.multiplier(v, _ACTIVE), frame.point(v))
        return step(True, found.success and not both.violation(v), multiplier)

    def _search_with_valleys(self, x: np.ndarray) -> Step:
        step = self._search(Frame(x, self.units, self.bounds))
        if not step.feasible:
            return step
        there = self._minimiser(Frame(step.x, self.units, self.bounds))
        axes = valley_axes(there.objective, there.bounds, there.scaling_at(np.zeros(len(x))).units)
        return step if axes is None else self._search(TurnedFrame(step.x, self.units, self.bounds, axes))

    def solve(self, x: np.ndarray) -> Step:
        step = self._search_with_valleys(x)
        if self.radius < np.inf:
            return step
        has_run_off = (np.abs(step.x) > np.minimum(_MAX_UNITS * self.units, HUGE)).any()
        has_run_off |= self.objective(step.x)[0] < -HUGE
        # A variable that hardly moves the faces has so long a unit that all its room lies within the search's
        # tolerances. With little noise, the other constraints can be too many units away to be reached. In
        # both cases a second search measures by the variables' own sizes.
        sizes = np.where(np.abs(x) > _RESOLUTION, np.abs(x), 1.0)
        is_misfit = (self.units > _LONG_UNIT * sizes) | (not step.meets_others)
        if is_misfit.any():
            self.units = np.where(is_misfit, sizes, self.units)
            step = self._search_with_valleys(step.x)
        return step._replace(converged=step.converged and not has_run_off)

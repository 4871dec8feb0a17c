"""Any smooth objective under one version of the quantile constraint, by sequential quadratic programming.

Each variable is measured in its unit, and each other constraint by the length of its gradient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import jax
import numpy as np
from scipy import optimize

from ..._numerics.laws import Law
from ..._standard_form.polytope import Field
from .certify import Step
from .derivative_check import has_wrong_derivative
from .minimum import Minimiser
from .noise import Linear
from .quantile import Quantile, QuantileModel
from .search import Search
from .sqp import Constraints, Smooth, remembered, shifted
from .units import Frame, effects_on_faces, shortened, units_from

# SLSQP learns the curvature step by step, and follows a maximum of this softness well. It costs 0.01 % on a
# reservoir.
_MIN_SOFTNESS = 0.03
# SLSQP stops once one step gains little, when far more can be left. So even a rough stage goes on down
# to this gain. A looser one leaves more work to the next stage than it saves.
_MIN_GAIN = 1e-5
# A design has settled if it moves by less than this many times a stage's accuracy. The cost of such a move
# is of second order.
_MIN_MOVE = 10
# From a larger residual, the constraint is met before the objective is looked at.
_FAR_OUTSIDE = 1.0
# A constraint counts as active if it has less than this to spare.
_ACTIVE = 0.01
# Where the event is not finite, the residual is taken to be this, so that the line search steps back.
_FAILED_RESIDUAL = 1e12
# A variable of this many units has lost its digits. SLSQP stops there if the objective is unbounded.
_MAX_UNITS = 1e11
# No variable is resolved more finely than this share of its size, and a size below this counts as none.
_RESOLUTION = 1e-10
# A unit of more than this many times a variable's size may hide what happens within that size.
_LONG_UNIT = 100
# The soft maximum changes the residual's slopes by about 1 over one unit. A change of this much is wild.
_WILD_BEND = 1e3


def _normalised(function: Smooth, x: np.ndarray) -> Smooth:
    lengths = np.linalg.norm(function(x)[1], axis=-1)
    return shifted(function, 1 / np.where(lengths > 0, lengths, 1.0), 0.0)


@dataclass
class AnyDesign:
    """A solver for `Stages`. Use it under `jax.enable_x64`.

    `moving` is a JAX function from the design to the slacks (2, rows) and the factor. If it gives None for
    the factor, that is `factor`. With a finite `radius`, the variables and the other constraints are taken as
    scaled.
    """

    objective: Smooth
    moving: Callable[[Any], tuple[Any, Any]]
    factor: np.ndarray | None
    law: Law
    whole_event: Callable[[np.ndarray], Field]
    others: Constraints
    bounds: optimize.Bounds
    search: Search
    radius: float = np.inf

    def __post_init__(self) -> None:
        self.factor_moves = self.factor is None
        self.min_softness = _MIN_SOFTNESS
        self._is_scaled = self.radius < np.inf
        # These are the constraint and the variables' units of the latest call of `solve`.
        self._latest: tuple[QuantileModel, np.ndarray]

    @cached_property
    def _forward(self) -> Callable[[np.ndarray], tuple[Any, Any]]:
        return jax.jit(self.moving)

    @cached_property
    def _backward(self) -> Callable[[np.ndarray, tuple[Any, Any]], Any]:
        return jax.jit(lambda x, cotangents: jax.vjp(self.moving, x)[1](cotangents)[0])

    def field(self, x: np.ndarray) -> Field:
        return self.whole_event(x)

    def linear(self, x: np.ndarray) -> Linear:
        slack, moved = self._forward(x)
        factor = np.asarray(moved) if self.factor is None else self.factor
        return Linear(np.asarray(slack), factor, np.linalg.norm(factor, axis=1), self.law)

    def quantile(self, x: np.ndarray, model: QuantileModel) -> Quantile:
        slack, factor = self._forward(x)
        if factor is not None:
            model = replace(model, noise=model.noise.under(np.asarray(factor)))
        return model.at(np.asarray(slack))

    def check_derivative(self, x: np.ndarray, error: Exception) -> None:
        """A design without one would pass for an optimum."""
        event = self.linear(x)
        of_factor = np.ones(event.factor.shape) if self.factor_moves else None
        if not np.isfinite(self._backward(x, (np.isfinite(event.slack).astype(float), of_factor))).all():
            raise error

    def wrong_derivative(self, x: np.ndarray, constraints: Sequence[Smooth] = ()) -> str:
        """Which of the event, the objective and these constraints has a wrong derivative near x, if any."""
        model, units = self._latest
        here = self.quantile(x, model)
        weights = here.grad_slack, here.grad_factor() if self.factor_moves else None

        def event(x: np.ndarray) -> tuple[float, np.ndarray]:
            """As the constraint sees it, to first order."""
            self.search.checkpoint()
            slack, factor = self._forward(x)
            value = np.vdot(weights[0], np.where(weights[0] != 0, slack, 0.0))
            if weights[1] is not None:
                value += np.vdot(weights[1], factor)
            return value, np.asarray(self._backward(x, weights))

        named = [("the event", event), ("the objective", self.objective)]
        named += [("a constraint", function) for function in constraints]
        for name, function in named:
            if has_wrong_derivative(function, x, units, self.bounds):
                return name
        return ""

    def _residual(self, model: QuantileModel) -> Smooth:
        def residual(x: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                here = self.quantile(x, model)
            except FloatingPointError:
                return _FAILED_RESIDUAL, np.zeros(len(x))
            gradient = np.array(
                self._backward(x, (here.grad_slack, here.grad_factor() if self.factor_moves else None))
            )
            if not np.isfinite(gradient).all():
                return _FAILED_RESIDUAL, np.zeros(len(x))
            objective = self.objective(x)[0]
            if np.isfinite(objective) and not self.others.violation(x):
                self.search.offer(x, here.residual, objective)
            self.search.checkpoint(f"objective {objective:.6g}, residual {here.residual:.2g}")
            return here.residual, gradient

        return remembered(residual)

    def _units(self, x: np.ndarray, model: QuantileModel) -> np.ndarray:
        """A slope that is about to grow, as in the flat tail of an exponential, makes a unit far too long. So
        it is shortened to the bend of each constraint.
        """
        effects = effects_on_faces(self.linear(x), model.scale, partial(self._backward, x), self.factor_moves)
        units = units_from(effects, self.objective(x)[1], x, self.bounds)
        residual = self._residual(model)

        def residual_or_nan(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = residual(x)
            return (np.nan if value == _FAILED_RESIDUAL else value), gradient

        units = shortened(units, residual_or_nan, x, self.bounds, _WILD_BEND + max(residual(x)[0], 0.0)).units
        for constraint in chain(*self.others):
            units = shortened(units, constraint, x, self.bounds, np.abs(constraint(x)[0])).units
        return units

    def _solve_in(self, frame: Frame, model: QuantileModel, accuracy: float, tolerance: float) -> Step:
        self._latest = model, frame.units
        objective, residual = frame.function(self.objective), frame.function(self._residual(model))
        v, others, least_units = np.zeros(len(frame.units)), frame.constraints(self.others), None
        if not self._is_scaled:
            others = others.each(lambda constraint: _normalised(constraint, v))
            least_units = _RESOLUTION * np.maximum(np.abs(frame.origin), _RESOLUTION) / frame.units
        chance = shifted(residual, -1.0, 0.0)
        both, box = others.with_first(chance), frame.box()
        of_residual = Minimiser(residual, others, box, self.radius, until=lambda v: not both.violation(v))
        of_objective = Minimiser(objective, others, box, self.radius, chance, least_units)
        gain, move = min(_MIN_GAIN, tolerance), _MIN_MOVE * accuracy

        def step(feasible: bool, converged: bool, multiplier: float) -> Step:
            iterations = of_residual.iterations + of_objective.iterations
            meets_others = feasible or not others.violation(v)
            return Step(frame.point(v), feasible, converged, multiplier, iterations, meets_others)

        for attempt in range(2):
            if attempt or residual(v)[0] > _FAR_OUTSIDE:
                best = of_residual.minimum(v, gain, move)
                # The constraint alone can lead to where the objective is not defined.
                if np.isfinite(objective(best.x)[0]):
                    v = best.x
                    if both.violation(v):
                        return step(False, best.settled, 0.0)
            found = of_objective.minimum(v, gain, move)
            v = found.x
            if not both.violation(v):
                break
        is_active = residual(v)[0] > -_ACTIVE
        multiplier = max(of_objective.multiplier(v, _ACTIVE), np.finfo(float).tiny) if is_active else 0.0
        return step(True, found.success and not both.violation(v), multiplier)

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # A wild trial step is simply rejected.
    def solve(self, x: np.ndarray, model: QuantileModel, accuracy: float, tolerance: float) -> Step:
        if model.soft_gap is None:
            model = model.smoothed_at(self.quantile(x, model))
        if self._is_scaled:
            return self._solve_in(Frame(x, np.ones(len(x)), self.bounds), model, accuracy, tolerance)
        units = self._units(x, model)
        step = self._solve_in(Frame(x, units, self.bounds), model, accuracy, tolerance)
        # A variable that hardly moves the faces has so long a unit that all its room lies within the search's
        # tolerances. With little noise, the other constraints can be too many units away to be reached. In
        # both cases a second search measures by the variables' own sizes.
        sizes = np.where(np.abs(x) > _RESOLUTION, np.abs(x), 1.0)
        is_misfit = (units > _LONG_UNIT * sizes) | (not step.meets_others)
        if is_misfit.any():
            frame = Frame(step.x, np.where(is_misfit, sizes, units), self.bounds)
            again = self._solve_in(frame, model, accuracy, tolerance)
            step = again._replace(iterations=step.iterations + again.iterations)
        has_run_off = (np.abs(step.x) > _MAX_UNITS * units).any()
        return step._replace(converged=step.converged and not has_run_off)

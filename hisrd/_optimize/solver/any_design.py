"""Any smooth objective under one version of the quantile constraint, by sequential quadratic programming.

Each variable is measured in its unit, and each other constraint by the length of its gradient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from scipy import optimize

from ..._numerics.laws import Law
from ..._standard_form.polytope import Field
from .certify import Step
from .derivative_check import has_wrong_derivative
from .minimum import balance_of, minimum
from .noise import Linear
from .quantile import Quantile, QuantileModel
from .search import Search
from .sqp import Constraints, Smooth, remembered, shifted
from .units import effects_on_faces, shortened, units_from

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
        if self.radius < np.inf:
            return np.ones(len(x))
        effects = effects_on_faces(self.linear(x), model.scale, partial(self._backward, x), self.factor_moves)
        units = units_from(effects, self.objective(x)[1], x, self.bounds)
        return shortened(units, self._residual(model), x, self.bounds)

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # A wild trial step is simply rejected.
    def solve(self, x: np.ndarray, model: QuantileModel, accuracy: float, tolerance: float) -> Step:
        if model.soft_gap is None:
            model = model.smoothed_at(self.quantile(x, model))
        start, units = x, self._units(x, model)
        self._latest = model, units

        def design(v: np.ndarray) -> np.ndarray:
            return np.clip(start + units * v, self.bounds.lb, self.bounds.ub)

        def scaled(function: Smooth) -> Smooth:
            def at(v: np.ndarray) -> tuple[Any, np.ndarray]:
                value, derivative = function(design(v))
                return value, derivative * units

            return at

        v, objective, residual = np.zeros(len(x)), scaled(self.objective), scaled(self._residual(model))
        prepared = scaled if self.radius < np.inf else lambda function: _normalised(scaled(function), v)
        others = Constraints(*([prepared(one) for one in group] for group in self.others))
        both = others.with_first(shifted(residual, -1.0, 0.0))
        box = optimize.Bounds((self.bounds.lb - start) / units, (self.bounds.ub - start) / units)
        gain, move, iterations = min(_MIN_GAIN, tolerance), _MIN_MOVE * accuracy, 0
        lowest = partial(minimum, bounds=box, tolerance=gain, radius=self.radius, min_move=move)
        for attempt in range(2):
            if attempt or residual(v)[0] > _FAR_OUTSIDE:
                best = lowest(residual, others, v, until=lambda v: not both.violation(v))
                iterations += best.iterations
                # The constraint alone can lead to where the objective is not defined.
                if np.isfinite(objective(best.x)[0]):
                    v = best.x
                    if both.violation(v):
                        return Step(design(v), False, best.settled, 0.0, iterations, not others.violation(v))
            found = lowest(objective, both, v)
            v, iterations = found.x, iterations + found.iterations
            if not both.violation(v):
                break
        multiplier = 0.0
        if residual(v)[0] > -_ACTIVE:
            balance = balance_of(objective(v)[1], both, v, box, _ACTIVE)
            multiplier = max(balance.multipliers[0], np.finfo(float).tiny)
        has_run_off = (np.abs(design(v)) > _MAX_UNITS * units).any()
        converged = found.success and not both.violation(v) and not has_run_off
        return Step(design(v), True, converged, multiplier, iterations)

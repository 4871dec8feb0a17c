"""The event of any design as a quantile constraint, with its derivative from JAX."""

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
from .noise import Linear
from .one_stage import OneStage
from .quantile import Quantile, QuantileModel
from .search import Search
from .sqp import Constraints, Smooth, remembered
from .units import effects_on_faces, shortened, trial_steps, units_from

# SLSQP learns the curvature step by step, and follows a maximum of this softness well. It costs 0.01 % on a
# reservoir.
_MIN_SOFTNESS = 0.03
# Where the event is not finite, the residual is taken to be this, so that the line search steps back.
_FAILED_RESIDUAL = 1e12
# The soft maximum changes the residual's slopes by about 1 over one unit. A change of this much is wild.
_WILD_BEND = 1e3
# A failed search is undone if it has multiplied the log probability by this. That is only known roughly.
_MAX_SETBACK = 2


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
        moving = self.moving  # A closure over `self` would make a reference cycle.
        return jax.jit(lambda x, cotangents: jax.vjp(moving, x)[1](cotangents)[0])

    def field(self, x: np.ndarray) -> Field:
        return self.whole_event(x)

    def linear(self, x: np.ndarray) -> Linear:
        slack, moved = self._forward(x)
        factor = np.asarray(moved) if self.factor is None else self.factor
        return Linear(np.asarray(slack), factor, np.linalg.norm(factor, axis=1), self.law)

    def _longest_units(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        effects = effects_on_faces(self.linear(x), scale, partial(self._backward, x), self.factor_moves)
        return units_from(effects, self.objective(x)[1], x, self.bounds)

    @np.errstate(all="ignore")  # Where a step leads to no number, the response counts as infinite.
    def responses(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        here, changes = self.linear(x), []
        for step in trial_steps(x, self._longest_units(x, scale), self.bounds):
            there = self.linear(x + step)
            changes += [*np.where(np.isfinite(here.slack), there.slack - here.slack, 0.0), there.sd - here.sd]
        return np.nan_to_num(np.abs(changes).max(axis=0), nan=np.inf, posinf=np.inf)

    def quantile(self, x: np.ndarray, model: QuantileModel) -> Quantile:
        slack, factor = self._forward(x)
        slack = np.asarray(slack)
        if factor is not None:
            model = replace(model, noise=model.noise.under(np.asarray(factor)))
        if model.noise.turning:
            slack = slack - model.noise.turning.lost_slack(np.asarray(factor))
        return model.at(slack)

    def _gradient(self, x: np.ndarray, here: Quantile) -> np.ndarray:
        by_slack, by_factor = here.grad_slack, here.grad_factor() if self.factor_moves else None
        if turning := here.model.noise.turning:
            by_factor -= by_slack.sum(axis=0)[:, None] * turning.slopes(np.asarray(self._forward(x)[1]))
        return np.array(self._backward(x, (by_slack, by_factor)))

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
            gradient = self._gradient(x, here)
            if not np.isfinite(gradient).all():
                return _FAILED_RESIDUAL, np.zeros(len(x))
            objective = self.objective(x)[0]
            if np.isfinite(objective) and not self.others.violation(x):
                self.search.offer(x, here.residual, objective)
            self.search.checkpoint(f"objective {objective:.6g}, residual {here.residual:.2g}")
            return here.residual, gradient

        return remembered(residual)

    def _units(self, x: np.ndarray, scale: np.ndarray, residual: Smooth) -> np.ndarray:
        """A slope that is about to grow, as in the flat tail of an exponential, makes a unit far too long. So
        it is shortened to the bend of each constraint.
        """
        if self.radius < np.inf:
            return np.ones(len(x))

        def residual_or_nan(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = residual(x)
            return (np.nan if value == _FAILED_RESIDUAL else value), gradient

        units = self._longest_units(x, scale)
        units = shortened(units, residual_or_nan, x, self.bounds, _WILD_BEND + max(residual(x)[0], 0.0)).units
        for constraint in chain(*self.others):
            units = shortened(units, constraint, x, self.bounds, np.abs(constraint(x)[0])).units
        return units

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # A wild trial step is simply rejected.
    def solve(self, x: np.ndarray, model: QuantileModel, accuracy: float, tolerance: float) -> Step:
        if model.soft_gap is None:
            model = model.smoothed_at(self.quantile(x, model))
        residual = self._residual(model)
        units = self._units(x, model.scale, residual)
        stage = OneStage(
            self.objective, residual, self.others, self.bounds, self.radius, accuracy, tolerance, units
        )
        step = stage.solve(x)
        self._latest = model, stage.units
        if not step.feasible and self.factor_moves and not self.others.violation(x):
            # Less noise lowers a quantile even where the mean is outside, and the probability then vanishes.
            before, after = (self.linear(at).log_probability_if_independent() for at in (x, step.x))
            if after < _MAX_SETBACK * before:
                return step._replace(x=x)
        return step

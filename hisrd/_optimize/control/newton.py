"""Newton's method on the optimality conditions of  min J(u)  subject to  Q(u) ≤ level  and limits on u.

With the Hessian K of the Lagrangian L = J + barrier + λ Q, each iteration takes

    step = −K⁻¹ (∇L + Δλ ∇Q),    with Δλ such that  residual + ∇Q · step = 0,

and searches along it for a lower L under the new λ. Under the Gaussian law the problem is convex. It is
infeasible if λ grows without end while the residual settles above 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._fields.linear_operator import Operator
from ..._standard_form.box import LargeField
from ..._standard_form.polytope import Field
from ..solver.certify import Step
from ..solver.noise import Linear
from ..solver.quantile import Quantile, QuantileModel
from ..solver.search import Search
from .barrier import Barrier
from .tracking import Curvature, Tracking

# One solve gets this many iterations. It usually takes under ten.
_MAX_ITERATIONS = 100
# Where thousands of nodes press on the bound, a softness of 0.03 was measured to cost 2 % of J, and this 0.5
# %.
_MIN_SOFTNESS = 0.01
# The multiplier changes by at most this factor in a step, since K was built with the old one.
_MAX_CHANGE = 4.0
# A step must gain this share of what its slope promises, as is usual for Armijo's rule.
_SUFFICIENT_GAIN = 1e-4
# The line search shortens a step by this factor at a time.
_BACKTRACK = 0.3
# It gives up after this many tries, at a step of 1e-8.
_MAX_BACKTRACKS = 16
# Without the chance constraint, J is found to this relative accuracy.
_FREE_ACCURACY = 1e-9
# The problem counts as infeasible once the rest of the residual would cost this many times J.
_HOPELESS = 100.0
# The last step must then also have removed less than this share of the residual.
_STALLED = 0.01


class _Point(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    cost: float
    quantile: Quantile | None


class ControlSolver:
    """A solver for `Stages`. `event` has the state's noise and bounds, and `factor` is that of the noise."""

    factor_moves = False
    min_softness = _MIN_SOFTNESS

    def __init__(
        self,
        tracking: Tracking,
        event: Field | LargeField,
        factor: np.ndarray | Operator,
        limits: tuple[np.ndarray, np.ndarray],
        search: Search,
    ) -> None:
        self._tracking, self._event, self._factor, self._limits = tracking, event, factor, limits
        self._search = search
        self.barrier = Barrier(limits, 1.0)
        # The multiplier, and the scales and shares that it belongs to.
        self._multiplier = 0.0
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def field(self, x: np.ndarray) -> Field | LargeField:
        return replace(self._event, mean=self._tracking.state(self.barrier.clipped(x)))

    def _slack(self, y: np.ndarray) -> np.ndarray:
        return np.array([y - self._event.lower, self._event.upper - y])

    def linear(self, x: np.ndarray) -> Linear:
        return Linear(self._slack(self._tracking.state(x)), self._factor, self._event.sd, self._event.law)

    def responses(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The state's own size stands for them. Newton's method needs no units for the controls."""
        return np.abs(self._tracking.state(x))

    def quantile(self, x: np.ndarray, model: QuantileModel) -> Quantile:
        return model.at(self._slack(self._tracking.state(x)))

    def _at(self, u: np.ndarray, model: QuantileModel | None) -> _Point:
        y = self._tracking.state(u)
        return _Point(u, y, self._tracking.cost(u, y), model.at(self._slack(y)) if model else None)

    def _lagrangian(self, point: _Point) -> float:
        priced = self._multiplier * point.quantile.value if point.quantile else 0.0
        return point.cost + self.barrier.value(point.u) + priced

    def _direction(self, here: _Point) -> tuple[np.ndarray, np.ndarray]:
        """Update the multiplier. Returns the step, and the Lagrangian's gradient under that multiplier."""
        tracking, quantile, multiplier = self._tracking, here.quantile, self._multiplier
        gradient = tracking.gradient(here.u, here.y) + self.barrier.gradient(here.u)
        diagonal = self.barrier.diagonal(here.u)
        if not quantile:
            return tracking.newton_steps(diagonal, None, -gradient[:, None])[:, 0], gradient
        normal = tracking.pulled_back(quantile.grad_slack[0] - quantile.grad_slack[1])
        curvature = Curvature(
            lambda moves: multiplier * quantile.hessian_times(moves), multiplier * quantile.hessian_diagonal()
        )
        right = -np.column_stack([gradient + multiplier * normal, normal])
        step, per_multiplier = tracking.newton_steps(diagonal, curvature, right).T
        rate = -normal @ per_multiplier
        wanted = multiplier + (quantile.residual + normal @ step) / rate if rate > 0 else multiplier
        limits = (multiplier / _MAX_CHANGE, multiplier * _MAX_CHANGE) if multiplier else (0.0, np.inf)
        self._multiplier = float(np.clip(wanted, *limits))
        return step + (self._multiplier - multiplier) * per_multiplier, gradient + self._multiplier * normal

    def _line_search(
        self, here: _Point, step: np.ndarray, gradient: np.ndarray, model: QuantileModel | None
    ) -> _Point:
        before = self._lagrangian(here)
        for tries in range(_MAX_BACKTRACKS):
            self._search.checkpoint()
            shortened = _BACKTRACK**tries * step
            trial = self._at(self.barrier.moved(here.u, shortened), model)
            if self._lagrangian(trial) <= before + _SUFFICIENT_GAIN * min(gradient @ (trial.u - here.u), 0.0):
                self.barrier.update(here.u, shortened, trial.u)
                return trial
        return here

    def _iterate(self, u: np.ndarray, model: QuantileModel | None, accuracy: float, tolerance: float) -> Step:
        here, last_residual = self._at(u, model), np.inf
        # Where the best J is 0, an accuracy relative to J itself could never be met.
        least_cost = _FREE_ACCURACY * here.cost
        iterations = 0
        while iterations < _MAX_ITERATIONS:
            residual = here.quantile.residual if here.quantile else -np.inf
            self._search.offer(here.u, residual - tolerance, here.cost)
            self._search.checkpoint(f"J = {here.cost:.6g}" + f", residual {residual:.2g}" * bool(model))
            allowed = accuracy * max(here.cost, least_cost) / (1 if model is None else 10)
            self.barrier.aim(here.u, allowed / 4)
            step, gradient = self._direction(here)
            at_minimum = -gradient @ step <= 2 * allowed and self.barrier.gap(here.u) <= allowed
            is_slack = residual < -tolerance and (
                not self._multiplier or -self._multiplier * residual <= allowed / 100
            )
            stalled = residual > tolerance and abs(last_residual - residual) < _STALLED * residual
            hopeless = stalled and (self._multiplier * residual > _HOPELESS * here.cost or not step.any())
            if hopeless or (at_minimum and (abs(residual) <= tolerance or is_slack)):
                break
            here, last_residual = self._line_search(here, step, gradient, model), residual
            iterations += 1
        if here.quantile and model:
            self._last = model.scale, here.quantile.shares.sum(axis=0)
        multiplier = 0.0 if is_slack or hopeless else self._multiplier
        return Step(here.u, not hopeless, iterations < _MAX_ITERATIONS, multiplier, iterations)

    def unconstrained(self) -> Step:
        """The optimum within the limits alone. The one without them gives the size of the controls."""
        zero = np.zeros(len(self._limits[0]))
        self.barrier = Barrier((zero - np.inf, zero + np.inf), 1.0)
        try:
            free = self._iterate(zero, None, _FREE_ACCURACY, 0.0)
        finally:
            self.barrier = Barrier(self._limits, 1.0)
        if not self.barrier.count:
            return free
        self.barrier = Barrier(
            self._limits, float(np.abs([free.x, self.barrier.clipped(free.x)]).max()) or 1.0
        )
        start = self._at(self.barrier.inside(free.x), None)
        self.barrier.centre(start.u, start.cost)
        return self._iterate(start.u, None, _FREE_ACCURACY, 0.0)

    def solve(self, x: np.ndarray, model: QuantileModel, accuracy: float, tolerance: float) -> Step:
        if self._last:
            scale, shares = self._last
            self._multiplier *= float(shares @ (model.scale / scale))
        return self._iterate(x, model, accuracy, tolerance)

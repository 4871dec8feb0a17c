"""Subspace SQP for a control under a joint bound on the state, as a problem for `certify`.

Each iteration solves the quadratic programme of SQP for its current multiplier, over the whole control
space. The result joins the earlier ones, and the true nonlinear problem is solved on their span, or on
their convex hull if there is a box. That supplies the constraint's curvature without a Hessian. The
score is concave, so the quadratic programme also gives a lower bound, which is the stopping test.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from .._estimators.hybrid import Hybrid
from .._laws import Gaussian
from .._machine import serial_blas
from .._normal import to_normal
from .._polytope import Field, Polytope
from .._probability import checked_goal
from .._rays import intersect
from .._rotation import Rotation, risk_axes
from .._run import Run
from .._sampled import Plan, fixed_sample_mean
from .._sampling import sequence
from .local import FLAT, MARGIN_SHARPNESS, Model, Smooth, Step, minimize, remembered, score_of, scored
from .tracking import Tracking

_ITERATIONS = 60
# Between the objective and its lower bound, relative: the first if it comes quickly, and else the second.
_GAPS, _QUICKLY = (3e-4, 3e-3), 8


class _FrozenSample:
    """The probability as a function of the mean state, on fixed lines and the rows that they hit."""

    def __init__(self, event: Field, N: int, seed: tuple[int, int]) -> None:
        polytope = event.polytope()
        self._index, self._sd = polytope.index, event.sd[polytope.index]
        self._limits = event.lower[polytope.index], event.upper[polytope.index]
        self._rows = np.ascontiguousarray(Rotation(risk_axes(polytope)).of_rows(polytope.rows))
        self._seed, self._looks = seed, 0
        self._working = np.empty(0, int)
        self.look_around(event.mean, 2048)
        working = self._polytope(event.mean, self._working)
        sizes = sorted({min(K, max(working.rank - 1, 1)) for K in (1, 2, 4, 8)}, reverse=True)
        pilots = [Run(Hybrid(working, K, both=True), "sobol", (*seed, 1)) for K in sizes]
        for pilot in pilots:
            pilot.extend(256, checked_goal(None, None))
        self._K, self._plan = (
            sizes[int(np.argmin([pilot.error() for pilot in pilots]))],
            Plan(N, "sobol", seed),
        )

    def _distances(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (self._limits[0] - mean[self._index]) / self._sd, (
            self._limits[1] - mean[self._index]
        ) / self._sd

    def _polytope(self, mean: np.ndarray, at: np.ndarray) -> Polytope:
        lower, upper = self._distances(mean)
        return Polytope(self._rows[at], lower[at], upper[at], Gaussian(), self._index[at])

    def look_around(self, mean: np.ndarray, lines: int = 256) -> bool:
        """Add the rows at which new lines end. Returns whether those were many."""
        lower, upper = self._distances(mean)
        room = np.minimum(-lower, upper)
        near = np.flatnonzero(room <= max(room.min(), 0.0) + 5.0)
        hit, weights = near, np.ones(len(near))
        if len(near) > 256:
            polytope = self._polytope(mean, near)
            self._looks += 1
            z = to_normal(sequence("sobol", polytope.rank, (*self._seed, 2, self._looks))(0, lines))
            chords = intersect(
                Hybrid(polytope, min(4, polytope.rank), both=True).lines(z, np.ones(lines)), polytope
            )
            hit = near[np.concatenate([chords.entry_row, chords.exit_row])]
            weights = special.ndtr(2 - np.abs(np.concatenate([chords.entry, chords.exit])))
        new = ~np.isin(hit, self._working)
        self._working = np.union1d(self._working, np.append(hit, room.argmin()))
        return bool(weights[new].sum() > 0.05 * weights.sum())

    def probability(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        polytope = self._polytope(mean, self._working)
        value, derivative = fixed_sample_mean(Hybrid(polytope, self._K, both=True), self._plan, by_rows=False)
        gradient = np.zeros(len(mean))
        gradient[polytope.index] = -(derivative.lower + derivative.upper) / self._sd[self._working]
        return value, gradient

    def margin(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        lower, upper = self._distances(mean)
        rooms = np.array([-lower, upper])
        exponents = -MARGIN_SHARPNESS * np.arcsinh(rooms)
        shares = special.softmax(exponents) / np.hypot(1, rooms)
        gradient = np.zeros(len(mean))
        gradient[self._index] = (shares[0] - shares[1]) / self._sd
        return -float(special.logsumexp(exponents)) / MARGIN_SHARPNESS, gradient


class ControlProblem:
    def __init__(self, tracking: Tracking, event: Field, free: np.ndarray) -> None:
        self._tracking, self._event = tracking, event
        self._controls, self._states = [free], [tracking.state(free)]
        self._multiplier = 0.0

    def field(self, x: np.ndarray) -> Field:
        return replace(self._event, mean=self._tracking.state(x))

    def improve(self, x: np.ndarray, target: Callable[[float], float], N: int, seed: tuple[int, int]) -> Step:
        with serial_blas():
            event = self.field(x)
            sample = _FrozenSample(event, N, seed)
            return self._iterate(sample, x, event.mean, target(sample.probability(event.mean)[0]))

    def _iterate(self, sample: _FrozenSample, u: np.ndarray, y: np.ndarray, level: float) -> Step:
        tracking, heights = self._tracking, []
        feasible = False
        for iteration in range(1, _ITERATIONS + 1):
            if iteration > 1 or len(self._controls) > 1:
                u, y, feasible = self._solve_on_hull(sample, u, y, level)
            changed = sample.look_around(y)
            probability = sample.probability(y)[0]
            flat = probability < FLAT
            height, ascent = sample.margin(y) if flat else scored(sample.probability)(y)
            if feasible:
                multiplier = self._multiplier
            else:
                heights.append(height - 100 * flat)
                deficit = max(level - score_of(probability), 1e-3)
                if len(heights) > 4 and heights[-1] - heights[-5] < min(1e-3, 0.01 * deficit):
                    return Step(u, False, True, 0.0, iteration)
                multiplier = self._multiplier_for(min(deficit, 1.0), ascent, u, y) * 2 ** min(
                    len(heights), 10
                )
            response, solved = tracking.best_response(multiplier * ascent, u)
            state = tracking.state(response)
            cost = tracking.cost(u, y)
            bound = tracking.cost(response, state) - multiplier * (height - level + ascent @ (state - y))
            close = cost - bound <= _GAPS[iteration > _QUICKLY] * cost
            if feasible and solved and close and not changed and height > level - 3e-3:
                return Step(u, True, True, multiplier, iteration)
            self._controls.append(response)
            self._states.append(state)
            if iteration > 2 and not flat:
                # Nodes with little noise make the constraint stiff. A guess of its curvature, node by
                # node, gives a direction that does not overshoot them.
                curvature = np.abs(ascent) / np.where(self._event.sd > 0, self._event.sd, np.inf)
                damped = tracking.best_response(multiplier * ascent, u, stiffness=2 * multiplier * curvature)[
                    0
                ]
                self._controls.append(damped)
                self._states.append(tracking.state(damped))
        return Step(u, feasible, False, 0.0, _ITERATIONS)

    def _multiplier_for(self, gain: float, ascent: np.ndarray, u: np.ndarray, y: np.ndarray) -> float:
        """The multiplier that would raise the linearised score by `gain`, were there no box."""
        tracking = self._tracking
        trial = self._multiplier or tracking.cost(u, y) or 1.0
        with_reward, without = (tracking.best_response(m * ascent, u, boxed=False)[0] for m in (trial, 0.0))
        rate = ascent @ (tracking.state(with_reward) - tracking.state(without)) / trial
        return self._multiplier + gain / rate if rate > 0 else trial

    def _solve_on_hull(
        self, sample: _FrozenSample, u: np.ndarray, y: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        tracking = self._tracking
        controls, states = (np.array(self._controls) - u).T, (np.array(self._states) - y).T
        gram = tracking.inner(controls, states, controls, states)
        lengths = np.sqrt(gram.diagonal())
        scale = tracking.cost(u, y) or lengths.max() ** 2 or 1.0
        lengths = np.maximum(lengths, 1e-6 * np.sqrt(scale))
        # Coordinates in which the objective's Hessian is the identity, as SLSQP first assumes.
        root = linalg.cholesky(gram / np.outer(lengths, lengths) + 1e-9 * np.eye(len(gram)))
        to_weights = np.sqrt(scale) * linalg.inv(root) / lengths[:, None]
        hessian = to_weights.T @ gram @ to_weights / scale
        slopes = tracking.slopes(controls, states, u, y) @ to_weights / scale
        moves = states @ to_weights

        def through_state(function: Smooth) -> Smooth:
            def composed(c: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = function(y + moves @ c)
                return value, gradient @ moves

            return remembered(composed)

        hull = np.vstack([to_weights, -to_weights.sum(axis=0)])
        room = np.eye(1, len(hull), len(hull) - 1)[0]
        model = Model(
            lambda c: (slopes @ c + 0.5 * c @ hessian @ c, slopes + hessian @ c),
            through_state(sample.probability),
            through_state(sample.margin),
            (lambda c: (room + hull @ c, hull)) if tracking.boxed else None,
        )
        step = minimize(model, np.zeros(len(gram)), level, tolerance=1e-6)
        if step.feasible and (step.converged or step.multiplier):
            self._multiplier = step.multiplier * scale
        u = np.clip(u + controls @ (to_weights @ step.x), *tracking.box)
        return u, tracking.state(u), step.feasible

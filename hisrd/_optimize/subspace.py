"""Subspace SQP for a control under a joint bound on the state, as a problem for `certify`.

Each iteration solves the quadratic programme of SQP for its current multiplier, over the whole control
space. The result joins the earlier ones, and the true nonlinear problem is solved on their span, or on
their convex hull if there is a box. That supplies the constraint's curvature without a dense Hessian. If
that is slow, a sparse estimate of the curvature adds a second, Newton-like direction. The score is
concave, so the quadratic programme also gives a lower bound, which is the stopping test.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from .._machine import serial_blas
from .._polytope import Field
from .frozen import FrozenSample
from .local import FLAT, Model, Step, minimize, remembered, score_of, scored
from .sqp import Smooth
from .tracking import Tracking

_ITERATIONS = 60
# Between the objective and its lower bound, relative: the first if it comes quickly, and else the second.
_GAPS, _QUICKLY = (3e-4, 3e-3), 8


class ControlProblem:
    def __init__(self, tracking: Tracking, event: Field, free: np.ndarray) -> None:
        self._tracking, self._event = tracking, event
        self._controls, self._states = [free], [tracking.state(free)]
        self._multiplier = 0.0

    def field(self, x: np.ndarray) -> Field:
        return replace(self._event, mean=self._tracking.state(x))

    def start(self, free: np.ndarray, p: float) -> np.ndarray:
        """If single nodes already fail, first pull each node's mean inside by a growing quadratic penalty.

        That needs no samples, is never flat, and treats all nodes at once.
        """
        event, tracking, u = self._event, self._tracking, free
        needed = special.ndtri(p)

        def room(y: np.ndarray) -> np.ndarray:
            return np.minimum(y - event.lower, event.upper - y)

        y = tracking.state(u)
        if (room(y) >= (needed - 1) * event.sd).all():
            return free
        inset = np.minimum(special.ndtri(1 - (1 - p) / 8) * event.sd, (event.upper - event.lower) / 2)
        for weight in tracking.node_weight * 10.0 ** np.arange(7):
            for _ in range(3):  # semismooth Newton steps
                pull = np.clip(y, event.lower + inset, event.upper - inset) - y
                stiffness = sparse.diags_array(weight * (pull != 0))
                u = tracking.best_response(weight * pull, u, stiffness=stiffness)[0]
                y = tracking.state(u)
            if (room(y) >= 0.7 * inset).all():
                break
        self._controls.append(u)
        self._states.append(y)
        return u

    def improve(self, x: np.ndarray, target: Callable[[float], float], N: int, seed: tuple[int, int]) -> Step:
        with serial_blas():
            event = self.field(x)
            sample = FrozenSample(event, N, seed)
            return self._iterate(sample, x, event.mean, target(sample.probability(event.mean)[0]))

    def _iterate(self, sample: FrozenSample, u: np.ndarray, y: np.ndarray, level: float) -> Step:
        tracking, heights, boost = self._tracking, [], 1.0
        feasible = stiff = False
        for iteration in range(1, _ITERATIONS + 1):
            if iteration > 1 or len(self._controls) > 1:
                u, y, feasible = self._solve_on_hull(sample, u, y, level)
            changed = sample.look_around(y)
            stiff = stiff or (changed and iteration > 2)
            if stiff:  # the state keeps rising between the nodes that are watched
                sample.watch_all_near(y)
            probability = sample.probability(y)[0]
            flat = probability < FLAT
            height, ascent = sample.margin(y) if flat else scored(sample.probability)(y)
            if feasible:
                multiplier = self._multiplier
            else:
                heights.append(height - 100 * flat)
                deficit = max(level - score_of(probability), 1e-3)
                stalled = len(heights) > 2 and heights[-1] - heights[-3] < min(5e-4, 0.005 * deficit)
                # Only a large reward frees controls that are pressed against their box.
                if stalled and boost > 1e4:
                    return Step(u, False, True, 0.0, iteration)
                boost = min(boost * (20 if stalled else 2), 1e5 if stalled else 1e3)
                multiplier = boost * self._multiplier_for(min(deficit, 1.0), ascent, u, y)
            response, solved = tracking.best_response(multiplier * ascent, u)
            state = tracking.state(response)
            cost = tracking.cost(u, y)
            bound = tracking.cost(response, state) - multiplier * (height - level + ascent @ (state - y))
            close = cost - bound <= _GAPS[iteration > _QUICKLY] * cost
            if feasible and solved and close and not changed and height > level - 3e-3:
                return Step(u, True, True, multiplier, iteration)
            self._controls.append(response)
            self._states.append(state)
            if iteration > 2 and feasible:
                root = sample.curvature_root(y)
                stiffness = multiplier * root.T @ root
                damped = tracking.best_response(multiplier * ascent, u, stiffness=stiffness)[0]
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
        self, sample: FrozenSample, u: np.ndarray, y: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        tracking = self._tracking
        controls, states = (np.array(self._controls) - u).T, (np.array(self._states) - y).T
        gram = tracking.inner(controls, states, controls, states)
        lengths = np.sqrt(gram.diagonal())
        scale = tracking.cost(u, y) or lengths.max() ** 2 or 1.0
        lengths = np.maximum(lengths, 1e-6 * np.sqrt(scale))
        # Coordinates in which the Lagrangian's Hessian is near the identity, as SLSQP first assumes.
        bent = gram
        if len(gram) > 3:
            bending = sample.curvature_root(y) @ states
            bent = gram + self._multiplier * bending.T @ bending
        lengths = np.maximum(lengths, np.sqrt(bent.diagonal()))
        values, vectors = np.linalg.eigh(bent / np.outer(lengths, lengths))
        to_weights = (
            vectors * np.sqrt(scale / np.maximum(values, 1e-4 if tracking.boxed else 1e-9)) / lengths[:, None]
        )
        hessian = to_weights.T @ gram @ to_weights / scale
        slopes = tracking.slopes(controls, states, u, y) @ to_weights / scale
        moves = states @ to_weights

        def through_state(function: Smooth) -> Smooth:
            def composed(c: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = function(y + moves @ c)
                return value, gradient @ moves

            return remembered(composed)

        hull = np.vstack([to_weights * lengths[:, None] / np.sqrt(scale), -to_weights.sum(axis=0)])
        room = np.eye(1, len(hull), len(hull) - 1)[0]
        model = Model(
            lambda c: (slopes @ c + 0.5 * c @ hessian @ c, slopes + hessian @ c),
            through_state(sample.probability),
            through_state(sample.margin),
            (lambda c: (room + hull @ c, hull)) if tracking.boxed else None,
            implied=sample.pointwise(y, moves, level - 0.05),
        )
        step = minimize(model, np.zeros(len(gram)), level, tolerance=1e-6)
        if step.feasible and (step.converged or step.multiplier):
            self._multiplier = step.multiplier * scale
        u = np.clip(u + controls @ (to_weights @ step.x), *tracking.box)
        return u, tracking.state(u), step.feasible

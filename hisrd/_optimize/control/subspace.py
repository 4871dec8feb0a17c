"""Subspace SQP for a control under a joint bound on the state, as a problem for `certify`.

Each iteration solves the quadratic programme of SQP for its current multiplier, over the whole control
space. The result joins the earlier ones, and the true nonlinear problem is solved on their span, or on
their convex hull if there is a box. That supplies the constraint's curvature without a dense Hessian.
The score is concave, so the quadratic programme also gives a lower bound, which is the stopping test.

If many nodes press on the bound, this stalls, and a smoothed constraint with Newton-like steps takes over.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from ..._numerics.threads import serial_blas
from ..._standard_form.polytope import Field
from ..solver.chance_step import FLAT, MISS, Model, Step, minimize, remembered, score_of, scored
from ..solver.sqp import Smooth
from .climb import Climb
from .fixed_lines import FixedLines
from .soft_maximum import SoftMaximum
from .tracking import Tracking

_ITERATIONS = 60
_MEMORY = 24  # directions
_GAP, _SMOOTHED_GAP = 3e-4, 1e-2  # between the objective and its lower bound, relative
_PATIENCE = 10  # iterations on fixed lines, or at one softness on the way to the last
_ROUGH_GAP = 0.05  # that will do at such a softness
_PENALTIES, _NEWTON_STEPS = 10.0 ** np.arange(7), 3  # for the start; steps at each penalty
_SOFTNESS: tuple[float, ...] = (0.3, 0.1, 0.03, 0.01, 0.005)
_PRESSING_NODES, _ENOUGH_INSET = 8, 0.7  # the start shares the risk among so many; the share that must be won
_PATIENCE_WITH_NEW_ROWS = 3  # iterations on fixed lines, while the working set still changes
_DAMPED_GAIN, _DAMPING = 0.3, 0.5  # of the score, for a first reward; the share of the curvature's bound
_SHORTEST = 1e-6  # direction, relative to the root of the cost
_LEAST_EIGENVALUE, _LEAST_EIGENVALUE_IN_BOX = 1e-9, 1e-4  # of the directions' cosines
_HULL_ITERATIONS, _HULL_TOLERANCE = 25, 1e-6

Sample = FixedLines | SoftMaximum


class ControlProblem:
    def __init__(self, tracking: Tracking, event: Field, free: np.ndarray) -> None:
        self._tracking, self._event = tracking, event
        self._controls, self._states = [free], [tracking.state(free)]
        self._multiplier = 0.0
        self._smoothed: SoftMaximum | None = None

    def field(self, x: np.ndarray) -> Field:
        return replace(self._event, mean=self._tracking.state(x))

    def start(self, free: np.ndarray, p: float) -> np.ndarray:
        """If single nodes already fail, first pull each node's mean inside by a growing quadratic penalty.

        That needs no samples, is never flat, and treats all nodes at once.
        """
        event, tracking, u = self._event, self._tracking, free
        needed = special.ndtri(p)

        def slack(y: np.ndarray) -> np.ndarray:
            return np.minimum(y - event.lower, event.upper - y)

        y = tracking.state(u)
        if (slack(y) >= (needed - 1) * event.sd).all():
            return free
        inset = np.minimum(
            special.ndtri(1 - (1 - p) / _PRESSING_NODES) * event.sd, (event.upper - event.lower) / 2
        )
        for weight in tracking.node_weight * _PENALTIES:
            for _ in range(_NEWTON_STEPS):  # semismooth
                pull = np.clip(y, event.lower + inset, event.upper - inset) - y
                stiffness = sparse.diags_array(weight * (pull != 0))
                u = tracking.best_response(weight * pull, u, stiffness=stiffness)[0]
                y = tracking.state(u)
                tracking.search.offer(u, float((inset - slack(y)).max()), tracking.cost(u, y))
            if (slack(y) >= _ENOUGH_INSET * inset).all():
                break
        self._remember(u, y)
        return u

    def improve(
        self, x: np.ndarray, fresh: float, target: Callable[[float], float], N: int, seed: tuple[int, int]
    ) -> Step:
        event, spent, path = self.field(x), 0, _SOFTNESS[-1:]
        with serial_blas():
            # The smoothed sample is kept. A solution is fitted to its sample, and only on the same one
            # does the correction from fresh samples allow for that.
            if self._smoothed is None:
                lines = FixedLines(event, N, seed)
                step = self._iterate(lines, x, target(lines.probability(event.mean)[0]), _GAP, _ITERATIONS)
                if step.converged or not step.feasible:
                    return step
                self._controls, self._states, spent, path = [x], [event.mean], step.iterations, _SOFTNESS
                self._smoothed = SoftMaximum(event, 2 * N, seed)
                self._smoothed.soften(event.mean, _SOFTNESS[-1])

            sample = self._smoothed
            level = target(sample.probability(event.mean)[0])
            for softness in path:  # as in an interior point method, each supplies the start for the next
                sample.soften(self._tracking.state(x), softness)
                effort = (_SMOOTHED_GAP, _ITERATIONS) if softness == path[-1] else (_ROUGH_GAP, _PATIENCE)
                step = self._iterate(sample, x, level, *effort)
                x, spent = step.x, spent + step.iterations
            return step._replace(iterations=spent)

    def _iterate(self, sample: Sample, u: np.ndarray, level: float, gap: float, most: int) -> Step:
        tracking, climb, feasible = self._tracking, Climb(), False
        y = tracking.state(u)
        for iteration in range(1, most + 1):
            if iteration > 1 or len(self._controls) > 1:
                u, y, feasible = self._solve_on_hull(sample, u, y, level)
            changed = sample.update_working_set(y)
            patience = _PATIENCE_WITH_NEW_ROWS if changed else _PATIENCE
            if isinstance(sample, FixedLines) and feasible and iteration > patience:
                break  # the state keeps rising between the nodes that the lines hit
            probability = sample.probability(y)[0]
            tracking.search.offer(u, level - MISS - score_of(probability), tracking.cost(u, y))
            flat = probability < FLAT
            height, ascent = sample.slack.margin(y) if flat else scored(sample.probability)(y)
            if feasible:
                multiplier = self._multiplier
            else:
                climb.record(height, flat, level - score_of(probability))
                if climb.hopeless:
                    return Step(u, False, True, 0.0, iteration)
                multiplier = climb.boost * self._multiplier_for(climb.wanted_gain, ascent, u, y)
            response, solved = tracking.best_response(multiplier * ascent, u)
            state, cost = tracking.state(response), tracking.cost(u, y)
            bound = tracking.cost(response, state) - multiplier * (height - level + ascent @ (state - y))
            close = cost - bound <= gap * cost
            if feasible and solved and close and not changed and height > level - MISS:
                return Step(u, True, True, multiplier, iteration)
            self._remember(response, state)
            if isinstance(sample, SoftMaximum) and feasible:
                reward = multiplier or self._multiplier_for(_DAMPED_GAIN, ascent, u, y)
                diagonal = reward * sample.curvature(y, np.empty((len(y), 0)))[0]
                damped = tracking.best_response(
                    reward * ascent, u, stiffness=sparse.diags_array(_DAMPING * diagonal)
                )[0]
                self._remember(damped, tracking.state(damped))
        return Step(u, feasible, False, 0.0, iteration)

    def _remember(self, u: np.ndarray, y: np.ndarray) -> None:
        self._controls, self._states = [*self._controls, u][-_MEMORY:], [*self._states, y][-_MEMORY:]

    def _multiplier_for(self, gain: float, ascent: np.ndarray, u: np.ndarray, y: np.ndarray) -> float:
        """The multiplier that would raise the linearised score by `gain`, were there no box."""
        tracking = self._tracking
        trial = self._multiplier or tracking.cost(u, y) or 1.0
        with_reward, without = (tracking.best_response(m * ascent, u, boxed=False)[0] for m in (trial, 0.0))
        rate = ascent @ (tracking.state(with_reward) - tracking.state(without)) / trial
        return self._multiplier + gain / rate if rate > 0 else trial

    def _solve_on_hull(
        self, sample: Sample, u: np.ndarray, y: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        tracking = self._tracking
        controls, states = (np.array(self._controls) - u).T, (np.array(self._states) - y).T
        gram = tracking.inner(controls, states, controls, states)
        lengths = np.sqrt(gram.diagonal())
        scale = tracking.cost(u, y) or lengths.max() ** 2 or 1.0
        lengths = np.maximum(lengths, _SHORTEST * np.sqrt(scale))
        # Coordinates in which the Lagrangian's Hessian is near the identity, as SLSQP first assumes.
        bent = gram
        if isinstance(sample, SoftMaximum):
            bent = gram + self._multiplier * sample.curvature(y, states)[1]
        lengths = np.maximum(lengths, np.sqrt(np.abs(bent.diagonal())))
        values, vectors = np.linalg.eigh(bent / np.outer(lengths, lengths))
        values = np.maximum(values, _LEAST_EIGENVALUE_IN_BOX if tracking.boxed else _LEAST_EIGENVALUE)
        to_weights = vectors * np.sqrt(scale / values) / lengths[:, None]
        hessian = to_weights.T @ gram @ to_weights / scale
        slopes = tracking.slopes(controls, states, u, y) @ to_weights / scale
        moves = states @ to_weights

        def through_state(function: Smooth) -> Smooth:
            def composed(c: np.ndarray) -> tuple[float, np.ndarray]:
                tracking.search.checkpoint()
                value, gradient = function(y + moves @ c)
                return value, gradient @ moves

            return remembered(composed)

        hull = np.vstack([to_weights * lengths[:, None] / np.sqrt(scale), -to_weights.sum(axis=0)])
        offsets = np.eye(1, len(hull), len(hull) - 1)[0]
        model = Model(
            lambda c: (slopes @ c + 0.5 * c @ hessian @ c, slopes + hessian @ c),
            through_state(sample.probability),
            through_state(sample.slack.margin),
            (lambda c: (offsets + hull @ c, hull)) if tracking.boxed else None,
            guard=sample.slack.guard(y, moves),
            iterations=_HULL_ITERATIONS,
        )
        step = minimize(model, np.zeros(len(gram)), level, tolerance=_HULL_TOLERANCE)
        if step.feasible and (step.converged or step.multiplier > 1e-200):
            self._multiplier = step.multiplier * scale
        share = sample.safe_share(y, y + moves @ step.x) if isinstance(sample, SoftMaximum) else 1.0
        u = np.clip(u + share * controls @ (to_weights @ step.x), *tracking.box)
        return u, tracking.state(u), step.feasible

"""hiSRD with K = 1 on a field that is never a matrix.

With the correlations R and weights w, t = wᵀx / √(wᵀR w) is standard normal, and x = t · R w / √(wᵀR w) + a
remainder that is independent of t. The weights are the points' risks, so the lines run towards the likeliest
failures.
"""

import copy

import numpy as np

from ..._fields.correlation import Implicit
from ..._numerics import cost_model
from ..._numerics.rays import Chords, Lines, intersect
from ..._numerics.sequences import Seed
from ..._standard_form.box import Box
from ..protocol import SMALL, Derivative, LargeSituation, Offer, SeededEstimator
from .derivative import derivative_on_lines
from .estimator import masses
from .on_operators import OperatorHybrid

# One sample has this many draws, and as many opposites. It fills the vectorised loops of a field.
_DRAWS = 32
# This many draws count as one, for what they could miss. Opposites, and the windows of one torus, are
# dependent.
_DEPENDENT = 4
# A face with a smaller slope is nearly parallel to the lines. At 0.1, moving draws onto faces did better.
_GRAZING = 0.2
# Faces with this share of all risks, or of 1 if that is less, change the gradient by far less than its error.
_NEGLIGIBLE_RISK = 1e-5


class Direction:
    """Splits draws, at the given points, into a standard normal multiple of `slopes` and the rest."""

    def __init__(self, field: Implicit, points: np.ndarray, weights: np.ndarray) -> None:
        spread = np.zeros(field.size)
        spread[points] = weights
        pulled = field.times(spread)[points]
        length = np.sqrt(weights @ pulled)
        self._field, self._points = field, points
        self.slopes, self._weights = pulled / length, weights / length

    def remainders(self, rng: np.random.Generator, n: int, real: type) -> np.ndarray:
        """(points, n)"""
        x = self._field.draws(rng, n, real)[self._points]
        x -= np.outer(self.slopes.astype(real), self._weights.astype(real) @ x)
        return x


class LargeLines(SeededEstimator):
    name = "hisrd(K=1)"
    keeps_pilot = True

    def __init__(self, box: Box) -> None:
        below, above = np.exp(box.log_side_risks - box.log_side_risks.max())
        self._box, self.particles = box, 2 * _DRAWS
        self._direction = Direction(box.field, box.index, np.where(above >= below, above, -below))

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.particles * (self._box.field.draw_cost / 2 + cost_model.LINE_POINT * len(self._box.index))

    @property
    def weight_bound(self) -> float:  # type: ignore[override]
        return min(_DEPENDENT / self.particles, 1.0)

    @property
    def bytes(self) -> float:  # type: ignore[override]
        return 2 * np.dtype(float).itemsize * self.particles * self._box.field.size

    def _trace(self, seed: Seed) -> tuple[Lines, Chords]:
        n = self.particles // 2
        rest = self._direction.remainders(np.random.default_rng(seed), n, np.float64)
        both_signs = np.hstack([np.eye(n), -np.eye(n)])
        lines = Lines(self._direction.slopes[:, None], np.ones((1, 2 * n)), rest, both_signs, np.ones(2 * n))
        return lines, intersect(lines, self._box.lower, self._box.upper)

    def sample(self, seed: int) -> np.ndarray:
        _, chords = self._trace(seed)
        return np.mean(masses(chords.entry, chords.exit, 1, both=True), axis=1)

    @property
    def meets_every_face(self) -> bool:
        """A face that is nearly parallel to the lines seldom ends a chord, so its derivative is missed."""
        is_grazed = np.abs(self._direction.slopes) < _GRAZING
        return float(self._box.risks[is_grazed].sum()) < _NEGLIGIBLE_RISK * min(self._box.total_risk, 1.0)

    def derivative(self, work: float, seed: int) -> Derivative:
        return derivative_on_lines(self._trace, self._box, self._direction.slopes[:, None], self, work, seed)

    def resized(self, relative_variance: float, max_particles: float, max_cost: float) -> "LargeLines":
        if self.particles <= max_particles:
            return self
        changed = copy.copy(self)
        changed.particles = max(int(max_particles) // 2 * 2, 2)
        return changed


def large_offer(situation: LargeSituation) -> Offer:
    """It never declines to be the first, so every large field has an estimator."""

    box = situation.box

    def build() -> SeededEstimator | None:
        if situation.outside < SMALL:
            return None
        return OperatorHybrid(box) if box.field.argument == "factor" else LargeLines(box)

    return Offer(0, build)

"""Rough or large fields: each failure is attributed to the face that is furthest past its bound.

So 1 − φ = Σᵢ P(face i fails, and no face fails by more), as in Asmussen and Kroese's (2006) estimator for
sums. Given the rest of a draw, each term is a normal tail along xᵢ, so one draw serves every face.

In a draw that fails by itself, the other faces' tails start far out, and that is most of the noise. For any h
with h(0) = 0, the mean of h(the largest excess) splits over the faces in the same way. That gives a control
variate. If failures came as a Poisson process, h(u) = (1 − φ) · (1 − exp(−rate · u)) would cancel almost all
of the noise.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._fields.correlation import Correlation
from ..._fields.dense import DenseField
from ..._standard_form.box import Box
from ..._standard_form.polytope import Faces, Polytope
from ..protocol import SMALL, LargeSituation, Offer, SeededEstimator, Situation
from ..result import OUTSIDE, exp, log, scale_for
from .overtaking import tails
from .roughness import Roughness, slopes
from .working_set import MIN_SINGLE_VARIOGRAM, OWN_OVER_SHARED, TermSampler

# This many terms of each draw are evaluated. They then cost about as much as the rest of the draw.
_TERMS = 14
# On a smoother field the neighbours bound the terms less well, so this many are.
_SMOOTH_TERMS = 32
# A field counts as smoother if two of its points have a smaller variogram than this.
_SMOOTH_VARIOGRAM = 0.01
# The variance that rotations do not share was about this multiple of what `Roughness` left of the rest.
_OWN_OVER_CONTROLLED = 10.0
# A dense field needs the first number of rows for this to pay. The second is the limit on a matrix of
# correlations.
_ROWS = 100, 12_000
# Past this rank, the set-up of sequential conditioning is not worth a try after this estimator.
_LARGE_RANK = 500
# With more rows for each coordinate, the field is smooth and hiSRD wins.
_ROWS_PER_RANK = 4
# This share of the complement is allowed for the rounding of single precision.
_ROUNDING = 2e-5
# Past this many standard deviations, that allowance would not hold.
_FARTHEST = 100.0
# The correlations pay if this much work is left, times rows² · rank. That is about their own cost.
_SET_UP = 0.02
# This much more must be left, for the pilot run and the shortest final one.
_MIN_WORK = 2e8
# Below this probability, lines beat it on every large field that was tried.
_MIN_INSIDE = 0.01
# The control variate needs a guess at the complement. It is at least this share of all risks, so that it is
# never 0.
_MIN_GUESS = 1e-6
# The guess is at most this, which keeps the control variate's rate finite.
_MAX_GUESS = 0.95
# The error bar is a spread between samples, so a run never has fewer than this.
_MIN_SAMPLES = 32
# A sample has at most this many blocks of draws, so that a deadline is soon noticed.
_MAX_BLOCKS = 8
# A sample holds at most this many correlations at once: 256 MB in single precision.
_MAX_CORRELATIONS = 2**26
# The random choice of the working set can raise the spread that one block shows by about this factor.
_BETWEEN_SAMPLES = 2.5
# Past about this many standard deviations, the allowance for rounding grows with their square.
_USUAL_HAZARD = 5


class WorstFace(SeededEstimator):
    name = "worst-face"
    weight_bound = math.inf  # Every face is sampled in proportion to its risk, so none is missed.
    scaled_side = OUTSIDE
    keeps_pilot = True

    def __init__(
        self, field: Correlation, faces: Faces, points: np.ndarray, own_over_shared: float = OWN_OVER_SHARED
    ) -> None:
        n_terms = _SMOOTH_TERMS if field.min_variogram < _SMOOTH_VARIOGRAM else _TERMS
        self._with_blocks = partial(
            TermSampler, field, faces, points, n_terms, own_over_shared=own_over_shared
        )
        self._use(self._with_blocks(1))
        self.log_scale = scale_for(faces.log_total_risk)
        self.rounding = _ROUNDING * max(1.0, self.sampler.mean_hazard / _USUAL_HAZARD) ** 2

        self._guess, self._rate = 0.0, self.sampler.mean_hazard
        _, first = next(self._values(0))
        self._spread, least = float(first.std()), _MIN_GUESS * exp(faces.log_total_risk - self.log_scale)
        self._guess = min(max(float(first.mean()), least), _MAX_GUESS)
        if not self.log_scale:
            self._rate *= -math.log1p(-self._guess) / self._guess

    def _use(self, sampler: TermSampler) -> None:
        self.sampler, self.particles = sampler, sampler.draws
        self.cost, self.bytes = sampler.cost, sampler.bytes

    def _values(self, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block of a sample, and its values (signs, draws)."""
        rng = np.random.default_rng(seed)
        chosen, guess = self.sampler.weighted_set(rng), exp(log(self._guess) + self.log_scale)
        log_weight = chosen.log_weight - self.log_scale
        for x in self.sampler.blocks(rng):
            terms, worst = zip(*self.sampler.sampled(x, chosen, rng), strict=True)
            values = -self._guess * np.expm1(-self._rate * np.array(worst))
            for its_terms, its_values in zip(terms, values, strict=True):
                found = tails(its_terms, chosen.level, log_weight, self._rate, guess)
                its_values += np.bincount(its_terms.draw, found, len(its_values))
            yield x, values

    def _complement(self, seed: int) -> float:
        return sum(float(values.sum()) for _, values in self._values(seed)) / self.particles

    def sample(self, seed: int) -> np.ndarray:
        outside = self._complement(seed)
        return np.array([1 - outside, outside])

    def suited_to(
        self, log_target: Callable[[float], float], max_particles: float, max_cost: float
    ) -> "WorstFace":
        """Twice the columns and twice the draws make four times the pairs, so a long run wants large
        samples."""
        field, error = self.sampler.field, exp(log_target(log(self._guess) + self.log_scale) - self.log_scale)
        wanted = _BETWEEN_SAMPLES * self._spread / error / math.sqrt(_MIN_SAMPLES * self.particles)
        memory_limit = _MAX_CORRELATIONS / (field.size * self.sampler.width)
        blocks = int(
            min(wanted, memory_limit, max_particles / self.particles, max_cost / self.cost, _MAX_BLOCKS)
        )
        if not field.variogram_cost or blocks < 2:
            return self
        changed = copy.copy(self)
        changed._use(self._with_blocks(blocks))
        return changed


class DenseWorstFace(WorstFace):
    """Every correlation is known, so the roughness of a draw can serve as a second control variate."""

    keeps_pilot = False

    def __init__(self, field: DenseField, polytope: Polytope) -> None:
        super().__init__(field, polytope, field.table_index, _OWN_OVER_CONTROLLED)
        self.ends_race_below = float(polytope.rank > _LARGE_RANK)
        risks = np.exp(polytope.log_side_risks - polytope.log_total_risk).sum(axis=0)
        self._roughness = Roughness(field, risks)
        pilot = [(self._roughness(x), values.mean(axis=0)) for x, values in self._values(1)]
        self._slopes = slopes(*(np.concatenate(part) for part in zip(*pilot, strict=True)))

    def _complement(self, seed: int) -> float:
        """The sample is one block and its rotations, which all have the block's mean roughness."""
        blocks = self._values(seed)
        x, first = next(blocks)
        total = first.sum() + sum(values.sum() for _, values in blocks)
        return float(total / self.particles - self._roughness(x).mean(axis=0) @ self._slopes)


def _within_reach(faces: Faces) -> bool:
    return not faces.law.n_scales and faces.log_total_risk > -0.5 * _FARTHEST**2


def is_rough(polytope: Polytope) -> bool:
    """Whether the rows are few enough for their correlations, and mostly bring a coordinate of their own."""
    return len(polytope.rows) <= min(_ROWS[1], _ROWS_PER_RANK * polytope.rank) and _within_reach(polytope)


def worst_face(polytope: Polytope) -> WorstFace | None:
    field = DenseField(polytope.rows)
    return None if field.min_variogram < MIN_SINGLE_VARIOGRAM else DenseWorstFace(field, polytope)


def for_large_field(box: Box) -> WorstFace | None:
    if not isinstance(box.field, Correlation) or not _within_reach(box):
        return None
    return WorstFace(box.field, box, box.index)


def large_offer(situation: LargeSituation) -> Offer:
    box = situation.box

    def build() -> WorstFace | None:
        return None if situation.inside < _MIN_INSIDE else for_large_field(box)

    return Offer(2 if situation.looks_small else -1, build)


def offers(situation: Situation) -> list[Offer]:
    polytope = situation.polytope
    rows, rank = polytope.rows.shape

    def build() -> WorstFace | None:
        pays = situation.work_left > _SET_UP * rows**2 * rank + _MIN_WORK
        return worst_face(polytope) if pays and situation.inside > SMALL else None

    return [Offer(2, build)] if rows >= _ROWS[0] and is_rough(polytope) else []

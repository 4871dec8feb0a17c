"""Rough or large fields: a failure is charged to the face that is furthest past its bound.

So 1 − φ = Σᵢ P(face i fails, and no face fails by more), as in Asmussen and Kroese's (2006) estimator for
sums. Given the rest of a draw, each term is a normal tail along xᵢ, so one draw serves every face.

A draw that fails by itself hides the other faces' tails, and that is most of the noise. For any h with
h(0) = 0, h(the largest excess) has a mean that can be charged to the faces in the same way. If failures came
as a Poisson process, h(u) = (1 − φ) · (1 − exp(−rate · u)) would cancel that noise almost wholly.
"""

import math

import numpy as np

from .._numerics.rivals import add_tails
from .._numerics.threads import in_parallel
from .._problem.fields.dense import DenseField
from .._problem.fields.protocol import Correlation
from .._problem.large import Box
from .._problem.standard_form import Faces, Polytope
from .charges import SINGLE_GAP, Charges
from .protocol import SMALL, Estimator, Offer, Situation
from .result import OUTSIDE, exp, log, scale_for

_PICKS, _SMOOTH_PICKS, _SMOOTH_GAP = 14, 32, 0.01  # faces that are held against all others in each draw
_ROWS = 100, 12_000  # fewest and most, for a dense field
_LARGE = 500  # a rank past which sequential conditioning's set-up is not worth a try
_ROWS_PER_RANK = 4  # with more, the field is smooth and hiSRD wins
_ROUNDING = 2e-5  # allowed for single precision, relative to the complement
_FARTHEST = 100.0  # standard deviations, past which that allowance would not hold
_SET_UP = 0.02  # times rows² · rank: the work that must be left for the correlations to pay
_LEAST_WORK = 2e8  # and this much, for its pilot and its shortest run
_MOST_KEPT = 0.95  # of a guess at the complement


class WorstFace(Estimator):
    name = "worst-face"
    dimension = 1  # a seed
    weight_bound = math.inf  # every face is charged in proportion to its risk, so none can hide
    scaled_side = OUTSIDE
    needs_pilot = False

    def __init__(self, field: Correlation, faces: Faces, points: np.ndarray) -> None:
        picks = _SMOOTH_PICKS if field.least_gap < _SMOOTH_GAP else _PICKS
        self.charges = charges = Charges(field, faces, points, picks)
        self.particles, self.cost = charges.draws, charges.cost
        self.log_scale = scale_for(faces.log_total_risk)
        self.rounding = _ROUNDING * max(1.0, charges.mean_hazard / 5) ** 2

        self._kept, self._rate = 0.0, charges.mean_hazard
        guess = self._sample(0, blocks=1)
        self._kept = min(max(guess, 1e-3 * exp(faces.log_total_risk - self.log_scale)), _MOST_KEPT)
        if not self.log_scale:
            self._rate *= -math.log1p(-self._kept) / self._kept

    def _sample(self, seed: int, blocks: int | None = None) -> float:
        rng, total, count = np.random.default_rng(seed), 0.0, 0
        choice, kept = self.charges.choice(rng), exp(log(self._kept) + self.log_scale)
        for picks, worst in self.charges.sample(choice, rng, blocks):
            values = -self._kept * np.expm1(-self._rate * worst)
            add_tails(picks, choice.level, choice.log_weight - self.log_scale, self._rate, kept, values)
            total, count = total + float(values.sum()), count + len(values)
        return total / count

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seeds = (uniforms[0] * 2**53).astype(np.int64).tolist()
        outside = np.array(list(in_parallel(self._sample, seeds, self.charges.bytes)))
        return 1 - outside, outside


def _within_reach(faces: Faces) -> bool:
    return not faces.law.mixing and faces.log_total_risk > -0.5 * _FARTHEST**2


def is_rough(polytope: Polytope) -> bool:
    """Whether the rows are few enough for their correlations, and mostly bring a coordinate of their own."""
    return len(polytope.rows) <= min(_ROWS[1], _ROWS_PER_RANK * polytope.rank) and _within_reach(polytope)


def worst_face(polytope: Polytope) -> WorstFace | None:
    field = DenseField(polytope.rows)
    if field.least_gap < SINGLE_GAP:
        return None
    found = WorstFace(field, polytope, field.place)
    found.unrivalled_below = float(polytope.rank > _LARGE)
    return found


def for_large_field(box: Box) -> WorstFace | None:
    return WorstFace(box.field, box, box.index) if _within_reach(box) else None


def offers(situation: Situation) -> list[Offer]:
    polytope = situation.polytope
    rows, rank = polytope.rows.shape

    def build() -> WorstFace | None:
        pays = situation.work_left > _SET_UP * rows**2 * rank + _LEAST_WORK
        return worst_face(polytope) if pays and situation.inside > SMALL else None

    return [Offer(2, build)] if rows >= _ROWS[0] and is_rough(polytope) else []

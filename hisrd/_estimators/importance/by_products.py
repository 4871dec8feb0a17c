"""Importance sampling of rare failures, for a factor that is an operator.

A face is chosen by an estimate of its risk. Two products give its covariances with all points. Among them is
its own variance, and so the exact risk by which it is weighted. Plain draws are then moved along those
covariances: beyond the face for the value, and onto it for the derivative.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._fields.linear_operator import OperatorField
from ..._numerics import cost_model
from ..._standard_form.box import Box
from ..._standard_form.polytope import Sensitivity
from ..protocol import MAYBE_SMALL, Derivative, LargeSituation, Offer, Part, SeededEstimator
from ..result import OUTSIDE, scale_for

# One sample has this many faces, which is as many vectors as the operator gets at once.
_FACES = 32
# They share this many draws, whose moves then cost a fraction of the faces' products.
_DRAWS = 8
# The logarithm of an estimated risk has at most this standard error. It adds 0.6 to the relative variance.
_LOG_RISK_ERROR = 0.7
# The derivative is the mass in a layer this many deviations thick. Repeated faces then share it whatever
# their rounding. The density is all but constant across it.
_LAYER = 1e-3


class _Face(NamedTuple):
    side: int
    row: int
    level: float  # This is its distance from the mean, in the box's units.
    sd: float  # This is its exact deviation, in those units.
    log_weight: float
    slopes: np.ndarray  # All points move by these, as it moves outwards by 1.


def _sd_error_allowed(box: Box) -> float:
    """A relative error in a deviation moves the log of a risk by the square of its level times as much."""
    return _LOG_RISK_ERROR / max(-2 * float(box.log_side_risks.max()), 1.0)


class OperatorImportance(SeededEstimator):
    name = "importance"
    scaled_side = OUTSIDE
    keeps_pilot = True
    particles = _FACES

    def __init__(self, box: Box) -> None:
        assert isinstance(box.field, OperatorField)
        self._box, self._field, self._levels = box, box.field, np.array([-box.lower, box.upper])
        sharper = box.field.sharper_deviations(box.index, _sd_error_allowed(box)) / box.field.sd[box.index]
        log_risks = box.law.log_tail(self._levels / sharper)
        log_total = float(special.logsumexp(log_risks))
        self._log_chances = log_risks - log_total
        self._chances = special.softmax(self._log_chances).ravel()
        self.log_scale = scale_for(log_total)
        self.weight_bound = float(np.exp(log_total - self.log_scale)) / _FACES
        self._term = _FACES * self.weight_bound / box.law.mills_ratio(self._levels.min(keepdims=True))
        moves = _FACES * _DRAWS * len(box.index)
        self.cost = (2 * _FACES + _DRAWS) * box.field.draw_cost + moves * cost_model.LINE_POINT
        self.bytes = 4.0 * np.dtype(float).itemsize * _FACES * sum(box.field.operator.shape)

    def _faces(self, rng: np.random.Generator) -> Iterator[_Face]:
        index = self._box.index
        sides, rows = np.divmod(rng.choice(len(self._chances), _FACES, p=self._chances), len(index))
        for side, row, cov in zip(sides, rows, self._field.columns(index[rows])[index].T, strict=True):
            log_weight = -self._log_chances[side, row] - self.log_scale
            slopes = (2 * side - 1) * cov / cov[row]
            yield _Face(side, row, self._levels[side, row], np.sqrt(cov[row]), log_weight, slopes)

    def _draws(self, rng: np.random.Generator) -> np.ndarray:
        """(draws, the box's points)"""
        return np.ascontiguousarray(self._field.independent_draws(rng, _DRAWS)[self._box.index].T)

    def _excesses(self, draws: np.ndarray, face: _Face, values: np.ndarray) -> np.ndarray:
        """How far each point is past its bounds, once the face has these values."""
        moved = draws + np.outer(values - (2 * face.side - 1) * draws[:, face.row], face.slopes)
        return np.maximum(moved - self._box.upper, self._box.lower - moved)

    def sample(self, seed: int) -> np.ndarray:
        rng, outside = np.random.default_rng(seed), 0.0
        draws = self._draws(rng)
        for face in self._faces(rng):
            log_risk = special.log_ndtr(-face.level / face.sd)
            beyond = -face.sd * special.ndtri_exp(log_risk - rng.standard_exponential(_DRAWS))
            violated = np.count_nonzero(self._excesses(draws, face, beyond) > 0, axis=1)
            outside += np.exp(log_risk + face.log_weight) * np.mean(1 / np.maximum(violated, 1)) / _FACES
        return np.array([1 - outside, outside])

    def _derivative_sum(self, rng: np.random.Generator) -> Sensitivity:
        """Over one sample's faces: the density on each, times the share of draws in which all else holds."""
        draws, by_level = self._draws(rng), np.zeros(self._levels.shape)
        for face in self._faces(rng):
            excesses = self._excesses(draws, face, face.level + _LAYER * rng.uniform(-0.5, 0.5, _DRAWS))
            in_layer = np.count_nonzero(excesses[excesses.max(axis=1) < _LAYER / 2] > -_LAYER / 2, axis=1)
            density = np.exp(face.log_weight - (face.level / face.sd) ** 2 / 2) / np.sqrt(2 * np.pi) / face.sd
            by_level[face.side, face.row] += density * np.sum(1 / np.maximum(in_layer, 1)) / _DRAWS
        return Sensitivity(-by_level[0], by_level[1], None)

    def derivative(self, work: float, seed: int) -> Derivative:
        """In units of exp(log_scale). `work` is that of one replicate."""

        def parts(number: int) -> Iterator[Part]:
            rng = np.random.default_rng((seed, 2, number))
            for _ in range(max(int(work / self.cost), 1)):
                yield _FACES, self._derivative_sum(rng)

        return Derivative(parts, bytes=self.bytes, terms=lambda _: self._term)


def large_offer(situation: LargeSituation) -> Offer:
    box = situation.box

    def build() -> OperatorImportance | None:
        if not isinstance(box.field, OperatorField) or not situation.outside < MAYBE_SMALL:
            return None
        set_up = box.field.products_for(box.index, _sd_error_allowed(box)) * box.field.draw_cost
        return OperatorImportance(box) if set_up < situation.work_left else None

    return Offer(1, build)

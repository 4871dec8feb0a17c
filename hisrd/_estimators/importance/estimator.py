"""Importance sampling of rare failures (ALOE: Owen, Maximov and Chertkov, 2019).

Choose a face in proportion to its risk, and sample beyond it. With S faces violated there, the
sample's value is (sum of all risks) / S. Every failure region is visited, however rare.
"""

import copy

import numpy as np

from ..._numerics import cost_model
from ..._numerics.compiling import helper, kernel
from ..._numerics.float32_normal import normal_in
from ..._numerics.laws import further_out
from ..._numerics.tiles import TILE, Tiles, in_single_precision, plain, product
from ..._standard_form.polytope import Polytope
from ..protocol import MAYBE_SMALL, Estimator, Offer, Points, Situation
from ..result import OUTSIDE, scale_for

# If all risks add up to less than this, importance sampling is tried first.
_SURELY_RARE = 1e-3
# This many points tell which rows fail in a crowd. That is as many as the smallest gradient has.
_TRIAL_POINTS = 256


@helper
def _count_violations(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray, inverse_scale: np.ndarray, counts: np.ndarray
) -> None:
    for j in range(values.shape[0]):
        low, high = lower[j], upper[j]
        for i in range(values.shape[1]):
            counts[i] = np.int32(
                counts[i]
                + ((values[j, i] < low * inverse_scale[i]) | (values[j, i] > high * inverse_scale[i]))
            )


@kernel
def _move_and_count(
    rows: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    tiles: Tiles,
    inverse_scale: np.ndarray,
    row: np.ndarray,
    value: np.ndarray,
    z: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Move each point z along its row until that has the given value, and count the faces that it
    violates."""
    for start in range(0, len(row), TILE):
        n = min(TILE, len(row) - start)
        normals, moved = np.empty((len(z), n), z.dtype), np.empty((len(z), n), z.dtype)
        step = value[start : start + n].astype(z.dtype)
        for i in range(n):
            source = rows[row[start + i]]
            for k in range(len(z)):
                normals[k, i] = source[k]
        for k in range(len(z)):
            given = z[k, start:]
            for i in range(n):
                step[i] -= normals[k, i] * given[i]
        for k in range(len(z)):
            given = z[k, start:]
            for i in range(n):
                moved[k, i] = given[i] = given[i] + normals[k, i] * step[i]
        values = np.empty((TILE, n), z.dtype)
        for first in range(0, len(rows), TILE):
            part = values[: min(TILE, len(rows) - first)]
            product(tiles, first, moved, part)
            _count_violations(part, lower[first:], upper[first:], inverse_scale[start:], counts[start:])


class ImportanceSampling(Estimator):
    name = "importance"
    scaled_side = OUTSIDE
    quasi_random_gain = 0.2  # The count of violations jumps.

    def __init__(self, polytope: Polytope) -> None:
        self.polytope = polytope
        self.log_scale = scale_for(polytope.log_total_risk)
        scaled = np.exp(polytope.log_side_risks - self.log_scale) if self.log_scale else polytope.side_risks
        self._risks = scaled.ravel()
        self._cumulative = np.cumsum(self._risks)
        self.weight_bound = float(self._cumulative[-1])
        self._faces: tuple[np.ndarray, ...] = polytope.rows, polytope.lower, polytope.upper
        self._tiles = plain(polytope.rows)
        self._head = 2 + 2 * polytope.law.n_scales
        self.dimension = self._head + polytope.rank
        self.cost = cost_model.importance(len(polytope.rows), polytope.rank, polytope.law.n_scales)

    def in_single_precision(self) -> "ImportanceSampling":
        changed, p = copy.copy(self), self.polytope
        changed._faces = tuple(array.astype(np.float32) for array in (p.rows, p.lower, p.upper))
        changed._tiles = in_single_precision(p.rows)
        return changed

    def points(self, uniforms: np.ndarray) -> Points:
        p = self.polytope
        face = np.searchsorted(self._cumulative / self.weight_bound, uniforms[0], side="right")
        side, row = np.divmod(face, len(p.rows))
        if self.log_scale:
            beyond = further_out(p.law, np.where(side, p.upper[row], -p.lower[row]), np.log(uniforms[1]))
        else:
            beyond = p.law.inverse_tail(np.maximum(uniforms[1] * self._risks[face], 5e-324))
        inverse_scale = p.law.inverse_scale_given(beyond, uniforms[2 : self._head])
        rows, lower, upper = self._faces
        z, counts = normal_in(rows.dtype, uniforms[self._head :]), np.zeros(len(row), np.int32)
        _move_and_count(
            rows,
            lower,
            upper,
            self._tiles,
            inverse_scale.astype(rows.dtype),
            row,
            (2 * side - 1) * beyond * inverse_scale,
            z,
            counts,
        )
        return Points(z, inverse_scale, self.weight_bound / np.maximum(counts, 1))

    def usual_weights(self) -> np.ndarray:
        """For each row, of the points that violate it. It is the bound if a trial has none."""
        p, rng = self.polytope, np.random.default_rng(0)
        hits, totals = np.zeros((2, len(p.rows)))
        for _ in range(_TRIAL_POINTS // TILE):
            z, inverse_scale, weights = self.points(rng.random((self.dimension, TILE)))
            values = p.rows @ (z / inverse_scale)
            violated = (values < p.lower[:, None]) | (values > p.upper[:, None])
            hits, totals = [hits, totals] + np.array([np.ones(TILE), weights]) @ violated.T
        return np.where(hits > 0, totals / np.maximum(hits, 1), self.weight_bound)

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outside = self.points(uniforms).weights
        return 1 - outside, outside


def offers(situation: Situation) -> list[Offer]:
    if situation.polytope.total_risk < _SURELY_RARE:
        return [Offer(-3, lambda: ImportanceSampling(situation.polytope))]
    return [
        Offer(1, lambda: ImportanceSampling(situation.aligned) if situation.outside < MAYBE_SMALL else None)
    ]

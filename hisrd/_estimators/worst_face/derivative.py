"""The derivative by a bound is the density there, times the chance that all else holds given that value.

One draw, moved onto each face in turn, gives that chance for every face. It suits rough and large fields.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._fields.correlation import Correlation
from ..._fields.dense import DenseField
from ..._numerics.normal import to_normal
from ..._numerics.sequences import chunks, sequence
from ..._standard_form.box import Box
from ..._standard_form.polytope import Polytope, Sensitivity
from ..protocol import Derivative, Part
from ..result import Estimate
from .estimator import WorstFace
from .overtaking import Terms
from .working_set import MIN_SINGLE_VARIOGRAM, TermSampler, WeightedSet

# This many terms of each draw are evaluated. That is more than for the value, since every entry counts.
_TERMS = 32
# A replicate comes in at most this many parts, between which the deadline is looked at.
_MAX_PARTS = 8
# If a block of draws is worth this many rotations, those gain more than quasi-random points would.
_MIN_ROTATIONS = 3


class _Tally:
    """Sums over the draws of one replicate."""

    def __init__(self, source: TermSampler, log_unit: float, rows: np.ndarray | None) -> None:
        self._sampler, self._log_unit, self._unit_rows = source, log_unit, rows
        self._grad_level = np.zeros(2 * source.field.size)
        self._grad_rows = None if rows is None else np.zeros(rows.shape)
        self._draws = 0

    def _add(self, weighted: WeightedSet, sampled: Terms, draws: int) -> np.ndarray:
        """Returns each sampled term. It is zero unless the rest hold with its face on the bound."""
        log_terms = weighted.log_weight - 0.5 * weighted.level**2 - 0.5 * np.log(2 * np.pi) - self._log_unit
        terms = sampled.times * (sampled.excess <= 0) * np.exp(log_terms[sampled.face])
        faces = weighted.working.side * self._sampler.field.size + weighted.working.point
        np.add.at(self._grad_level, faces[sampled.face], terms)
        self._draws += draws
        return terms

    def add_draws(self, rng: np.random.Generator) -> None:
        weighted = self._sampler.weighted_set(rng)
        for x in self._sampler.blocks(rng):
            for sampled, worst in self._sampler.sampled(x, weighted, rng):
                self._add(weighted, sampled, len(worst))

    def add_points(self, field: DenseField, z: np.ndarray, rng: np.random.Generator) -> None:
        """At these standard normal points. A row's derivative is minus the integral of z over its faces."""
        source = self._sampler
        weighted = self._sampler.weighted_set(rng)
        x = field.values_at(z.astype(np.float32))
        for flip, (sampled, _) in zip(source.flips, source.sampled(x, weighted, rng), strict=True):
            terms = self._add(weighted, sampled, z.shape[1])
            if self._grad_rows is not None and self._unit_rows is not None:
                point = weighted.working.point[sampled.face]
                signs = flip * (2 * weighted.working.side[sampled.face] - 1)
                moves = weighted.level[sampled.face] - signs * x[point, sampled.draw]
                self._grad_rows -= sparse.csr_array((signs * terms, (point, sampled.draw)), x.shape) @ z.T
                self._grad_rows -= np.bincount(point, terms * moves, field.size)[:, None] * self._unit_rows

    def part(self, points: np.ndarray) -> Part:
        below, above = self._grad_level.reshape(2, -1)[:, points]
        return self._draws, Sensitivity(-below, above, self._grad_rows)


def _sampler(faces: Polytope | Box, found: Estimate, wrt_rows: bool) -> tuple[TermSampler, np.ndarray] | None:
    if isinstance(faces, Box):
        assert isinstance(faces.field, Correlation)
        return TermSampler(faces.field, faces, faces.index, _TERMS), faces.index
    known = found.estimator.sampler.field if isinstance(found.estimator, WorstFace) and not wrt_rows else None
    field = known or DenseField(faces.rows)
    if field.min_variogram < MIN_SINGLE_VARIOGRAM:
        return None
    return TermSampler(field, faces, field.table_index, _TERMS), field.table_index


def derivative_on_faces(
    faces: Polytope | Box,
    found: Estimate,
    wrt_rows: bool,
    log_unit: float,
    work: float,
    max_draws: float,
    sampler: str,
    seed: int,
) -> Derivative | None:
    """The budgets are those of one replicate. None if some rows are too nearly the same to be ranked."""
    if not (made := _sampler(faces, found, wrt_rows)):
        return None
    source, points = made
    rows = faces.rows if wrt_rows and isinstance(faces, Polytope) else None
    field, cost = None, source.cost
    # The points are quasi-random, unless draws are so costly that rotating them pays more.
    if isinstance(source.field, DenseField) and (wrt_rows or source.rotations < _MIN_ROTATIONS):
        field = source.field
        cost = source.width * (field.draw_cost * (1 + wrt_rows) + source.pass_cost)
    samples = 2 ** int(np.log2(max(min(work / cost, max_draws / source.draws), 1)))

    def parts(number: int) -> Iterator[Part]:
        rng = np.random.default_rng((seed, 2, number))
        draw = sequence(sampler, field.rank if field else 1, (seed, 2, number))
        for first, count in chunks(0, samples, max(samples // _MAX_PARTS, 1)):
            tally = _Tally(source, log_unit, rows)
            for sample in range(first, first + count):
                if field:
                    tally.add_points(field, to_normal(draw(sample * source.width, source.width)), rng)
                else:
                    tally.add_draws(rng)
            yield tally.part(points)

    def terms(sizes: np.ndarray) -> np.ndarray:
        """Faces are sampled in proportion to their terms, so each of a draw's has the same share."""
        return np.full(sizes.shape, sizes.sum() / _TERMS)

    return Derivative(parts, bytes=source.bytes, terms=terms)

"""The derivative by a bound is the density there, times the chance that all else holds given that value.

One draw, moved onto each face in turn, gives that chance for every face. It suits rough and large fields.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._fields.dense import DenseField
from ..._numerics.normal import to_normal
from ..._numerics.sequences import chunks, sequence
from ..._standard_form.box import Box
from ..._standard_form.polytope import Polytope, Sensitivity
from ..protocol import Derivative, Part
from ..result import Estimate
from .estimator import WorstFace
from .overtaking import Picks
from .working_set import MIN_SINGLE_VARIOGRAM, Charges, Choice

# This many terms of each draw are evaluated. That is more than for the value, since every entry counts.
_TERMS = 32
# A replicate comes in at most this many parts, between which the deadline is looked at.
_MAX_PARTS = 8
# If a block of draws is worth this many rotations, those gain more than quasi-random points would.
_MIN_ROTATIONS = 3


class _Tally:
    """Sums over the draws of one replicate."""

    def __init__(self, charges: Charges, log_unit: float, rows: np.ndarray | None) -> None:
        self._charges, self._log_unit, self._unit_rows = charges, log_unit, rows
        self._by_level = np.zeros(2 * charges.field.size)
        self._by_rows = None if rows is None else np.zeros(rows.shape)
        self._draws = 0

    def _add(self, choice: Choice, picks: Picks, draws: int) -> np.ndarray:
        """Returns each pick's term. It is zero unless the rest hold with its face on the bound."""
        log_terms = choice.log_weight - 0.5 * choice.level**2 - 0.5 * np.log(2 * np.pi) - self._log_unit
        terms = picks.times * (picks.excess <= 0) * np.exp(log_terms[picks.face])
        faces = choice.charged.side * self._charges.field.size + choice.charged.point
        np.add.at(self._by_level, faces[picks.face], terms)
        self._draws += draws
        return terms

    def add_draws(self, rng: np.random.Generator) -> None:
        choice = self._charges.choice(rng)
        for picks, worst in self._charges.sample(choice, rng):
            self._add(choice, picks, len(worst))

    def add_points(self, field: DenseField, z: np.ndarray, rng: np.random.Generator) -> None:
        """At these standard normal points. A row's derivative is minus the integral of z over its faces."""
        charges, choice, x = self._charges, self._charges.choice(rng), field.values_at(z.astype(np.float32))
        for flip, (picks, _) in zip(charges.flips, charges.picks(x, choice, rng), strict=True):
            terms = self._add(choice, picks, z.shape[1])
            if self._by_rows is not None and self._unit_rows is not None:
                point, signs = (
                    choice.charged.point[picks.face],
                    flip * (2 * choice.charged.side[picks.face] - 1),
                )
                moves = choice.level[picks.face] - signs * x[point, picks.draw]
                self._by_rows -= sparse.csr_array((signs * terms, (point, picks.draw)), x.shape) @ z.T
                self._by_rows -= np.bincount(point, terms * moves, field.size)[:, None] * self._unit_rows

    def part(self, points: np.ndarray) -> Part:
        below, above = self._by_level.reshape(2, -1)[:, points]
        return self._draws, Sensitivity(-below, above, self._by_rows)


def _charges(faces: Polytope | Box, found: Estimate, by_rows: bool) -> tuple[Charges, np.ndarray] | None:
    if isinstance(faces, Box):
        return Charges(faces.field, faces, faces.index, _TERMS), faces.index
    known = found.estimator.charges.field if isinstance(found.estimator, WorstFace) and not by_rows else None
    field = known or DenseField(faces.rows)
    return (
        (Charges(field, faces, field.place, _TERMS), field.place)
        if field.least_gap >= MIN_SINGLE_VARIOGRAM
        else None
    )


def derivative_on_faces(
    faces: Polytope | Box,
    found: Estimate,
    by_rows: bool,
    log_unit: float,
    work: float,
    max_draws: float,
    sampler: str,
    seed: int,
) -> Derivative | None:
    """The budgets are those of one replicate. None if some rows are too nearly the same to be ranked."""
    if not (made := _charges(faces, found, by_rows)):
        return None
    charges, points = made
    rows = faces.rows if by_rows and isinstance(faces, Polytope) else None
    # Quasi-random points, unless draws are so dear that mixing them pays more.
    field = (
        charges.field
        if isinstance(charges.field, DenseField) and (by_rows or charges.mixtures < _MIN_ROTATIONS)
        else None
    )
    cost = charges.width * (field.draw_cost * (1 + by_rows) + charges.pass_cost) if field else charges.cost
    samples = 2 ** int(np.log2(max(min(work / cost, max_draws / charges.draws), 1)))

    def parts(number: int) -> Iterator[Part]:
        rng = np.random.default_rng((seed, 2, number))
        draw = sequence(sampler, field.rank if field else 1, (seed, 2, number))
        for first, count in chunks(0, samples, max(samples // _MAX_PARTS, 1)):
            tally = _Tally(charges, log_unit, rows)
            for sample in range(first, first + count):
                if field:
                    tally.add_points(field, to_normal(draw(sample * charges.width, charges.width)), rng)
                else:
                    tally.add_draws(rng)
            yield tally.part(points)

    return Derivative(parts, bytes=charges.bytes)

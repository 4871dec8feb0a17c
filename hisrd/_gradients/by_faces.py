"""The derivative by a bound is the density there, times the chance that all else holds given that value.

One draw, moved onto each face in turn, gives that chance for every face. It suits rough and large fields.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._engine.goal import REPLICATES, Goal
from .._estimators.charges import SINGLE_GAP, Charges, Choice
from .._estimators.result import Estimate
from .._estimators.worst_face import WorstFace
from .._numerics.rivals import Picks
from .._numerics.threads import in_parallel
from .._problem.fields.dense import DenseField
from .._problem.large import Box
from .._problem.standard_form import Polytope, Sensitivity

_PICKS = 32  # in each draw: more than for the value, since every entry counts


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

    def sample(self, rng: np.random.Generator) -> None:
        charges, choice = self._charges, self._charges.choice(rng)
        if self._by_rows is None or self._unit_rows is None:
            for picks, worst in charges.sample(choice, rng):
                self._add(choice, picks, len(worst))
            return
        # A row's derivative is minus the integral of z over its faces.
        assert isinstance(charges.field, DenseField)
        z = rng.standard_normal((charges.field.rank, charges.width), np.float32)
        x, along = charges.field.values_at(z), np.zeros(charges.field.size)
        weights = sparse.csr_array(x.shape)
        for flip, (picks, _) in zip(charges.flips, charges.picks(x, choice, rng), strict=True):
            terms, point = self._add(choice, picks, charges.width), choice.charged.point[picks.face]
            signs = 2 * choice.charged.side[picks.face] - 1
            weights += sparse.csr_array((flip * signs * terms, (point, picks.draw)), x.shape)
            np.add.at(along, point, terms * (choice.level[picks.face] - flip * signs * x[point, picks.draw]))
        self._by_rows -= weights @ z.T.astype(float) + along[:, None] * self._unit_rows

    def mean(self, points: np.ndarray) -> Sensitivity:
        below, above = self._by_level.reshape(2, -1)[:, points]
        return Sensitivity(-below, above, self._by_rows).times(1 / self._draws)


def _charges(faces: Polytope | Box, found: Estimate, by_rows: bool) -> tuple[Charges, np.ndarray] | None:
    if isinstance(faces, Box):
        return Charges(faces.field, faces, faces.index, _PICKS), faces.index
    known = found.estimator.charges.field if isinstance(found.estimator, WorstFace) and not by_rows else None
    field = known or DenseField(faces.rows)
    return (
        (Charges(field, faces, field.place, _PICKS), field.place) if field.least_gap >= SINGLE_GAP else None
    )


def face_replicates(
    faces: Polytope | Box, found: Estimate, by_rows: bool, log_unit: float, work: float, goal: Goal, seed: int
) -> Iterator[tuple[float, Sensitivity]] | None:
    """None if some rows are too nearly the same to be ranked."""
    if not (made := _charges(faces, found, by_rows)):
        return None
    charges, points = made
    rows = faces.rows if by_rows and isinstance(faces, Polytope) else None
    cost = charges.cost if rows is None else charges.width * (2 * charges.field.draw_cost + charges.pass_cost)
    samples = max(1, int(min(work / cost, goal.max_samples / charges.draws) / REPLICATES))

    def replicate(number: int) -> tuple[float, Sensitivity]:
        tally, rng = _Tally(charges, log_unit, rows), np.random.default_rng((seed, 2, number))
        for _ in range(samples):
            tally.sample(rng)
            if goal.late:
                break
        return 1.0, tally.mean(points)

    def replicates() -> Iterator[tuple[float, Sensitivity]]:
        at_once = 2 if by_rows else REPLICATES  # each can be as large as the factor
        for first in range(0, REPLICATES, at_once):
            goal.watch.report(f"gradient, {first} of {REPLICATES} replicates")
            yield from in_parallel(replicate, range(first, first + at_once), charges.bytes)

    return replicates()

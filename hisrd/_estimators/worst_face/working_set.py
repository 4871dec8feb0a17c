"""Which terms of the sum over faces are evaluated in each draw.

The sum is sampled in two stages, each weighted as by Horvitz and Thompson (1952). A sample has a working set
of faces, chosen in proportion to their risks. In each draw, a few of those are then chosen in proportion to a
cheap bound on their terms, and `overtaking.py` evaluates them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._fields.correlation import FAR, Correlation
from ..._numerics import cost_model
from ..._standard_form.polytope import Faces
from .overtaking import RUN, AllFaces, Terms, WorkingSet, floors_of, sampled_terms

# Points with a smaller variogram would be ranked by the rounding of single precision, a thousandth of this.
MIN_SINGLE_VARIOGRAM = 1e-4
# A face must be ahead by this many roundings, or rounding alone would set off searches.
_ROUNDINGS = 8
# A block of draws has about this many values, which is 32 MB in single precision.
_NUMBERS_AT_ONCE = 2**23
# It has at least the first and at most the second number of draws, so that vectorised loops over them are
# full.
_DRAWS = (16, 64)
# A block of a small field has more draws, until it has this many values and is worth its calls.
_MIN_NUMBERS = 2**16
# Even then it has at most this many draws.
_MAX_DRAWS = 512
# The working set has at most this many faces, which is all of a 256 × 256 grid.
_MAX_WORKING_FACES = 2**16
# A block of draws is used in at most this many rotations. Each further one would add less that is new.
_MAX_ROTATIONS = 16
# The part of a draw's variance that its rotations do not share is about this multiple of the rest.
OWN_OVER_SHARED = 3
# A smaller share of the largest risk is raised to this, so that no weight is a denormal number.
_NEGLIGIBLE_SHARE = 1e-12
# A value of a block needs about four doubles while it is drawn, rotated and weighed.
_BYTES_PER_VALUE = 32.0


class WeightedSet(NamedTuple):
    """The working set of one sample. A face stands for exp(log_weight) faces, in the estimate's units."""

    working: WorkingSet
    level: np.ndarray
    log_weight: np.ndarray


def _runs(levels: np.ndarray, table_index: np.ndarray) -> np.ndarray:
    edges = np.flatnonzero(np.diff(table_index, prepend=-2) != 1)
    within = np.arange(len(table_index)) - np.repeat(edges, np.diff(edges, append=len(table_index)))
    first = np.flatnonzero(within % RUN == 0)
    length = np.diff(first, append=len(table_index))
    side, run = np.nonzero(np.minimum.reduceat(levels, first, axis=1) < FAR)
    return np.column_stack([side, first[run], length[run], table_index[first[run]]])


def _draws_in_a_block(points: int) -> int:
    """A power of two, for the Hadamard matrix that rotates them."""
    memory_limit = np.clip(_NUMBERS_AT_ONCE / points, *_DRAWS)
    return 2 ** int(math.log2(max(memory_limit, min(_MIN_NUMBERS / points, _MAX_DRAWS))))


def _inclusions(risks: np.ndarray, count: int) -> np.ndarray:
    """Probabilities in proportion to the risks, but at most 1, that add up to about `count`."""
    if len(risks) <= count:
        return np.ones(len(risks))
    ordered = np.sort(risks)[::-1]
    scales = (count - np.arange(count)) / np.cumsum(ordered[::-1])[::-1][:count]
    return np.minimum(risks * scales[np.argmax(ordered[:count] * scales <= 1 + 1e-12)], 1.0)


class TermSampler:
    """`faces` bounds the given `points` of the field, under the Gaussian law.

    Where a column costs as much as a draw, a sample has `blocks` blocks of draws and as many columns.
    """

    def __init__(
        self,
        field: Correlation,
        faces: Faces,
        points: np.ndarray,
        n_terms: int,
        blocks: int = 1,
        own_over_shared: float = OWN_OVER_SHARED,
    ) -> None:
        self.field, self.n_terms, self._blocks = field, n_terms, blocks
        self.real = np.float32 if field.min_variogram >= MIN_SINGLE_VARIOGRAM else np.float64
        self._levels = np.full((2, field.size), FAR)
        self._levels[:, points] = np.minimum([-faces.lower, faces.upper], FAR)
        rounding = _ROUNDINGS * float(np.finfo(self.real).eps)
        runs = _runs(self._levels, field.table_index)
        self._all_faces = AllFaces(self._levels.astype(self.real), runs, rounding)
        # Between symmetric bounds the opposite of a draw would tell nothing new.
        self.flips = (1.0,) if (self._levels[0] == self._levels[1]).all() else (1.0, -1.0)

        side, row = np.nonzero(np.array([-faces.lower, faces.upper]) < FAR)
        in_strata = np.argsort(field.strata[points[row]], kind="stable")
        self._side, row = side[in_strata], row[in_strata]
        self._point, log_risks = points[row], faces.log_side_risks[self._side, row]
        level = self._levels[self._side, self._point]
        self._hazard = np.exp(faces.law.log_density(level) - log_risks)
        self._risks = np.maximum(np.exp(log_risks - log_risks.max()), _NEGLIGIBLE_SHARE)
        self.mean_hazard = float(np.average(self._hazard, weights=self._risks))

        self.width = _draws_in_a_block(field.size)
        most = blocks * self.width if field.variogram_cost else _MAX_WORKING_FACES
        self._inclusion = _inclusions(self._risks, most)
        self._cumulative = np.cumsum(self._inclusion)
        self._all = self._weighted_set(np.arange(len(row))) if len(row) <= most else None
        self._price(min(most, len(row)), own_over_shared)

    def _price(self, working: int, own_over_shared: float) -> None:
        """Set the rotations of a block, and the draws, nanoseconds and bytes of a sample."""
        field, n_faces = self.field, int(self._all_faces.runs[:, 2].sum())
        one_sign = cost_model.worst_face(n_faces, working, self.n_terms)
        self.pass_cost = field.size + len(self.flips) * one_sign
        rotation_cost = self.pass_cost + cost_model.ROTATION * self.width * field.size
        max_rotations = _MAX_ROTATIONS if field.draws_are_independent else 1
        # A draw's variance is in part its own and in part shared with its rotations. This number of them
        # makes variance times cost least.
        best = math.sqrt(own_over_shared * field.draw_cost / rotation_cost)
        self.rotations = int(np.clip(best, 1, max_rotations))
        block_cost = self.width * (field.draw_cost + self.pass_cost + (self.rotations - 1) * rotation_cost)
        self.draws = self._blocks * self.rotations * self.width * len(self.flips)
        self.cost = working * (field.variogram_cost + cost_model.WORKING_FACE) + self._blocks * block_cost
        self.bytes = field.size * (
            _BYTES_PER_VALUE * self.width + np.dtype(float).itemsize * working * bool(field.variogram_cost)
        )

    def _weighted_set(self, chosen: np.ndarray) -> WeightedSet:
        side, point, inclusion = self._side[chosen], self._point[chosen], self._inclusion[chosen]
        shares, variogram = self._risks[chosen] / inclusion, self.field.variogram(point, self.real)
        working = WorkingSet(
            side,
            point,
            (shares / shares.max()).astype(self.real),
            self._hazard[chosen].astype(self.real),
            *variogram,
            floors_of(variogram.table),
        )
        return WeightedSet(working, self._levels[side, point], -np.log(inclusion))

    def weighted_set(self, rng: np.random.Generator) -> WeightedSet:
        """Systematic sampling by the risks, with alike faces next to each other."""
        if self._all:
            return self._all
        marks = np.arange(rng.random(), self._cumulative[-1])
        return self._weighted_set(np.minimum(np.searchsorted(self._cumulative, marks), len(self._side) - 1))

    def sampled(
        self, x: np.ndarray, weighted_set: WeightedSet, rng: np.random.Generator
    ) -> list[tuple[Terms, np.ndarray]]:
        return sampled_terms(x, self.flips, self._all_faces, weighted_set.working, self.n_terms, rng)

    def blocks(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The draws of one sample, as blocks (points, width).

        Any unit combination of independent draws is a draw too. Where draws are costly, each block is rotated
        into several, which are nearly independent where it matters: in the tails.
        """
        hadamard = (linalg.hadamard(self.width) / math.sqrt(self.width)).astype(self.real)
        for _ in range(self._blocks):
            base = self.field.draws(rng, self.width, self.real)
            yield base
            for _ in range(self.rotations - 1):
                yield base @ (rng.choice([-1, 1], (self.width, 1)).astype(self.real) * hadamard)

"""Draws of a field, with the faces to which their failures are charged. See `_numerics/rivals.py`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._fields.correlation import FAR, Correlation
from ..._numerics import cost_model
from ..._standard_form.polytope import Faces
from .overtaking import Charged, Picks, Rivals, picked

# Points with a smaller variogram would be ranked by the rounding of single precision, a thousandth of this.
MIN_SINGLE_VARIOGRAM = 1e-4
# The search for a face that is ahead checks this many points at once, in one vectorised loop.
_RUN = 256
# A block of draws has about this many values, which is 32 MB in single precision.
_NUMBERS_AT_ONCE = 2**23
# It has at least the first and at most the second number of draws, so that vectorised loops over them are
# full.
_DRAWS = (16, 64)
# A block of a small field has more draws, until it has this many values and is worth its calls.
_LEAST_NUMBERS = 2**16
# Even then it has at most this many draws.
_MAX_DRAWS = 512
# The working set has at most this many faces, which is all of a 256 × 256 grid.
_MAX_WORKING_FACES = 2**16
# A block of draws is used in at most this many rotations. Each further one would add less that is new.
_MAX_ROTATIONS = 16
# A smaller share of the largest risk is raised to this, so that no weight is a denormal number.
_NEGLIGIBLE_SHARE = 1e-12
# A value of a block needs about four doubles while it is drawn, rotated and weighed.
_BYTES_PER_VALUE = 32.0


class Choice(NamedTuple):
    """The charged faces of one sample. A face stands for exp(log_weight) faces, in the estimate's units."""

    charged: Charged
    level: np.ndarray
    log_weight: np.ndarray


def _runs(levels: np.ndarray, place: np.ndarray) -> np.ndarray:
    edges = np.flatnonzero(np.diff(place, prepend=-2) != 1)
    within = np.arange(len(place)) - np.repeat(edges, np.diff(edges, append=len(place)))
    first = np.flatnonzero(within % _RUN == 0)
    length = np.diff(first, append=len(place))
    side, run = np.nonzero(np.minimum.reduceat(levels, first, axis=1) < FAR)
    return np.column_stack([side, first[run], length[run], place[first[run]]])


def _draws_in_a_block(points: int) -> int:
    """A power of two, for the Hadamard matrix that mixes them."""
    by_memory = np.clip(_NUMBERS_AT_ONCE / points, *_DRAWS)
    return 2 ** int(math.log2(max(by_memory, min(_LEAST_NUMBERS / points, _MAX_DRAWS))))


def _inclusions(risks: np.ndarray, count: int) -> np.ndarray:
    """Probabilities in proportion to the risks, but at most 1, that add up to about `count`."""
    if len(risks) <= count:
        return np.ones(len(risks))
    ordered = np.sort(risks)[::-1]
    scales = (count - np.arange(count)) / np.cumsum(ordered[::-1])[::-1][:count]
    return np.minimum(risks * scales[np.argmax(ordered[:count] * scales <= 1 + 1e-12)], 1.0)


class Charges:
    """`faces` bounds the given `points` of the field, under the Gaussian law.

    Where a column costs as much as a draw, a sample has `blocks` blocks of draws and as many columns.
    """

    def __init__(
        self, field: Correlation, faces: Faces, points: np.ndarray, each: int, blocks: int = 1
    ) -> None:
        self.field, self.each, self._blocks = field, each, blocks
        self.real = np.float32 if field.least_gap >= MIN_SINGLE_VARIOGRAM else np.float64
        self._levels = np.full((2, field.size), FAR)
        self._levels[:, points] = np.minimum([-faces.lower, faces.upper], FAR)
        self._rivals = Rivals(self._levels.astype(self.real), _runs(self._levels, field.place))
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
        most = blocks * self.width if field.gaps_cost else _MAX_WORKING_FACES
        self._inclusion = _inclusions(self._risks, most)
        self._cumulative = np.cumsum(self._inclusion)
        self._all = self._choice(np.arange(len(row))) if len(row) <= most else None
        self._price(charged=min(most, len(row)))

    def _price(self, charged: int) -> None:
        """Set the mixtures of a block, and the draws, nanoseconds and bytes of a sample."""
        field, rivals = self.field, int(self._rivals.runs[:, 2].sum())
        one_sign = cost_model.worst_face(rivals, charged, self.each)
        self.pass_cost = field.size + len(self.flips) * one_sign
        mixture_cost = self.pass_cost + cost_model.ROTATION * self.width * field.size
        most_mixtures = _MAX_ROTATIONS if field.draws_are_independent else 1
        self.mixtures = int(np.clip(field.draw_cost / mixture_cost, 1, most_mixtures))
        block_cost = self.width * (field.draw_cost + self.pass_cost + (self.mixtures - 1) * mixture_cost)
        self.draws = self._blocks * self.mixtures * self.width * len(self.flips)
        self.cost = charged * (field.gaps_cost + cost_model.WORKING_FACE) + self._blocks * block_cost
        self.bytes = field.size * (
            _BYTES_PER_VALUE * self.width + np.dtype(float).itemsize * charged * bool(field.gaps_cost)
        )

    def _choice(self, chosen: np.ndarray) -> Choice:
        side, point, inclusion = self._side[chosen], self._point[chosen], self._inclusion[chosen]
        shares = self._risks[chosen] / inclusion
        charged = Charged(
            side,
            point,
            (shares / shares.max()).astype(self.real),
            self._hazard[chosen].astype(self.real),
            *self.field.gaps(point, self.real),
        )
        return Choice(charged, self._levels[side, point], -np.log(inclusion))

    def choice(self, rng: np.random.Generator) -> Choice:
        """Systematic sampling by the risks, with alike faces next to each other."""
        if self._all:
            return self._all
        marks = np.arange(rng.random(), self._cumulative[-1])
        return self._choice(np.minimum(np.searchsorted(self._cumulative, marks), len(self._side) - 1))

    def picks(
        self, x: np.ndarray, choice: Choice, rng: np.random.Generator
    ) -> list[tuple[Picks, np.ndarray]]:
        return picked(x, self.flips, self._rivals, choice.charged, self.each, rng)

    def sample(self, choice: Choice, rng: np.random.Generator) -> Iterator[tuple[Picks, np.ndarray]]:
        """The picks of `draws` draws, a block at a time.

        Any unit combination of independent draws is a draw too. Where draws are dear, each block is mixed
        into several, which are nearly independent where it matters: in the tails.
        """
        for _ in range(self._blocks):
            base = self.field.draws(rng, self.width, self.real)
            yield from self.picks(base, choice, rng)
            for _ in range(self.mixtures - 1):
                signs = rng.choice([-1, 1], (self.width, 1)) / math.sqrt(self.width)
                yield from self.picks(
                    base @ (signs * linalg.hadamard(self.width)).astype(self.real), choice, rng
                )

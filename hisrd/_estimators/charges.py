"""Draws of a field, with the faces to which their failures are charged. See `_numerics/rivals.py`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._numerics.rivals import FAR, Charged, Picks, Rivals, picked
from .._problem.fields.protocol import Correlation
from .._problem.standard_form import Faces

SINGLE_GAP = 1e-4  # of a correlation below 1: closer points would be ranked by single precision's rounding
_RUN = 256  # points that are checked at once for a rival that is ahead
_NUMBERS_AT_ONCE, _DRAWS = 2**23, (16, 64)  # in one block of draws; fewest and most draws
_LEAST_NUMBERS, _WIDEST = 2**16, 512  # a small field has more draws in a block, to be worth the calls
_MOST_CHARGED = 2**16
_MOST_MIXTURES = 16
_NEGLIGIBLE_SHARE = 1e-12  # of the largest: a weight below it is raised, so that none is denormal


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
    return 2 ** int(math.log2(max(by_memory, min(_LEAST_NUMBERS / points, _WIDEST))))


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
        self.real = np.float32 if field.least_gap >= SINGLE_GAP else np.float64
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
        most = blocks * self.width if field.gaps_cost else _MOST_CHARGED
        self._inclusion = _inclusions(self._risks, most)
        self._cumulative = np.cumsum(self._inclusion)
        self._all = self._choice(np.arange(len(row))) if len(row) <= most else None
        self._price(charged=min(most, len(row)))

    def _price(self, charged: int) -> None:
        """Set the mixtures of a block, and the draws, nanoseconds and bytes of a sample."""
        field, rivals = self.field, int(self._rivals.runs[:, 2].sum())
        one_sign = 1.5 * charged + 0.3 * rivals + self.each * (90.0 + 0.08 * rivals)
        self.pass_cost = field.size + len(self.flips) * one_sign
        mixture_cost = self.pass_cost + 0.03 * self.width * field.size
        most_mixtures = _MOST_MIXTURES if field.draws_are_independent else 1
        self.mixtures = int(np.clip(field.draw_cost / mixture_cost, 1, most_mixtures))
        block_cost = self.width * (field.draw_cost + self.pass_cost + (self.mixtures - 1) * mixture_cost)
        self.draws = self._blocks * self.mixtures * self.width * len(self.flips)
        self.cost = charged * (field.gaps_cost + 100.0) + self._blocks * block_cost
        self.bytes = field.size * (32.0 * self.width + 8.0 * charged * bool(field.gaps_cost))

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

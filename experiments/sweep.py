"""The paper's estimators for many K at once, on shared random numbers."""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from hisrd import InputError
from hisrd._for_paper import (
    Chords,
    Field,
    Gaussian,
    Hybrid,
    Lines,
    Polytope,
    Seed,
    automatic,
    checked_goal,
    chunks,
    masses,
    nested_chords,
    prune,
    sequence,
    to_normal,
)

from .batches import CHUNK
from .problems import regression
from .statistics import log_spaced

# Faces that together add less than this to any estimate are left out.
_DROPPED_RISK = 1e-9

T = TypeVar("T")


class Example:
    """The field's factor holds the KL modes in order."""

    def __init__(self, field: Field, polytope: Polytope) -> None:
        self.field, self.polytope = field, polytope
        self.hybrid = cache(self._hybrid)

    def _hybrid(self, K: int, remainder: bool) -> Hybrid:
        """Single precision moves an estimate by some 1e-7, far below the errors that are studied."""
        return Hybrid(self.polytope, K, both=False, remainder=remainder).in_single_precision()


def example(mean: np.ndarray, factor: np.ndarray, lower: float, upper: float) -> Example:
    field = Field(mean, factor, np.full(len(mean), lower), np.full(len(mean), upper), Gaussian())
    polytope = prune(field.polytope(), _DROPPED_RISK)[0]
    if field.impossible or not len(polytope.rows) or polytope.chances.min() < _DROPPED_RISK:
        raise InputError("lower", "these bounds make the probability 0 or 1 to 9 digits: nothing to compare")
    return Example(field, polytope)


@lru_cache(maxsize=1)
def gp_example(grid: int, lower: float, sites_seed: int | None) -> Example:
    mean, cov = regression.posterior(grid, sites_seed)
    return example(mean, regression.kl_factor(cov), lower, np.inf)


def true_probability(polytope: Polytope, N: int, seed: int) -> np.ndarray:
    """The value and its error, by the automatic estimator: far below the errors of N samples."""
    found = automatic(polytope, checked_goal(1e-3 / np.sqrt(N), None), "sobol", seed)[0]
    return np.array([found.inside, found.error])


def dimensions(K_max: int) -> list[int]:
    return log_spaced((10, 14, 20, 30, 40, 50, 70), 1, K_max)


class Rays(NamedTuple):
    K: int
    lines: Lines
    chords: Chords

    @property
    def inside(self) -> np.ndarray:
        return masses(self.chords.entry, self.chords.exit, self.K, both=False)[0]


class Sample:
    """Normal points z (rank, n), and for each K past the rank their squared length in K dimensions."""

    def __init__(self, example: Example, z: np.ndarray, squares: dict[int, np.ndarray]) -> None:
        self._example, self._rank = example, example.polytope.rank
        self._z, self._squares = z.astype(np.float32), squares
        self._length = np.sqrt(np.einsum("kn,kn->n", z, z))
        self._known: dict[tuple[int, bool], Rays] = {}

    def rays(self, K: int, remainder: bool) -> Rays:
        """hiSRD's rays, or without the remainder those of truncated SRD. From the rank on they agree."""
        key = K, remainder and self._rank > K
        if key not in self._known:
            self._known[key] = self._trace(*key)
        return self._known[key]

    def of_both_methods(self, Ks: list[int], measure: Callable[[Rays], T]) -> tuple[list[T], list[T]]:
        """For each K, the measure of hiSRD's rays and that of truncated SRD's. One pass traces them all."""
        polytope, ones = self._example.polytope, np.ones(self._z.shape[1])
        below = [K for K in Ks if self._rank > K]
        if below:
            for key, chords in nested_chords(
                polytope.rows, polytope.lower, polytope.upper, self._z, below
            ).items():
                self._known[key] = Rays(key[0], self._example.hybrid(*key).lines(self._z, ones), chords)
        hybrid = [measure(self.rays(K, True)) for K in Ks]
        return hybrid, [measure(self.rays(K, False)) for K in below] + hybrid[len(below) :]

    def _trace(self, K: int, remainder: bool) -> Rays:
        if self._rank < K:
            # The extra coordinates only slow the ray down, so one pass serves every such K.
            _, lines, chords = self.rays(self._rank, False)
            speed = self._length / np.sqrt(self._squares[K])
            stretch = 1 / speed
            chords = chords._replace(entry=chords.entry * stretch, exit=chords.exit * stretch)
            return Rays(K, lines._replace(directions=lines.directions * speed.astype(np.float32)), chords)
        return Rays(K, *self._example.hybrid(K, remainder).trace(self._z, np.ones(self._z.shape[1])))

    @property
    def indicator(self) -> np.ndarray:
        """Plain Monte Carlo on the same points."""
        chords = self.rays(self._rank, False).chords
        return ((chords.entry <= self._length) & (self._length <= chords.exit)).astype(float)


def samples(example: Example, Ks: list[int], sampler: str, seed: Seed, N: int) -> Iterator[Sample]:
    """N points, a chunk at a time. Pseudo-random ones need one χ² draw for each K past the rank."""
    rank = example.polytope.rank
    past = np.array([K for K in Ks if rank < K], int)
    draw = sequence(sampler, rank if sampler == "random" else max(rank, *Ks), seed)
    rng = np.random.default_rng(seed)
    for start, count in chunks(0, N, CHUNK):
        z = to_normal(draw(start, count))
        if sampler == "random":
            steps = rng.chisquare(np.diff(past, prepend=rank)[:, None], (len(past), count))
            squares = np.square(z).sum(axis=0) + steps.cumsum(axis=0)
        else:
            edges = [0, *past.tolist()]
            squares = np.cumsum([np.einsum("kn,kn->n", z[a:b], z[a:b]) for a, b in pairwise(edges)], axis=0)
        yield Sample(example, z[:rank], dict(zip(past.tolist(), squares, strict=True)))

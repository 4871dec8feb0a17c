"""The values of an estimator along its points, computed on our threads or on the caller's workers."""

from collections.abc import Generator
from contextlib import closing
from functools import cached_property
from itertools import chain, islice

import numpy as np

from .._estimators.protocol import Estimator, SeededEstimator
from .._numerics.sequences import Draw, Seed, sequence
from .._numerics.threads import in_parallel
from .goal import REPLICATES
from .workers import Workers

# A task for a worker has this much work, a fifth of a second, which dwarfs the time of its journey.
_REMOTE_WORK = 2e8
# For less work than this, 5 ms, two threads were no quicker than one.
_THREADED_WORK = 5e6

Chunk = tuple[int, int]  # This is each replicate's first point, and their number.
Piece = tuple[Chunk, slice]  # This is some of a chunk's samples.
Sums = tuple[np.ndarray, np.ndarray]


def _summed(values: np.ndarray) -> Sums:
    """For each side: the sum of each replicate, and the root of the sum of all squares."""
    sums = values.reshape(2, REPLICATES, -1).sum(axis=2)
    scale = np.abs(sums).max(axis=1) + 1e-300  # Squares of 1e-200 would underflow.
    values = values / scale[:, None]
    return sums, scale * np.sqrt(np.einsum("kn,kn->k", values, values))


class Samples:
    def __init__(self, estimator: Estimator, sampler: str, seed: Seed) -> None:
        self.estimator, self._sampler, self._seed = estimator, sampler, seed

    @cached_property
    def _draw(self) -> Draw:
        sampler = "random" if isinstance(self.estimator, SeededEstimator) else self._sampler
        return sequence(sampler, self.estimator.dimension, self._seed, REPLICATES)

    def _values(self, chunk: Chunk, some: slice = slice(None)) -> np.ndarray:
        return np.array(self.estimator(self._draw(*chunk)[:, some]))

    def __call__(self, pieces: list[Piece]) -> list[np.ndarray]:
        """A worker's task."""
        return [self._values(*piece) for piece in pieces]

    def sums(self, todo: list[Chunk], workers: Workers | None) -> Generator[Sums, None, None]:
        """Of each chunk in turn. They are the same wherever they are computed."""
        work = sum(count for _, count in todo) * REPLICATES * self.estimator.cost
        if workers:
            yield from self._on_workers(todo, workers)
        elif self.estimator.particles > 1 or work < _THREADED_WORK:  # Particles bring their own threads.
            yield from (_summed(self._values(chunk)) for chunk in todo)
        else:
            yield from in_parallel(lambda chunk: _summed(self._values(chunk)), todo)

    def _on_workers(self, todo: list[Chunk], workers: Workers) -> Generator[Sums, None, None]:
        parts = REPLICATES if self.estimator.particles > 1 else 1  # Such a sample is a task in itself.

        def pieces_of(chunk: Chunk) -> list[Piece]:
            size = chunk[1] * REPLICATES // parts
            return [(chunk, slice(part * size, (part + 1) * size)) for part in range(parts)]

        pieces = chain.from_iterable(map(pieces_of, todo))
        in_task = max(int(_REMOTE_WORK * parts / (self.estimator.cost * todo[0][1] * REPLICATES)), 1)
        with closing(workers.map(iter(lambda: list(islice(pieces, in_task)), []))) as results:
            values = chain.from_iterable(results)
            for _ in todo:
                yield _summed(np.hstack(list(islice(values, parts))))

"""How an experiment asks for its independent pieces of work."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hisrd._for_paper import chunks, in_parallel, serial_blas

Arrays = dict[str, np.ndarray]
Tables = dict[str, pd.DataFrame]
Position = tuple[int, ...]
# A batch is a module-level function of the settings and its position, and of nothing else.
Batch = Callable[[Any, Position], Arrays]
Compute = Callable[[Batch, Any, Sequence[Position]], list[Arrays]]

# This many samples are held at once.
CHUNK = 2048
# A batch has about this many samples, so that little is lost when a run is stopped.
_BATCH_SAMPLES = 100_000
# There are at least this many batches, to share among workers.
_FEWEST_BATCHES = 5


def evaluate(batch: Batch, settings: Any, position: Position) -> Arrays:
    with serial_blas():  # Threaded BLAS sums in an order that depends on the number of cores.
        return batch(settings, position)


def directly(batch: Batch, settings: Any, positions: Sequence[Position]) -> list[Arrays]:
    """The plainest `Compute`: no cache and no workers."""
    return [evaluate(batch, settings, position) for position in positions]


def over_repeats(compute: Compute, batch: Batch, settings: Any, repeats: int, samples: int) -> Arrays:
    """Results with one leading entry per repeat. Each batch is at (first repeat, number of repeats)."""
    size = 2 * max(1, min(_BATCH_SAMPLES // samples, repeats // _FEWEST_BATCHES) // 2)
    parts = compute(batch, settings, chunks(0, repeats, size))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def stacked(repeat: Callable[[int], Arrays], position: Position) -> Arrays:
    """The body of a batch for `over_repeats`."""
    first, count = position
    results = list(in_parallel(repeat, range(first, first + count)))
    return {name: np.array([result[name] for result in results]) for name in results[0]}

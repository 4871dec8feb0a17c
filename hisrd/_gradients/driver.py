"""Independent replicates of a sampled derivative, on all cores and within the deadline."""

from collections.abc import Iterator

import numpy as np

from .._engine.goal import REPLICATES, Goal
from .._estimators.protocol import Derivative, Part
from .._numerics.threads import in_parallel

# The replicates that are held at once have at most this many entries in all, unless there are only two.
_MAX_ENTRIES_HELD = 2**24


def replicated(derivative: Derivative, entries: int, goal: Goal) -> Iterator[Part]:
    """Each replicate's weight and mean. `entries` is the size of one, which can be that of the factor."""

    def replicate(number: int) -> Part:
        parts = derivative.parts(number)
        weight, total = next(parts)
        while not goal.late and (part := next(parts, None)):
            weight, total = weight + part[0], total.plus(part[1])
        return weight, derivative.finish(total.times(1 / weight if weight else 0.0))

    at_once = int(np.clip(_MAX_ENTRIES_HELD // entries, 2, REPLICATES))
    for first in range(0, REPLICATES, at_once):
        goal.watch.report(f"gradient, {first} of {REPLICATES} replicates")
        yield from in_parallel(replicate, range(REPLICATES)[first : first + at_once], derivative.bytes)

"""Halton points whose digits are scrambled by random permutations (Owen, 2017).

This is the construction of SciPy's `qmc.Halton`. That one works out 53 bits of every point, and so takes
longer than all the rest of an estimate.
"""

import math
from collections.abc import Callable

import numpy as np

from .compiling import kernel

_MOST_POINTS = 2**32  # digits past those of this index are all zero, and scramble to one uniform number


def _primes(count: int) -> list[int]:
    sieve = np.ones(max(int(count * math.log(count + 2) * 1.5), 16), bool)
    for factor in range(2, math.isqrt(len(sieve)) + 1):
        sieve[factor * factor :: factor] = False
    return (np.flatnonzero(sieve[2:])[:count] + 2).tolist()


@kernel
def _fill(
    bases: np.ndarray, starts: np.ndarray, digits: np.ndarray, last: np.ndarray, first: int, out: np.ndarray
) -> None:
    """`digits` has each coordinate's permutations in turn, from starts[k] on. `last` stands for the rest."""
    for k in range(len(bases)):
        base, row, done = bases[k], out[k], 0
        while done < len(row):
            index, lowest = divmod(first + done, base)
            higher, scale = 0.0, 1.0 / base
            for at in range(starts[k] + base, starts[k + 1], base):
                index, digit = divmod(index, base)
                scale /= base
                higher += digits[at + digit] * scale
            higher += last[k] * scale
            count = min(base - lowest, len(row) - done)
            source, target = digits[starts[k] + lowest :], row[done:]
            for i in range(count):
                target[i] = source[i] / base + higher
            done += count


def scrambled_halton(dimension: int, rng: np.random.Generator) -> Callable[[int, int], np.ndarray]:
    """From (start, count) to (dimension, count). The first coordinates do not depend on `dimension`."""
    bases, tables, last = _primes(dimension), [], []
    for base in bases:
        places = math.ceil(math.log(_MOST_POINTS, base))
        # The highest place sees only the first few digits.
        needed = [min(base, _MOST_POINTS // base**place + 1) for place in range(places)]
        tables.append(
            np.concatenate(
                [
                    rng.permutation(base) if count == base else rng.choice(base, count, replace=False)
                    for count in needed
                ]
            )
        )
        last.append(rng.random())
    fixed = (
        np.array(bases),
        np.cumsum([0, *map(len, tables)]),
        np.concatenate(tables).astype(np.int32),
        np.array(last),
    )

    def draw(start: int, count: int) -> np.ndarray:
        out = np.empty((dimension, count))
        _fill(*fixed, start, out)
        return out

    return draw

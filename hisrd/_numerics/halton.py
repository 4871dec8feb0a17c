"""Halton points whose digits are scrambled by random permutations (Owen, 2017).

SciPy's `qmc.Halton` works out 53 bits of every point, and so takes longer than all the rest of an estimate.
Here only the lowest digit has a table. The others are permuted by a random affine map, which gives the same
variance (Matoušek, 1998).
"""

import math
from collections.abc import Callable

import numpy as np

from .compiling import kernel

# An index has at most this many digits, in base 2.
_MAX_PLACES = 32
# Digits past those of this index are zero, and scramble to one uniform number.
_MAX_POINTS = 2**_MAX_PLACES


def _primes(count: int) -> list[int]:
    sieve = np.ones(max(int(count * math.log(count + 2) * 1.5), 16), bool)
    for factor in range(2, math.isqrt(len(sieve)) + 1):
        sieve[factor * factor :: factor] = False
    return (np.flatnonzero(sieve[2:])[:count] + 2).tolist()


@kernel
def _fill(
    bases: np.ndarray,
    lowest_digits: np.ndarray,
    maps: np.ndarray,
    last: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    """`lowest_digits` has each coordinate's permutation in turn. `maps` is (coordinate, place, 2), and
    `last` stands for the places beyond."""
    start = 0
    for k in range(len(bases)):
        base, row, done = bases[k], out[k], 0
        while done < len(row):
            index, lowest = divmod(first + done, base)
            higher, scale, place = 0.0, 1.0 / base, 0
            while scale * _MAX_POINTS > 1:
                index, digit = divmod(index, base)
                scale /= base
                higher += (maps[k, place, 0] * digit + maps[k, place, 1]) % base * scale
                place += 1
            higher += last[k] * scale
            count = min(base - lowest, len(row) - done)
            source, target = lowest_digits[start + lowest :], row[done:]
            for i in range(count):
                target[i] = source[i] / base + higher
            done += count
        start += base


def scrambled_halton(dimension: int, rng: np.random.Generator) -> Callable[[int, int], np.ndarray]:
    """From (start, count) to (dimension, count). The first coordinates do not depend on `dimension`."""
    for_lowest, for_higher, for_last = rng.spawn(3)
    bases = np.array(_primes(dimension))
    lowest_digits = np.concatenate([for_lowest.permutation(base) for base in bases], dtype=np.int32)
    maps = for_higher.integers([1, 0], bases[:, None, None], (dimension, _MAX_PLACES, 2))
    fixed = bases, lowest_digits, maps, for_last.random(dimension)

    def draw(start: int, count: int) -> np.ndarray:
        out = np.empty((dimension, count))
        _fill(*fixed, start, out)
        return out

    return draw

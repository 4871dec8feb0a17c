"""Points in the unit cube, by position: any part of a sequence can be drawn in any order."""

from collections.abc import Callable

import numpy as np

from .compiling import helper, kernel
from .direction_numbers import MAX_DIMENSION, reversed_direction_numbers
from .halton import scrambled_halton

SAMPLERS = ("sobol", "halton", "random")
Seed = int | tuple[int, ...]

# draw(start, count) is (dimension, replicates · count): replicate after replicate.
Draw = Callable[[int, int], np.ndarray]

# Direction numbers are made for a power of two of dimensions, at least this one, so that few are cached.
_MIN_SOBOL_DIMENSIONS = 64
# All replicates together have at most this many Halton dimensions, since the permutations grow with its
# square.
_HALTON_DIMENSIONS = 2048


def sequence(sampler: str, dimension: int, seed: Seed, replicates: int = 1) -> Draw:
    """Independently scrambled copies of one sequence; pseudo-random past the dimensions that it has.

    The first coordinates do not depend on `dimension`, so a change of rank leaves them alone.
    """
    key = seed if isinstance(seed, tuple) else (seed,)
    limit = {"sobol": MAX_DIMENSION, "halton": _HALTON_DIMENSIONS // replicates, "random": 0}[sampler]
    structured = min(dimension, limit)
    head = (_halton if sampler == "halton" else _sobol)(structured, key, replicates) if structured else None

    def draw(start: int, count: int) -> np.ndarray:
        if head and structured == dimension:
            return head(start, count)
        rest = np.random.default_rng((*key, 1, start)).random((dimension - structured, replicates * count))
        return np.vstack([head(start, count), rest]) if head else rest

    return draw


def chunks(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    """(start, count) pairs that cover the range."""
    return [(at, min(size, stop - at)) for at in range(start, stop, size)]


def _halton(dimension: int, key: tuple[int, ...], replicates: int) -> Draw:
    copies = [scrambled_halton(dimension, np.random.default_rng((*key, 2, r))) for r in range(replicates)]
    if replicates == 1:
        return copies[0]
    return lambda start, count: np.hstack([draw(start, count) for draw in copies])


def _sobol(dimension: int, key: tuple[int, ...], replicates: int) -> Draw:
    """Sobol points under Owen's nested scramble.

    SciPy's linear scramble has the same variance but heavy-tailed errors, which a standard error from a
    few replicates underrates; and setting it up takes longer than a whole small problem.
    """
    seeds = np.random.default_rng((*key, 3)).integers(0, 2**32, (dimension, replicates, 2), dtype=np.uint32)
    rounded_up = min(max(_MIN_SOBOL_DIMENSIONS, 1 << (dimension - 1).bit_length()), MAX_DIMENSION)

    def draw(start: int, count: int) -> np.ndarray:
        out = np.empty((dimension, replicates * count))
        steps = reversed_direction_numbers(rounded_up, max((start + count).bit_length(), 1))
        positions = np.arange(start, start + count)
        flipped = np.bitwise_count(positions ^ (positions + 1)) - 1
        _fill_sobol(steps, seeds, start ^ (start >> 1), flipped, np.empty((2, count), np.uint32), out)
        return out

    return draw


@helper
def _scramble(x: np.uint32, add: np.uint32, times: np.uint32) -> np.uint32:
    """Each step lets a bit depend on lower bits only: on earlier digits, since x is bit-reversed.

    The idea is Laine and Karras's (2011), as Burley (2020) applies it. The hash and its three constants are
    Nathan Vegdahl's ("Building a Better LK Hash", 2021). The last five lines reverse the bits.
    """
    u = np.uint32
    x = u(x ^ u(x * u(0x3D20ADEA)))
    x = u(u(x + add) * times)
    x = u(x ^ u(x * u(0x05526C56)))
    x = u(x ^ u(x * u(0x53A22864)))
    x = u(u(x >> u(16)) | u(x << u(16)))
    x = u(u(u(x & u(0xFF00FF00)) >> u(8)) | u(u(x & u(0x00FF00FF)) << u(8)))
    x = u(u(u(x & u(0xF0F0F0F0)) >> u(4)) | u(u(x & u(0x0F0F0F0F)) << u(4)))
    x = u(u(u(x & u(0xCCCCCCCC)) >> u(2)) | u(u(x & u(0x33333333)) << u(2)))
    return u(u(u(x & u(0xAAAAAAAA)) >> u(1)) | u(u(x & u(0x55555555)) << u(1)))


@kernel
def _fill_sobol(
    steps: np.ndarray, seeds: np.ndarray, gray: int, flipped: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """`gray` is the Gray code of the first point, and `flipped` the bit of it that changes after each."""
    count, plain, scrambled = len(flipped), scratch[0], scratch[1]
    for k in range(len(out)):
        x = np.uint32(0)
        for bit in range(steps.shape[1]):
            if gray >> bit & 1:
                x = np.uint32(x ^ steps[k, bit])
        for i in range(count):
            plain[i] = x
            x = np.uint32(x ^ steps[k, flipped[i]])
        for r in range(seeds.shape[1]):
            add, times = seeds[k, r, 0], np.uint32(seeds[k, r, 1] | np.uint32(1))
            row = out[k, r * count : (r + 1) * count]
            # Two loops, since a double would halve the lanes; and signed, which converts in one step.
            for i in range(count):
                scrambled[i] = _scramble(plain[i], add, times) ^ np.uint32(2**31)
            for i in range(count):
                row[i] = np.int32(scrambled[i]) * 2.0**-32 + (0.5 + 2.0**-33)

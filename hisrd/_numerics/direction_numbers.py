"""Joe and Kuo's (2008) direction numbers for Sobol points, from SciPy's copy of their table.

A coordinate has a primitive polynomial xˢ + a₁ xˢ⁻¹ + … + aₛ over GF(2), and s given odd numbers m₁ … mₛ. The
others are mₖ = mₖ₋ₛ ⊕ 2 a₁ mₖ₋₁ ⊕ … ⊕ 2ˢ aₛ mₖ₋ₛ, and the k-th direction number is mₖ / 2ᵏ.
"""

from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import scipy

from .compiling import clock

# The table has this many coordinates.
MAX_DIMENSION = 21201
# A point has this many binary digits.
_BITS = 32
# Importing `scipy.stats` for this file would take a quarter of a short program's time.
_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's polynomial, with its coefficients as bits, and its given numbers."""
    with np.load(_TABLE) as table:
        return table["poly"], table["vinit"]


def _from_table(dimension: int, count: int) -> np.ndarray:
    polynomials, given = (part[:dimension] for part in _table())
    degrees, rows = np.frexp(polynomials)[1] - 1, np.arange(dimension)
    m = np.pad(given.astype(np.int64), ((0, 0), (0, _BITS - given.shape[1])))
    for k in range(1, count):
        following = m[rows, k - degrees]
        for j in range(1, min(k, degrees.max()) + 1):
            coefficients = ((polynomials << j) >> degrees) & (j <= degrees)
            following ^= (coefficients * m[:, k - j]) << j
        m[:, k] = np.where(k < degrees, m[:, k], following)
    m[0] = 1  # The first coordinate is van der Corput's sequence.
    return m[:, :count] << (_BITS - 1 - np.arange(count))


def _from_points(dimension: int, count: int) -> np.ndarray:
    """The same through SciPy's public interface. In Gray-code order, point 2ᵏ − 1 is the k-th number."""
    from scipy.stats import qmc

    engine, points = qmc.Sobol(dimension, scramble=False, bits=_BITS), []
    engine.random(1)
    for k in range(count):
        if k:
            engine.fast_forward(2**k - 1)
        points.append(engine.random(1)[0])
    return (np.array(points).T * 2.0**_BITS).astype(np.int64)


@lru_cache(maxsize=64)
def reversed_direction_numbers(dimension: int, count: int) -> np.ndarray:
    """The first `count` of each coordinate, as 32-bit integers with their bits in reverse order."""
    with clock.stopped():  # Like compiling, this is paid once.
        try:
            numbers = _from_table(dimension, count)
        except (OSError, KeyError):  # The file is private to SciPy, so a later version may move it.
            numbers = _from_points(dimension, count)
    reversed_bits = sum(((numbers >> k) & 1) << (_BITS - 1 - k) for k in range(_BITS))
    return np.ascontiguousarray(reversed_bits, np.uint32)

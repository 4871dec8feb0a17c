"""exp, log and the normal law without branches or library calls, so that a loop over them runs in SIMD lanes.

They are good to about 1e-10, and several times as fast as their scalar counterparts in `normal`.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .compiling import inlined
from .normal import CENTRE, central_quantile, near_quantile, polynomial

# `quantile` is good down to this level, where the middle formula of AS 241 ends.
MIN_LEVEL = 1.4e-11
# Tails beyond this, where they are 6e-300, are taken as 0.
_FARTHEST = 37.0
# The change of variable t = (x − this) / (x + this) straightens the Mills ratio out.
_BEND = 4.0
_LOG_2 = math.log(2)


def _fitted(function: Callable[[np.ndarray], np.ndarray], reach: float, terms: int) -> tuple[float, ...]:
    """The polynomial through Chebyshev's points of [−reach, reach], highest power first."""
    series = Chebyshev.interpolate(function, terms - 1, domain=[-reach, reach])
    return tuple(series.convert(kind=Polynomial).coef[::-1].tolist())


def _scaled_tail(t: np.ndarray) -> np.ndarray:
    x = _BEND * (1 + t) / (1 - t)
    return special.erfcx(x / math.sqrt(2)) / 2 * (x + _BEND)


# In groups of eight, which `polynomial` has written out: a loop over them would not be unrolled.
_MILLS = _fitted(_scaled_tail, 1.0, 16)
# These are its eight higher coefficients.
_MILLS_HIGH = _MILLS[:8]
# These are the eight lower ones.
_MILLS_LOW = _MILLS[8:]
# This gives exp to about 1e-10 between two powers of 2.
_EXP = _fitted(np.exp, _LOG_2 / 2, 8)
# Sixteen terms of its Taylor series give every digit there.
_TAYLOR = tuple(1 / math.factorial(k) for k in range(15, -1, -1))
# These are the eight higher ones.
_TAYLOR_HIGH = _TAYLOR[:8]
# These are the eight lower ones.
_TAYLOR_LOW = _TAYLOR[8:]
# This part of log 2 has 32 bits, so its product with a whole exponent is exact (Cody and Waite, 1980).
_LOG_2_HIGH = 0.693147180369123816490
# This is the rest of log 2.
_LOG_2_LOW = 1.90821492927058770002e-10
# This is the series of log((1 + t) / (1 − t)) / t, in t².
_ATANH = tuple(2 / k for k in range(15, 0, -2))


@inlined
def _power_of_two(x: float) -> tuple[float, float]:
    """The whole k nearest to x / log 2, and 2^k."""
    shifted = x * (1 / _LOG_2) + 1.5 * 2.0**52  # This rounds to a whole number in the low bits.
    return shifted - 1.5 * 2.0**52, np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(
        np.float64
    )


@inlined
def exp(x: float) -> float:
    """For x from −700 to 700."""
    k, power = _power_of_two(x)
    return power * polynomial(_EXP, x - k * _LOG_2)


@inlined
def full_exp(x: float) -> float:
    """The same with every digit."""
    k, power = _power_of_two(x)
    rest = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    return power * (polynomial(_TAYLOR_HIGH, rest) * rest**8 + polynomial(_TAYLOR_LOW, rest))


@inlined
def log(x: float) -> float:
    """For a positive, normal x."""
    bits = np.float64(x).view(np.int64)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52  # This leaves a mantissa between √½ and √2.
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    return np.float64(np.int32(power)) * _LOG_2 + t * polynomial(_ATANH, t * t)


@inlined
def _tail_times_exp(size: float) -> float:
    """tail(size) · exp(size² / 2), for size ≥ 0."""
    inverse = 1.0 / (size + _BEND)
    t = (size - _BEND) * inverse
    return inverse * (polynomial(_MILLS_HIGH, t) * t**8 + polynomial(_MILLS_LOW, t))


@inlined
def tail(x: float) -> float:
    size = min(abs(x), _FARTHEST)
    small = exp(-0.5 * size * size) * _tail_times_exp(size) if size < _FARTHEST else 0.0
    return small if x > 0 else 1.0 - small


@inlined
def log_tail(x: float) -> float:
    size = min(abs(x), 1e150)
    scaled, exponent = _tail_times_exp(size), -0.5 * size * size
    return log(scaled if x > 0 else 1.0 - scaled * exp(max(exponent, -600.0))) + (exponent if x > 0 else 0.0)


@inlined
def quantile(p: float) -> float:
    outer = near_quantile(math.sqrt(-log(max(min(p, 1.0 - p), MIN_LEVEL))))
    inner = central_quantile(p)
    return inner if abs(p - 0.5) <= CENTRE else (outer if p > 0.5 else -outer)

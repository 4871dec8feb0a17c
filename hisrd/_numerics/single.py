"""The normal quantile in single precision, without branches, so that eight run at once.

As in Giles (2011), x / (2 p − 1) is a smooth function of w = −log(4 p (1 − p)). One polynomial in a root of w
covers p from 1e-10 on, to better than 1e-6 of x.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .compiling import inlined, kernel
from .normal import polynomial, to_normal

_SHIFT, _LARGEST_W, _TERMS = 1.5, 22.0, 16
_LOW, _HIGH = math.sqrt(_SHIFT), math.sqrt(_SHIFT + _LARGEST_W)
_single = np.float32


def _ratio(t: np.ndarray) -> np.ndarray:
    w = (_LOW + (_HIGH - _LOW) * (t + 1) / 2) ** 2 - _SHIFT
    spread = np.sqrt(-np.expm1(-w))
    return -special.ndtri(0.5 * np.exp(-w) / (1 + spread)) / spread


_POWERS = tuple(Chebyshev.interpolate(_ratio, _TERMS - 1).convert(kind=Polynomial).coef[::-1].astype(_single))
_HIGH_POWERS, _LOW_POWERS = _POWERS[:8], _POWERS[8:]


@inlined
def _log(x: np.float32) -> np.float32:
    bits = _single(x).view(np.int32)
    power = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))  # leaves √½ to √2
    mantissa = np.int32(bits - np.int32(power << np.int32(23))).view(np.float32)
    t = (mantissa - _single(1)) / (mantissa + _single(1))
    s = t * t
    series = _single(2) + s * (
        _single(2 / 3) + s * (_single(2 / 5) + s * (_single(2 / 7) + s * _single(2 / 9)))
    )
    return _single(power) * _single(math.log(2)) + t * series


@kernel
def _fill_quantiles(p: np.ndarray, x: np.ndarray) -> None:
    # In three loops, since one long chain of steps would leave the processor waiting.
    for start in range(0, len(p), 1024):
        source, target = p[start : start + 1024], x[start : start + 1024]
        for i in range(len(source)):
            target[i] = max(4 * source[i] * (1 - source[i]), math.exp(-_LARGEST_W))
        for i in range(len(source)):
            root = np.sqrt(_single(_SHIFT) - _log(target[i]))
            target[i] = (root - _single((_LOW + _HIGH) / 2)) * _single(2 / (_HIGH - _LOW))
        for i in range(len(source)):
            t = target[i]
            fourth = (t * t) * (t * t)
            ratio = polynomial(_HIGH_POWERS, t) * (fourth * fourth) + polynomial(_LOW_POWERS, t)
            target[i] = ratio * _single(2 * source[i] - 1)


def normal_in(real: np.dtype, uniforms: np.ndarray) -> np.ndarray:
    """`to_normal`, in this precision."""
    if real != np.float32:
        return to_normal(uniforms)
    out = np.empty(uniforms.shape, np.float32)
    _fill_quantiles(uniforms.ravel(), out.ravel())
    return out

"""The standard normal law inside compiled kernels.

The quantile is Wichura's rational approximation (algorithm AS 241, 1988), good to 1e-16. It is here
because kernels call it, and because SciPy's scalar loop costs as much as a whole low-rank ray pass.
"""

import math

import numpy as np
from scipy import special

from .compiling import helper, inlined, kernel

# The central formula of AS 241 holds up to this distance from ½.
CENTRE = 0.425
# Past this, tail masses approach underflow and are carried as logarithms.
_DEEP_TAIL = 30.0
# Past this distance, the closed form of an interval's variance loses its digits.
_FAR_OUT = 5.0
# So it does below this width.
_NARROW = 0.05
# This rule gives every digit for a density that falls by exp(−36) over the interval.
_NODES, _WEIGHTS = special.roots_legendre(32)
_SQRT_2PI = math.sqrt(2 * math.pi)
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

# fmt: off
# These are the coefficients of AS 241, with the highest power first.
_CENTRE_TOP = (2509.0809287301227, 33430.575583588128, 67265.770927008701, 45921.953931549871,
               13731.693765509461, 1971.5909503065514, 133.14166789178438, 3.3871328727963666)
_CENTRE_BOTTOM = (5226.4952788528546, 28729.085735721943, 39307.895800092711, 21213.794301586596,
                  5394.1960214247511, 687.18700749205791, 42.313330701600911, 1.0)
_NEAR_TOP = (7.7454501427834141e-4, 2.2723844989269185e-2, 0.24178072517745061, 1.2704582524523684,
             3.6478483247632046, 5.7694972214606914, 4.6303378461565453, 1.4234371107496836)
_NEAR_BOTTOM = (1.0507500716444168e-9, 5.4759380849953449e-4, 1.5198666563616457e-2, 0.14810397642748007,
                0.68976733498510000, 1.6763848301838038, 2.0531916266377588, 1.0)
_FAR_TOP = (2.0103343992922881e-7, 2.7115555687434876e-5, 1.2426609473880784e-3, 2.6532189526576123e-2,
            0.29656057182850489, 1.7848265399172913, 5.4637849111641144, 6.6579046435011038)
_FAR_BOTTOM = (2.0442631033899398e-15, 1.4215117583164459e-7, 1.8463183175100547e-5, 7.8686913114561326e-4,
               1.4875361290850615e-2, 0.13692988092273581, 0.59983220655588794, 1.0)
# fmt: on


@inlined
def polynomial(c: tuple[float, ...], x: float) -> float:
    return ((((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]) * x + c[6]) * x + c[7]


@inlined
def central_quantile(p: float) -> float:
    q = p - 0.5
    r = CENTRE * CENTRE - q * q
    return q * polynomial(_CENTRE_TOP, r) / polynomial(_CENTRE_BOTTOM, r)


@inlined
def near_quantile(r: float) -> float:
    """The upper quantile at the tail exp(−r²), for r from 1.6 to 5."""
    return polynomial(_NEAR_TOP, r - 1.6) / polynomial(_NEAR_BOTTOM, r - 1.6)


@helper
def quantile(p: float) -> float:
    if abs(p - 0.5) <= CENTRE:
        return central_quantile(p)
    r = math.sqrt(-math.log(max(min(p, 1.0 - p), 1e-308)))
    x = near_quantile(r) if r <= 5.0 else polynomial(_FAR_TOP, r - 5.0) / polynomial(_FAR_BOTTOM, r - 5.0)
    return math.copysign(x, p - 0.5)


@kernel
def fill_quantiles(p: np.ndarray, x: np.ndarray) -> None:
    in_tail = np.empty(257, np.uint64)
    for start in range(0, len(p), 256):
        source, target = p[start : start + 256], x[start : start + 256]
        for i in range(len(source)):  # This loop has no branch, so it runs in SIMD lanes.
            target[i] = central_quantile(source[i])
        count = np.uint64(0)
        for i in range(len(source)):
            in_tail[count] = i
            count += np.uint64(abs(source[i] - 0.5) > CENTRE)
        for i in range(count):
            target[in_tail[i]] = quantile(source[in_tail[i]])


def to_normal(uniforms: np.ndarray) -> np.ndarray:
    """Standard normal samples from uniform ones, both (dimension, n)."""
    out = np.empty(uniforms.shape)
    fill_quantiles(uniforms.ravel(), out.ravel())
    return out


@helper
def tail(x: float) -> float:
    return 0.0 if x > 39.0 else 0.5 * math.erfc(x * math.sqrt(0.5))


@helper
def _mills_ratio(x: float) -> float:
    """tail(x) / density(x) by its asymptotic series, for x in the deep tail."""
    t = 1.0 / (x * x)
    return (1.0 - t * (1.0 - 3.0 * t * (1.0 - 5.0 * t * (1.0 - 7.0 * t * (1.0 - 9.0 * t))))) / x


@helper
def truncated(low: float, high: float, u: float) -> tuple[float, float, float]:
    """The u-quantile of the law restricted to [low, high], however far out, and the mass there.

    Returns (x, mass, exponent); the true mass is `mass * exp(exponent)`.
    """
    if not low < high:
        return 0.0, 0.0, 0.0
    sign = 1.0
    if high < 0.0:  # Mirror, so that only upper tails are subtracted.
        low, high, u, sign = -high, -low, 1.0 - u, -1.0
    if low <= 0.0:
        below, above = tail(-low), tail(high)
        inside = 1.0 - below - above
        p = below + u * inside
        x = quantile(p) if p < 0.5 else -quantile(above + (1.0 - u) * inside)
        return sign * x, inside, 0.0
    if low < _DEEP_TAIL:
        above = tail(high)
        inside = tail(low) - above
        return -sign * quantile(above + (1.0 - u) * inside), inside, 0.0
    ratio = _mills_ratio(low)
    share = 1.0 - math.exp(0.5 * (low - high) * (low + high)) * _mills_ratio(high) / ratio
    x = low
    for _ in range(4):  # Newton's method on log(tail(x) / tail(low)) = log(1 - u·share)
        here = _mills_ratio(x)
        x += here * (0.5 * (low - x) * (low + x) + math.log(here / ratio / (1.0 - u * share)))
    return sign * x, share * ratio / _SQRT_2PI, -0.5 * low * low


@kernel
def log_mass(low: float, high: float) -> float:
    """Of the interval, however far out; −∞ if it is empty."""
    near, far = max(low, -high), max(high, -low)
    if not near < far:
        return -np.inf
    if near < _DEEP_TAIL:
        return math.log(tail(near) - tail(far))
    beyond_far = math.exp(0.5 * (near - far) * (near + far)) * _mills_ratio(far)
    return math.log((_mills_ratio(near) - beyond_far) / _SQRT_2PI) - 0.5 * near * near


def interval_moments(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log mass, mean and variance of the law on [low, high], however narrow or far out."""
    near = np.maximum(np.maximum(low, -high), -40.0)
    far = np.minimum(np.maximum(high, -low), np.abs(near) + 40.0)
    log_mass, mean, variance = np.empty((3, *near.shape))

    easy = (near < _FAR_OUT) & (far - near > _NARROW)
    a, b = near[easy], far[easy]
    mass = special.ndtr(-a) - special.ndtr(-b)
    at_a, at_b = (np.exp(-0.5 * x**2) / (_SQRT_2PI * mass) for x in (a, b))
    log_mass[easy], mean[easy] = np.log(mass), at_a - at_b
    variance[easy] = 1 + a * at_a - b * at_b - (at_a - at_b) ** 2

    a = near[~easy][:, None]
    width = np.clip(far[~easy][:, None] - a, 1e-300, 36 / np.maximum(a, _FAR_OUT))  # exp(−36) is rounding.
    y = (_NODES + 1) / 2
    weights = _WEIGHTS / 2 * np.exp(-width * y * (a + width * y / 2))
    total = weights.sum(axis=1)
    centre = weights @ y / total
    log_mass[~easy] = np.log(total * width[:, 0] / _SQRT_2PI) - 0.5 * a[:, 0] ** 2
    mean[~easy] = a[:, 0] + width[:, 0] * centre
    variance[~easy] = np.maximum(width[:, 0] ** 2 * (weights @ y**2 / total - centre**2), 1e-200)
    return log_mass, np.where(high < -low, -mean, mean), variance

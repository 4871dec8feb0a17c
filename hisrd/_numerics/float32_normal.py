"""The normal quantile in single precision, so that eight run at once.

With c = 2 p − 1, the quantile is c times a smooth function of 1 − c² (Giles, 2011). One ratio of polynomials
gives that to better than 1e-6 for all but a thousandth of the points, which take the scalar quantile.
"""

import numpy as np
from scipy import special

from .compiling import kernel
from .normal import polynomial, quantile, to_normal

# The ratio serves down to this value of 1 − c², which is all but a thousandth of the points.
_MIN_ARGUMENT = np.float32(2e-3)
# Each polynomial has this many terms, which `polynomial` has written out.
_TERMS = 8
# Most blocks of this many points have none that needs the scalar quantile.
_BLOCK = 128


def _ratio_through_nodes() -> tuple[tuple[np.float32, ...], tuple[np.float32, ...]]:
    """Top and bottom, highest power first. The nodes are Chebyshev's, in the logarithm of 1 − c²."""
    count = 2 * _TERMS - 1
    nodes = float(_MIN_ARGUMENT) ** ((1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2)
    c, powers = np.sqrt(1 - nodes), np.vander(nodes, _TERMS)
    values = special.ndtri((1 + c) / 2) / c
    solved = np.linalg.solve(np.hstack([powers, -values[:, None] * powers[:, :-1]]), values)
    coefficients = np.append(solved, 1.0).astype(np.float32)
    return tuple(coefficients[:_TERMS]), tuple(coefficients[_TERMS:])


_TOP, _BOTTOM = _ratio_through_nodes()


@kernel
def _fill_quantiles(p: np.ndarray, x: np.ndarray) -> None:
    argument = np.empty(_BLOCK, np.float32)
    for start in range(0, len(p), _BLOCK):
        source, target = p[start : start + _BLOCK], x[start : start + _BLOCK]
        for i in range(len(source)):  # A loop that holds a double has only half the lanes.
            c = 2 * source[i] - 1
            target[i], argument[i] = c, 1 - c * c
        in_tail = np.int32(0)
        for i in range(len(source)):
            target[i] *= polynomial(_TOP, argument[i]) / polynomial(_BOTTOM, argument[i])
            in_tail = np.int32(in_tail | np.int32(argument[i] < _MIN_ARGUMENT))
        for i in range(len(source) if in_tail else 0):
            if argument[i] < _MIN_ARGUMENT:
                target[i] = quantile(source[i])


def normal_in(real: np.dtype, uniforms: np.ndarray) -> np.ndarray:
    """`to_normal`, in this precision."""
    if real != np.float32:
        return to_normal(uniforms)
    out = np.empty(uniforms.shape, np.float32)
    _fill_quantiles(uniforms.ravel(), out.ravel())
    return out

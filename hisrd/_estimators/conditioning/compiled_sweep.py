"""Tilted sequential conditioning for one small box, wholly inside kernels, so that a batch needs no Python.

The box is lower ≤ unit · y ≤ upper for a standard normal y and a triangle with a unit diagonal. Arrays of
samples are (variables, n).
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import simd
from ..._numerics.compiling import kernel
from ..._numerics.normal import LOG_ROOT_2PI
from ..._numerics.truncated_draws import draw_within


class Tilted(NamedTuple):
    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shifts: np.ndarray


class Path(NamedTuple):
    """What a sweep leaves behind. The intervals and the draws are measured from the shifts."""

    low: np.ndarray
    high: np.ndarray
    drawn: np.ndarray
    log_mass: np.ndarray
    log_weight: np.ndarray  # (n,)


class Adjoint(NamedTuple):
    """Derivatives by the fields of `Tilted`."""

    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shifts: np.ndarray


@kernel
def empty_path(d: int, n: int) -> Path:
    return Path(np.empty((d, n)), np.empty((d, n)), np.empty((d, n)), np.empty((d, n)), np.empty(n))


@kernel
def empty_adjoint(d: int) -> Adjoint:
    return Adjoint(np.zeros((d, d)), np.zeros(d), np.zeros(d), np.zeros(d))


@kernel
def sweep(box: Tilted, uniforms: np.ndarray, inverse_scale: np.ndarray, path: Path) -> None:
    n, log_weight = len(inverse_scale), path.log_weight
    centre, mass = np.empty(n), np.empty(n)
    for i in range(n):
        log_weight[i] = 0.0
    for k in range(len(box.unit)):
        low, high, drawn, log_mass = path.low[k], path.high[k], path.drawn[k], path.log_mass[k]
        lower, upper, shift, moved = box.lower[k], box.upper[k], box.shifts[k], box.shifts[k]
        for j in range(k):
            moved += box.unit[k, j] * box.shifts[j]
        for i in range(n):
            centre[i], mass[i], log_mass[i] = moved, 1.0, 0.0
        for j in range(k):
            entry, earlier = box.unit[k, j], path.drawn[j]
            for i in range(n):
                centre[i] += entry * earlier[i]
        for i in range(n):
            low[i], high[i] = lower * inverse_scale[i] - centre[i], upper * inverse_scale[i] - centre[i]
        draw_within(low, high, uniforms[k], drawn, mass, log_mass)
        for i in range(n):
            log_mass[i] += simd.log(mass[i])
            log_weight[i] += log_mass[i] - shift * (drawn[i] + 0.5 * shift)


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """In four running sums, so that no addition waits for the last."""
    p = q = r = s = 0.0
    for i in range(0, len(a) - 3, 4):
        p = p + a[i] * b[i]
        q = q + a[i + 1] * b[i + 1]
        r = r + a[i + 2] * b[i + 2]
        s = s + a[i + 3] * b[i + 3]
    for i in range(len(a) // 4 * 4, len(a)):
        p += a[i] * b[i]
    return (p + q) + (r + s)


@kernel
def _end_adjoint(
    end: np.ndarray,
    sign: float,
    levels: np.ndarray,
    drawn: np.ndarray,
    log_mass: np.ndarray,
    weights: np.ndarray,
    grad_drawn: np.ndarray,
    out: np.ndarray,
) -> None:
    """An end of an interval moves its mass, and the draw follows it part of the way."""
    for i in range(len(out)):
        exponent = -0.5 * end[i] * end[i]
        per_mass = simd.exp(min(max(exponent - LOG_ROOT_2PI - log_mass[i], -300.0), 300.0))
        follows = simd.exp(min(max(exponent + 0.5 * drawn[i] * drawn[i], -300.0), 50.0))
        out[i] = sign * weights[i] * per_mass + grad_drawn[i] * follows * (0.5 + sign * (levels[i] - 0.5))


@kernel
def add_reverse_sweep(
    box: Tilted,
    uniforms: np.ndarray,
    inverse_scale: np.ndarray,
    path: Path,
    weights: np.ndarray,
    adjoint: Adjoint,
) -> None:
    """Add the derivative of Σ weights · log_weight."""
    d, n = len(box.unit), len(inverse_scale)
    grad_y = np.zeros((d, n))
    grad_drawn = np.empty(n)
    grad_end = np.empty(n)
    grad_both = np.empty(n)
    ones = np.ones(n)
    for k in range(d - 1, -1, -1):
        drawn, shift = path.drawn[k], box.shifts[k]
        for i in range(n):
            grad_drawn[i], grad_both[i] = grad_y[k, i] - shift * weights[i], 0.0
        for sign, bound, ends, grad_bound in (
            (-1.0, box.lower, path.low, adjoint.lower),
            (1.0, box.upper, path.high, adjoint.upper),
        ):
            if math.isfinite(bound[k]):
                _end_adjoint(
                    ends[k], sign, uniforms[k], drawn, path.log_mass[k], weights, grad_drawn, grad_end
                )
                grad_bound[k] += _dot(grad_end, inverse_scale)
                for i in range(n):
                    grad_both[i] += grad_end[i]
        total = _dot(grad_both, ones)
        adjoint.shifts[k] += _dot(grad_drawn, ones) - _dot(weights, drawn) - total
        for j in range(k):
            adjoint.unit[k, j] -= _dot(grad_both, path.drawn[j]) + total * box.shifts[j]
            entry, earlier = box.unit[k, j], grad_y[j]
            for i in range(n):
                earlier[i] -= entry * grad_both[i]


@kernel
def triangle_adjoint(root: np.ndarray, box: Tilted, adjoint: Adjoint) -> np.ndarray:
    """The derivative by the triangle `root`, whose rows and bounds were divided by its diagonal."""
    grad_root = np.zeros(root.shape)
    for k in range(len(root)):
        scaled = 0.0
        scaled += adjoint.lower[k] * box.lower[k] if math.isfinite(box.lower[k]) else 0.0
        scaled += adjoint.upper[k] * box.upper[k] if math.isfinite(box.upper[k]) else 0.0
        for j in range(k):
            grad_root[k, j] = adjoint.unit[k, j] / root[k, k]
            scaled += adjoint.unit[k, j] * box.unit[k, j]
        grad_root[k, k] = -scaled / root[k, k]
    return grad_root

"""Tilted sequential conditioning for one small box, wholly inside kernels, so that a batch needs no Python.

The box is lower ≤ unit · y ≤ upper for a standard normal y and a triangle with a unit diagonal. Arrays of
samples are (variables, n).
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import simd
from ..._numerics.compiling import helper, in_any_order, kernel
from ..._numerics.normal import LOG_ROOT_2PI
from ..._numerics.truncated_draws import draw_within


class Tilted(NamedTuple):
    """One box, or a stack of them along a first axis."""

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
    """Derivatives by the fields of `Tilted`. That by `unit` only counts below the diagonal."""

    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shifts: np.ndarray


@helper
def empty_path(d: int, n: int) -> Path:
    return Path(np.empty((d, n)), np.empty((d, n)), np.empty((d, n)), np.empty((d, n)), np.empty(n))


@helper
def adjoint_in(rows: np.ndarray) -> Adjoint:
    """Views of one array (…, d + 3, d), in which all the derivatives can be scaled or added at once."""
    d = rows.shape[-1]
    return Adjoint(rows[..., :d, :], rows[..., d, :], rows[..., d + 1, :], rows[..., d + 2, :])


def untilted(root: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Tilted:
    """From a triangle and its bounds, or from stacks of them. The rows are divided by the diagonal."""
    diagonal = root.diagonal(0, -2, -1)
    return Tilted(root / diagonal[..., None], lower / diagonal, upper / diagonal, np.zeros(lower.shape))


@helper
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


@in_any_order
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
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


@helper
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
    grad_y = np.empty((d, n))
    grad_drawn = np.empty(n)
    grad_end = np.empty(n)
    grad_both = np.empty(n)
    ones = np.empty(n)
    for i in range(n):
        ones[i] = 1.0
        for k in range(d):
            grad_y[k, i] = 0.0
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
def add_derivative(
    box: Tilted, uniforms: np.ndarray, inverse_scale: np.ndarray, log_weights: np.ndarray, adjoint: Adjoint
) -> None:
    """Of the sum of the samples' values, each with a weight of its own."""
    path = empty_path(len(uniforms), len(log_weights))
    sweep(box, uniforms, inverse_scale, path)
    values = np.empty(len(log_weights))
    for i in range(len(values)):
        values[i] = math.exp(path.log_weight[i] + log_weights[i])
    add_reverse_sweep(box, uniforms, inverse_scale, path, values, adjoint)


def cholesky_adjoint(root: np.ndarray, box: Tilted, adjoint: Adjoint) -> np.ndarray:
    """The symmetric S for which the derivative by the covariance is root⁻ᵀ S root⁻¹ / 2 (Murray, 2016).

    `box` is what `untilted` made of the triangle `root`. All may be stacks.
    """
    grad_root, index = adjoint.unit.copy(), np.arange(root.shape[-1])
    scaled = (grad_root * box.unit).sum(axis=-1)
    for bound, grad_bound in ((box.lower, adjoint.lower), (box.upper, adjoint.upper)):
        scaled += grad_bound * np.where(np.isfinite(bound), bound, 0.0)
    grad_root[..., index, index] -= scaled
    inner = root.mT @ (grad_root / root.diagonal(0, -2, -1)[..., None])
    return np.where(index[:, None] >= index, inner, inner.mT)

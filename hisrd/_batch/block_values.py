"""The two estimators of a batch, for one problem and one block of points."""

import math

import numpy as np

from .._estimators.conditioning.compiled_sweep import Path, Tilted, sweep
from .._numerics import simd
from .._numerics.compiling import kernel


@kernel
def conditioning_values(
    box: Tilted,
    log_unit: float,
    uniforms: np.ndarray,
    inverse_scale: np.ndarray,
    path: Path,
    values: np.ndarray,
) -> None:
    """The probability, in units of exp(log_unit)."""
    sweep(box, uniforms, inverse_scale, path)
    for i in range(len(values)):
        exponent = path.log_weight[i] - log_unit
        values[i] = simd.exp(min(max(exponent, -300.0), 300.0)) if exponent > -300.0 else 0.0


@kernel
def worst_face_values(
    root: np.ndarray,
    corr: np.ndarray,
    levels: np.ndarray,
    log_unit: float,
    uniforms: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
) -> None:
    """The complement, in units of exp(log_unit): the worst-face estimator with every face, against all
    others. `levels` is (2, d), with the lower bounds mirrored."""
    d, n = x.shape
    needed = np.empty(n)
    for k in range(d):
        row, source = x[k], uniforms[k]
        for i in range(n):
            row[i] = simd.quantile(source[i])
    for k in range(d - 1, -1, -1):
        row, diagonal = x[k], root[k, k]
        for i in range(n):
            row[i] *= diagonal
        for j in range(k):
            entry, earlier = root[k, j], x[j]
            for i in range(n):
                row[i] += entry * earlier[i]
    for i in range(n):
        values[i] = 0.0
    for face in range(2 * d):
        side, k = divmod(face, d)
        level, sign, row = levels[side, k], 2.0 * side - 1, x[k]
        if not math.isfinite(level):
            continue
        for i in range(n):
            needed[i] = level
        for other_face in range(2 * d):
            their_side, j = divmod(other_face, d)
            if j != k and math.isfinite(levels[their_side, j]):
                their_sign, other = 2.0 * their_side - 1, x[j]
                stiffness = 1 / (1 - sign * their_sign * corr[k, j])
                a = their_sign * stiffness
                b = sign * (1 - stiffness)
                c = (level - levels[their_side, j]) * stiffness
                for i in range(n):
                    overtakes = a * other[i] + (b * row[i] + c)
                    needed[i] = overtakes if overtakes > needed[i] else needed[i]
        for i in range(n):
            values[i] += simd.exp(max(simd.log_tail(needed[i]) - log_unit, -300.0))

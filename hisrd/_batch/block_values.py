"""The two estimators of a batch, as compiled loops over problems and blocks of points."""

import math
from typing import NamedTuple

import numpy as np

from .._engine.goal import REPLICATES
from .._estimators.conditioning.compiled_sweep import Tilted, empty_path, sweep
from .._estimators.conditioning.scale_tilt import Peaks, tilted_scale
from .._numerics import simd
from .._numerics.compiling import helper, kernel
from .._numerics.maximum import larger

# Each replicate has this many points in a block, so that a block of many variables stays in the cache.
POINTS = 16
# No 32-bit number has a larger normal score.
MAX_SCORE = 6.5


class Round(NamedTuple):
    """Some blocks of points for some problems. A block has POINTS points of each replicate in turn."""

    digits: np.ndarray  # These are scrambled Sobol points in 32 bits, as (blocks, coordinates, points).
    which: np.ndarray
    # The rest have an entry for every problem.
    keys: np.ndarray
    log_unit: np.ndarray
    sums: np.ndarray  # The values of each replicate are added to these, in units of exp(log_unit).
    squares: np.ndarray


class Scales(NamedTuple):
    """How the random scale is drawn."""

    table: np.ndarray  # This has the law's log inverse scales, for `_own_scales`.
    law: np.ndarray  # This is what `scale_law_of` gives.
    peaks: Peaks  # A problem whose mode is NaN takes the law's own scales.


@helper
def _mixed(key: np.uint64) -> np.uint64:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014)."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@helper
def _shifted(digits: np.ndarray, key: np.uint64, uniforms: np.ndarray) -> None:
    """A digital shift for each problem, variable and replicate, so that the problems' errors are
    unrelated."""
    for k in range(len(uniforms)):
        for replicate in range(REPLICATES):
            shift = np.uint32(
                _mixed(key + np.uint64(k * REPLICATES + replicate) * np.uint64(0x9E3779B97F4A7C15))
            )
            for i in range(replicate * POINTS, (replicate + 1) * POINTS):
                uniforms[k, i] = (np.uint32(digits[k, i] ^ shift) + 0.5) * 2.0**-32


@helper
def _own_scales(log_inverse_scales: np.ndarray, uniforms: np.ndarray, inverse_scale: np.ndarray) -> None:
    """By interpolation in a table at even steps of the normal score, from −MAX_SCORE to MAX_SCORE. The
    quantiles of the χ law would cost more than all the rest.
    """
    for i in range(len(inverse_scale)):
        position = (simd.quantile(uniforms[i]) + MAX_SCORE) / (2 * MAX_SCORE) * (len(log_inverse_scales) - 1)
        below = int(position)
        inverse_scale[i] = math.exp(
            log_inverse_scales[below]
            + (position - below) * (log_inverse_scales[below + 1] - log_inverse_scales[below])
        )


@helper
def _draw_scales(
    scales: Scales, at: int, uniforms: np.ndarray, inverse_scale: np.ndarray, log_weights: np.ndarray
) -> None:
    mode, sd = scales.peaks.mode[at], scales.peaks.sd[at]
    if math.isnan(mode):
        _own_scales(scales.table, uniforms, inverse_scale)
        for i in range(len(uniforms)):
            log_weights[i] = 0.0
    else:
        for i in range(len(uniforms)):
            inverse_scale[i], log_weights[i] = tilted_scale(uniforms[i], mode, sd, scales.law)


@helper
def _add(values: np.ndarray, at: int, todo: Round) -> None:
    squares = 0.0
    for replicate in range(REPLICATES):
        total = its_squares = 0.0
        for i in range(replicate * POINTS, (replicate + 1) * POINTS):
            total += values[i]
            its_squares += values[i] * values[i]
        todo.sums[at, replicate] += total
        squares += its_squares
    todo.squares[at] += squares


@kernel
def add_conditioning(boxes: Tilted, scales: Scales | None, todo: Round) -> None:
    """The values are the probability. The Gaussian law has no `scales`."""
    uniforms, n = np.empty(todo.digits.shape[1:]), todo.digits.shape[2]
    inverse_scale, scale_weight, values = np.empty(n), np.empty(n), np.empty(n)
    path = empty_path(boxes.unit.shape[1], n)
    for i in range(n):
        inverse_scale[i], scale_weight[i] = 1.0, 0.0
    for at in todo.which:
        box = Tilted(boxes.unit[at], boxes.lower[at], boxes.upper[at], boxes.shifts[at])
        for block in range(len(todo.digits)):
            _shifted(todo.digits[block], todo.keys[at], uniforms)
            if scales is not None:
                _draw_scales(scales, at, uniforms[0], inverse_scale, scale_weight)
            sweep(box, uniforms[len(uniforms) - len(box.unit) :], inverse_scale, path)
            log_weight, log_unit = path.log_weight, todo.log_unit[at]
            for i in range(n):
                exponent = log_weight[i] + scale_weight[i] - log_unit
                values[i] = simd.exp(min(max(exponent, -300.0), 300.0)) if exponent > -300.0 else 0.0
            _add(values, at, todo)


@helper
def _worst_face_values(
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
                    needed[i] = larger(needed[i], a * other[i] + (b * row[i] + c))
        for i in range(n):
            values[i] += simd.exp(max(simd.log_tail(needed[i]) - log_unit, -300.0))


@kernel
def add_worst_face(root: np.ndarray, corr: np.ndarray, levels: np.ndarray, todo: Round) -> None:
    uniforms, x = np.empty(todo.digits.shape[1:]), np.empty(todo.digits.shape[1:])
    values = np.empty(todo.digits.shape[2])
    for at in todo.which:
        for block in range(len(todo.digits)):
            _shifted(todo.digits[block], todo.keys[at], uniforms)
            _worst_face_values(root[at], corr[at], levels[at], todo.log_unit[at], uniforms, x, values)
            _add(values, at, todo)

"""The compiled loop that samples each problem of a batch to its tolerance.

The error bar is that of `_engine/run.py`: the spread of the replicates, and what could hide from them.
"""

import math
from typing import NamedTuple

import numpy as np

from .._engine.goal import DIGITS, REPLICATES
from .._engine.run import FEW_EFFECTIVE_SAMPLES, INFLATION
from .._estimators.conditioning.compiled_sweep import Tilted, empty_path
from .._estimators.conditioning.minimax_tilt import STIFF
from .._estimators.conditioning.saddle import saddle
from .._estimators.protocol import MAYBE_SMALL, MIN_HITS, MISSED_SAMPLES
from .._numerics import simd
from .._numerics.compiling import kernel
from .._numerics.normal import tail
from .answers import CONDITIONING, MIN_VARIOGRAM, ROUNDING, TILTING, UNSOLVED, WORST_FACE, Answers
from .block_values import conditioning_values, worst_face_values
from .standardise import Problems, riskiest_first, standardise

# Each replicate has this many points in a block, so that a block of many variables stays in the cache.
POINTS = 16
# No 32-bit number has a larger normal score.
MAX_SCORE = 6.5
# Failures are sampled if the risks add up to less than this. They then seldom overlap.
_LIKELY = 0.4
# With a larger relative error, a value says nothing of its logarithm.
_MOSTLY_ERROR = 0.3
# At most this many blocks, a fraction of a millisecond, go to digits that the tolerance does not ask for.
_DIGITS_BLOCKS = 16


class Design(NamedTuple):
    """What all problems share. A block has POINTS points of each replicate, replicate after replicate."""

    digits: np.ndarray  # (blocks, coordinates, REPLICATES · POINTS): scrambled Sobol points in 32 bits
    log_inverse_scales: np.ndarray  # at even steps of the normal score, from −MAX_SCORE to MAX_SCORE
    gaussian: bool
    tol: float
    rtol: float
    seed: int


@kernel
def _mixed(key: np.uint64) -> np.uint64:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014)."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@kernel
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


@kernel
def _scales(log_inverse_scales: np.ndarray, uniforms: np.ndarray, inverse_scale: np.ndarray) -> None:
    """By interpolation, since the quantiles of the χ law would cost more than all the rest."""
    for i in range(len(inverse_scale)):
        position = (simd.quantile(uniforms[i]) + MAX_SCORE) / (2 * MAX_SCORE) * (len(log_inverse_scales) - 1)
        below = int(position)
        inverse_scale[i] = math.exp(
            log_inverse_scales[below]
            + (position - below) * (log_inverse_scales[below + 1] - log_inverse_scales[below])
        )


@kernel
def _missed_mass(root: np.ndarray, lower: np.ndarray, upper: np.ndarray, n: int) -> float:
    """`MissedMass`, for the Gaussian law."""
    total = 0.0
    for k in range(1, len(root)):
        risk, inherited = tail(-lower[k]) + tail(upper[k]), max(1 - root[k, k] ** 2, 0.0)
        total += risk if root[k, k] * risk ** (2 * inherited / (1 + inherited)) < MIN_HITS / n else 0.0
    return total


@kernel
def _ordered(
    corr: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Tilted, float]:
    """In the order of `riskiest_first`: its factor, the correlations, the levels, the box, and its guess."""
    d = len(lower)
    order = np.arange(d)
    root = np.zeros((d, d))
    levels = np.empty((2, d))
    turned = np.empty((d, d))
    log_guess = riskiest_first(corr, lower, upper, order, root)
    box = Tilted(np.zeros((d, d)), np.empty(d), np.empty(d), np.zeros(d))
    for k in range(d):
        levels[0, k], levels[1, k] = -lower[order[k]], upper[order[k]]
        box.lower[k], box.upper[k] = -levels[0, k] / root[k, k], levels[1, k] / root[k, k]
        for j in range(d):
            turned[k, j], box.unit[k, j] = corr[order[k], order[j]], root[k, j] / root[k, k]
    return root, turned, levels, box, log_guess


@kernel
def _choose(
    root: np.ndarray, corr: np.ndarray, levels: np.ndarray, box: Tilted, log_guess: float
) -> tuple[int, float]:
    """For the Gaussian law: the method, and the log of the most that one sample can be."""
    d = len(root)
    nearest = levels.min()
    risks = 0.0
    strongest = 0.0
    stiffest = 1.0
    log_unit = simd.log_tail(nearest)
    for k in range(d):
        for side in range(2):
            risks += math.exp(simd.log_tail(levels[side, k]) - log_unit) if levels[side, k] < np.inf else 0.0
        for j in range(k):
            strongest = max(strongest, abs(corr[k, j]))
        stiffest = min(stiffest, root[k, k])
    if log_unit + math.log(risks) < math.log(_LIKELY) and strongest < 1 - MIN_VARIOGRAM:
        return WORST_FACE, log_unit + math.log(risks)
    if log_guess < math.log(MAYBE_SMALL) and stiffest > STIFF:
        height = saddle(box.unit, box.lower, box.upper, box.shifts, np.empty((4, d)))
        if not math.isnan(height):
            return TILTING, height
    return CONDITIONING, 0.0


@kernel
def _sample(
    corr: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    design: Design,
    blocks: int,
    key: np.uint64,
    out: Answers,
    at: int,
) -> None:
    root, corr, levels, box, log_guess = _ordered(corr, lower, upper)
    method, log_unit = _choose(root, corr, levels, box, log_guess) if design.gaussian else (CONDITIONING, 0.0)
    d, width = len(root), REPLICATES * POINTS
    path = empty_path(d, width)
    values = np.empty(width)
    inverse_scale = np.ones(width)
    uniforms = np.empty((d + (not design.gaussian), width))
    sums, squares, next_look = np.zeros(REPLICATES), 0.0, 1
    for block in range(blocks):
        _shifted(design.digits[block], key, uniforms)
        if not design.gaussian:
            _scales(design.log_inverse_scales, uniforms[0], inverse_scale)
        if method == WORST_FACE:
            worst_face_values(root, corr, levels, log_unit, uniforms, path.drawn, values)
        else:
            conditioning_values(box, log_unit, uniforms[len(uniforms) - d :], inverse_scale, path, values)
        for i in range(width):
            sums[i // POINTS] += values[i]
            squares += values[i] ** 2
        if block + 1 < min(next_look, blocks):
            continue
        n, next_look = (block + 1) * width, 2 * next_look
        value, unit = sums.sum() / n, math.exp(log_unit)
        spread = INFLATION * sums.std() * REPLICATES / n / math.sqrt(REPLICATES - 1)
        smaller, missed = min(value, 1 / unit - value), MISSED_SAMPLES / n
        effective = n * smaller**2 / (smaller**2 + max(squares / n - value**2, 0.0))
        if method == CONDITIONING and design.gaussian and effective >= FEW_EFFECTIVE_SAMPLES:
            missed = min(missed, _missed_mass(root, -levels[0], levels[1], n))
        error = math.sqrt(spread**2 + missed**2 + ((ROUNDING - 1e-15 * log_unit) * value) ** 2)
        out.is_complement[at] = method == WORST_FACE
        out.value[at] = value
        out.spread[at] = error
        out.log_unit[at], out.n[at], out.method[at] = log_unit, n, method
        met = error * unit <= design.tol and (design.rtol == np.inf or error <= design.rtol * smaller)
        # A value that is mostly error says nothing of its logarithm, and is left to the full engine.
        out.converged[at] = met and error < _MOSTLY_ERROR * smaller
        if met and (error <= DIGITS * smaller or block + 1 >= _DIGITS_BLOCKS):
            return


@kernel
def sample_unsolved(problems: Problems, first: int, design: Design, blocks: int, out: Answers) -> None:
    """`first` is the number of the first problem in the whole batch."""
    d = problems.cov.shape[1]
    lower = np.empty(d)
    upper = np.empty(d)
    kept = np.empty(d, np.int64)
    corr = np.empty((d, d))
    for at in range(len(out.value)):
        if out.method[at] == UNSOLVED:
            count = standardise(problems, at, lower, upper, kept, corr)
            key = _mixed(np.uint64(design.seed) + _mixed(np.uint64(first + at)))
            _sample(corr, lower[:count], upper[:count], design, blocks, key, out, at)

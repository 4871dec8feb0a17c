"""Sample problems of one size, each to its tolerance. In each round, those that are left get as many points
again.

The error bar is that of `_engine/run.py`: the spread of the replicates, and what could hide from them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._engine.goal import DIGITS, REPLICATES, Goal
from .._engine.run import FEW_EFFECTIVE_SAMPLES, INFLATION
from .._estimators.conditioning.compiled_sweep import Tilted, untilted
from .._estimators.conditioning.minimax_tilt import STIFF
from .._estimators.conditioning.saddle import saddles
from .._estimators.conditioning.scale_tilt import Peaks, tilt_with_scale
from .._estimators.protocol import MAYBE_SMALL, MIN_HITS, MISSED_SAMPLES
from .answers import CONDITIONING, MIN_VARIOGRAM, ROUNDING, TILTING, WORST_FACE, Answers
from .block_values import POINTS, Round, Scales, add_conditioning, add_worst_face
from .standardise import Ordered

# Failures are sampled if the risks add up to less than this. They then seldom overlap.
_LIKELY = 0.4
# With a larger relative error, a value says nothing of its logarithm.
_MOSTLY_ERROR = 0.3
# At most this many blocks, a fraction of a millisecond, go to digits that the tolerance does not ask for.
_DIGITS_BLOCKS = 16


class Design(NamedTuple):
    """What all problems share."""

    digits: np.ndarray  # These are as in `Round`, for all the blocks that the budget allows.
    log_inverse_scales: np.ndarray | None  # It is None for the Gaussian law.
    scale_law: np.ndarray
    tol: float
    rtol: float


def _plain_methods(problems: Ordered) -> tuple[np.ndarray, np.ndarray]:
    """For the Gaussian law: each problem's method, and the log of the most that one of its samples can be."""
    log_risks = special.log_ndtr(-problems.levels).reshape(len(problems.root), -1)
    largest = log_risks.max(axis=1)
    log_risk = largest + np.log(np.exp(log_risks - largest[:, None]).sum(axis=1))
    strongest = np.abs(np.tril(problems.corr, -1)).max(axis=(1, 2))
    is_likely = (log_risk < math.log(_LIKELY)) & (strongest < 1 - MIN_VARIOGRAM)
    return np.where(is_likely, WORST_FACE, CONDITIONING), np.where(is_likely, log_risk, 0.0)


def _tilt(boxes: Tilted, scales: Scales | None, which: np.ndarray) -> np.ndarray:
    """Fill in the shifts of these boxes, and the peaks of their scales. Returns the logs of their largest
    weights, or NaN for a box that has none and stays as it was."""
    some = Tilted(*(of[which] for of in boxes))
    if scales is None:
        heights = saddles(some)[0]
    else:
        peaks, largest = tilt_with_scale(some, scales.law)
        heights = np.minimum(largest, 0.0)
        scales.peaks.mode[which] = np.where(np.isnan(heights), np.nan, peaks.mode)
        scales.peaks.sd[which] = peaks.sd
    boxes.shifts[which] = some.shifts
    return heights


def _methods(problems: Ordered, boxes: Tilted, scales: Scales | None) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's method, and the log of the unit of its samples. Small probabilities are tilted."""
    count = len(problems.root)
    method, log_unit = (
        _plain_methods(problems) if scales is None else (np.full(count, CONDITIONING), np.zeros(count))
    )
    can_be_tilted = (method == CONDITIONING) & (problems.root.diagonal(0, 1, 2).min(axis=1) > STIFF)
    small = np.flatnonzero(can_be_tilted & (problems.log_guess < math.log(MAYBE_SMALL)))
    if len(small):
        heights = _tilt(boxes, scales, small)
        found = ~np.isnan(heights)
        method[small[found]], log_unit[small[found]] = TILTING, heights[found]
    return method, log_unit


def _rows_at_risk(problems: Ordered) -> tuple[np.ndarray, np.ndarray]:
    """As in `MissedMass`, for the Gaussian law: each later row's risk, and the share of samples that it
    matters in.
    """
    risks, deviations = special.ndtr(-problems.levels).sum(axis=1), problems.root.diagonal(0, 1, 2)
    inherited = np.maximum(1 - deviations**2, 0.0)
    return risks[:, 1:], (deviations * risks ** (2 * inherited / (1 + inherited)))[:, 1:]


@np.errstate(all="ignore")  # A problem whose figures are not finite does not converge.
def sample_to_tolerance(problems: Ordered, keys: np.ndarray, design: Design, goal: Goal) -> Answers:
    """`keys` holds the problems' seeds."""
    count, d = problems.root.shape[:2]
    boxes = untilted(problems.root, -problems.levels[:, 0], problems.levels[:, 1])
    gaussian, width = design.log_inverse_scales is None, REPLICATES * POINTS
    scales = None
    if design.log_inverse_scales is not None:
        no_peaks = Peaks(np.full(count, np.nan), np.full(count, np.nan))
        scales = Scales(design.log_inverse_scales, design.scale_law, no_peaks)
    method, log_unit = _methods(problems, boxes, scales)
    risks, hit_rates = _rows_at_risk(problems)
    sums, squares = np.zeros((count, REPLICATES)), np.zeros(count)
    out = Answers.unsolved(count)._replace(
        is_complement=method == WORST_FACE, log_unit=log_unit, method=method
    )
    left, blocks = np.arange(count), 0
    while len(left) and blocks < len(design.digits) and not (blocks and goal.late):
        digits = np.ascontiguousarray(design.digits[blocks : 2 * blocks or 1, : d + (not gaussian)])
        todo, by_faces = Round(digits, left, keys, log_unit, sums, squares), out.is_complement[left]
        if by_faces.any():
            add_worst_face(problems.root, problems.corr, problems.levels, todo._replace(which=left[by_faces]))
        if not by_faces.all():
            add_conditioning(boxes, scales, todo._replace(which=left[~by_faces]))
        blocks += len(digits)

        n, unit = blocks * width, np.exp(log_unit[left])
        value = sums[left].sum(axis=1) / n
        spread = INFLATION * sums[left].std(axis=1) * REPLICATES / n / math.sqrt(REPLICATES - 1)
        smaller = np.minimum(value, 1 / unit - value)
        effective = n * smaller**2 / (smaller**2 + np.maximum(squares[left] / n - value**2, 0.0))
        knows_rows = gaussian & (method[left] == CONDITIONING) & (effective >= FEW_EFFECTIVE_SAMPLES)
        in_rows = np.where(knows_rows, (risks[left] * (hit_rates[left] < MIN_HITS / n)).sum(axis=1), np.inf)
        missed = np.minimum(MISSED_SAMPLES / n, in_rows)
        error = np.sqrt(spread**2 + missed**2 + ((ROUNDING - 1e-15 * log_unit[left]) * value) ** 2)
        met = (error * unit <= design.tol) & ((design.rtol == np.inf) | (error <= design.rtol * smaller))
        out.value[left], out.spread[left], out.n[left] = value, error, n
        # A value that is mostly error says nothing of its logarithm, and is left to the full engine.
        out.converged[left] = met & (error < _MOSTLY_ERROR * smaller)
        left = left[~(met & ((error <= DIGITS * smaller) | (blocks >= _DIGITS_BLOCKS)))]
    return out

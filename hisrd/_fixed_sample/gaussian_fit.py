"""A Gaussian that stands for the law within a polytope, by expectation propagation (Minka, 2001).

Each row's bounds become a Gaussian site. The sites are updated one at a time, in a square root of the
covariance (Potter and Stern, 1963), which stays valid however thin or far away the set is. The work is
bounded by the sizes alone. The estimate that uses the guide is unbiased for any guide, so it need only be
roughly right.
"""

import math
from typing import NamedTuple

import numpy as np

from .._estimators.conditioning.saddle import truncated_moments
from .._estimators.smc.loosening import kept_share, tail_freedom
from .._estimators.smc.sites import MAX_TIGHTENING
from .._numerics.compiling import helper

# Sweeps over all rows in one fit, at most. Sites that are updated one at a time need far fewer than in
# parallel.
_MAX_SWEEPS = 16
# With a random scale there are several fits, and each has this many.
_MAX_SWEEPS_WITH_SCALE = 6
# The sweeps end once no row's mean has moved by this share of its deviation.
_SETTLED = 0.02
# Fits in the search for the random scale, at most. From its first guess it usually takes three or four.
_MAX_FITS = 8
# The first step of that search, in the logarithm of the scale. It is about the width of the laws' own scale.
_FIRST_STEP = 0.25
# A guide this close to the law, in Kullback and Leibler's divergence, means a probability above about 0.1.
_MIN_DIVERGENCE = 1.5


class Guide(NamedTuple):
    """z = mean + (s − the likeliest s) · drift + root · w, for an inverse scale s and standard normal w."""

    mean: np.ndarray
    drift: np.ndarray
    root: np.ndarray
    log_determinant: float  # of the root
    log_inverse_scale: float  # where the scale matters most
    log_inverse_scale_sd: float


@helper
def _move_row(row: np.ndarray, shift: float, ratio: float, mean: np.ndarray, root: np.ndarray) -> None:
    """Move this row's mean by `shift` and multiply its variance by `ratio`. The rest keeps its law given
    it."""
    whitened = np.dot(row, root)
    pulled = np.dot(root, whitened) / np.dot(whitened, whitened)
    for k in range(len(mean)):
        mean[k] += shift * pulled[k]
        scale = (math.sqrt(ratio) - 1) * pulled[k]
        for m in range(len(mean)):
            root[k, m] += scale * whitened[m]


@helper
def _marginal(row: np.ndarray, mean: np.ndarray, root: np.ndarray) -> tuple[float, float]:
    whitened = np.dot(row, root)
    return np.dot(row, mean), np.dot(whitened, whitened)


@helper
def _propagate(
    rows: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    mean: np.ndarray,
    root: np.ndarray,
    tau: np.ndarray,
    sweeps: int,
) -> float:
    """Fill in the Gaussian and the sites' precisions, from flat sites. Returns the root's log determinant."""
    nu, log_determinant = np.zeros(len(rows)), 0.0
    mean[:], root[:], tau[:] = 0.0, 0.0, 0.0
    for k in range(len(mean)):
        root[k, k] = 1.0
    for _ in range(sweeps):
        largest_move = 0.0
        for j in range(len(rows)):
            value, variance = _marginal(rows[j], mean, root)
            # The cavity is the row's law under all sites but its own.
            cavity = 1 / max(1 / variance - tau[j], 1.0)
            centre, sd = value - cavity * (nu[j] - tau[j] * value), math.sqrt(cavity)
            shift, _, grad_low, grad_high = truncated_moments(
                (lower[j] - centre) / sd, (upper[j] - centre) / sd
            )
            new_tau = min(1 / (1 - grad_low - grad_high) - 1, MAX_TIGHTENING) / cavity
            # Far out the moments lose their digits, but the mean must still lie within the bounds.
            move = min(max(centre + sd * shift, lower[j]), upper[j]) - value
            ratio = 1 / (1 / cavity + new_tau) / variance
            if not (math.isfinite(move) and 0 < ratio < np.inf):
                continue
            _move_row(rows[j], move, ratio, mean, root)
            tau[j], nu[j] = new_tau, new_tau * (value + move) + (value + move - centre) / cavity
            log_determinant += 0.5 * math.log(ratio)
            largest_move = max(largest_move, abs(move) / math.sqrt(variance), abs(math.log(ratio)) / 2)
        if largest_move < _SETTLED:
            break
    return log_determinant


@helper
def _loosen(
    rows: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    mean: np.ndarray,
    root: np.ndarray,
    tau: np.ndarray,
) -> float:
    """Widen the guide by the rule that the particles' guide follows. Returns the log determinant's gain."""
    freedom, free_precision = np.empty(len(rows)), np.zeros(root.shape)
    for j in range(len(rows)):
        freedom[j] = tail_freedom(np.dot(rows[j], mean), lower[j], upper[j])
        for k in range(len(mean)):
            for m in range(len(mean)):
                free_precision[k, m] += freedom[j] * tau[j] * rows[j, k] * rows[j, m]
    given_up, gained = np.empty(len(rows)), 0.0
    for j in range(len(rows)):
        value, variance = _marginal(rows[j], mean, root)
        added = np.dot(rows[j], np.dot(free_precision, rows[j]))
        tail_variance = 1 - truncated_moments(abs(value), np.inf)[2]
        given_up[j] = tau[j] * (1 - kept_share(tau[j] * variance, freedom[j], added, tail_variance))
    for j in range(len(rows)):
        ratio = 1 / (1 - given_up[j] * _marginal(rows[j], mean, root)[1])
        if 1 < ratio < np.inf:
            _move_row(rows[j], 0.0, ratio, mean, root)
            gained += 0.5 * math.log(ratio)
    return gained


@helper
def _mean_square(mean: np.ndarray, root: np.ndarray) -> float:
    return np.dot(mean, mean) + np.dot(root.ravel(), root.ravel())


@helper
def fitted_guide(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, scale_law: np.ndarray) -> Guide:
    """For unit rows. `scale_law` is that of x = log s, as `scale_law_of` gives it.

    The set's log probability has the slope rank − E|z|² in x. The search brackets the x at which the two
    slopes cancel, and halves the bracket until it is no wider than the peak. If the event is likely, the
    guide is the law itself, with no width for the scale.
    """
    (a, b, c, _), rank = scale_law, rows.shape[1]
    root, tau = np.empty((rank, rank)), np.empty(len(rows))
    # The two ends of the bracket, with the slopes and the means there.
    ends = np.array([-np.inf, np.inf])
    slopes = np.zeros(2)
    means = np.zeros((2, rank))
    x = 0.0
    step = _FIRST_STEP
    mean = np.empty(rank)
    log_determinant = 0.0
    start, sweeps = 0.0, _MAX_SWEEPS_WITH_SCALE if c else _MAX_SWEEPS
    for number in range(_MAX_FITS if c else 1):
        if math.isfinite(ends[1] - ends[0]):
            x = (ends[0] + ends[1]) / 2
        elif np.isinf(ends).all():
            x = start
        else:
            x += step if math.isfinite(ends[0]) else -step
            step *= 2
        log_determinant = _propagate(rows, math.exp(x) * lower, math.exp(x) * upper, mean, root, tau, sweeps)
        slope = a - b * c * math.exp(c * x) + rank - _mean_square(mean, root)
        if c and not number and slope < -abs(a):
            # For a set far away, E|z|² grows as s². The search starts afresh where the slopes then
            # cancel.
            start = -math.log1p(-slope / abs(a)) / (2 if c > 0 else 4)
            continue
        end = 0 if slope > 0 else 1
        ends[end], slopes[end] = x, slope
        for k in range(rank):
            means[end, k] = mean[k]
        if (ends[1] - ends[0]) * (slopes[0] - slopes[1]) < 1:
            break
    divergence = (_mean_square(mean, root) - rank) / 2 - log_determinant + b * math.expm1(c * x) - a * x
    if divergence < _MIN_DIVERGENCE and (not c or math.isfinite(ends[1] - ends[0])):
        return Guide(np.zeros(rank), np.zeros(rank), np.eye(rank), 0.0, 0.0, 0.0)
    log_determinant += _loosen(rows, math.exp(x) * lower, math.exp(x) * upper, mean, root, tau)
    width, fall = ends[1] - ends[0], slopes[0] - slopes[1]
    if not math.isfinite(width * fall):
        return Guide(mean, np.zeros(rank), root, log_determinant, x, _FIRST_STEP)
    peak = ends[0] + width * slopes[0] / fall
    drift = (means[1] - means[0]) / (math.exp(ends[1]) - math.exp(ends[0]))
    mean += (math.exp(peak) - math.exp(x)) * drift
    return Guide(mean, drift, root, log_determinant, peak, math.sqrt(width / fall))

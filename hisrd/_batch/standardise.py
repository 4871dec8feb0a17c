"""The problems of a batch in standard form, and in the order in which they are sampled."""

import math
from typing import NamedTuple

import numpy as np

from .._numerics.compiling import helper, kernel
from .._numerics.normal import tail, truncated

# A covariance needs no closer look if each variable keeps this share of its variance given the earlier ones.
# That is far above rounding.
_CLEAR = 1e-9
# A larger relative asymmetry would get a note in a single call.
_ASYMMETRY = 1e-12
# A smaller share of a variance counts as none, as for any covariance.
_NONE_LEFT = 1e-13
# An interval whose width is less than this share of its ends has under seven digits of that width.
_NARROW = 1e-9


class Problems(NamedTuple):
    """Each array has a row for each problem, or one row for all."""

    mean: np.ndarray
    cov: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@helper
def _is_clear(cov: np.ndarray, left: np.ndarray) -> bool:
    for k in range(len(cov)):
        for j in range(k + 1):
            entry = cov[k, j]
            if not (entry - cov[j, k]) ** 2 <= _ASYMMETRY**2 * cov[k, k] * cov[j, j]:
                return False
            for i in range(j):
                entry -= left[k, i] * left[j, i] / left[i, i]
            left[k, j] = entry
        if not left[k, k] > _CLEAR * cov[k, k]:
            return False
    return True


@kernel
def unclear(covs: np.ndarray) -> np.ndarray:
    """Which are not plainly symmetric and positive definite."""
    found, left = np.empty(len(covs), np.bool_), np.empty(covs.shape[1:])
    for at in range(len(covs)):
        found[at] = not _is_clear(covs[at], left)
    return found


class Standard(NamedTuple):
    """The first `size` entries of a problem are its variables that are random and bounded. A size of −1
    marks an impossible event."""

    size: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    corr: np.ndarray
    is_blurred: np.ndarray  # whether an interval is so narrow that the rounding of its ends may matter


@kernel
def _standardise(problems: Problems, kept: np.ndarray, out: Standard) -> None:
    mean, cov, low, high = problems
    for at in range(len(out.size)):
        of_mean = min(at, len(mean) - 1)
        of_cov = min(at, len(cov) - 1)
        of_low = min(at, len(low) - 1)
        of_high = min(at, len(high) - 1)
        count = 0
        for k in range(cov.shape[1]):
            a, b = low[of_low, k] - mean[of_mean, k], high[of_high, k] - mean[of_mean, k]
            sd = math.sqrt(cov[of_cov, k, k])
            if (a > 0 or b < 0) if sd == 0 else low[of_low, k] == high[of_high, k]:
                count = -1
                break
            if sd > 0 and (a > -np.inf or b < np.inf):
                out.lower[at, count] = a / sd
                out.upper[at, count] = b / sd
                out.is_blurred[at] |= b - a < _NARROW * abs(a)
                kept[count] = k
                out.corr[at, count, count] = 1.0
                for j in range(count):
                    entry = cov[of_cov, k, kept[j]] / sd / math.sqrt(cov[of_cov, kept[j], kept[j]])
                    out.corr[at, count, j] = out.corr[at, j, count] = entry
                count += 1
        out.size[at] = count


def standardised(problems: Problems, n: int) -> Standard:
    d = problems.cov.shape[1]
    found = Standard(
        np.empty(n, np.int64), np.empty((n, d)), np.empty((n, d)), np.empty((n, d, d)), np.zeros(n, bool)
    )
    _standardise(problems, np.empty(d, np.int64), found)
    return found


@helper
def _riskiest_first(
    corr: np.ndarray, lower: np.ndarray, upper: np.ndarray, order: np.ndarray, root: np.ndarray
) -> float:
    """A Cholesky factor that takes next the variable most likely to fail, given typical earlier ones (Gibson,
    Glasbey and Elston, 1994). Returns a rough log probability. `root` starts as zeros."""
    d, log_guess = len(order), 0.0
    left, centre = np.empty(d), np.empty(d)
    for k in range(d):
        order[k], left[k], centre[k] = k, 1.0, 0.0
    for k in range(d):
        pivot, worst, low, high = k, -np.inf, 0.0, 0.0
        for j in range(k, d):
            sd = math.sqrt(max(left[order[j]], _NONE_LEFT))
            a, b = (lower[order[j]] - centre[order[j]]) / sd, (upper[order[j]] - centre[order[j]]) / sd
            risk = tail(-a) + tail(b) + max(a, -b, 0.0) if left[order[j]] > _NONE_LEFT else -1.0
            if risk > worst:
                pivot, worst, low, high = j, risk, a, b
        order[k], order[pivot] = order[pivot], order[k]
        for i in range(k):
            root[k, i], root[pivot, i] = root[pivot, i], root[k, i]
        root[k, k] = math.sqrt(max(left[order[k]], _NONE_LEFT))
        if worst < 0:  # The rank is used up.
            continue
        median, mass, power = truncated(low, high, 0.5)
        log_guess += power + math.log(mass)
        for j in range(k + 1, d):
            entry = corr[order[j], order[k]]
            for i in range(k):
                entry -= root[j, i] * root[k, i]
            root[j, k] = entry / root[k, k]
            left[order[j]] -= root[j, k] ** 2
            centre[order[j]] += root[j, k] * median
    return log_guess


@kernel
def _order_all(
    corr: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    order: np.ndarray,
    root: np.ndarray,
    logs: np.ndarray,
) -> None:
    for at in range(len(corr)):
        logs[at] = _riskiest_first(corr[at], lower[at], upper[at], order[at], root[at])


class Ordered(NamedTuple):
    """Problems of one size, with their riskiest variables first."""

    corr: np.ndarray
    root: np.ndarray
    levels: np.ndarray  # Its shape is (problems, 2, d), and the lower bounds are mirrored.
    log_guess: np.ndarray


def ordered(problems: Standard, which: np.ndarray, d: int) -> Ordered:
    lower, upper, corr = problems.lower[which, :d], problems.upper[which, :d], problems.corr[which, :d, :d]
    order, root, log_guess = np.empty(lower.shape, np.int64), np.zeros(corr.shape), np.empty(len(which))
    _order_all(corr, lower, upper, order, root, log_guess)
    each = np.arange(len(which))[:, None]
    levels = np.stack([-lower[each, order], upper[each, order]], axis=1)
    return Ordered(corr[each[:, None], order[:, :, None], order[:, None]], root, levels, log_guess)

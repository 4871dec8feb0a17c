"""One problem of a batch in standard form, inside a kernel."""

import math
from typing import NamedTuple

import numpy as np

from .._numerics.compiling import kernel
from .._numerics.normal import tail, truncated

# A covariance needs no closer look if each variable keeps this share of its variance given the earlier ones.
# That is far above rounding.
_CLEAR = 1e-9
# A larger relative asymmetry would get a note in a single call.
_ASYMMETRY = 1e-12
# A smaller share of a variance counts as none, as for any covariance.
_NONE_LEFT = 1e-13


class Problems(NamedTuple):
    """Each array has a row for each problem, or one row for all."""

    mean: np.ndarray
    cov: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@kernel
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


@kernel
def standardise(
    problems: Problems, at: int, lower: np.ndarray, upper: np.ndarray, kept: np.ndarray, corr: np.ndarray
) -> int:
    """Fill in the first entries for the variables that are random and bounded, and return how many there
    are; or −1 if the event is impossible."""
    mean, cov, low, high = problems
    of_mean, of_cov = min(at, len(mean) - 1), min(at, len(cov) - 1)
    of_low = min(at, len(low) - 1)
    of_high = min(at, len(high) - 1)
    count = 0
    for k in range(cov.shape[1]):
        a, b = low[of_low, k] - mean[of_mean, k], high[of_high, k] - mean[of_mean, k]
        sd = math.sqrt(cov[of_cov, k, k])
        if (a > 0 or b < 0) if sd == 0 else low[of_low, k] == high[of_high, k]:
            return -1
        if sd > 0 and (a > -np.inf or b < np.inf):
            lower[count] = a / sd
            upper[count] = b / sd
            kept[count] = k
            corr[count, count] = 1.0
            for j in range(count):
                entry = cov[of_cov, k, kept[j]] / sd / math.sqrt(cov[of_cov, kept[j], kept[j]])
                corr[count, j] = corr[j, count] = entry
            count += 1
    return count


@kernel
def riskiest_first(
    corr: np.ndarray, lower: np.ndarray, upper: np.ndarray, order: np.ndarray, root: np.ndarray
) -> float:
    """A Cholesky factor that takes next the variable most likely to fail, given typical earlier ones (Gibson,
    Glasbey and Elston, 1994). Returns a rough log probability. `root` starts as zeros, and `order` in
    order."""
    d, log_guess = len(order), 0.0
    left, centre = np.ones(d), np.zeros(d)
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
        if worst < 0:  # the rank is used up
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

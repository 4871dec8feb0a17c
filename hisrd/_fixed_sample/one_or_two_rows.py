"""Log probabilities of one or two Gaussian variables with their exact derivatives, as one batch."""

import math

import numpy as np

from .._numerics.compiling import kernel
from .._numerics.log_rectangle import log_rectangle, rectangle_derivatives
from .logs import Logs
from .tilted import ASYMMETRY

# A correlation can pass ±1 by this much through the rounding of single precision.
_ROUNDING = 1e-6


@kernel
def _solve(cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, differentiate: bool, out: Logs) -> None:
    d = lower.shape[1]
    low = np.full(2, -np.inf)
    high = np.full(2, np.inf)
    sd = np.ones(2)
    grad_low = np.empty(2)
    grad_high = np.empty(2)
    grad_correlations = np.empty((2, 2))
    for at in range(len(lower)):
        suits, rho = True, 0.0
        for k in range(d):
            sd[k] = math.sqrt(cov[at, k, k])
            low[k], high[k] = lower[at, k] / sd[k], upper[at, k] / sd[k]
            suits &= 0 < sd[k] < np.inf and low[k] < high[k]
        if d == 2:
            rho, mirrored = cov[at, 1, 0] / sd[0] / sd[1], cov[at, 0, 1] / sd[0] / sd[1]
            suits &= abs(rho - mirrored) <= ASYMMETRY and abs(rho) <= 1 + _ROUNDING
            rho = min(max((rho + mirrored) / 2, -1.0), 1.0)
        if not suits:
            continue
        out.value[at], out.effective[at] = log_rectangle(low, high, rho), np.inf
        if differentiate and out.value[at] > -np.inf:
            rectangle_derivatives(low, high, rho, out.value[at], grad_low, grad_high, grad_correlations)
            for k in range(d):
                out.grad_lower[at, k], out.grad_upper[at, k] = grad_low[k] / sd[k], grad_high[k] / sd[k]
                for j in range(d):
                    out.grad_matrix[at, k, j] = grad_correlations[k, j] / sd[k] / sd[j]


def exact_logs(cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, differentiate: bool) -> Logs:
    """For (problems, d, d) covariances, and (problems, d) bounds that are measured from the mean."""
    out = Logs.unsolved(cov.shape, differentiate)
    _solve(*(np.array(given, float, order="C") for given in (cov, lower, upper)), differentiate, out)
    return out

"""A thin factor of a smooth kernel on many points, by pivoted Cholesky (Harbrecht, Peters and Schneider,
2012).

It needs only the columns of the pivots.
"""

import numpy as np
from scipy.linalg import lapack

from .covariance import RANK_TOLERANCE
from .kernels import Kernel

# The rank is first looked at on this many points, which is twice the largest that is accepted.
_PROBED = 600
# With a higher rank, draws by the Fourier transform are cheaper.
_MAX_RANK = 300
# A thin factor has at most this many entries, which is 240 MB.
_MAX_ENTRIES = 3e7
# The other points may raise the rank by this factor.
_SPARE_RANK = 1.25
# Rounding cannot explain a negative share of the variance of this size.
_NEGATIVE = 1e-11


def thin_factor(kernel: Kernel, points: np.ndarray) -> np.ndarray | None:
    """For a stationary kernel. None if its rank is too high."""
    d = len(points)
    most = int(min(_MAX_RANK, _MAX_ENTRIES / d))
    probe = kernel.matrix(points[np.random.default_rng(0).choice(d, _PROBED, replace=False)])
    variance = probe[0, 0]
    if not variance > 0 or _SPARE_RANK * lapack.dpstrf(probe, tol=RANK_TOLERANCE * variance)[2] > most:
        return None
    columns, left = np.empty((most, d)), np.full(d, variance)
    for rank in range(most):
        pivot = int(left.argmax())
        if left[pivot] <= RANK_TOLERANCE * variance:
            return columns[:rank].T.copy() if left.min() > -_NEGATIVE * variance else None
        column = kernel.column(points, pivot) - columns[:rank, pivot] @ columns[:rank]
        columns[rank] = column / np.sqrt(left[pivot])
        left -= columns[rank] ** 2
    return None

"""Matrices printed with a few decimals: whether their rounding explains why they are indefinite."""

import numpy as np
from scipy import linalg

from .._numerics.threads import blas_threads_for, serial_blas

# With more decimals, the errors are below what any tolerance here can see.
_DECIMALS = range(1, 6)
# Half a unit in the last place may be this share of a variance, which is two decimals of a correlation.
_COARSEST = 0.0051
# The rounds times the size cubed stay within this, which takes some seconds.
_PROJECTION_WORK = 3e9
# Small matrices get this many rounds, which is merely safe.
_MAX_ROUNDS = 30


def visible_decimals(cov: np.ndarray) -> int | None:
    """The decimals that every entry fits in, if they are few but enough to call it a rounded matrix."""
    for decimals in _DECIMALS:
        # A single row settles most matrices. The tolerance is that of single precision.
        if all(np.allclose(part, part.round(decimals), rtol=1.2e-7, atol=0) for part in (cov[0], cov)):
            fine_enough = 0.5 * 10.0**-decimals <= _COARSEST * cov.diagonal().min()
            return decimals if decimals > 1 and fine_enough else None
    return None


def could_be_rounded(matrix: np.ndarray, errors: np.ndarray) -> bool:
    """False if it can be proved that no semidefinite matrix lies within `errors` of it, entry by entry.

    The proof is a semidefinite Z whose inner product with all those matrices is negative. Projecting in turn
    on the semidefinite cone and on the box of errors finds one, or else comes close to such a matrix.
    """
    nearest = matrix
    for _ in range(int(np.clip(_PROJECTION_WORK / len(matrix) ** 3, 1, _MAX_ROUNDS))):
        with serial_blas(), blas_threads_for(len(matrix)):
            values, vectors = linalg.eigh(nearest, subset_by_value=(-np.inf, -1e-12), check_finite=False)
        if not len(values):
            break
        negative_part = (vectors * -values) @ vectors.T
        for proof in (negative_part, np.outer(vectors[:, 0], vectors[:, 0])):
            if np.vdot(proof, matrix) + np.vdot(np.abs(proof), errors) < -1e-12 * proof.trace():
                return False
        nearest = np.clip(nearest + negative_part, matrix - errors, matrix + errors)
    return True

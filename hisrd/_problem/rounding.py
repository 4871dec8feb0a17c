"""Matrices printed with a few decimals: whether the digits explain a fault, and what that can cost."""

import numpy as np
from scipy import linalg

from .._numerics.threads import blas_threads_for, serial_blas
from .standard_form import Polytope

# With more decimals, the errors are below what any tolerance here can see.
_DECIMALS = range(1, 6)
# Half a unit in the last place may be this share of a variance, which is two decimals of a correlation.
_COARSEST = 0.0051
# The rounds times the size cubed stay within this, which takes some seconds.
_PROJECTION_WORK = 3e9
# Small matrices get this many rounds, which is merely safe.
_MOST_ROUNDS = 30
# Pairs are summed for this many rows at once, which bounds the memory.
_ROWS_AT_ONCE = 256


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
    for _ in range(int(np.clip(_PROJECTION_WORK / len(matrix) ** 3, 1, _MOST_ROUNDS))):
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


def largest_effect(polytope: Polytope, widths: np.ndarray, exact_variances: bool) -> float:
    """How far the probability can move if the covariance of rows i and j moves by widths[i] · widths[j].

    By Plackett's identity (1954), the derivative by one correlation is at most the sum of that pair's
    densities at its four corners. Errors in the variances are allowed for to first order.
    """
    law, levels = polytope.law, np.array([polytope.lower, polytope.upper])
    levels, bounded = np.nan_to_num(levels, posinf=0.0, neginf=0.0), np.isfinite(levels)
    stretch = np.zeros(len(widths)) if exact_variances else widths**2 / 2
    total = float(np.sum(np.abs(levels) * law.density(levels) * stretch))
    sides = [side for side in (0, 1) if bounded[side].any()]
    for start in range(0, len(widths), _ROWS_AT_ONCE):
        these, earlier = slice(start, start + _ROWS_AT_ONCE), slice(start + _ROWS_AT_ONCE)
        correlation = polytope.rows[these] @ polytope.rows[earlier].T
        change = np.outer(widths[these], widths[earlier])
        change += np.abs(correlation) * (stretch[these, None] + stretch[earlier])
        low, high = (np.clip(correlation + sign * change, -1 + 1e-12, 1 - 1e-12) for sign in (-1, 1))
        middle = np.arcsin(np.clip(correlation, low, high))
        angle = np.tril(np.maximum(np.arcsin(high) - middle, middle - np.arcsin(low)), start - 1)
        for first, second in ((i, j) for i in sides for j in sides):
            a, b = levels[first, these, None], levels[second, earlier]
            worst = np.clip(a * b / np.maximum(np.maximum(a * a, b * b), 1e-300), low, high)
            radius = np.sqrt(b * b + (a - worst * b) ** 2 / (1 - worst**2))
            corners = bounded[first, these, None] & bounded[second, earlier]
            total += float(np.sum(angle * law.planar_tail(radius), where=corners)) / (2 * np.pi)
    return min(total, 1.0)

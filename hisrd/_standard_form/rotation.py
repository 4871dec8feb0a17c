"""Turn the coordinates so that the first few decide most of whether a row is violated."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._fields.covariance import plain_cholesky
from .._numerics.threads import blas_threads_for
from .polytope import Polytope

# Up to this rank all axes are ordered. Past it that would take longer than a pilot run.
_FULL_RANK = 256
# Past this many rows a Cholesky factor is worth a try, at a third of the time of QR.
_MANY_ROWS = 1000
# At a higher rank, this many axes are ordered. That is three times the largest K.
_LEADING = 48
# A subspace that must reach every row has this many principal axes.
_PRINCIPAL = 4
# It also has this many random ones. With four, the reciprocal of a row's share has a finite variance.
_RANDOM = 4
# The random axes are the best of this many tries.
_RANDOM_TRIES = 16
# They are judged on about this many rows.
_PROBED_ROWS = 512
# Subspace iteration takes this many steps, which is merely safe.
_POWER_STEPS = 3
# A coordinate on which no unit row has a larger entry is rounding.
_UNUSED = 1e-11
# LAPACK applies at most this many reflections at once, which fixes its workspace.
_LAPACK_BLOCK = 64


class Rotation:
    """An orthogonal matrix Q that begins with the given axes, kept as Householder reflections."""

    def __init__(self, axes: np.ndarray) -> None:
        (self._reflectors, self._tau), _ = linalg.qr(axes, mode="raw", check_finite=False)

    def _times(self, transpose: str, columns: np.ndarray) -> np.ndarray:
        workspace = _LAPACK_BLOCK * (columns.shape[1] + _LAPACK_BLOCK + 1)
        return lapack.dormqr("L", transpose, self._reflectors, self._tau, columns, workspace)[0]

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        """rows · Q"""
        return self._times("T", rows.T).T

    def back(self, rows: np.ndarray) -> np.ndarray:
        """rows · Qᵀ"""
        return self._times("N", rows.T).T


def risk_axes(polytope: Polytope) -> np.ndarray:
    """The leading right singular vectors of the rows, weighted by the root of their risks."""
    weighted = polytope.rows * np.sqrt(polytope.risks / (polytope.risks.max() or 1.0) + 1e-12)[:, None]
    if polytope.rank <= _FULL_RANK:
        return np.linalg.eigh(weighted.T @ weighted)[1][:, ::-1]
    return leading_axes(weighted, _LEADING)


def leading_axes(matrix: np.ndarray, count: int) -> np.ndarray:
    """Right singular vectors, by randomised subspace iteration (Halko, Martinsson and Tropp, 2011)."""
    basis = np.random.default_rng(0).standard_normal((matrix.shape[1], count))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(matrix.T @ (matrix @ basis))[0]
    image = matrix @ basis
    return basis @ np.linalg.eigh(image.T @ image)[1][:, ::-1]


def narrowed(polytope: Polytope) -> Polytope:
    """The same event with no more coordinates than rows."""
    if polytope.rank <= len(polytope.rows):
        return polytope
    if len(polytope.rows) > _MANY_ROWS:
        with blas_threads_for(len(polytope.rows)):
            if (triangle := plain_cholesky(polytope.rows @ polytope.rows.T)) is not None:
                return polytope.with_rows(triangle)
    return polytope.with_rows(np.transpose(np.linalg.qr(polytope.rows.T, mode="r")))


def aligned(polytope: Polytope) -> Polytope:
    """The same event in the coordinates of `risk_axes`, without those that no row depends on."""
    rows = Rotation(risk_axes(polytope)).of_rows(polytope.rows)
    used = (rows.max(axis=0) > _UNUSED) | (rows.min(axis=0) < -_UNUSED)
    return polytope.with_rows(rows if used.all() else rows[:, used])


def reaching_subspace(polytope: Polytope, seed: int) -> tuple[Rotation, int]:
    """A rotation, and a K such that every row has a share in the first K coordinates.

    K is below the rank, since with no remainder a mean on the boundary would have no derivative.
    """
    rank = polytope.rank
    K = max(1, min(_PRINCIPAL + _RANDOM, min(polytope.rows.shape) - 1))
    principal = risk_axes(polytope)
    leading = principal[:, : max(K - _RANDOM, 0)]
    draws = np.random.default_rng((seed, 4)).standard_normal((_RANDOM_TRIES, rank, K - leading.shape[1]))
    options = [np.linalg.qr(np.hstack([leading, draw]))[0] for draw in draws]
    probe = polytope.rows[:: 1 + len(polytope.rows) // _PROBED_ROWS]
    axes = max(options, key=lambda axes: np.square(probe @ axes).sum(axis=1).min())
    return Rotation(np.hstack([axes, principal[:, leading.shape[1] :]])[:, :rank]), K

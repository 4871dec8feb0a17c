"""Symmetric positive definite matrices with blocks on three diagonals. A dense one is a single block."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..._numerics.threads import blas_threads_for


class NotPositive(Exception):
    pass


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor of a symmetric matrix, which is overwritten."""
    with blas_threads_for(len(matrix)):
        root, failed = lapack.dpotrf(
            matrix if matrix.flags.f_contiguous else matrix.T, lower=1, overwrite_a=1
        )
    if failed:
        raise NotPositive
    return root


def inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Of a symmetric positive definite matrix, which is overwritten; and the inverse's log determinant."""
    root = cholesky(matrix)
    log_determinant = -2 * float(np.log(root.diagonal()).sum())
    with blas_threads_for(len(root)):
        lower = lapack.dpotri(root, lower=1, overwrite_c=1)[0]
    for start in range(0, len(lower), 512):  # Strips need no second matrix.
        strip = slice(start, start + 512)
        lower[strip, strip] += np.tril(lower[strip, strip], -1).T
        lower[strip, strip.stop :] = lower[strip.stop :, strip].T
    return lower, log_determinant


class Blocks(NamedTuple):
    diagonal: list[np.ndarray]
    below: list[np.ndarray]  # below[k] lies under diagonal[k]

    @property
    def edges(self) -> np.ndarray:
        return np.cumsum([0, *map(len, self.diagonal)])

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.edges[1:-1])

    def times(self, values: np.ndarray) -> np.ndarray:
        parts = self.split(values)
        found = [block @ part for block, part in zip(self.diagonal, parts, strict=True)]
        for k, block in enumerate(self.below):
            found[k] += block.T @ parts[k + 1]
            found[k + 1] += block @ parts[k]
        return np.concatenate(found)

    def factor(self, added: np.ndarray) -> "Factor":
        """The Cholesky factor of this matrix plus a diagonal."""
        roots, below = list[np.ndarray](), list[np.ndarray]()
        for k, (block, part) in enumerate(zip(self.diagonal, self.split(added), strict=True)):
            rest = block - below[-1] @ below[-1].T if k else block.copy(order="K")
            np.einsum("ii->i", rest)[:] += part
            roots.append(cholesky(rest))
            if k < len(self.below):
                below.append(blas.dtrsm(1.0, roots[-1], self.below[k], side=1, lower=1, trans_a=1))
        return Factor(roots, below)


class Factor(Blocks):
    """A lower triangle L, standing for L Lᵀ."""

    @property
    def log_determinant(self) -> float:
        return 2 * sum(float(np.log(root.diagonal()).sum()) for root in self.diagonal)

    def solve(self, values: np.ndarray) -> np.ndarray:
        parts = self.split(values.copy())
        for k, root in enumerate(self.diagonal):
            parts[k] = blas.dtrsv(
                root, parts[k] - self.below[k - 1] @ parts[k - 1] if k else parts[k], lower=1
            )
        for k, root in reversed(list(enumerate(self.diagonal))):
            later = self.below[k].T @ parts[k + 1] if k < len(self.below) else 0.0
            parts[k] = blas.dtrsv(root, parts[k] - later, lower=1, trans=1)
        return np.concatenate(parts)

    def variances(self) -> np.ndarray:
        """The diagonal of the inverse, by the recursion of Takahashi, Fagan and Chin (1973)."""
        if not self.below:
            with blas_threads_for(len(self.diagonal[0])):
                root_inverse = lapack.dtrtri(self.diagonal[0], lower=1)[0]
            return np.einsum("ij,ij->j", root_inverse, root_inverse)
        found, cov = [], np.empty(0)
        for k, root in reversed(list(enumerate(self.diagonal))):
            root_inverse = lapack.dtrtri(root, lower=1)[0]
            block_cov = root_inverse.T @ root_inverse
            if k < len(self.below):
                passed = self.below[k] @ root_inverse
                block_cov += passed.T @ (cov @ passed)
            cov = block_cov
            found.append(cov.diagonal())
        return np.concatenate(found[::-1])

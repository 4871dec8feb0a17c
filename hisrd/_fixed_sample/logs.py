"""What each method gives for a stack of problems."""

from typing import NamedTuple

import numpy as np


class Logs(NamedTuple):
    """Log probabilities and their derivatives. Leading axes run over the problems.

    `effective` is the number of effective samples, or zero for a problem that does not suit the method.
    `grad_matrix` is by the matrix that the method was given, which is a covariance or the rows.
    """

    value: np.ndarray
    effective: np.ndarray
    grad_lower: np.ndarray
    grad_upper: np.ndarray
    grad_matrix: np.ndarray

    @property
    def derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.grad_lower, self.grad_upper, self.grad_matrix

    @classmethod
    def unsolved(cls, shape: tuple[int, ...], differentiate: bool) -> "Logs":
        """`shape` is that of the stack of matrices."""
        count, M, _ = shape
        grad_matrix = np.zeros(shape if differentiate else (count, 0, 0))
        return cls(
            np.full(count, -np.inf), np.zeros(count), np.zeros((count, M)), np.zeros((count, M)), grad_matrix
        )

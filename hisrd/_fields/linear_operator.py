"""A field x = F z whose factor F is known only by its products with vectors, such as the solves of a PDE.

Its leading modes come from a randomised SVD (Halko, Martinsson and Tropp, 2011). The variances would take a
product for each point, so they are usually estimated: exactly within those modes, and by draws beyond them.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._inputs.arrays import check_points
from .._numerics import cost_model
from .._numerics.sequences import chunks
from .correlation import Implicit

# This many modes are kept. Their products with a line's coordinates then cost about as much as its remainder.
MODES = 48
# The remainder's variances come from this many draws, which gives its deviations to 4.4 %.
_VARIANCE_DRAWS = 256
# The operator gets at most this many vectors at once.
_AT_ONCE = 32
# The adjoint may be off by this share, which allows for iterative solvers and for single precision.
_ADJOINT_ERROR = 1e-4


def is_operator(value: Any) -> bool:
    return hasattr(value, "matmat") and hasattr(value, "rmatmat")


class Operator:
    """The user's operator, checked. It is called by one thread at a time, and with a few vectors."""

    def __init__(self, given: Any) -> None:
        self._given, self._lock = given, threading.Lock()
        self.shape = (int(given.shape[0]), int(given.shape[1]))
        check_points("factor", max(self.shape))
        if not min(self.shape):
            raise InputError("factor", "is empty")

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Operator, (self._given,)

    def _product(self, method: Callable[[np.ndarray], Any], length: int, vectors: np.ndarray) -> np.ndarray:
        found = np.empty((length, vectors.shape[1]))
        for start, count in chunks(0, vectors.shape[1], _AT_ONCE):
            with self._lock:
                part = np.asarray(method(np.array(vectors[:, start : start + count], float, order="F")))
            if np.iscomplexobj(part) or not np.isfinite(part).all():
                raise InputError("factor", "gives products that are not finite real numbers")
            found[:, start : start + count] = part
        return found

    def __matmul__(self, z: np.ndarray) -> np.ndarray:
        return self._product(self._given.matmat, self.shape[0], z)

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        try:
            return self._product(self._given.rmatmat, self.shape[1], weights)
        except (NotImplementedError, TypeError) as error:
            raise InputError(
                "factor", "is an operator, and needs its transpose too: give `rmatvec`"
            ) from error

    def __getitem__(self, points: np.ndarray) -> np.ndarray:
        """These rows of the matrix."""
        rows = np.empty((len(points), self.shape[1]))
        for start, count in chunks(0, len(points), _AT_ONCE):
            units = np.zeros((self.shape[0], count))
            units[points[start : start + count], np.arange(count)] = 1.0
            rows[start : start + count] = self.adjoint(units).T
        return rows

    def matrix(self) -> np.ndarray:
        size, rank = self.shape
        return self @ np.eye(rank) if rank <= size else self[np.arange(size)]

    def row_norms(self, points: np.ndarray) -> np.ndarray:
        parts = (points[start : start + count] for start, count in chunks(0, len(points), _AT_ONCE))
        return np.concatenate([np.empty(0), *(np.linalg.norm(self[part], axis=1) for part in parts)])

    def check_adjoint(self) -> None:
        """A wrong transpose would give wrong rows without any other sign."""
        rng = np.random.default_rng(0)
        z = rng.standard_normal((self.shape[1], 4))
        x = self @ z
        weights = np.hstack([x, np.abs(x).max() * rng.standard_normal(x.shape)])
        sizes = np.outer(np.linalg.norm(weights, axis=0), np.linalg.norm(x, axis=0))
        if (np.abs(weights.T @ x - self.adjoint(weights).T @ z) > _ADJOINT_ERROR * sizes).any():
            raise InputError("factor", "is an operator whose `rmatvec` is not the transpose of its `matvec`")

    def modes(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The leading right singular vectors V of diag(weights) · F, and F V."""
        squares = weights[:, None] ** 2
        start = np.random.default_rng(0).standard_normal((self.shape[1], min(MODES, self.shape[1])))
        axes = np.linalg.qr(self.adjoint(squares * (self @ start)))[0]
        images = self @ axes
        turn = np.linalg.eigh(images.T @ (squares * images))[1][:, ::-1]
        return axes @ turn, images @ turn


def _sampled_deviations(operator: Operator, draws: int = _VARIANCE_DRAWS) -> tuple[np.ndarray, np.ndarray]:
    """With their relative standard errors."""
    (size, rank), rng = operator.shape, np.random.default_rng(0).spawn(1)[0]
    axes, images = operator.modes(np.ones(size))
    beyond = np.zeros(size)
    for _, count in chunks(0, draws, _AT_ONCE):
        z = rng.standard_normal((rank, count))
        beyond += np.square(operator @ z - images @ (axes.T @ z)).sum(axis=1) / draws
    variances = np.square(images).sum(axis=1) + beyond
    shares = np.divide(beyond, variances, out=np.zeros(size), where=variances > 0)
    return np.sqrt(variances), shares / math.sqrt(2 * draws)


class OperatorField(Implicit):
    """The field x / sd. Its variances are 1 only to within `sd_error`. A constant point has the sd 0."""

    argument = "factor"

    def __init__(self, operator: Operator, exact_sd: bool) -> None:
        self.operator, self.size = operator, operator.shape[0]
        self.sd_error: np.ndarray | None = None
        if exact_sd:
            self.sd = operator.row_norms(np.arange(self.size))
        else:
            self.sd, self.sd_error = _sampled_deviations(operator)
        self.inverse_sd = np.divide(1.0, self.sd, out=np.zeros(self.size), where=self.sd > 0)[:, None]
        self.draw_cost = self.independent_cost = cost_model.OPERATOR_ENTRY * sum(operator.shape)

    def products_for(self, points: np.ndarray, error: float) -> int:
        """How many give these points' deviations to this relative error. One for each point is exact."""
        present = 0.0 if self.sd_error is None else float(self.sd_error[points].max())
        return 0 if present <= error else int(min(_VARIANCE_DRAWS * (present / error) ** 2, len(points)))

    def sharper_deviations(self, points: np.ndarray, error: float) -> np.ndarray:
        """At these points, to this relative error."""
        products = self.products_for(points, error)
        if products == len(points):
            return self.operator.row_norms(points)
        return (_sampled_deviations(self.operator, products)[0] if products else self.sd)[points]

    def draws(self, rng: np.random.Generator, n: int, real: type) -> np.ndarray:
        return self.independent_draws(rng, n).astype(real, copy=False)

    def independent_draws(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.inverse_sd * (self.operator @ rng.standard_normal((self.operator.shape[1], n)))

    def times(self, weights: np.ndarray) -> np.ndarray:
        pulled = self.operator.adjoint(self.inverse_sd * weights[:, None])
        return (self.inverse_sd * (self.operator @ pulled))[:, 0]

    def columns(self, points: np.ndarray) -> np.ndarray:
        """The covariances of all points with these."""
        return self.inverse_sd * (self.operator @ (self.inverse_sd[points] * self.operator[points]).T)

    def block(self, points: np.ndarray) -> np.ndarray:
        found = np.empty((len(points), len(points)))
        for start, count in chunks(0, len(points), _AT_ONCE):
            found[:, start : start + count] = self.columns(points[start : start + count])[points]
        # An iterative solver's products need not be symmetric to rounding.
        return (found + found.T) / 2

"""The boundary: check the user's arguments once and turn them into a `Field`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ._covariance import Factorization, covariance_gradient, factorize
from ._errors import InputError
from ._laws import Law
from ._polytope import Field, Sensitivity

MAX_COVARIANCE_DIMENSION = 12_000
MAX_ENTRIES = MAX_COVARIANCE_DIMENSION**2  # of any matrix: 1.15 GB


def check_size(name: str, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_ENTRIES:
        raise InputError(
            name,
            f"{' × '.join(map(str, shape))} is past the limit of {MAX_ENTRIES:,} entries "
            f"({MAX_COVARIANCE_DIMENSION:,} dimensions by covariance)",
        )


def _numbers(name: str, value: Any, infinite: bool) -> np.ndarray:
    if getattr(value, "size", 0) > MAX_ENTRIES or sparse.issparse(value):
        check_size(name, value.shape)
    try:
        given = value.toarray() if sparse.issparse(value) else np.ma.filled(value, np.nan)
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        array = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(name, f"is not an array of real numbers ({error})") from None
    if not array.size:
        raise InputError(name, "is empty")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        at = np.argwhere(np.atleast_1d(bad))[0]
        place = f"row {at[0] + 1}, column {at[1] + 1}" if array.ndim == 2 else f"entry {at[0] + 1}"
        raise InputError(name, f"{place} is {'NaN' if np.isnan(array[bad][0]) else 'infinite'}")
    return array


def matrix(name: str, value: Any) -> np.ndarray:
    array = _numbers(name, value, infinite=False)
    if array.ndim > 2:
        raise InputError(name, f"must be a matrix, but has shape {array.shape}")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def vector(name: str, value: Any, length: int, infinite: bool = False) -> np.ndarray:
    """A scalar, or a row or column of the given length."""
    if type(value) is float and (np.isfinite(value) or (infinite and np.isinf(value))):
        return np.full(length, value)
    array = _numbers(name, value, infinite)
    if array.ndim == 0:
        return np.full(length, array)
    if array.size != length or max(array.shape) != length:
        raise InputError(name, f"has shape {array.shape}, but {length} entries (or one number) are needed")
    return array.ravel()


def bounds(lower: Any, upper: Any, length: int, prefix: str = "") -> tuple[np.ndarray, np.ndarray]:
    low = vector(prefix + "lower", -np.inf if lower is None else lower, length, infinite=True)
    high = vector(prefix + "upper", np.inf if upper is None else upper, length, infinite=True)
    if (low > high).any():
        i = int(np.argmax(low > high))
        raise InputError(prefix + "lower", f"entry {i + 1} is {low[i]:g}, above the upper bound {high[i]:g}")
    return low, high


def check_some_bound(*limits: Any) -> None:
    if all(limit is None for limit in limits):
        raise InputError("lower", "give a lower bound, an upper bound or both")


@dataclass(frozen=True)
class Problem:
    """A checked call: the field that the bounds apply to, and the way back to the arguments."""

    field: Field
    mean: np.ndarray
    root: Factorization  # of the vector before A is applied
    A: np.ndarray | None

    @property
    def noise_floor(self) -> np.ndarray | float:
        """Variances of the field below this are no more than the errors in the covariance's entries."""
        return 100 * self.root.noise * (1.0 if self.A is None else np.einsum("ij,ij->i", self.A, self.A))

    def gradients(self, by_field: Sensitivity, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        by_mean, by_factor = -by_field.lower - by_field.upper, by_field.rows
        A = self.A
        found = {"mean": by_mean if A is None else A.T @ by_mean}
        found |= {"lower": by_field.lower, "upper": by_field.upper}
        if by_factor is not None:
            if "A" in names:
                found["A"] = np.outer(by_mean, self.mean) + by_factor @ self.root.factor.T
            found["factor"] = by_factor if A is None else A.T @ by_factor
            if "cov" in names:
                found["cov"] = covariance_gradient(self.root.factor, found["factor"])
        return {name: found[name] for name in names}


def check_one_spread(cov: Any, factor: Any) -> None:
    if (cov is None) == (factor is None):
        raise InputError("cov", "give exactly one of cov, factor and process")


def checked_problem(law: Law, *, mean: Any, cov: Any, factor: Any, lower: Any, upper: Any, A: Any) -> Problem:
    check_one_spread(cov, factor)
    spread = matrix("factor", factor) if cov is None else matrix("cov", cov)
    d = len(spread)
    if cov is not None and spread.shape != (d, d):
        raise InputError("cov", f"must be square, but has shape {spread.shape}")
    centre = vector("mean", 0.0 if mean is None else mean, d)
    if A is not None:
        A = matrix("A", A).T if np.ndim(A) == 1 else matrix("A", A)
        if A.shape[1] != d:
            raise InputError("A", f"has {A.shape[1]} columns, but the random vector has {d} entries")
        check_size("A", (len(A), spread.shape[1]))
    low, high = bounds(lower, upper, d if A is None else len(A))

    root = Factorization(spread) if cov is None else factorize(spread)
    field = Field(centre, root.factor, low, high, law)
    if A is not None:
        rows = A @ root.factor
        # A row that cancels to rounding is a constant, such as the sum of a vector with a fixed sum.
        rows[np.abs(rows).max(axis=1, initial=0.0) <= 1e-14 * (np.abs(A) @ field.sd)] = 0.0
        field = Field(A @ centre, rows, low, high, law)
    problem = Problem(field, centre, root, A)
    if root.noise:  # variances at the level of the entries' errors are harmless only far from the bounds
        room = np.minimum(np.abs(field.mean - low), np.abs(high - field.mean))
        if (
            (field.sd**2 < problem.noise_floor)
            & (room < 7 * np.sqrt(field.sd**2 + problem.noise_floor / 100))
        ).any():
            raise InputError("cov", root.fault)
    return problem

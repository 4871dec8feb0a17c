"""Arguments as arrays of floats, or an error that says where they are not."""

from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError
from .times import as_times, counted

# A larger covariance would need more than about 12 GB while it is factored.
MAX_COVARIANCE_DIMENSION = 12_000
# No matrix has more entries than that covariance, which is 1.15 GB.
MAX_ENTRIES = MAX_COVARIANCE_DIMENSION**2
# A field that is never a matrix has at most 2048 × 2048 points, for a few GB.
MAX_POINTS = 2**22


def check_points(name: str, count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(name, f"{count:,} points are past the limit of {MAX_POINTS:,}")


def check_size(name: str, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_ENTRIES:
        raise InputError(
            name,
            f"{' × '.join(map(str, shape))} is past the limit of {MAX_ENTRIES:,} entries "
            f"({MAX_COVARIANCE_DIMENSION:,} dimensions by covariance)",
        )


def real_array(name: str, value: Any) -> np.ndarray:
    """In its own precision, so that a large array is not copied."""
    if hasattr(value, "rmatmat"):
        raise InputError(name, "is an operator, which this function or argument cannot take; give its matrix")
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else np.ma.filled(value, np.nan))
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        if (times := as_times(array)) is not None:
            if np.datetime_data(times.dtype)[0] != "D":
                raise TypeError("it holds times; give numbers in the unit that the covariance has")
            return counted(name, times, "D")
        return array if array.dtype.kind in "fiub" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(name, f"is not an array of real numbers ({error})") from None


def numbers(name: str, value: Any, infinite: bool = False) -> np.ndarray:
    if getattr(value, "size", 0) > MAX_ENTRIES or sparse.issparse(value):
        check_size(name, value.shape)
    array = real_array(name, value).astype(np.float64, copy=False)
    if not array.size:
        raise InputError(name, "is empty")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        at = np.argwhere(np.atleast_1d(bad))[0]
        place = f"row {at[0] + 1}, column {at[1] + 1}" if array.ndim == 2 else f"entry {at[0] + 1}"
        place = f"index {tuple(at.tolist())}" if array.ndim > 2 else place
        raise InputError(name, f"{place} is {'NaN' if np.isnan(array[bad][0]) else 'infinite'}")
    return array


def matrix(name: str, value: Any) -> np.ndarray:
    array = numbers(name, value, infinite=False)
    if array.ndim > 2:
        raise InputError(name, f"must be a matrix, but has shape {array.shape}")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def vector(name: str, value: Any, length: int, infinite: bool = False) -> np.ndarray:
    """A scalar, or a row or column of the given length."""
    if type(value) is float and (np.isfinite(value) or (infinite and np.isinf(value))):
        return np.full(length, value)
    array = numbers(name, value, infinite)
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
        raise InputError("lower", "give `lower`, `upper` or both")

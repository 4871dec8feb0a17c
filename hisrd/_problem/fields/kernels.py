"""A kernel by name or from tinygp, as a covariance of points or of lags."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..._errors import InputError, check_positive
from ..._numerics.sequences import chunks
from ..arrays import vector

# Of the distance in length scales, as tinygp has them. The rational quadratic has α = 1.
PROFILES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "squared-exponential": lambda r: np.exp(-0.5 * r * r),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
    "matern52": lambda r: (1 + math.sqrt(5) * r + 5 / 3 * r * r) * np.exp(-math.sqrt(5) * r),
    "rational-quadratic": lambda r: 1 / (1 + 0.5 * r * r),
    "exponential": lambda r: np.exp(-r),
}
_ENTRIES_AT_ONCE = 2**20
_PROBES = 64  # points whose covariances must not change under a shift
_INSIGNIFICANT = 1e-150  # a correlation whose products would be denormal, and slow

Between = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _named(name: str) -> Between:
    if name not in PROFILES:
        raise InputError("kernel", f"must be a tinygp kernel or one of {', '.join(PROFILES)}, not {name!r}")

    def between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        found = PROFILES[name](cdist(first, second))
        return np.where(found > _INSIGNIFICANT, found, 0.0)

    return between


class Kernel:
    """sigma² · kernel(points / length_scale), plus nugget² on the diagonal."""

    def __init__(self, kernel: Any, inputs: int, length_scale: Any, sigma: Any, nugget: Any) -> None:
        self.notes: tuple[str, ...] = ()
        self.hint = ""  # for the error, if it turns out not to be positive definite
        if isinstance(kernel, str):
            self._between = _named(kernel)
            self.notes += ("length_scale: not given, so it is 1",) * (length_scale is None)
        else:
            from ..process import kernel_function

            self._between, self.hint = kernel_function(kernel, inputs)
            self.notes += (f"kernel: {self.hint}",) * bool(self.hint)
        self._lengths = vector("length_scale", 1.0 if length_scale is None else length_scale, inputs)
        if self._lengths.min() <= 0:
            raise InputError("length_scale", f"must be positive, not {self._lengths.min():g}")
        sigma, nugget = (
            float(vector(name, default if value is None else value, 1)[0])
            for name, value, default in (("sigma", sigma, 1.0), ("nugget", nugget, 0.0))
        )
        check_positive("sigma", sigma)
        if nugget < 0:
            raise InputError("nugget", f"is a standard deviation, so it cannot be {nugget:g}")
        self._variance, self._noise = sigma**2, nugget**2

    def _signal(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        found = self._variance * self._between(first / self._lengths, second / self._lengths)
        if not np.isfinite(found).all():
            raise InputError("kernel", "is not finite at these points")
        return found

    def matrix(self, points: np.ndarray) -> np.ndarray:
        d = len(points)
        found = np.empty((d, d))
        for start, count in chunks(0, d, max(_ENTRIES_AT_ONCE // d, 1)):
            found[start : start + count] = self._signal(points[start : start + count], points)
        found.flat[:: d + 1] += self._noise
        return found

    def column(self, points: np.ndarray, at: int) -> np.ndarray:
        found = self._signal(points[at : at + 1], points)[0]
        found[at] += self._noise
        return found

    def at_lags(self, lags: list[np.ndarray]) -> np.ndarray:
        """At all combinations of the lags along each axis."""
        shape = tuple(map(len, lags))
        found, origin = np.empty(math.prod(shape)), np.zeros((1, len(lags)))
        for start, count in chunks(0, len(found), _ENTRIES_AT_ONCE):
            places = np.unravel_index(np.arange(start, start + count), shape)
            points = np.column_stack([along[at] for along, at in zip(lags, places, strict=True)])
            found[start : start + count] = self._signal(origin, points)[0]
        found.reshape(shape)[np.ix_(*(along == 0 for along in lags))] += self._noise
        return found.reshape(shape)

    def is_stationary(self, points: np.ndarray) -> bool:
        """Whether, among some of these points, the covariance depends on the lag alone."""
        some = points[np.random.default_rng(0).integers(len(points), size=_PROBES)]
        lags, origin = (some - some[:, None]).reshape(-1, some.shape[1]), np.zeros((1, some.shape[1]))
        direct, shifted = self._signal(some, some).ravel(), self._signal(origin, lags)[0]
        return bool(np.abs(direct - shifted).max() <= 1e-7 * np.abs(direct).max())

"""A kernel by name or from tinygp, as a covariance of points or of lags."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from .._errors import InputError, check_positive
from .._inputs.arrays import MAX_COVARIANCE_DIMENSION, MAX_ENTRIES, vector
from .._numerics.sequences import chunks

# Of the distance in length scales, as tinygp has them. The rational quadratic has α = 1.
PROFILES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "squared-exponential": lambda r: np.exp(-0.5 * r * r),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
    "matern52": lambda r: (1 + math.sqrt(5) * r + 5 / 3 * r * r) * np.exp(-math.sqrt(5) * r),
    "rational-quadratic": lambda r: 1 / (1 + 0.5 * r * r),
    "exponential": lambda r: np.exp(-r),
}
# A kernel is evaluated for this many pairs at once, which is 8 MB.
_ENTRIES_AT_ONCE = 2**20
# Products of smaller correlations would be denormal numbers, which are slow.
_INSIGNIFICANT = 1e-150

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

    def __init__(self, kernel: Any, lengths: np.ndarray, sigma: Any, nugget: Any) -> None:
        self.notes: tuple[str, ...] = ()
        self.hint = ""  # for the error, if it turns out not to be positive definite
        self._lengths, self._tinygp = lengths, None
        if isinstance(kernel, str):
            self._between = _named(kernel)
        else:
            from .tinygp_kernel import TinygpKernel

            self._tinygp = TinygpKernel(kernel, len(lengths))
            self._between, self.hint = self._tinygp.between, self._tinygp.hint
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
            indices = np.unravel_index(np.arange(start, start + count), shape)
            points = np.column_stack([along[at] for along, at in zip(lags, indices, strict=True)])
            found[start : start + count] = self._signal(origin, points)[0]
        found.reshape(shape)[np.ix_(*(along == 0 for along in lags))] += self._noise
        return found.reshape(shape)

    def is_stationary(self, points: np.ndarray, shape: tuple[int, ...]) -> bool:
        """Whether, on this grid, the covariance depends on the lag alone.

        If the kernel's structure does not tell, each point is paired with the one so many places on in the
        flat grid. All such shifts give all pairs. A grid too large for that gets as many as can be afforded.
        """
        if self._tinygp is None or self._tinygp.has_stationary_parts_only:
            return True
        scaled, shifts = points / self._lengths, np.arange(len(points) // 2 + 1)
        if len(points) > MAX_COVARIANCE_DIMENSION:
            neighbours = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            others = np.random.default_rng(0).choice(shifts, MAX_ENTRIES // 2 // len(points), replace=False)
            shifts = np.concatenate([[0], neighbours, others])
            self.notes += (
                f"kernel: its form does not show that it is stationary, so that was checked between each "
                f"point and {2 * len(others):,} others",
            )
        return self._tinygp.depends_on_lag_alone(scaled, shifts)

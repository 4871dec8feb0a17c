"""A kernel by name or from tinygp, as a covariance of points or of lags."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special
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
    "spherical": lambda r: np.maximum(1 - r, 0.0) ** 2 * (1 + r / 2),
}
NAMES = (*PROFILES, "matern")
_CLOSED_MATERNS = {0.5: "exponential", 1.5: "matern32", 2.5: "matern52"}
# Past this smoothness the Bessel function overflows at distances that matter. The squared exponential is its
# limit.
_MAX_SMOOTHNESS = 30.0
# A cubic spline through these logarithms of x has the Matérn correlation to about 1e-14.
_LOG_DISTANCES = np.linspace(-12, 6, 2**15)
# The spherical kernel is positive definite in at most this many dimensions.
_MAX_SPHERICAL_INPUTS = 3
# This is the Earth's mean radius in km.
EARTH_RADIUS = 6371.0
# A kernel is evaluated for this many pairs at once, which is 8 MB.
_ENTRIES_AT_ONCE = 2**20
# On a grid it is evaluated for about this many lags at once, which stay in the cache.
_LAGS_AT_ONCE = 2**17
# Products of smaller correlations would be denormal numbers, which are slow.
_INSIGNIFICANT = 1e-150

Profile = Callable[[np.ndarray], np.ndarray]


def _matern(smoothness: float) -> Profile:
    """2^(1 − ν) / Γ(ν) · x^ν · K_ν(x), at x = √(2 ν) r. The Bessel function is slow, so it is tabulated."""
    from scipy.interpolate import CubicSpline

    def exact(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # The Bessel function is infinite at 0, where the limit is 1.
            found = 2 / special.gamma(smoothness) * (x / 2) ** smoothness * special.kv(smoothness, x)
        return np.where(np.isfinite(found), np.minimum(found, 1.0), x < 1)

    spline = CubicSpline(_LOG_DISTANCES, exact(np.exp(_LOG_DISTANCES)))
    nearest, furthest = np.exp(_LOG_DISTANCES[[0, -1]])

    def profile(r: np.ndarray) -> np.ndarray:
        x = math.sqrt(2 * smoothness) * r
        found = spline(np.log(np.clip(x, nearest, furthest)))
        found[x < nearest] = exact(x[x < nearest])
        return found

    return profile


def _named(name: str, smoothness: float | None, inputs: int) -> Profile:
    if name not in NAMES:
        raise InputError("kernel", f"must be a tinygp kernel or one of {', '.join(NAMES)}, not {name!r}")
    if name == "spherical" and inputs > _MAX_SPHERICAL_INPUTS:
        raise InputError(
            "kernel", f"the spherical one takes at most {_MAX_SPHERICAL_INPUTS} inputs, not {inputs}"
        )
    if name == "matern" and not (smoothness and smoothness <= _MAX_SMOOTHNESS):
        raise InputError("smoothness", f"the matern kernel needs one, up to {_MAX_SMOOTHNESS:g}")
    profile = PROFILES.get(_CLOSED_MATERNS.get(smoothness or 0.0, name)) or _matern(smoothness or 0.0)

    def significant(r: np.ndarray) -> np.ndarray:
        found = profile(r)
        found[found < _INSIGNIFICANT] = 0.0
        return found

    return significant


def on_the_globe(degrees: np.ndarray) -> np.ndarray:
    """From latitudes and longitudes to points in space, in km. Their distances are chords."""
    latitude, longitude = np.radians(degrees.T)
    across = np.cos(latitude)
    return EARTH_RADIUS * np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )


class Kernel:
    """sigma² · kernel(points / lengths), plus nugget² on the diagonal. One length can serve all inputs."""

    def __init__(
        self, kernel: Any, lengths: np.ndarray, sigma: Any, nugget: Any, smoothness: float | None = None
    ) -> None:
        self.notes: tuple[str, ...] = ()
        self.hint = ""  # It joins the error, if the kernel is not positive definite.
        self.lengths, self._tinygp = lengths, None
        check_positive("smoothness", smoothness)
        if smoothness and not (isinstance(kernel, str) and kernel == "matern"):
            raise InputError("smoothness", "goes with the kernel named matern")
        if isinstance(kernel, str):
            self._profile = _named(kernel, smoothness, len(lengths))
        else:
            from .tinygp_kernel import TinygpKernel

            self._tinygp = TinygpKernel(kernel, len(lengths))
            self.hint = self._tinygp.hint
        self.sigma = float(vector("sigma", 1.0 if sigma is None else sigma, 1)[0])
        self.nugget = float(vector("nugget", 0.0 if nugget is None else nugget, 1)[0])
        check_positive("sigma", self.sigma)
        if self.nugget < 0:
            raise InputError("nugget", f"is a standard deviation, so it cannot be {self.nugget:g}")

    def changed(self, **parameters: Any) -> "Kernel":
        """With other `lengths`, `sigma` or `nugget`."""
        other = copy.copy(self)
        vars(other).update(parameters)
        return other

    def variances(self, points: np.ndarray) -> np.ndarray:
        if self._tinygp is None:
            return np.full(len(points), self.sigma**2 + self.nugget**2)
        return self.sigma**2 * self._tinygp.variances(points / self.lengths) + self.nugget**2

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Without the nugget."""
        scaled = first / self.lengths, second / self.lengths
        found = self.sigma**2 * (
            self._tinygp.between(*scaled) if self._tinygp else self._profile(cdist(*scaled))
        )
        if not np.isfinite(found).all():
            raise InputError("kernel", "is not finite at these points")
        return found

    def matrix(self, points: np.ndarray) -> np.ndarray:
        d = len(points)
        found = np.empty((d, d))
        for start, count in chunks(0, d, max(_ENTRIES_AT_ONCE // d, 1)):
            found[start : start + count] = self.between(points[start : start + count], points)
        found.flat[:: d + 1] += self.nugget**2
        return found

    def column(self, points: np.ndarray, at: int) -> np.ndarray:
        found = self.between(points[at : at + 1], points)[0]
        found[at] += self.nugget**2
        return found

    def at_lags(self, lags: list[np.ndarray]) -> np.ndarray:
        """At all combinations of the lags along each axis."""
        shape = tuple(map(len, lags))
        found = np.empty(shape)
        for start, count in chunks(0, shape[0], max(_LAGS_AT_ONCE // math.prod(shape[1:]), 1)):
            some = np.meshgrid(lags[0][start : start + count], *lags[1:], indexing="ij", sparse=True)
            found[start : start + count] = self._from_origin(some)
        found[np.ix_(*(along == 0 for along in lags))] += self.nugget**2
        return found

    def _from_origin(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """To the points whose coordinates along each input broadcast from these arrays."""
        if self._tinygp is None:
            lengths = np.broadcast_to(self.lengths, len(coordinates))
            squares = sum((along / length) ** 2 for along, length in zip(coordinates, lengths, strict=True))
            return self.sigma**2 * self._profile(np.sqrt(squares))
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1)
        flat = points.reshape(-1, len(coordinates))
        return self.between(np.zeros_like(flat[:1]), flat).reshape(points.shape[:-1])

    def is_stationary(self, points: np.ndarray, shape: tuple[int, ...]) -> bool:
        """Whether, on this grid, the covariance depends on the lag alone.

        If the kernel's structure does not tell, each point is paired with the one so many places on in the
        flat grid. All such shifts give all pairs. A grid too large for that gets as many as can be afforded.
        """
        if self._tinygp is None or self._tinygp.has_stationary_parts_only:
            return True
        scaled, shifts = points / self.lengths, np.arange(len(points) // 2 + 1)
        if len(points) > MAX_COVARIANCE_DIMENSION:
            neighbours = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            others = np.random.default_rng(0).choice(shifts, MAX_ENTRIES // 2 // len(points), replace=False)
            shifts = np.concatenate([[0], neighbours, others])
            self.notes += (
                f"kernel: its form does not show that it is stationary, so that was checked between each "
                f"point and {2 * len(others):,} others",
            )
        return self._tinygp.depends_on_lag_alone(scaled, shifts)

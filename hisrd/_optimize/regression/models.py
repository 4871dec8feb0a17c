"""GP models. The built-in ones work on standardised data and report in the user's units."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds
from scipy.spatial import KDTree
from tinygp import GaussianProcess, kernels

from ..._errors import InputError
from .limits import FIRST_LENGTHS, FIRST_NOISE, LENGTH_LIMITS, NOISE_LIMITS, SIGMA_LIMITS

KERNELS: dict[str, Any] = {
    "squared-exponential": kernels.ExpSquared,
    "matern32": kernels.Matern32,
    "matern52": kernels.Matern52,
    "rational-quadratic": kernels.RationalQuadratic,
}
# This share of the prior variance keeps the Cholesky factorisation alive.
_JITTER = 1e-10
# The rational quadratic is all but a squared exponential at the larger of these α.
_ALPHA_LIMITS = (1e-1, 1e3)


class _ScaledDistance(kernels.Distance):
    """The Euclidean distance in length scales. Several of tinygp's kernels would otherwise use the L1 norm.

    The points are subtracted before they are scaled. After scaling, compiled code can find two equal points
    to differ by rounding in one place and not in another, which gives the root at 0 a wrong derivative.
    """

    lengths: Any

    def squared_distance(self, X1: Any, X2: Any) -> Any:
        return jnp.sum(jnp.square((X1 - X2) / self.lengths))

    def distance(self, X1: Any, X2: Any) -> Any:
        apart = jnp.any(X1 != X2)
        return jnp.where(apart, jnp.sqrt(jnp.where(apart, self.squared_distance(X1, X2), 1.0)), 0.0)


class StandardModel:
    """The parameters are logs: a length scale per input, σ, then σₙ if fitted, then α if there is one."""

    def __init__(self, kernel: str, x: np.ndarray, y: np.ndarray, noise: float | None) -> None:
        self._kernel, self._origin, self._extent = kernel, x.min(axis=0), np.ptp(x, axis=0)
        if not self._extent.all():
            raise InputError("x", f"input {np.argmin(self._extent) + 1} has the same value in every row")
        if not np.ptp(y):
            raise InputError("y", "has the same value in every row")
        if noise == 0 and len(np.unique(np.column_stack([x, y]), axis=0)) > len(np.unique(x, axis=0)):
            raise InputError("noise", "cannot be 0: the same site has different observations")
        self.level, self.unit = float(y.mean()), float(y.std())
        self._x, self._inputs = self.scaled(x), x.shape[1]
        self._noise = None if noise is None else noise / self.unit
        limits = [LENGTH_LIMITS] * self._inputs + [SIGMA_LIMITS]
        limits += [NOISE_LIMITS] * (noise is None) + [_ALPHA_LIMITS] * (kernel == "rational-quadratic")
        self.bounds = Bounds(*np.log(limits).T)

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return (x - self._origin) / self._extent

    def starts(self) -> list[np.ndarray]:
        rest = [1.0] + [FIRST_NOISE] * (self._noise is None) + [2.0] * (self._kernel == "rational-quadratic")
        return [np.log([length] * self._inputs + rest) for length in FIRST_LENGTHS]

    def _split(self, u: Any) -> tuple[Any, Any, Any, dict[str, Any]]:
        values = jnp.exp(u)
        noise = values[self._inputs + 1] if self._noise is None else self._noise
        shape = {"alpha": values[-1]} if self._kernel == "rational-quadratic" else {}
        return values[: self._inputs], values[self._inputs], noise, shape

    def build(self, u: Any) -> GaussianProcess:
        lengths, sigma, noise, shape = self._split(u)
        scaled = sigma**2 * KERNELS[self._kernel](distance=_ScaledDistance(lengths), **shape)
        return GaussianProcess(scaled, jnp.asarray(self._x), diag=noise**2 + _JITTER * sigma**2)

    def spacing(self, u: np.ndarray) -> float:
        """The median distance from a site to the next, in length scales."""
        sites = np.unique(self._x, axis=0) / np.exp(u[: self._inputs])
        return float(np.median(KDTree(sites).query(sites, 2)[0][:, 1]))

    def parameters(self, u: np.ndarray) -> dict[str, Any]:
        lengths, sigma, noise, shape = self._split(u)
        return {
            "length_scales": np.asarray(lengths) * self._extent,
            "sigma": float(sigma) * self.unit,
            "noise": float(noise) * self.unit,
            "mean": self.level,
        } | {name: float(value) for name, value in shape.items()}


class OwnModel:
    """The user's function, in the user's units."""

    level, unit = 0.0, 1.0

    def __init__(self, model: Callable[[Any], Any], start: Any) -> None:
        flat, self._unravel = ravel_pytree(jax.tree.map(lambda leaf: np.asarray(leaf, float), start))
        self._model, self._start = model, np.array(flat)
        self.bounds = Bounds(np.full(len(flat), -np.inf), np.full(len(flat), np.inf))

    def starts(self) -> list[np.ndarray]:
        return [self._start]

    def build(self, u: Any) -> Any:
        process = self._model(self._unravel(u))
        if not isinstance(process, GaussianProcess):
            raise InputError("model", f"must return a tinygp process, not {type(process).__name__}")
        return process

    def spacing(self, u: np.ndarray) -> float:
        """Its length scales are not known."""
        return 0.0

    def parameters(self, u: Any) -> Any:
        return jax.tree.map(np.asarray, self._unravel(u))

"""A field given observations, on more points than a matrix can hold.

A draw is X − Wᵀ L⁻¹ Y, for a draw X of the prior and the observations Y that go with it. It has the kriged
covariance. Where few points matter, none is ever made: those points become a matrix.
"""

import threading
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError
from .._inputs.arrays import MAX_COVARIANCE_DIMENSION
from .._inputs.axes import Grid
from .._numerics import cost_model
from .correlation import Implicit, Variogram, variogram_from_rows
from .grid import NoEmbedding
from .kriging import Kriging
from .observed_torus import ObservedTorus

# Up to this many points, their matrix is ready sooner than the torus is.
_DENSE_POINTS = 4000
# The least variogram is not known. This value makes the estimators use double precision.
_ASSUMED_VARIOGRAM = 1e-6
# If no kriged deviation is below this share of the prior's, single precision leaves a draw five digits.
_SINGLE_FROM = 0.01
_BUILDING = threading.Lock()


class KrigedField(Implicit):
    """`grid` is None unless the points are those of a grid, on which the kernel is stationary."""

    argument = "kernel"
    sd_error: np.ndarray | None = None
    draws_are_independent = False
    min_variogram = _ASSUMED_VARIOGRAM

    def __init__(self, kriging: Kriging, points: np.ndarray, grid: Grid | None) -> None:
        self._kriging, self._points, self._grid = kriging, points, grid
        self.size = len(points)
        self.mean_change, self.sd = kriging.marginals(points)
        self.table_index, self.strata = np.arange(self.size), np.zeros(self.size, np.int8)
        torus, sites = self.size * 2 ** points.shape[1], len(kriging.sites)
        self.draw_cost = self.independent_cost = (
            2 * cost_model.torus(torus) + cost_model.PRODUCT * sites * torus
        )
        self.variogram_cost = self.size * (cost_model.KERNEL_ENTRY + cost_model.PRODUCT * sites)
        self._built: tuple[ObservedTorus, np.ndarray] | InputError | None = None

    def _torus(self) -> tuple[ObservedTorus, np.ndarray]:
        """With W at all points. Both are made when they are first needed, since often few points matter."""
        with _BUILDING:
            if self._built is None:
                self._built = self._build()
        if isinstance(self._built, InputError):
            raise copy(self._built)  # A traceback on the kept error would tie this field into a cycle.
        return self._built

    def _build(self) -> tuple[ObservedTorus, np.ndarray] | InputError:
        if self._grid is None:
            return InputError(
                "points",
                f"more than {MAX_COVARIANCE_DIMENSION:,} of them matter, which needs a stationary kernel "
                "and the axes of a grid in a plane. Mask what lies outside your area with infinite bounds",
            )
        kriging = self._kriging
        least = min(self.sd.min(), np.linalg.eigvalsh(kriging.site_cov)[0].clip(0) ** 0.5)
        real = np.float32 if least**2 > _SINGLE_FROM**2 * kriging.site_cov.max() else np.float64
        try:
            return ObservedTorus(kriging, self._grid, real), kriging.weights(self._points)
        except NoEmbedding as error:
            return copy(error)

    def prefers_matrix(self, count: int) -> bool:
        if not _DENSE_POINTS < count <= MAX_COVARIANCE_DIMENSION:
            return count <= _DENSE_POINTS
        return not self.can_be_drawn

    @cached_property
    def can_be_drawn(self) -> bool:
        with suppress(InputError):
            return bool(self._torus())
        return False

    def _draws(self, rng: np.random.Generator, n: int, independent: bool) -> np.ndarray:
        torus, weights = self._torus()
        prior, observed = torus.draws(rng, n, independent)
        found = weights.T @ observed
        np.subtract(prior.T, found, out=found)
        found /= self.sd[:, None]
        return found

    def independent_draws(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self._draws(rng, n, independent=True)

    def draws(self, rng: np.random.Generator, n: int, real: Any) -> np.ndarray:
        return self._draws(rng, n, independent=False).astype(real, copy=False)

    def times(self, weights: np.ndarray) -> np.ndarray:
        (torus, kriging_weights), scaled = self._torus(), weights / self.sd
        return (torus.times(scaled) - (kriging_weights @ scaled) @ kriging_weights) / self.sd

    def variogram(self, points: np.ndarray, real: type) -> Variogram:
        weights = self._torus()[1]
        cov = (
            self._kriging.kernel.between(self._points[points], self._points) - weights[:, points].T @ weights
        )
        return variogram_from_rows((1 - cov / self.sd / self.sd[points, None]).astype(real), points)

    def block(self, points: np.ndarray) -> np.ndarray:
        cov = self._kriging.moments(self._points[points])[1]
        cov /= self.sd[points]
        cov /= self.sd[points, None]
        return cov

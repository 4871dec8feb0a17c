"""Exact draws of a stationary field on a grid, together with its observations at sites off the grid.

White noise ξ on a torus gives a draw X. The observations that go with it are Y = B ξ + η, where B gives them
their covariance with X, and the independent η the rest of their own (Dietrich and Newsam, 1996).
"""

import math

import numpy as np
from scipy import fft

from .._inputs.axes import Grid
from .._numerics.sequences import chunks
from .._numerics.threads import in_parallel
from .grid import MAX_TORUS, AtLags, Embedding, NoEmbedding, embeddings, windows_on
from .kernels import Kernel
from .kriging import Kriging

# B may take this many bytes.
_MAX_BYTES = 2**31
# B is as large as the torus, so each try lengthens its sides by little.
_GROWTH = 1.12
# Modes with less than this share of the mean eigenvalue are rounding, and are not divided by.
_NEGLIGIBLE_MODE = 1e-12
# The covariance of η, in units of the observations' own, may be this negative. Sampling cannot see it.
_ROUNDING = 1e-6
# B is read once for this many draws.
_DRAWS_AT_ONCE = 16
# This many of its columns are taken to double precision at once.
_COLUMNS_AT_ONCE = 2**13


def at_steps(kernel: Kernel, grid: Grid) -> AtLags:
    return lambda lags: kernel.at_lags(
        [axis.step * along for axis, along in zip(grid.axes, lags, strict=True)]
    )


class ObservedTorus:
    """It computes in the precision `real`."""

    def __init__(self, kriging: Kriging, grid: Grid, real: type) -> None:
        self._kriging, self._real, self._grid_shape = kriging, real, grid.shape
        first, steps = np.array([(axis.coordinates[0], axis.step) for axis in grid.axes]).T
        sites = (kriging.sites - first) / steps
        # The torus must keep every lag between the grid and the sites, which can lie outside it.
        span = np.maximum(sites.max(axis=0), np.array(grid.shape) - 1) - np.minimum(sites.min(axis=0), 0)
        shape = tuple(math.ceil(length) + 1 for length in span)
        most = min(MAX_TORUS, _MAX_BYTES // (np.dtype(real).itemsize * len(sites)))
        if 2 ** len(shape) * math.prod(shape) > most:
            raise NoEmbedding(
                "observations",
                f"with {len(sites):,} sites, a grid that reaches them all can have about "
                f"{most // 2 ** len(shape):,} points. Use a coarser one",
            )
        signal = at_steps(kriging.kernel.changed(nugget=0.0), grid)
        for embedding in embeddings(at_steps(kriging.kernel, grid), shape, most, _GROWTH):
            if self._fit(embedding, signal, sites):
                return

    def _fit(self, embedding: Embedding, signal: AtLags, sites: np.ndarray) -> bool:
        """False if the sites and this torus together have no positive covariance."""
        self._shape, size = embedding.spectrum.shape, embedding.spectrum.size
        self._spectrum = size * embedding.spectrum[..., : self._shape[-1] // 2 + 1]
        root = np.sqrt(self._spectrum)
        self._root = root.astype(self._real)
        matters = self._spectrum > _NEGLIGIBLE_MODE * self._spectrum.mean()
        inverse = np.divide(1, root, out=np.zeros(root.shape), where=matters)
        self._loadings: np.ndarray = np.empty((len(sites), size), self._real)

        def fill(at: int) -> None:
            covariances = embedding.around(signal, sites[at])
            self._loadings[at] = fft.irfftn(inverse * fft.rfftn(covariances), self._shape).ravel()

        list(in_parallel(fill, range(len(sites))))
        rest = np.eye(len(sites))
        for start, count in chunks(0, size, _COLUMNS_AT_ONCE):
            whitened = self._kriging.whitened(self._loadings[:, start : start + count].astype(float))
            rest -= whitened @ whitened.T
        values, vectors = np.linalg.eigh(rest)
        self._rest = vectors * np.sqrt(np.maximum(values, 0.0))
        return bool(values[0] > -_ROUNDING)

    def times(self, weights: np.ndarray) -> np.ndarray:
        """The prior's covariance on the grid, times a vector."""
        spectrum = self._spectrum * fft.rfftn(weights.reshape(self._grid_shape), self._shape)
        return fft.irfftn(spectrum, self._shape)[*map(slice, self._grid_shape)].ravel()

    def draws(self, rng: np.random.Generator, n: int, independent: bool) -> tuple[np.ndarray, np.ndarray]:
        """X as (n, points) and L⁻¹ Y as (sites, n). Unless `independent`, several share one torus."""
        windows = windows_on(self._grid_shape, self._shape)[: 1 if independent else None]
        fields: np.ndarray = np.empty((n, *self._grid_shape), self._real)
        observed = np.empty((len(self._loadings), n))
        for start, count in chunks(0, n, _DRAWS_AT_ONCE):
            shifted = np.empty((count, *self._shape), self._real)
            for at in range(count):
                if not (turn := (start + at) % len(windows)):
                    noise = rng.standard_normal(self._shape, self._real)
                    torus = fft.irfftn(self._root * fft.rfftn(noise), self._shape)
                fields[start + at] = torus[windows[turn]]
                shifted[at] = np.roll(noise, [-side.start for side in windows[turn]], range(noise.ndim))
            observed[:, start : start + count] = self._loadings @ shifted.reshape(count, -1).T
        whitened = self._kriging.whitened(observed) + self._rest @ rng.standard_normal(observed.shape)
        return fields.reshape(n, -1), whitened

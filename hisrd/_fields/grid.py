"""A stationary field on an even grid, drawn exactly by circulant embedding (Dietrich and Newsam, 1997).

The grid is a window on a larger torus, where the Fourier transform makes the covariance diagonal. The torus
has room for several windows, and a complex transform gives two fields, so one transform serves many draws.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse, special

from .._errors import InputError
from .._numerics import cost_model
from .._numerics.threads import thread_count
from .._numerics.tiles import transposed
from .correlation import NEIGHBOURS, Implicit, Variogram

# A larger torus would need more than half a gigabyte for each complex array.
MAX_TORUS = 2**25
# Of the variance, that the negative eigenvalues may add up to: the rounding of the transform that finds them.
_ROUNDING = 1e-12
# Two points whose correlation is closer to ±1 cannot be told apart from the transform's rounding.
_MIN_VARIOGRAM = 1e-11
# The estimators ask for this many draws at once, so further windows would go unused.
_DRAWS_AT_ONCE = 32
# Each try lengthens the torus's sides by this factor, which doubles it in two dimensions.
_GROWTH = 1.4

# From the lags along each axis, in steps, to the covariance at all their combinations.
AtLags = Callable[[list[np.ndarray]], np.ndarray]


class NoEmbedding(InputError):
    """The grid cannot be drawn in this way, though a matrix might do."""


def _wrapped(covariance: AtLags, torus: tuple[int, ...], origin: np.ndarray) -> np.ndarray:
    """The usual embedding: each lag counts the shorter way round."""
    return covariance([(np.arange(m) - at + m / 2) % m - m / 2 for m, at in zip(torus, origin, strict=True)])


def _faded(
    covariance: AtLags, shape: tuple[int, ...], torus: tuple[int, ...], origin: np.ndarray
) -> np.ndarray:
    """Lags that the grid does not have are free to choose. Fading smoothly from one way round to the other
    needs a far smaller torus (after Bachmayr, Graham, Nguyen and Scheichl, 2020)."""
    lags, weights = [], []
    for n, m, at in zip(shape, torus, origin, strict=True):
        forwards = (np.arange(m) - at) % m
        both_ways = np.concatenate([forwards - m, forwards])
        t = np.clip((np.abs(both_ways) - n + 1) / max(m - 2 * n + 2, 1), 1e-9, 1 - 1e-9)
        weight = special.expit(1 / t - 1 / (1 - t))
        kept = np.flatnonzero(weight)
        lags.append(both_ways[kept])
        weights.append(sparse.csr_array((weight[kept], (kept % m, np.arange(len(kept)))), (m, len(kept))))
    found = covariance(lags)
    for folding in weights:  # Each turn folds the first axis onto the torus, and moves it to the end.
        folded = folding @ found.reshape(len(found), -1)
        found = np.moveaxis(folded.reshape(-1, *found.shape[1:]), 0, -1)
    return found


class Embedding(NamedTuple):
    spectrum: np.ndarray  # It adds up to the variance.
    # From a covariance and a point, in steps, to that point's covariance with each point of the torus.
    around: Callable[[AtLags, np.ndarray], np.ndarray]


def _eigenvalues(embedded: np.ndarray) -> tuple[np.ndarray, float]:
    """Over the torus's size, so that they add up to the variance; and the negative ones' share of that."""
    if not embedded.flat[0] > 0:
        raise InputError("kernel", f"has the variance {embedded.flat[0]:g}")
    values = fft.fftn(embedded, workers=thread_count()).real / embedded.size
    return values, float(-values.sum(where=values < 0) / embedded.flat[0])


def embeddings(
    covariance: AtLags, shape: tuple[int, ...], most: int, growth: float = _GROWTH
) -> Iterator[Embedding]:
    """The tori on which the covariance is positive, smallest first. It ends by raising NoEmbedding."""
    least, scale, origin = math.inf, 2.0, np.zeros(len(shape))
    while True:
        torus = tuple(fft.next_fast_len(math.ceil(scale * n), real=True) if n > 1 else 1 for n in shape)
        if math.prod(torus) > most and scale > 2:
            break
        ways = [lambda covariance, origin, torus=torus: _wrapped(covariance, torus, origin)]
        if scale > 2 and math.prod(torus) * 2 ** len(shape) <= 2 * MAX_TORUS:
            ways.append(lambda covariance, origin, torus=torus: _faded(covariance, shape, torus, origin))
        for around in ways:
            values, negative = _eigenvalues(around(covariance, origin))
            if negative <= _ROUNDING:
                yield Embedding(np.maximum(values, 0.0), around)
            least = min(least, negative)
        scale *= growth
    raise NoEmbedding(
        "kernel",
        f"has no positive circulant embedding of up to {most:,} points (negative eigenvalues make up "
        f"{least:.1g} of the variance). Either it is not positive definite, or it reaches too far for this "
        "grid: use a coarser grid, a shorter `length_scale` or a `nugget`",
    )


def windows_on(shape: tuple[int, ...], torus: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """As many copies of the grid as fit on the torus, evenly spread."""
    along_axes = []
    for n, m in zip(shape, torus, strict=True):
        count = m // n
        along_axes.append([slice(start, start + n) for start in range(0, count * (m // count), m // count)])
    return list(itertools.product(*along_axes))


def _single_complex_normals(rng: np.random.Generator, sd: np.ndarray) -> np.ndarray:
    """Their real and imaginary parts are independent, and each has the deviation `sd`.

    This is Box and Muller's (1958) method, which in single precision is two to three times as fast as NumPy's
    own. With 32 random bits the radius ends at 6.8 deviations, which leaves out a share of 1e-10.
    """
    bits = rng.integers(0, 2**64, sd.size, np.uint64).view(np.uint32)
    uniforms = bits.reshape(2, *sd.shape).astype(np.float32)
    uniforms += 0.5
    uniforms *= 2.0**-32
    radius = sd * np.sqrt(-2 * np.log(uniforms[0]))
    angle = 2 * np.pi * uniforms[1]
    normals = np.empty(sd.shape, np.complex64)
    normals.real = radius * np.cos(angle)
    normals.imag = radius * np.sin(angle)
    return normals


class GridField(Implicit):
    argument = "kernel"
    sd_error: np.ndarray | None = None
    variogram_cost = 0.0
    draws_are_independent = False  # Those of one torus are not.

    def __init__(self, covariance: AtLags, shape: tuple[int, ...], largest_torus: int = MAX_TORUS) -> None:
        spectrum = next(embeddings(covariance, shape, largest_torus)).spectrum
        variance = float(spectrum.sum())
        spectrum /= variance
        self._shape = shape
        self._torus = spectrum.shape
        self.size = math.prod(shape)
        self.strata = np.zeros(self.size, np.int8)
        self._root = np.sqrt(spectrum)
        self.sd = np.full(self.size, math.sqrt(variance))
        self._windows = windows_on(shape, self._torus)
        transform = cost_model.torus(spectrum.size)
        self.draw_cost = transform / min(2 * len(self._windows), _DRAWS_AT_ONCE)
        self.draw_cost += cost_model.WINDOW_POINT * self.size
        self.independent_cost = cost_model.INDEPENDENT_SHARE * transform

        # From the spectrum and not from the kernel, so that they belong to the draws to the last digit.
        correlations = fft.fftn(spectrum, workers=thread_count()).real
        self._table = 1 - correlations[np.ix_(*(np.arange(1 - n, n) for n in shape))]
        self._centre = self._table.size // 2
        self._table.flat[self._centre] = 0.0
        self._single_table, self._single_root = self._table.astype(np.float32), self._root.astype(np.float32)
        self.table_index = np.asarray(
            np.ravel_multi_index(tuple(np.indices(shape)), self._table.shape)
        ).ravel()
        distances = np.minimum(self._table, 2 - self._table)
        distances.flat[self._centre] = np.inf
        self.min_variogram = float(distances.min(initial=1.0))
        if self.min_variogram < _MIN_VARIOGRAM:
            raise NoEmbedding(
                "kernel",
                f"gives two points of the grid a correlation within {_MIN_VARIOGRAM:g} of ±1, so that "
                "rounding cannot tell them apart. Use a coarser grid",
            )
        self._offsets = self._closest(distances)

    def _closest(self, distances: np.ndarray) -> np.ndarray:
        """(NEIGHBOURS, axes): the lags at which the field is most like itself."""
        flat = distances.ravel()
        nearest = np.argpartition(flat, min(NEIGHBOURS, len(flat) - 1))[:NEIGHBOURS]
        lags = np.array(np.unravel_index(np.resize(nearest, NEIGHBOURS), distances.shape)).T
        return lags - (np.array(self._shape) - 1)

    def _tori(self, rng: np.random.Generator, real: type) -> np.ndarray:
        """Two independent fields on the torus, as the real and the imaginary part."""
        if real is np.float32:
            noise = _single_complex_normals(rng, self._single_root)
        else:
            noise = rng.standard_normal((*self._torus, 2)).view(complex)[..., 0]
            noise *= self._root
        return np.asarray(fft.fftn(noise, overwrite_x=True))

    def _from_windows(
        self, rng: np.random.Generator, n: int, real: type, windows: list[tuple[slice, ...]]
    ) -> np.ndarray:
        pairs: np.ndarray = np.empty((math.ceil(n / 2), 2, *self._shape), real)
        for first in range(0, len(pairs), len(windows)):
            tori = self._tori(rng, real)
            for pair, window in zip(pairs[first:], windows, strict=False):
                pair[0], pair[1] = tori[window].real, tori[window].imag
        return transposed(pairs.reshape(-1, self.size)[:n])

    def draws(self, rng: np.random.Generator, n: int, real: type) -> np.ndarray:
        return self._from_windows(rng, n, real, self._windows)

    def independent_draws(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self._from_windows(rng, n, np.float64, self._windows[:1])

    def variogram(self, points: np.ndarray, real: type) -> Variogram:
        table = (self._single_table if real is np.float32 else self._table).ravel()
        neighbours = np.zeros((len(points), NEIGHBOURS), np.int64)
        for at, offsets, n in zip(
            np.unravel_index(points, self._shape), self._offsets.T, self._shape, strict=True
        ):
            neighbours = neighbours * n + np.clip(at[:, None] + offsets, 0, n - 1)
        start = self._centre - self.table_index[points]
        return Variogram(table, start, neighbours, table[start[:, None] + self.table_index[neighbours]])

    def times(self, weights: np.ndarray) -> np.ndarray:
        spectrum = fft.fftn(weights.reshape(self._shape), self._torus) * self._root**2
        return np.ravel(fft.ifftn(spectrum, norm="forward").real[self._windows[0]])

    def block(self, points: np.ndarray) -> np.ndarray:
        indices = self.table_index[points]
        table = self._table.ravel()
        found = np.empty((len(points), len(points)))
        for row, table_index in zip(found, indices, strict=True):
            np.subtract(1, table[self._centre - table_index + indices], out=row)
        return found

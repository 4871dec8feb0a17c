"""The rows of a factor as a field, with all their correlations worked out at once."""

import numpy as np

from .._numerics import cost_model
from .._numerics.float32_normal import normal_in
from .._numerics.staircase import Staircase, in_precision
from .._numerics.threads import blas_threads_for
from .correlation import Variogram, variogram_from_rows

# Draws are costly here, so a point has two rings of neighbours. On 6,400 points that was a third faster than
# one ring, and a third ring gained no more.
_NEIGHBOURS = 20


class DenseField:
    """Single precision throughout. `min_variogram` says whether that can tell the rows apart."""

    variogram_cost = 0.0
    draws_are_independent = True

    def __init__(self, unit_rows: np.ndarray) -> None:
        rows = in_precision(unit_rows, np.float32)
        self.size, self.rank = rows.shape
        self.table_index, self.strata = np.arange(self.size), np.zeros(self.size, np.int8)
        with blas_threads_for(self.size):
            table = rows @ rows.T
        self._variogram = variogram_from_rows(np.subtract(1, table, out=table), self.table_index, _NEIGHBOURS)
        nearest = self._variogram.neighbour_variogram[:, 0]
        self.min_variogram = float(np.minimum(nearest, 2 - nearest).min()) if self.size > 1 else 1.0

        self._factor = Staircase(rows)
        self.draw_cost = cost_model.dense_draw(self.rank, self._factor.entries)

    def values_at(self, z: np.ndarray) -> np.ndarray:
        return self._factor @ z

    def columns(self, start: int, count: int) -> np.ndarray:
        return self._factor.columns(start, count)

    def draws(self, rng: np.random.Generator, n: int, real: type) -> np.ndarray:
        return self.values_at(normal_in(np.dtype(np.float32), rng.random((self.rank, n))))

    def variogram(self, points: np.ndarray, real: type) -> Variogram:
        table, start, neighbours, neighbour_variogram = self._variogram
        return Variogram(table, start[points], neighbours[points], neighbour_variogram[points])

"""The rows of a factor as a field, with all their correlations worked out at once."""

import numpy as np

from .._numerics import cost_model
from .._numerics.sequences import chunks
from .._numerics.threads import blas_threads_for
from .correlation import Variogram, variogram_from_rows

# This many rows of the factor share one product, which ends at their last column.
_PANEL = 128
# Products of smaller entries would be denormal in single precision, and slow.
_INSIGNIFICANT = 1e-12


class DenseField:
    """Single precision throughout. `min_variogram` says whether that can tell the rows apart."""

    variogram_cost = 0.0
    draws_are_independent = True

    def __init__(self, unit_rows: np.ndarray) -> None:
        rows = unit_rows.astype(np.float32)
        rows[np.abs(rows) < _INSIGNIFICANT] = 0.0
        self.size, self.rank = rows.shape
        self.table_index, self.strata = np.arange(self.size), np.zeros(self.size, np.int8)
        with blas_threads_for(self.size):
            table = rows @ rows.T
        self._variogram = variogram_from_rows(np.subtract(1, table, out=table), self.table_index)
        nearest = self._variogram.neighbour_variogram[:, 0]
        self.min_variogram = float(np.minimum(nearest, 2 - nearest).min()) if self.size > 1 else 1.0

        widths = self.rank - (rows[:, ::-1] != 0).argmax(axis=1)
        order = np.argsort(widths, kind="stable")  # in which a pivoted Cholesky factor is a triangle
        parts = (order[start : start + count] for start, count in chunks(0, self.size, _PANEL))
        self._panels = [(part, rows[part, : widths[part].max()]) for part in parts]
        self.draw_cost = cost_model.dense_draw(self.rank, sum(panel.size for _, panel in self._panels))

    def values_at(self, z: np.ndarray) -> np.ndarray:
        values = np.empty((self.size, z.shape[1]), np.float32)
        for part, panel in self._panels:
            values[part] = panel @ z[: panel.shape[1]]
        return values

    def draws(self, rng: np.random.Generator, n: int, real: type) -> np.ndarray:
        return self.values_at(rng.standard_normal((self.rank, n), np.float32))

    def variogram(self, points: np.ndarray, real: type) -> Variogram:
        table, start, neighbours, neighbour_variogram = self._variogram
        return Variogram(table, start[points], neighbours[points], neighbour_variogram[points])

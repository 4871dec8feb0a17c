"""Products with a factor whose rows end in zeros, as those of a Cholesky factor do in any order."""

from typing import Any

import numpy as np

from .sequences import chunks

# This many rows share one product, which ends at their last column.
_PANEL = 64
# Products of smaller entries would be denormal in single precision, and slow.
_INSIGNIFICANT = 1e-12


def in_precision(unit_rows: np.ndarray, real: Any) -> np.ndarray:
    rows = unit_rows.astype(real)
    rows[np.abs(rows) < _INSIGNIFICANT] = 0.0
    return rows


class Staircase:
    def __init__(self, rows: np.ndarray) -> None:
        widths = rows.shape[1] - (rows[:, ::-1] != 0).argmax(axis=1)
        order = np.argsort(widths, kind="stable")
        parts = (order[start : start + count] for start, count in chunks(0, len(rows), _PANEL))
        self._panels = [(part, rows[part, : widths[part].max()]) for part in parts]
        self._size, self._real = len(rows), rows.dtype
        self.entries = sum(panel.size for _, panel in self._panels)

    def __matmul__(self, z: np.ndarray) -> np.ndarray:
        values = np.empty((self._size, z.shape[1]), self._real)
        for part, panel in self._panels:
            values[part] = panel @ z[: panel.shape[1]]
        return values

    def columns(self, start: int, count: int) -> np.ndarray:
        found = np.zeros((self._size, count), self._real)
        for part, panel in self._panels:
            some = panel[:, start : start + count]
            found[part, : some.shape[1]] = some
        return found

"""A control variate for how rough a draw happens to be.

A rough draw has more peaks that could fail, and a smooth one fewer. That is a quadratic effect, and a sum of
quadratic forms over a block of draws is the same in each rotation of the block. So rotations cannot average
it away, but a regression on such forms, whose means are known, removes about nine tenths of it.

With d = x − the mean of x over each point's neighbours, the forms are Σ w x², Σ w x d and Σ w d². The weight
w of a point is its risk.
"""

import numpy as np
from scipy import sparse

from ..._fields.correlation import NEIGHBOURS
from ..._fields.dense import DenseField
from ..._numerics.sequences import chunks

# The forms are applied to this many columns of the factor at once, so that little memory is needed.
_COLUMNS = 256
# A combination of the forms that varies by less than this share of the most varying one is rounding.
_DEGENERATE = 1e-4


class Roughness:
    def __init__(self, field: DenseField, risks: np.ndarray) -> None:
        size, variogram = field.size, field.variogram(field.table_index, np.float32)
        closest, gamma = variogram.neighbours[:, :NEIGHBOURS], variogram.neighbour_variogram[:, :NEIGHBOURS]
        shares = np.sign(1 - gamma) / NEIGHBOURS
        points = np.repeat(np.arange(size), NEIGHBOURS)
        means = sparse.csr_array((shares.ravel(), (points, closest.ravel())), (size, size))
        self._differences = (sparse.eye_array(size) - means).astype(np.float32).tocsr()
        self._weights = (risks / risks.sum()).astype(np.float32)
        # For x = L z, the mean of a quadratic form is the sum of its values at the columns of L.
        columns = (field.columns(*chunk) for chunk in chunks(0, field.rank, _COLUMNS))
        self._means = sum(self._forms(some).sum(axis=0) for some in columns)

    def _forms(self, x: np.ndarray) -> np.ndarray:
        d = self._differences @ x
        return np.column_stack([self._weights @ (a * b) for a, b in ((x, x), (x, d), (d, d))]).astype(float)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(draws, 3): the forms of the draws x (points, draws), less their means."""
        return self._forms(x) - self._means


def slopes(forms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of the least-squares fit of the values to the forms."""
    spreads = np.maximum(forms.std(axis=0), np.finfo(float).tiny)
    return np.linalg.lstsq((forms - forms.mean(axis=0)) / spreads, values, rcond=_DEGENERATE)[0] / spreads

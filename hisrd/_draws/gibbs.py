"""Gibbs sweeps under a sparse precision Q (Geweke, 1991).

Each point in turn is drawn within its bounds, from the normal law with the mean −Σ_{j≠i} Q_ij x_j / Q_ii and
the variance 1 / Q_ii.
"""

import math

import numpy as np

from .._fields.sparse_precision import PrecisionField
from .._numerics import cost_model
from .._numerics.compiling import kernel
from .._numerics.normal import truncated
from .._standard_form.box import Box
from .hamiltonian import Batch


@kernel
def _sweep(
    pointers: np.ndarray,
    indices: np.ndarray,
    entries: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    uniforms: np.ndarray,
    x: np.ndarray,
) -> None:
    for i in range(len(x)):
        pull = diagonal = 0.0
        for at in range(pointers[i], pointers[i + 1]):
            if indices[at] == i:
                diagonal = entries[at]
            else:
                pull -= entries[at] * x[indices[at]]
        centre, sd = pull / diagonal, 1 / math.sqrt(diagonal)
        x[i] = centre + sd * truncated((lower[i] - centre) / sd, (upper[i] - centre) / sd, uniforms[i])[0]


class GibbsMover:
    bounce_cost = 0.0

    def __init__(self, box: Box) -> None:
        assert isinstance(box.field, PrecisionField)
        precision, whole = box.field.precision, box.everywhere()
        self._problem = precision.indptr, precision.indices, precision.data, whole.lower, whole.upper
        self.move_cost = cost_model.GIBBS_POINT * box.field.size + precision.nnz

    def clearance(self, batch: Batch) -> float:
        """No face slows a sweep."""
        return math.inf

    def moved(self, batch: Batch, duration: float, rng: np.random.Generator) -> tuple[Batch, int]:
        """After one sweep. A sweep has no duration and no bounces."""
        points = batch.z.copy()
        for x in points:
            _sweep(*self._problem, rng.random(len(x)), x)
        return Batch(points, batch.inverse_scale), 0

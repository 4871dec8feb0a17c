"""hiSRD for a factor F that is an operator: the paper's infinite-dimensional setting.

With orthonormal axes V, the field is F z = F V · (Vᵀ z) + F (z − V Vᵀ z). The first part has few coordinates,
and holds the sphere. The second is the remainder, and costs one product. The estimate is unbiased for any V,
and needs no variance.

A product costs far more than a line. But any unit combination of independent remainders is a remainder too,
so one block of them serves many lines.
"""

import copy
from functools import partial

import numpy as np

from ..._fields.linear_operator import OperatorField
from ..._numerics import cost_model
from ..._numerics.normal import to_normal
from ..._numerics.rays import Chords, Lines, intersect, unit_columns
from ..._numerics.sequences import Seed, sequence
from ..._standard_form.box import Box
from ..._standard_form.polytope import Polytope
from ..._standard_form.rotation import reaching_subspace
from ..protocol import Derivative, SeededEstimator
from .derivative import derivative_on_lines
from .estimator import masses

# The sphere has this many dimensions, the middle one of those that the automatic choice tries on a matrix.
_K = 8
# The derivative's sphere also has this many random axes beyond the modes, in which a row may have no share.
_BEYOND_MODES = 4
# One sample has this many remainders.
_REMAINDERS = 32
# It has this many lines, which cost about as much as the products of a sparse solver.
_LINES = 1024
# This many lines count as one, for what they could miss, since they share their remainders.
_DEPENDENT = 4
# The lines are traced in single precision, for which this relative error is allowed.
_ROUNDING = 2e-5


class OperatorHybrid(SeededEstimator):
    keeps_pilot = True
    rounding = _ROUNDING

    def __init__(self, box: Box) -> None:
        assert isinstance(box.field, OperatorField)
        self._box, self._field = box, box.field
        log_risks, weights = np.logaddexp(*box.log_side_risks), np.zeros(box.field.size)
        weights[box.index] = np.exp((log_risks - log_risks.max()) / 2)
        self._axes, images = box.field.operator.modes(weights * box.field.inverse_sd[:, 0])
        self._images = (box.field.inverse_sd * images)[box.index]
        self._K = min(_K, self._axes.shape[1])
        self.name = f"hisrd(K={self._K})"
        self._use(_LINES)

    def _use(self, lines: int) -> None:
        rows, width = len(self._images), self._images.shape[1] + _REMAINDERS
        self.particles = lines
        self.weight_bound = min(_DEPENDENT / lines, 1.0)
        self.cost = (
            _REMAINDERS * self._field.draw_cost + lines * cost_model.hybrid(rows, width, self._K, 0) / 2
        )
        self.bytes = 4.0 * np.dtype(float).itemsize * _REMAINDERS * sum(self._field.operator.shape)

    def _trace(self, axes: np.ndarray, images: np.ndarray, K: int, seed: Seed) -> tuple[Lines, Chords]:
        """`images` is F times the axes, or that times a rotation."""
        rng, n = np.random.default_rng(seed), self.particles
        z = rng.standard_normal((len(axes), _REMAINDERS))
        z -= axes @ (axes.T @ z)
        remainders = (self._field.inverse_sd * (self._field.operator @ z))[self._box.index]
        leading = to_normal(sequence("sobol", images.shape[1], seed)(0, n))
        combinations = unit_columns(rng.standard_normal((_REMAINDERS, n)))
        lines = Lines(
            lead=images[:, :K].astype(np.float32),
            directions=unit_columns(leading[:K]),
            rest=np.hstack([images[:, K:], remainders], dtype=np.float32),
            remainder=np.vstack([leading[K:], combinations]),
            inverse_scale=np.ones(n),
        )
        return lines, intersect(lines, self._box.lower, self._box.upper)

    def sample(self, seed: int) -> np.ndarray:
        _, chords = self._trace(self._axes, self._images, self._K, seed)
        return np.mean(masses(chords.entry, chords.exit, self._K, both=True), axis=1)

    def resized(self, relative_variance: float, max_particles: float, max_cost: float) -> "OperatorHybrid":
        if self.particles <= max_particles:
            return self
        changed = copy.copy(self)
        changed._use(max(int(max_particles), 1))
        return changed

    def derivative(self, work: float, seed: int) -> Derivative:
        """The paper's, on a sphere in which every row has a share. `work` is that of one replicate."""
        box = self._box
        rotation, K = reaching_subspace(
            Polytope(self._images, box.lower, box.upper, box.law, box.index), seed
        )
        random = np.random.default_rng((seed, 5)).standard_normal((len(self._axes), _BEYOND_MODES))
        beyond = np.linalg.qr(np.hstack([self._axes, random]))[0][:, self._axes.shape[1] :]
        images = (self._field.inverse_sd * (self._field.operator @ beyond))[box.index]
        images, K = np.hstack([images, rotation.of_rows(self._images)]), K + beyond.shape[1]
        trace = partial(self._trace, np.hstack([beyond, self._axes]), images, K)
        return derivative_on_lines(trace, box, images[:, :K], self, work, seed)

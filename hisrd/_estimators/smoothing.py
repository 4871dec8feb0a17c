"""Integrate out the independent part of the noise, as Dunnett and Sobel (1955) do for one factor.

If row j is shared_j · z + σ_j ε_j with independent ε, then φ = E Π_j P(its bounds hold | z). This pays where
the σ are large: factor models, and fields observed with noise.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._fields.covariance import RANK_TOLERANCE
from .._numerics import cost_model
from .._numerics.compiling import kernel
from .._numerics.normal import tail, to_normal
from .._standard_form.polytope import Polytope
from .conditioning.triangle import is_affordable
from .missed_mass import MissedMass
from .protocol import Estimator, Offer, Situation

# If a row keeps less of its variance given all others, there is too little noise to smooth by.
_MIN_CONDITIONAL_VARIANCE = 0.01
# The factorisations pay if this much work is left, times rows³. That is a few times their own cost.
_SET_UP = 2
# Past this, one minus the two tails would lose three digits, and the mass is found directly.
_MAX_MISSED = 0.999


@kernel
def _multiply_masses(
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    inverse_scale: np.ndarray,
    inside: np.ndarray,
    outside: np.ndarray,
) -> None:
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            low, high = lower[j] * inverse_scale[i] - values[j, i], upper[j] * inverse_scale[i] - values[j, i]
            missed = tail(-low) + tail(high)
            outside[i] += inside[i] * missed
            inside[i] *= (
                1.0 - missed if missed < _MAX_MISSED else tail(max(low, -high)) - tail(max(high, -low))
            )


class Smoothing(Estimator):
    name = "smoothing"

    def __init__(self, polytope: Polytope, shared: np.ndarray, noise_sd: np.ndarray) -> None:
        """Row j is own[j] · (shared[j] · z + an independent standard normal)."""
        self._law, self._shared = polytope.law, np.ascontiguousarray(shared)
        self._lower, self._upper = polytope.lower / noise_sd, polytope.upper / noise_sd
        self.dimension = polytope.law.n_scales + shared.shape[1]
        self.cost = cost_model.smoothing(len(shared), shared.shape[1], polytope.law.n_scales)
        self._missed = MissedMass(polytope, noise_sd)

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inverse_scale = self._law.inverse_scale(uniforms[0])
        values = self._shared @ to_normal(uniforms[self._law.n_scales :])
        inside, outside = np.ones(len(inverse_scale)), np.zeros(len(inverse_scale))
        _multiply_masses(values, self._lower, self._upper, inverse_scale, inside, outside)
        return inside, outside

    def missed_mass(self, n: float) -> float:
        return self._missed.missed_mass(n)


def smoothing(polytope: Polytope) -> Smoothing | None:
    """Take as diagonal the largest multiple of the conditional variances that leaves a covariance."""
    cov = polytope.rows @ polytope.rows.T
    root, singular = lapack.dpotrf(cov, lower=1)
    if singular:
        return None
    conditional = 1 / np.linalg.norm(lapack.dtrtri(root, lower=1)[0], axis=0)
    if conditional.min() ** 2 < _MIN_CONDITIONAL_VARIANCE:
        return None
    values, vectors = linalg.eigh(cov / np.outer(conditional, conditional), driver="evd", check_finite=False)
    spare = values[::-1] / values[0] - 1
    rank = max(1, np.count_nonzero(spare > RANK_TOLERANCE * (len(cov) + spare[0])))
    shared = vectors[:, ::-1][:, :rank] * np.sqrt(spare[:rank])
    return Smoothing(polytope, shared, conditional * np.sqrt(values[0]))


def offers(situation: Situation) -> list[Offer]:
    polytope, early = situation.polytope, situation.small_and_square
    rows = len(polytope.rows)

    def build() -> Smoothing | None:
        return smoothing(polytope) if early or situation.work_left > _SET_UP * rows**3 else None

    return [Offer(-1 if early else 2, build)] if polytope.rank == rows and is_affordable(polytope) else []

"""The noise of the state, −A⁻¹ B F z for a factor F of ξ's covariance: a matrix if that is thin, or else an
operator.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._fields.linear_operator import Operator, OperatorField
from ..._numerics.laws import Gaussian
from ..._standard_form.box import LargeField, is_thin
from ..._standard_form.polytope import Field

# Beyond the leading modes, the cost of the noise comes from this many draws.
_COST_DRAWS = 64


class StateNoise(NamedTuple):
    event: Field | LargeField  # with the mean 0
    factor: np.ndarray | Operator
    cost: float  # half the mean square of the noise, in the state's norm
    notes: tuple[str, ...]


def _sampled_cost(operator: Operator, mass: Any) -> tuple[float, float]:
    """With its standard error."""
    axes, images = operator.modes(np.sqrt(mass.diagonal()))
    z = np.random.default_rng(0).spawn(1)[0].standard_normal((len(axes), _COST_DRAWS))
    remainders = operator @ z - images @ (axes.T @ z)
    costs = 0.5 * np.einsum("ij,ij->j", remainders, mass @ remainders)
    return 0.5 * float(np.sum(images * (mass @ images))) + costs.mean(), costs.std(ddof=1) / _COST_DRAWS**0.5


def state_noise(lu: Any, B: Any, factor: Any, lower: np.ndarray, upper: np.ndarray, mass: Any) -> StateNoise:
    """`factor` is a matrix, an operator, or None for the identity."""
    forcing = aslinearoperator(B) if factor is None else aslinearoperator(B) @ aslinearoperator(factor)

    def times(z: np.ndarray) -> np.ndarray:
        return -lu.solve(forcing @ z)

    def adjoint(weights: np.ndarray) -> np.ndarray:
        return -(forcing.H @ lu.solve(weights, trans="T"))

    operator, mean = (
        Operator(LinearOperator(forcing.shape, times, adjoint, times, float, adjoint)),
        np.zeros(len(lower)),
    )
    if is_thin(operator.shape):
        matrix = operator.matrix()
        cost = 0.5 * float(np.einsum("ij,ij->", matrix, mass @ matrix))
        return StateNoise(Field(mean, matrix, lower, upper, Gaussian()), matrix, cost, ())
    field = OperatorField(operator, exact_sd=False)
    assert field.sd_error is not None
    cost, error = _sampled_cost(operator, mass)
    note = (
        f"sd is estimated from draws, with a standard error of up to {field.sd_error.max():.1%}. That of a "
        f"risk at b deviations is about 1 + b² times as large, and that of noise_cost is {error:.1g}"
    )
    return StateNoise(LargeField(mean, field.sd, field, lower, upper), operator, cost, (note,))

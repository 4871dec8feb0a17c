"""The exact derivative of a Gaussian polytope of one or two rows (Plackett, 1954)."""

import numpy as np

from ..._numerics.log_rectangle import rectangle_derivatives
from ..._standard_form.polytope import Polytope, Sensitivity


def has_closed_form(polytope: Polytope) -> bool:
    return not polytope.law.n_scales and len(polytope.rows) in (1, 2)


def as_rectangle(polytope: Polytope) -> tuple[np.ndarray, np.ndarray, float]:
    """The bounds and the correlation. A single row gets an independent partner without bounds."""
    if len(polytope.rows) == 1:
        return np.append(polytope.lower, -np.inf), np.append(polytope.upper, np.inf), 0.0
    return polytope.lower.copy(), polytope.upper.copy(), float(polytope.rows[0] @ polytope.rows[1])


def exact_derivative(polytope: Polytope, log_unit: float) -> Sensitivity:
    """In units of exp(log_unit)."""
    grad_lower = np.empty(2)
    grad_upper = np.empty(2)
    grad_cov = np.empty((2, 2))
    rectangle_derivatives(*as_rectangle(polytope), log_unit, grad_lower, grad_upper, grad_cov)
    count = len(polytope.rows)
    return Sensitivity(grad_lower[:count], grad_upper[:count], 2 * grad_cov[:count, :count] @ polytope.rows)

"""The exact derivative of one row under any law, and of two Gaussian rows (Plackett, 1954)."""

import numpy as np

from ..._numerics.log_rectangle import MAX_LOG_DERIVATIVE, rectangle_derivatives
from ..._standard_form.polytope import Polytope, Sensitivity


def is_gaussian_rectangle(polytope: Polytope) -> bool:
    return not polytope.law.n_scales and len(polytope.rows) in (1, 2)


def has_closed_form(polytope: Polytope) -> bool:
    return len(polytope.rows) == 1 or is_gaussian_rectangle(polytope)


def as_rectangle(polytope: Polytope) -> tuple[np.ndarray, np.ndarray, float]:
    """The bounds and the correlation. A single row gets an independent partner without bounds."""
    if len(polytope.rows) == 1:
        return np.append(polytope.lower, -np.inf), np.append(polytope.upper, np.inf), 0.0
    return polytope.lower.copy(), polytope.upper.copy(), float(polytope.rows[0] @ polytope.rows[1])


def _of_one_row(polytope: Polytope, log_unit: float) -> Sensitivity:
    """Each bound has the density there. Stretching the row is the same as shrinking its bounds."""
    bounds = np.array([polytope.lower, polytope.upper])
    is_finite = np.isfinite(bounds)
    bounds = np.where(is_finite, bounds, 0.0)
    densities = np.exp(np.minimum(polytope.law.log_density(bounds) - log_unit, MAX_LOG_DERIVATIVE))
    grad_bounds = np.where(is_finite, densities * [[-1], [1]], 0.0)
    return Sensitivity(grad_bounds[0], grad_bounds[1], -np.sum(grad_bounds * bounds) * polytope.rows)


def exact_derivative(polytope: Polytope, log_unit: float) -> Sensitivity:
    """In units of exp(log_unit)."""
    if len(polytope.rows) == 1:
        return _of_one_row(polytope, log_unit)
    grad_lower = np.empty(2)
    grad_upper = np.empty(2)
    grad_cov = np.empty((2, 2))
    rectangle_derivatives(*as_rectangle(polytope), log_unit, grad_lower, grad_upper, grad_cov)
    return Sensitivity(grad_lower, grad_upper, 2 * grad_cov @ polytope.rows)

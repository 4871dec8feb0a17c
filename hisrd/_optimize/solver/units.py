"""The unit of each design variable: the step that moves the faces by about one scale.

SLSQP starts from the identity as its Hessian, so it needs variables of about the same effect.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from .noise import Linear
from .sqp import Smooth

# How far the faces follow each variable is measured along this many random directions, to about 20 %.
_PROBES = 12
# A step of one unit that raises the residual by this much is far from linear, even if it moves a single face.
_WILD_RISE = 1e3
# Its unit is then divided by this, and tried again.
_SHORTENING = 10
# That is done at most this many times, since a design on the edge of the event's domain allows no step.
_MAX_SHORTENINGS = 40


def effects_on_faces(
    event: Linear, scale: np.ndarray, pull_back: Callable[[tuple[Any, Any]], Any], factor_moves: bool
) -> np.ndarray:
    """The root mean square of the faces' slopes by each variable, in scales.

    `pull_back` gives the gradient of a weighted sum of the slacks and of the factor's entries.
    """
    rng, is_face = np.random.default_rng(0), np.isfinite(event.slack)
    weights = is_face / scale / np.sqrt(is_face.sum() * _PROBES)
    of_rows, gradients = weights.max(axis=0)[:, None], []
    for _ in range(_PROBES):
        of_factor = rng.standard_normal(event.factor.shape) * of_rows if factor_moves else None
        gradients.append(pull_back((rng.standard_normal(weights.shape) * weights, of_factor)))
    return np.linalg.norm(gradients, axis=0)


def units_from(
    effects: np.ndarray, gradient: np.ndarray, x: np.ndarray, bounds: optimize.Bounds
) -> np.ndarray:
    """A variable that moves no face is measured by the objective's gradient, or else by its own size."""
    units, slopes = np.minimum(1 / effects, bounds.ub - bounds.lb), np.abs(gradient)
    known = np.isfinite(units)
    units = np.where(known, units, np.linalg.norm(slopes[known] * units[known]) / slopes)
    return np.where(np.isfinite(units) & (units > 0), units, np.maximum(np.abs(x), 1.0))


def shortened(units: np.ndarray, residual: Smooth, x: np.ndarray, bounds: optimize.Bounds) -> np.ndarray:
    """A slope that is about to grow, as in the flat tail of an exponential, makes a unit far too long."""
    allowed = max(residual(x)[0], 0.0) + _WILD_RISE

    def is_wild(step: np.ndarray) -> bool:
        return any(residual(end)[0] > allowed for end in np.clip([x + step, x - step], bounds.lb, bounds.ub))

    # One step in all variables at once spares most problems a step in each.
    if not is_wild(units * np.random.default_rng(0).choice([-1, 1], len(x))):
        return units
    steps = np.diag(units)
    for step in steps:
        for _ in range(_MAX_SHORTENINGS):
            if not is_wild(step):
                break
            step /= _SHORTENING
    return steps.diagonal()

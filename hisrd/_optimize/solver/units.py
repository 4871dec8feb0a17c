"""The unit of each design variable: the step that moves the faces by about one scale, or a shorter one if a
function bends within that step.

SLSQP starts from the identity as its Hessian. In other units its first steps gain little, and it stops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .noise import Linear
from .sqp import Smooth

# How far the faces follow each variable is measured along this many random directions, to about 20 %.
_PROBES = 12
# How far a function bends is measured along this many random directions and their opposites.
_DIRECTIONS = 2
# A step for that goes at most this share of the way to a bound, where a root has no finite slope.
_REACH = 0.9
# A unit is fitted to a quarter of the bend that is allowed, and then is right to this factor.
_LEEWAY = 2
# It changes by at most this factor at a time, since the bend need not grow as its square.
_MAX_CHANGE = 10
# The units change at most this many times, which is enough to fall and rise by 30 orders of magnitude.
_MAX_CHANGES = 80
# If the bend leaves less than this share of several variables' units, they may span a narrow valley.
_STIFF = 0.1


class Scaling(NamedTuple):
    units: np.ndarray
    size: float  # how much the function changes over a step of one unit
    is_fitted: bool = True  # No units fit on the edge of a function's domain.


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
    """A variable that moves no face is measured by the objective's gradient, and by at least its own size."""
    units, slopes = np.minimum(1 / effects, bounds.ub - bounds.lb), np.abs(gradient)
    known = np.isfinite(units)
    by_objective = np.linalg.norm(slopes[known] * units[known]) / slopes
    units = np.where(known, units, np.maximum(by_objective, np.abs(x)))
    return np.where(np.isfinite(units) & (units > 0), units, np.maximum(np.abs(x), 1.0))


def _lengths(rows: np.ndarray) -> np.ndarray:
    """NumPy's norm overflows from 1e154."""
    return np.hypot.reduce(rows, axis=1, initial=0.0)


def trial_steps(x: np.ndarray, units: np.ndarray, bounds: optimize.Bounds) -> np.ndarray:
    """A few steps of about one unit in every variable, as rows."""
    rng, shape = np.random.default_rng(0), (_DIRECTIONS, len(x))
    steps = units * rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)
    return np.clip(np.vstack([steps, -steps]), _REACH * (bounds.lb - x), _REACH * (bounds.ub - x))


def _bends(function: Smooth, x: np.ndarray, units: np.ndarray, bounds: optimize.Bounds) -> np.ndarray:
    """How much a step of about one unit changes each row's slope by each variable, per unit."""
    slopes, changes = function(x)[1], []
    for step in trial_steps(x, units, bounds):
        value, derivative = function(x + step)
        changes.append(np.where(np.isfinite(value).all(), np.abs(derivative - slopes), np.inf))
    return np.nan_to_num(np.atleast_2d(np.max(changes, axis=0)) * units, nan=np.inf, posinf=np.inf)


def shortened(
    units: np.ndarray,
    function: Smooth,
    x: np.ndarray,
    bounds: optimize.Bounds,
    harmless: float | np.ndarray,
    slopes: np.ndarray | None = None,
    least: float | np.ndarray = 0.0,
) -> Scaling:
    """The longest units, from `least` to `units`, over which no slope of the function changes by more than
    the root mean square of `slopes`, or than is `harmless`. The slopes are the function's own by default.

    This equilibrates the Hessian from random products with it, so its cost does not grow with the variables.
    """
    slopes = np.atleast_2d(function(x)[1] if slopes is None else slopes)
    best = Scaling(units, _lengths(slopes * units).max(), is_fitted=False)
    longest, has_grown = units, np.zeros(len(x), bool)
    for _ in range(_MAX_CHANGES):
        bends, lengths = _bends(function, x, units, bounds), _lengths(slopes * units)
        allowed = np.maximum(lengths / np.sqrt(len(x)), harmless) + np.finfo(float).tiny
        change = 1 / (_LEEWAY * np.sqrt((bends / allowed[:, None]).max(axis=0)))
        better = np.minimum(np.maximum(units * np.clip(change, 1 / _MAX_CHANGE, _MAX_CHANGE), least), longest)
        if np.isfinite(bends).all():
            if (_LEEWAY * better >= units).all():
                best = Scaling(units, max(lengths.max(), bends.max()))
                if (better <= _LEEWAY * units).all():
                    break
            # A unit that has grown too far stays short, or it would swing to and fro beside a sharp bend.
            longest = np.where(has_grown & (better < units), better, longest)
        elif (better == units).all():
            break
        units, has_grown = better, better > units
    return best


def valley_axes(objective: Smooth, bounds: optimize.Bounds, units: np.ndarray) -> np.ndarray | None:
    """The eigenvectors of the Hessian at 0, in the variables whose `units` its bend has shortened most.

    A penalty such as 1e4 (x − y)² shortens the units of both x and y, which hides all gains along x = y.
    """
    room = np.minimum(-bounds.lb, bounds.ub)
    stiff = np.flatnonzero((units < _STIFF) & (units < room))
    if len(stiff) < 2:
        return None
    axes, slopes = np.eye(len(room)), objective(np.zeros(len(room)))[1]
    steps = units[stiff, None]
    hessian = (np.array([objective(step)[1] - slopes for step in steps * axes[stiff]]) / steps)[:, stiff]
    if not np.isfinite(hessian).all():
        return None
    axes[np.ix_(stiff, stiff)] = np.linalg.eigh(hessian + hessian.T)[1]
    return axes

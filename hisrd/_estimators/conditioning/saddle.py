"""The saddle point behind minimax tilting (Botev, 2017), and its derivative.

For a triangle with a unit diagonal, and with m the truncated means, the saddle point has x = unitᵀ m and the
shifts x − m, and the intervals are centred at (unit unitᵀ − I) m. Damped Newton solves for m.
"""

import math

import numpy as np

from ..._numerics import simd
from ..._numerics.compiling import helper, kernel
from ..._numerics.normal import LOG_ROOT_2PI
from .compiled_sweep import Adjoint, Tilted

# In a narrower interval, the density is all but straight.
_NARROW = 1e-4
# Newton's method gets at most this many steps, which is merely safe.
_MAX_STEPS = 100
# A step is halved until it helps, or has only this share of its length left.
_SHORTEST_STEP = 1e-9
# It stops at this relative residual, ten times the error of the vectorised tails.
_SOLVED = 1e-9
# If it stalls sooner, this residual still counts as solved.
_NEARLY = 1e-6
# These are the rows of `moments`. The last two are the mean's derivatives by the ends of the interval.
MEAN, LOG_MASS, GRAD_LOW, GRAD_HIGH = range(4)


@helper
def truncated_moments(low: float, high: float) -> tuple[float, float, float, float]:
    """The rows of `moments` for one interval. The variance is one minus the sum of the last two."""
    mirrored = high < -low
    near = max(max(low, -high), -40.0)
    far = min(max(high, -low), abs(near) + 40.0)
    if (far - near) * (1 + abs(near)) < _NARROW:
        middle = (low + high) / 2
        return middle, math.log(far - near) - 0.5 * middle**2 - LOG_ROOT_2PI, 0.5, 0.5 - 1e-9
    log_tail = simd.log_tail(near)
    log_mass = log_tail + math.log(-math.expm1(simd.log_tail(far) - log_tail))
    at_near = math.exp(-0.5 * near * near - LOG_ROOT_2PI - log_mass)
    at_far = math.exp(-0.5 * far * far - LOG_ROOT_2PI - log_mass)
    mean = at_near - at_far
    grad_near = min(max(at_near * (mean - near), 0.0), 1 - 1e-12)
    grad_far = min(max(at_far * (far - mean), 0.0), 1 - 1e-12 - grad_near)
    return (-mean, log_mass, grad_far, grad_near) if mirrored else (mean, log_mass, grad_near, grad_far)


@helper
def _residual(
    coupling: np.ndarray, lower: np.ndarray, upper: np.ndarray, m: np.ndarray, moments: np.ndarray
) -> float:
    square = 0.0
    for k in range(len(m)):
        centre = 0.0
        for j in range(len(m)):
            centre += coupling[k, j] * m[j]
        moments[0, k], moments[1, k], moments[2, k], moments[3, k] = truncated_moments(
            lower[k] - centre, upper[k] - centre
        )
        square += (m[k] - moments[MEAN, k]) ** 2
    return math.sqrt(square)


@helper
def _newton_step(coupling: np.ndarray, m: np.ndarray, moments: np.ndarray, step: np.ndarray) -> None:
    """The Jacobian is a positive definite matrix with scaled rows, so its elimination needs no pivots."""
    d = len(m)
    jacobian = np.empty((d, d))
    for k in range(d):
        slope = moments[GRAD_LOW, k] + moments[GRAD_HIGH, k]
        for j in range(d):
            jacobian[k, j] = slope * coupling[k, j]
        jacobian[k, k] += 1.0
        step[k] = m[k] - moments[MEAN, k]
        for j in range(k):
            ratio = jacobian[k, j] / jacobian[j, j]
            step[k] -= ratio * step[j]
            for i in range(np.uint64(j), np.uint64(d)):  # Unsigned indices let this run in SIMD lanes.
                jacobian[k, i] -= ratio * jacobian[j, i]
    for k in range(d - 1, -1, -1):
        for j in range(k + 1, d):
            step[k] -= jacobian[k, j] * step[j]
        step[k] /= jacobian[k, k]


@helper
def _solve(
    coupling: np.ndarray, lower: np.ndarray, upper: np.ndarray, m: np.ndarray, moments: np.ndarray
) -> bool:
    """Fill in m, which starts as zeros, and the `moments` (4, d). Returns whether they agree."""
    d = len(m)
    step, trial = np.empty(d), np.empty(d)
    size, scale = _residual(coupling, lower, upper, m, moments), 1.0
    for _ in range(_MAX_STEPS):
        if not size > _SOLVED * scale:
            break
        _newton_step(coupling, m, moments, step)
        length, smaller = 1.0, np.inf
        while length > _SHORTEST_STEP and not smaller < size:
            for k in range(d):
                trial[k] = m[k] - length * step[k]
            length, smaller = length / 2, _residual(coupling, lower, upper, trial, moments)
        if not smaller < size:
            break
        size = smaller
        for k in range(d):
            m[k], scale = trial[k], max(scale, abs(trial[k]))
    return size <= _NEARLY * scale


@kernel
def _solve_all(
    coupling: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    m: np.ndarray,
    moments: np.ndarray,
    solved: np.ndarray,
) -> None:
    for at in range(len(solved)):
        solved[at] = _solve(coupling[at], lower[at], upper[at], m[at], moments[at])


def saddles(boxes: Tilted) -> tuple[np.ndarray, np.ndarray]:
    """Fill in the shifts of a stack of boxes. Returns the logs of their largest weights, and the `moments`.

    Where no saddle point was found, the shifts and moments are zero, and the logarithm is NaN.
    """
    (count, d), identity = boxes.lower.shape, np.eye(boxes.lower.shape[1])
    m, moments, solved = np.zeros((count, d)), np.empty((count, 4, d)), np.empty(count, bool)
    _solve_all(boxes.unit @ boxes.unit.mT - identity, boxes.lower, boxes.upper, m, moments, solved)
    m[~solved], moments[~solved] = 0.0, 0.0
    boxes.shifts[:] = (m[:, None] @ (boxes.unit - identity))[:, 0]
    heights = (moments[:, LOG_MASS] - boxes.shifts * (0.5 * boxes.shifts + m)).sum(axis=1)
    return np.where(solved, heights, np.nan), moments


def add_through_shifts(unit: np.ndarray, moments: np.ndarray, adjoint: Adjoint) -> None:
    """Carry the derivative by the shifts back to the rest of the box, by the implicit function theorem.

    All arrays are stacks, and vectors are treated as rows.
    """
    grad_unit, grad_lower, grad_upper, _ = adjoint
    m, grad_shifts, identity = moments[:, None, MEAN], adjoint.shifts[:, None], np.eye(unit.shape[1])
    slopes = moments[:, None, GRAD_LOW] + moments[:, None, GRAD_HIGH]
    transposed_jacobian = identity + (unit @ unit.mT - identity) * slopes
    multipliers = np.linalg.solve(transposed_jacobian, (unit - identity) @ grad_shifts.mT).mT
    pulls = -multipliers * slopes
    grad_unit += m.mT * (grad_shifts + pulls @ unit) + pulls.mT * (m @ unit)
    grad_lower += multipliers[:, 0] * moments[:, GRAD_LOW]
    grad_upper += multipliers[:, 0] * moments[:, GRAD_HIGH]

"""The saddle point behind minimax tilting (Botev, 2017), and its derivative.

For a triangle with a unit diagonal, and with m the truncated means, the saddle point has x = unitᵀ m and the
shifts x − m, and the intervals are centred at (unit unitᵀ − I) m. Damped Newton solves for m.
"""

import math

import numpy as np

from ..._numerics import simd
from ..._numerics.compiling import helper, kernel
from ..._numerics.normal import LOG_ROOT_2PI
from .compiled_sweep import Tilted

# In a narrower interval, the density is all but straight.
_NARROW = 1e-4
# Newton's method gets at most this many steps, which is merely safe.
_MAX_STEPS = 100
# A step is halved at most this many times, to a billionth.
_MAX_HALVINGS = 30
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
def _coupling(unit: np.ndarray) -> np.ndarray:
    found = np.empty(unit.shape)
    for k in range(len(unit)):
        for j in range(k + 1):
            entry = -1.0 if j == k else 0.0
            for i in range(j + 1):
                entry += unit[k, i] * unit[j, i]
            found[k, j] = found[j, k] = entry
    return found


@helper
def _solve_newton(coupling: np.ndarray, moments: np.ndarray, x: np.ndarray) -> None:
    """x ← J⁻¹ x. The Jacobian J is a positive definite matrix with scaled rows: it needs no
    pivots."""
    d = len(x)
    system = np.empty((d, d))
    for k in range(d):
        for j in range(d):
            system[k, j] = (moments[GRAD_LOW, k] + moments[GRAD_HIGH, k]) * coupling[k, j] + (k == j)
    for k in range(d):
        source = system[k, k:]
        for j in range(k + 1, d):
            ratio, target = system[j, k] / system[k, k], system[j, k:]
            x[j] -= ratio * x[k]
            for i in range(len(source)):
                target[i] -= ratio * source[i]
    for k in range(d - 1, -1, -1):
        for j in range(k + 1, d):
            x[k] -= system[k, j] * x[j]
        x[k] /= system[k, k]


@helper
def _saddle(
    unit: np.ndarray, lower: np.ndarray, upper: np.ndarray, shifts: np.ndarray, moments: np.ndarray
) -> float:
    """Fill in the shifts and the `moments` (4, d). Returns the log of the largest weight; or NaN, with no
    shifts, if there is no saddle point to be found."""
    d, coupling = len(unit), _coupling(unit)
    m, step, trial = np.empty(d), np.empty(d), np.empty(d)
    for k in range(d):
        m[k] = 0.0
    size, scale = _residual(coupling, lower, upper, m, moments), 1.0
    for _ in range(_MAX_STEPS):
        if not size > _SOLVED * scale:
            break
        for k in range(d):
            step[k] = m[k] - moments[MEAN, k]
        _solve_newton(coupling, moments, step)
        smaller = size
        for halving in range(_MAX_HALVINGS):
            for k in range(d):
                trial[k] = m[k] - step[k] * 0.5**halving
            smaller = _residual(coupling, lower, upper, trial, moments)
            if smaller < size:
                break
        if not smaller < size:
            break
        size, m, trial = smaller, trial, m
        for k in range(d):
            scale = max(scale, abs(m[k]))
    height, solved = 0.0, size <= _NEARLY * scale
    for k in range(d):
        shifts[k] = 0.0
        for j in range(k + 1, d if solved else 0):
            shifts[k] += unit[j, k] * m[j]
        height += moments[LOG_MASS, k] - shifts[k] * (0.5 * shifts[k] + m[k])
    return height if solved else np.nan


@kernel
def _all_saddles(boxes: Tilted, moments: np.ndarray, heights: np.ndarray) -> None:
    for at in range(len(heights)):
        heights[at] = _saddle(boxes.unit[at], boxes.lower[at], boxes.upper[at], boxes.shifts[at], moments[at])


def saddles(boxes: Tilted) -> tuple[np.ndarray, np.ndarray]:
    """Fill in the shifts of a stack of boxes. Returns the log of each one's largest weight, which is NaN if
    no saddle point was found, and the `moments`.
    """
    count, d = boxes.lower.shape
    heights, moments = np.empty(count), np.empty((count, 4, d))
    _all_saddles(boxes, moments, heights)
    return heights, moments


def through_shifts(unit: np.ndarray, moments: np.ndarray, grad_shifts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Carry derivatives by the shifts back to `unit`, `lower` and `upper`, by the implicit function theorem.

    All arrays are stacks, and vectors are treated as rows.
    """
    m, grad_shifts, identity = moments[:, None, MEAN], grad_shifts[:, None], np.eye(unit.shape[1])
    slopes = moments[:, None, GRAD_LOW] + moments[:, None, GRAD_HIGH]
    transposed_jacobian = identity + (unit @ unit.mT - identity) * slopes
    adjoint = np.linalg.solve(transposed_jacobian, (unit - identity) @ grad_shifts.mT).mT
    pulls = -adjoint * slopes
    grad_unit = np.tril(m.mT * (grad_shifts + pulls @ unit) + pulls.mT * (m @ unit), -1)
    return grad_unit, adjoint[:, 0] * moments[:, GRAD_LOW], adjoint[:, 0] * moments[:, GRAD_HIGH]

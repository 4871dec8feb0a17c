"""Exact Hamiltonian paths of a standard normal point between faces (Pakman and Paninski, 2014).

Each row's value swings as p · cos t + v · sin t until some row meets a bound, where the point is reflected.
"""

import math

import numpy as np

from .._numerics.compiling import helper, kernel

# Only rows that can reach a bound within this many mean times between bounces are solved for. That misses one
# bounce in 20.
_LOOK_AHEAD = 3.0
# Before any bounce has been seen, the look ahead is this share of the path.
_FIRST_WINDOW = 1 / 8
# Each bounce moves it by this share, so that it averages over about five.
_WINDOW_UPDATE = 0.2


@helper
def _half_tangent(value: float, speed: float, bound: float) -> float:
    """tan(t / 2) for the first time t at which the row rises through the bound; infinite if not before π."""
    slack = max(bound - value, 0.0)
    square = speed * speed - slack * (bound + value)
    if square >= 0 and speed > 0:
        return slack / (speed + math.sqrt(square))
    if square >= 0 and bound + value < 0:
        return (speed - math.sqrt(square)) / (bound + value)
    return np.inf


@kernel
def travel(
    rows: np.ndarray,
    gram: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    inverse_scale: float,
    values: np.ndarray,
    speeds: np.ndarray,
    kicks: np.ndarray,
    duration: float,
    most: int,
) -> int:
    """Move `values` on by `duration`, and return the number of bounces; or give up at `most` of them.

    The point itself ends at z · cos + velocity · sin + rowsᵀ · kicks. `gram` is rows · rowsᵀ, or empty.
    """
    M = len(values)
    near = np.empty(M, np.uint8)
    left, window, bounces = duration, duration * _FIRST_WINDOW, 0
    while left > 0 and bounces < most:
        horizon = min(window, left)
        for j in range(M):
            reach = horizon * (abs(speeds[j]) + 0.5 * horizon * abs(values[j]))
            near[j] = (values[j] + reach >= inverse_scale * upper[j]) | (
                values[j] - reach <= inverse_scale * lower[j]
            )
        first, hit = math.tan(horizon / 2), -1
        for j in range(M):
            if near[j]:
                up = (
                    _half_tangent(values[j], speeds[j], inverse_scale * upper[j])
                    if upper[j] < np.inf
                    else np.inf
                )
                down = (
                    _half_tangent(-values[j], -speeds[j], -inverse_scale * lower[j])
                    if lower[j] > -np.inf
                    else np.inf
                )
                if min(up, down) < first:
                    first, hit = min(up, down), j
        cos, sin = (1 - first * first) / (1 + first * first), 2 * first / (1 + first * first)
        for j in range(M):
            value, speed = values[j], speeds[j]
            values[j], speeds[j] = cos * value + sin * speed, cos * speed - sin * value
        if hit < 0:
            left, window = left - horizon, 2 * window
            continue
        elapsed, kick = 2 * math.atan(first), -2 * speeds[hit]
        left -= elapsed
        window += _WINDOW_UPDATE * (_LOOK_AHEAD * elapsed - window) + 1e-15
        bounces += 1
        kicks[hit] += kick * math.sin(left)
        shares = gram[hit] if len(gram) else np.dot(rows, rows[hit])
        for j in range(M):
            speeds[j] += kick * shares[j]
    return bounces

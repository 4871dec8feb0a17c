"""Limits on the controls, as the barrier −μ Σ log(distance) of a primal-dual interior point method.

Each limit has a multiplier z, and the method aims at z · distance = μ (Nocedal and Wright, 2006, chapter 19).
"""

import numpy as np

# A step keeps at least this share of each distance and of each multiplier.
_KEPT = 0.02
# Each step aims at this share of the present mean of z · distance.
_CENTRING = 0.2
# A start lies inside its limits by this share of the controls' size.
_INSET = 0.01
# Equal limits are moved apart by this share of that size, to leave an interior.
_MIN_WIDTH = 1e-9
_SIGNS = np.array([[1.0], [-1.0]])


class Barrier:
    def __init__(self, limits: tuple[np.ndarray, np.ndarray], size: float) -> None:
        self._given, self._size = limits, size
        self._limits = np.array(limits)
        equal = limits[0] == limits[1]
        self._limits[:, equal] -= _SIGNS * _MIN_WIDTH * np.maximum(np.abs(limits[0][equal]), size)
        self._finite = np.isfinite(self._limits)
        self._z = np.zeros(self._limits.shape)
        self.count, self.mu = int(self._finite.sum()), 0.0

    def _distances(self, u: np.ndarray) -> np.ndarray:
        return _SIGNS * (u - self._limits)

    def inside(self, u: np.ndarray) -> np.ndarray:
        inset = _INSET * np.minimum(self._limits[1] - self._limits[0], self._size)
        return np.clip(u, self._limits[0] + inset, self._limits[1] - inset)

    def gap(self, u: np.ndarray) -> float:
        """By how much the limits can keep the objective above its optimum."""
        return float(np.sum(self._z[self._finite] * self._distances(u)[self._finite]))

    def centre(self, u: np.ndarray, gap: float) -> None:
        self._z = gap / max(self.count, 1) / self._distances(u)

    def aim(self, u: np.ndarray, min_gap: float) -> None:
        self.mu = max(_CENTRING * self.gap(u), min_gap) / max(self.count, 1)

    def value(self, u: np.ndarray) -> float:
        return -self.mu * float(np.log(self._distances(u)[self._finite]).sum())

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return -self.mu * np.sum(_SIGNS / self._distances(u), axis=0)

    def diagonal(self, u: np.ndarray) -> np.ndarray:
        return np.sum(self._z / self._distances(u), axis=0)

    def moved(self, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Each control stops short of its limits by itself, so that one of them cannot hold up the rest."""
        room = (1 - _KEPT) * self._distances(u)
        moved = u + np.clip(step, -room[0], room[1])
        return np.where((self._distances(moved) > 0).all(axis=0), moved, u)

    def update(self, u: np.ndarray, step: np.ndarray, moved: np.ndarray) -> None:
        """Newton's step for the multipliers. None stays far below its central value at the new point."""
        wanted = (self.mu - self._z * _SIGNS * step) / self._distances(u)
        self._z = np.maximum(wanted, _KEPT * np.maximum(self._z, self.mu / self._distances(moved)))

    def clipped(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u, *self._given)

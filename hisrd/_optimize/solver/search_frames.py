"""The coordinates in which a search works."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from .sqp import Constraints, Smooth


@dataclass(frozen=True)
class Frame:
    """Coordinates v that count units from an origin."""

    origin: np.ndarray
    units: np.ndarray
    bounds: optimize.Bounds

    def point(self, v: np.ndarray) -> np.ndarray:
        return np.clip(self.origin + self.units * v, self.bounds.lb, self.bounds.ub)

    def box(self) -> optimize.Bounds:
        """The bounds on v."""
        low, high = self.bounds.lb - self.origin, self.bounds.ub - self.origin
        return optimize.Bounds(low / self.units, high / self.units)

    def lengths(self, of_point: np.ndarray) -> np.ndarray:
        """A length for each variable, as one for each coordinate."""
        return of_point / self.units

    def function(self, of_point: Smooth) -> Smooth:
        def of_v(v: np.ndarray) -> tuple[Any, np.ndarray]:
            value, derivative = of_point(self.point(v))
            return value, derivative * self.units

        return of_v

    def constraints(self, on_point: Constraints) -> Constraints:
        return on_point.each(self.function)


@dataclass(frozen=True)
class TurnedFrame(Frame):
    """Its coordinates follow the orthogonal columns of `axes`, so the bounds of the variables that these mix
    become linear constraints.
    """

    axes: np.ndarray

    @property
    def _is_mixed(self) -> np.ndarray:
        return self.axes.diagonal() != 1

    def point(self, v: np.ndarray) -> np.ndarray:
        return super().point(self.axes @ v)

    def box(self) -> optimize.Bounds:
        box, is_mixed = super().box(), self._is_mixed
        return optimize.Bounds(np.where(is_mixed, -np.inf, box.lb), np.where(is_mixed, np.inf, box.ub))

    def lengths(self, of_point: np.ndarray) -> np.ndarray:
        return super().lengths(of_point) @ np.abs(self.axes)

    def function(self, of_point: Smooth) -> Smooth:
        unturned = super().function(of_point)

        def of_v(v: np.ndarray) -> tuple[Any, np.ndarray]:
            value, derivative = unturned(v)
            return value, derivative @ self.axes

        return of_v

    def constraints(self, on_point: Constraints) -> Constraints:
        box, turned = super().box(), super().constraints(on_point)
        room, normals = np.append(-box.lb, box.ub), np.vstack([self.axes, -self.axes])
        is_wall = np.isfinite(room) & np.tile(self._is_mixed, 2)
        room, normals = room[is_wall], normals[is_wall]
        return turned.with_first(lambda v: (room + normals @ v, normals)) if is_wall.any() else turned

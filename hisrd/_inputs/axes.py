"""The axes of a grid, and the arguments that have its shape."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .arrays import check_points, numbers
from .coordinates import checked_points
from .names import Names
from .times import as_times, counted

# A torus doubles each axis at least, so a fourth would make it 16 times the grid.
_MAX_AXES = 3
# Coordinates that were rounded for a file may be off by this share of a step.
_MAX_UNEVENNESS = 2e-3
# Below this share of a step, the unevenness is the rounding of floats and gets no note.
_NOTABLE_UNEVENNESS = 1e-6
# A label is a coordinate if it lies within this share of a step, so that three digits are usually enough.
_LABEL_TOLERANCE = 0.1


class Axis(NamedTuple):
    coordinates: np.ndarray
    step: float
    unit: str  # of time, or "" for plain numbers
    dimension: Hashable  # its name, if it has one

    def _in_steps(self, names: Names) -> np.ndarray | None:
        """Labels as steps from the first coordinate; None unless they are of the same kind and number."""
        try:
            labels = np.array(names, object)
            if self.unit:
                labels = labels.astype("datetime64") if isinstance(names[0], str) else labels
                times = as_times(labels)
                labels = np.empty(0) if times is None else counted("points", times, self.unit)
            steps = (labels.astype(float) - self.coordinates[0]) / self.step
        except (TypeError, ValueError):
            return None
        return steps if steps.shape == self.coordinates.shape else None

    def order_of(self, names: Names) -> list[int] | None:
        """Where each coordinate stands among the labels; None unless they are the same."""
        steps = self._in_steps(names)
        if steps is None or not np.abs(np.sort(steps) - np.arange(len(steps))).max() < _LABEL_TOLERANCE:
            return None
        return np.argsort(steps).tolist()

    def runs_against(self, names: Names) -> bool:
        """Whether the labels are like coordinates, and fall where these rise or rise where these fall."""
        steps = self._in_steps(names)
        return steps is not None and len(steps) > 1 and bool((np.diff(steps) < 0).all())


def holds_axes(points: Any) -> bool:
    return isinstance(points, tuple) and (not points or np.ndim(points[0]) > 0)


class Grid:
    """Entry (i, j) of an array of its `shape` lies at the i-th coordinate of the first axis, and so on."""

    def __init__(self, given: tuple[Any, ...]) -> None:
        if not 1 <= len(given) <= _MAX_AXES:
            raise InputError(
                "points",
                f"a tuple holds the axes of a grid, one to three, not {len(given)}. "
                "Give scattered points as an array with a row for each",
            )
        self.notes: tuple[str, ...] = ()
        self.axes = [self._checked_axis(number, axis) for number, axis in enumerate(given, 1)]
        self.shape = tuple(len(axis.coordinates) for axis in self.axes)
        self.size = math.prod(self.shape)
        check_points("points", self.size)

    def _checked_axis(self, number: int, given: Any) -> Axis:
        if np.ndim(given) != 1:
            raise InputError("points", "each axis of a grid must be a vector, not a mesh or a number")
        column, (unit,) = checked_points("points", given)
        x = column[:, 0]
        step = float(x[-1] - x[0]) / (len(x) - 1) if len(x) > 1 else 1.0
        miss = np.abs(x - x[0] - step * np.arange(len(x))).max() / abs(step) if step else np.inf
        if miss > _MAX_UNEVENNESS:
            raise InputError(
                "points",
                f"axis {number} is not evenly spaced. A tuple holds the axes of a grid; "
                "give scattered points as an array with a row for each",
            )
        if miss > _NOTABLE_UNEVENNESS:
            self.notes += (f"points: took axis {number} for even; it is off by {miss:.1g} of a step",)
        return Axis(x, step, unit, getattr(given, "name", None))

    def coordinates(self) -> np.ndarray:
        """(size, axes), with the last axis running fastest."""
        meshes = np.meshgrid(*(axis.coordinates for axis in self.axes), indexing="ij")
        return np.column_stack([mesh.ravel() for mesh in meshes])

    def flat(self, name: str, value: Any) -> tuple[Any, str]:
        """An argument of the grid's shape as a vector, and any note. A vector's length is checked later."""
        array = numbers(name, value, infinite=name != "mean")
        if array.size == 1:
            return value, ""
        is_vector = max(array.shape) == array.size
        if array.shape != self.shape and not is_vector:
            turned = " (it looks transposed: its first index must run along the first axis)"
            raise InputError(
                name,
                f"has shape {array.shape}, but the grid has {self.shape}"
                + turned * (array.shape == self.shape[::-1]),
            )
        order_matters = (
            is_vector and array.size == self.size > max(self.shape) and (array != array.flat[0]).any()
        )
        note = f"{name}: is a vector, and was laid on the grid with the last axis running fastest"
        return array.ravel(), note if order_matters else ""

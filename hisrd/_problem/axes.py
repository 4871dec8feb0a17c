"""The axes of a grid, and the arguments that have its shape."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import check_points, numbers

_MOST_AXES = 3
_UNEVEN, _EVEN = 2e-3, 1e-6  # of a step: what rounded coordinates may be off by, and what needs no note


class Grid:
    """Entry (i, j) of an array of its `shape` lies at (axes[0][i], axes[1][j])."""

    def __init__(self, given: tuple[Any, ...]) -> None:
        if not 1 <= len(given) <= _MOST_AXES:
            raise InputError(
                "points", f"a tuple holds the axes of a grid, one to three, not {len(given)}. "
                "Give scattered points as an array with a row for each",
            )  # fmt: skip
        self._names = [getattr(axis, "name", None) for axis in given]
        self.axes = [numbers("points", axis) for axis in given]
        if any(axis.ndim != 1 for axis in self.axes):
            raise InputError("points", "each axis of a grid must be a vector, not a mesh or a number")
        self.shape = tuple(map(len, self.axes))
        self.size = math.prod(self.shape)
        self.steps = [
            float(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 1.0 for axis in self.axes
        ]
        self.notes: tuple[str, ...] = ()
        for number, (axis, step) in enumerate(zip(self.axes, self.steps, strict=True), 1):
            miss = np.abs(axis - axis[0] - step * np.arange(len(axis))).max() / abs(step) if step else np.inf
            if miss > _UNEVEN:
                raise InputError(
                    "points", f"axis {number} is not evenly spaced. A tuple holds the axes of a grid; "
                    "give scattered points as an array with a row for each",
                )  # fmt: skip
            if miss > _EVEN:
                self.notes += (f"points: took axis {number} for even; it is off by {miss:.1g} of a step",)
        check_points("points", self.size)

    def coordinates(self) -> np.ndarray:
        """(size, axes), with the last axis running fastest."""
        return np.column_stack([mesh.ravel() for mesh in np.meshgrid(*self.axes, indexing="ij")])

    def flat(self, name: str, value: Any, infinite: bool) -> Any:
        """An argument of the grid's shape as a vector. A vector's length is left to the usual checks."""
        if isinstance(value, Mapping) or (array := numbers(name, value, infinite)).size == 1:
            return value
        if array.size == max(array.shape) == self.size > max(self.shape) and (array != array.flat[0]).any():
            self.notes += (
                f"{name}: is a vector, and was laid on the grid with the last axis running fastest",
            )
        array = self._by_labels(name, value, array)
        if array.shape != self.shape and max(array.shape) != array.size:
            turned = " (it looks transposed: its first index must run along the first axis)"
            raise InputError(
                name, f"has shape {array.shape}, but the grid has {self.shape}"
                + turned * (array.shape == self.shape[::-1]),
            )  # fmt: skip
        return array.ravel()

    def _by_labels(self, name: str, value: Any, array: np.ndarray) -> np.ndarray:
        """A DataFrame or a DataArray whose labels are the grid's coordinates is put in the grid's order."""
        dims = list(getattr(value, "dims", ()))
        labels = [value[dim] for dim in dims] if dims else getattr(value, "axes", [])
        if len(labels) != len(self.shape):
            return array
        dims = dims or [index.name for index in labels]
        turns = list(itertools.permutations(range(len(labels))))
        if None not in self._names and set(dims) == set(self._names):
            turns = [tuple(dims.index(name) for name in self._names)]
        for turn in turns:
            found = (self._order(axis, labels[dim]) for axis, dim in enumerate(turn))
            if len(orders := [order for order in found if order is not None]) == len(turn):
                if list(turn) != sorted(turn) or any((np.diff(order) != 1).any() for order in orders):
                    self.notes += (f"{name}: matched to the grid by its coordinates",)
                return array.transpose(turn)[np.ix_(*orders)]
        return array.transpose(turns[0])

    def _order(self, axis: int, labels: Any) -> np.ndarray | None:
        """Where each of the axis's coordinates stands among the labels; None unless they are the same."""
        try:
            places = (np.asarray(labels, float) - self.axes[axis][0]) / self.steps[axis]
        except (TypeError, ValueError):
            return None
        same = (
            len(places) == self.shape[axis] and np.abs(np.sort(places) - np.arange(len(places))).max() < 0.1
        )
        return np.argsort(places) if same else None

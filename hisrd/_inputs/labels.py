"""Match labelled arguments by name, to each other and to a grid, and put their names into errors."""

import copy
import itertools
import math
import re
import sys
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, InputWarning
from .axes import Axis, Grid
from .names import Index, Names, matching_order, partial_match

__all__ = ["Labels", "Names"]

# What the rows and the columns of one argument run over. Arguments that share a word are matched.
Words = tuple[str | None, ...]
_PARTS = ("the rows of ", "the columns of ", "the third axis of ")


class _Labelled(NamedTuple):
    values: np.ndarray
    names: list[Names]  # along each axis
    dimensions: list[Hashable]


def _labelled(value: Any) -> _Labelled | None:
    """None for a value without labels. It never imports pandas."""
    if isinstance(value, Mapping):
        entries = np.empty(len(value), object)  # They can be anything, JAX's traced values among it.
        for at, entry in enumerate(value.values()):
            entries[at] = entry
        return _Labelled(entries, [tuple(value)], [None])
    if hasattr(value, "dims") and hasattr(value, "get_index") and value.ndim:  # This is how xarray has them.
        indexes = [value.get_index(dimension) for dimension in value.dims]
        return _Labelled(value.to_numpy(), [tuple(index.tolist()) for index in indexes], list(value.dims))
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
        names = [tuple(index.tolist()) for index in value.axes]
        return _Labelled(value.to_numpy(), names, [index.name for index in value.axes])
    return None


def _unstacked(value: Any, axes: int) -> _Labelled | None:
    """A Series that has a level of its index for each axis of a grid, as a raster."""
    index = getattr(value, "index", None)
    if getattr(index, "nlevels", 0) != axes or index is None or value.ndim != 1:
        return None
    codes, levels = zip(*(index.get_level_values(level).factorize() for level in range(axes)), strict=True)
    if not index.is_unique or math.prod(map(len, levels)) != len(index):
        return None
    raster = value.to_numpy()[np.lexsort(codes[::-1])].reshape([len(level) for level in levels])
    return _Labelled(raster, [tuple(level.tolist()) for level in levels], list(index.names))


class Labels:
    """`values` holds the arguments without labels, each axis in the order of the first to name it.

    With a grid, the arguments that run over the variables may have its shape. They are put in the order of
    its coordinates if their labels are those, and they come out flat.
    """

    def __init__(self, given: Mapping[str, Any], axes: Mapping[str, Words], grid: Grid | None = None) -> None:
        self.values, self.grid = dict(given), grid
        self.notes: tuple[str, ...] = grid.notes if grid else ()
        self._words = dict(axes)
        self._seen: dict[str, list[Index]] = {}
        self._grid_axes: dict[str, Axis] = {}
        if grid:
            words = [f"axis {k}" for k in range(len(grid.axes))] if len(grid.axes) > 1 else ["variable"]
            self._grid_axes = dict(zip(words, grid.axes, strict=True))
        self._dimensions = {word: axis.dimension for word, axis in self._grid_axes.items()}
        for argument, words_of_argument in axes.items():
            if given.get(argument) is not None:
                self.values[argument] = self._aligned(argument, given[argument], words_of_argument)

    def names(self, word: str | None) -> Names | None:
        return next((one.names for one in self._seen.get(word or "", []) if not one.is_default), None)

    def without_values(self) -> "Labels":
        """A copy that holds no arrays, for a result to keep."""
        light = copy.copy(self)
        light.values = {}
        light._words = dict(self._words)
        light._dimensions = dict(self._dimensions)
        light._seen = {word: list(indexes) for word, indexes in self._seen.items()}
        return light

    def like(self, other: str, argument: str, value: Any) -> Any:
        """A further value that runs over what the argument `other` does, in its order and its grid's
        shape."""
        words = self._words[other]
        found = self.without_values()._aligned(argument, value, words)
        on_grid = self.grid and words == ("variable",) and np.size(found) == self.grid.size
        return np.reshape(found, self.grid.shape) if self.grid and on_grid else found

    def _aligned(self, argument: str, value: Any, words: Words) -> Any:
        labelled, on_grid = _labelled(value), self.grid if words == ("variable",) else None
        if on_grid and labelled and len(on_grid.axes) > 1:
            labelled = _unstacked(value, len(on_grid.axes)) or labelled
            is_raster = labelled.values.ndim == len(on_grid.axes) and (
                1 not in labelled.values.shape or sorted(labelled.values.shape) == sorted(on_grid.shape)
            )
            words = tuple(self._grid_axes) if is_raster else words
        if words == ("input",) and labelled and self.grid and None not in self._dimensions.values():
            inputs = tuple(self._dimensions[word] for word in self._grid_axes)
            self._seen["input"] = [Index("the axes of `points`", inputs)]
        if labelled:
            value = self._grad_labels(argument, labelled, words)
        if on_grid:
            value, note = on_grid.flat(argument, value)
            self.add_note(note)
        return value

    def _grad_labels(self, argument: str, labelled: _Labelled, words: Words) -> np.ndarray:
        values, names, dimensions = labelled
        if values.ndim == 2 and len(words) == 1 and 1 in values.shape:
            along = 0 if values.shape[1] == 1 else 1
            values = values.ravel()
            names = [names[along]]
            dimensions = [dimensions[along]]
        if values.ndim == 1:  # A vector is one row of A, and one column of anything else.
            words = self._words[argument] = words[-1:] if argument == "A" else words[:1]
        if len(words) != values.ndim or not values.size:
            return values
        parts = _PARTS if values.ndim > 1 else ("",)
        indexes = [Index(f"{parts[k]}`{argument}`", names[k], dimensions[k]) for k in range(values.ndim)]
        turn = self._turn(argument, indexes, words)
        values = values.transpose(turn)
        for position, (word, k) in enumerate(zip(words, turn, strict=True)):
            if word and (order := self._order(argument, word, indexes[k])) and order != sorted(order):
                values = values.take(order, position)
            if word and self._dimensions.get(word) is None:
                self._dimensions[word] = indexes[k].dimension
        return values

    def _turn(self, argument: str, indexes: list[Index], words: Words) -> tuple[int, ...]:
        """The order in which to take the axes: by their names, or else by their labels."""
        straight, *others = itertools.permutations(range(len(words)))
        if not others or len(set(words)) < len(words) or not all(map(self._is_known, words)):
            return straight
        wanted, have = [self._dimensions.get(str(word)) for word in words], [one.dimension for one in indexes]
        if None not in wanted and len(set(wanted)) == len(wanted) and set(have) == set(wanted):
            turn = tuple(map(have.index, wanted))
        else:
            fits = [[self._fits(argument, str(word), index) for index in indexes] for word in words]
            counts = {
                turn: sum(row[k] for row, k in zip(fits, turn, strict=True)) for turn in (straight, *others)
            }
            turn = max(counts, key=counts.__getitem__)
            if turn != straight and counts[turn] < len(words):
                self.add_note(
                    f"{argument}: some of its labels look transposed, but it was taken as it is", True
                )
                return straight
        if turn != straight:
            self.add_note(self._matched_note(argument, str(words[0]), indexes[turn[0]], "transposed"))
        return turn

    def _is_known(self, word: str | None) -> bool:
        return word in self._grid_axes or word in self._seen

    def _fits(self, argument: str, word: str, index: Index) -> bool:
        if self._order_on_grid(word, index):
            return True
        earlier = () if index.is_default else self._seen.get(word, ())
        return any(matching_order(argument, index, old) for old in earlier)

    def _order_on_grid(self, word: str, index: Index) -> list[int] | None:
        return self._grid_axes[word].order_of(index.names) if word in self._grid_axes else None

    def _matched_note(self, argument: str, word: str, index: Index, change: str) -> str:
        if self._order_on_grid(word, index):
            return f"{argument}: matched to the grid by its coordinates"
        return f"{argument}: matched by name, and {change}"

    def _order(self, argument: str, word: str, new: Index) -> list[int] | None:
        """The order in which to take the entries along one axis; None if they go by position."""
        if order := self._order_on_grid(word, new):
            if order != sorted(order):
                self.add_note(self._matched_note(argument, word, new, "reordered"), warn=new.is_default)
            return order
        seen = self._seen.setdefault(word, [])
        for old in seen:
            if order := matching_order(argument, new, old):
                if order != sorted(order):
                    note = self._matched_note(argument, word, new, f"put in the order of {old.owner}")
                    self.add_note(note, warn=new.is_default or old.is_default)
                return order
        for old in seen:
            self.add_note(partial_match(argument, new, old), warn=True)
        if word in self._grid_axes and not new.is_default and self._grid_axes[word].runs_against(new.names):
            note = f"{argument}: its labels run against the grid's axis without being its coordinates"
            self.add_note(f"{note}, so it was taken by position", warn=True)
        seen.append(new)
        return None

    def add_note(self, text: str, warn: bool = False) -> None:
        if text and text not in self.notes:
            self.notes += (text,)
            if warn:
                warnings.warn(text, InputWarning, stacklevel=2)

    @contextmanager
    def in_errors(self, last_axis: bool = False) -> Iterator[None]:
        """Where an error counts the rows, columns or entries of an argument, give their names.

        With `last_axis`, an entry is one of a single row.
        """
        try:
            yield
        except InputError as error:
            axes = self._words.get(error.argument, (None,))

            def named(place: re.Match[str]) -> str:
                names = self.names(axes[-1] if place[1] == "column" or last_axis else axes[0]) or ()
                at = int(place[2]) - 1
                return f"{place[1]} {str(names[at])!r}" if at < len(names) else place[0]

            cause = re.sub(r"\b(row|column|entry) (\d+)", named, error.cause)
            raise InputError(error.argument, cause) from None

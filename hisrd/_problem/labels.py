"""Match labelled arguments by name, and put their names into errors."""

import re
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, InputWarning

Names = tuple[Any, ...]
# For each argument, what its rows and its columns run over. Arguments that share a word are matched.
Axes = Mapping[str, tuple[str | None, ...]]

_SHOWN = 4  # names in a message


def _exact(name: Any) -> str:
    """As text, since a file has "1" where Python has 1 or 1.0."""
    text = str(name).strip().removesuffix(" 00:00:00")
    numeric = re.fullmatch(r"[-+]?\d{1,15}(\.\d*)?([eE][-+]?\d+)?", text)
    return f"{float(text):.15g}" if numeric else text


def _loose(name: Any) -> str:
    """Without case, and without what R changes in a header: it writes "a b" as a.b and 1 as X1."""
    text = re.sub(r"^X(?=\d)", "", unicodedata.normalize("NFKC", str(name)).strip())
    return re.sub(r"(?<=.)[\W_]", ".", _exact(text).casefold())


def _is_default(names: Names) -> bool:
    """The row numbers of pandas, or as text those of R."""
    texts = [str(name) for name in names]
    starts = (0, 1) if isinstance(names[0], str) else (0,)
    return any(texts == [str(start + i) for i in range(len(names))] for start in starts)


def _listed(names: list[Any]) -> str:
    return ", ".join(repr(str(name)) for name in names[:_SHOWN]) + ", …" * (len(names) > _SHOWN)


class _Labelled(NamedTuple):
    owner: str  # as a message calls it
    names: Names

    def keys(self, key: Callable[[Any], str]) -> list[str]:
        return [key(name) for name in self.names]


def _order(argument: str, new: _Labelled, old: _Labelled) -> list[int] | None:
    """Where each of the old names stands among the new ones; None unless they are the same names."""
    for key in (_exact, _loose):
        have, want = new.keys(key), old.keys(key)
        if have == want:
            return list(range(len(have)))
        if sorted(have) == sorted(want):
            places = {name: at for at, name in enumerate(have)}
            if len(places) < len(have):
                twice = [name for at, name in enumerate(new.names) if places[have[at]] != at]
                raise InputError(
                    argument, f"has the names of {old.owner} in another order, and repeats {_listed(twice)}"
                )
            return [places[name] for name in want]
    return None


def _partial_match(argument: str, new: _Labelled, old: _Labelled) -> str:
    """A warning if some names are shared and sit in the same places. If they sit elsewhere, an error."""
    have, want = new.keys(_loose), old.keys(_loose)
    shared = set(have) & set(want)
    if not shared or _is_default(new.names) or _is_default(old.names):
        return ""
    differences = []
    for one, keys in ((new, have), (old, want)):
        if own := [name for name, key in zip(one.names, keys, strict=True) if key not in shared]:
            differences.append(f"{_listed(own)} only in {one.owner}")
    difference = "; ".join(differences) or "some are repeated"
    if len(have) != len(want) or any(a != b and {a, b} & shared for a, b in zip(have, want, strict=True)):
        raise InputError(argument, f"its names match only in part ({difference}); give both the same names")
    return f"{argument}: its names match only in part ({difference}), so it was taken by position"


def _as_pandas(value: Any) -> Any:
    """A Series or a DataFrame, or None for a value without labels. Never imports pandas needlessly."""
    if isinstance(value, Mapping):
        import pandas as pd

        return pd.Series(dict(value), dtype=object)
    if hasattr(value, "dims") and hasattr(value, "to_pandas") and value.ndim in (1, 2):  # xarray
        return value.to_pandas()
    pandas = sys.modules.get("pandas")
    return value if pandas and isinstance(value, pandas.Series | pandas.DataFrame) else None


class Labels:
    """`values` holds the arguments without labels, each axis in the order of the first to name it."""

    def __init__(self, given: Mapping[str, Any], axes: Axes) -> None:
        self.values = dict(given)
        self.notes: tuple[str, ...] = ()
        self._axes = dict(axes)
        self._seen: dict[str, list[_Labelled]] = {}
        for argument in axes:
            if (labelled := _as_pandas(given.get(argument))) is not None:
                self.values[argument] = self._aligned(argument, labelled)

    def names(self, axis: str | None) -> Names | None:
        seen = self._seen.get(axis or "", [])
        return next((one.names for one in seen if not _is_default(one.names)), None)

    def _aligned(self, argument: str, labelled: Any) -> np.ndarray:
        axes = self._axes[argument]
        if labelled.ndim == 2 and len(axes) == 1 and 1 in labelled.shape:
            labelled = labelled.iloc[:, 0] if labelled.shape[1] == 1 else labelled.iloc[0]
        if labelled.ndim == 1:  # one row of A, and otherwise one column
            axes = self._axes[argument] = axes[1:] if argument == "A" else axes[:1]
        values = labelled.to_numpy()
        if len(axes) != values.ndim or not values.size:
            return values
        for dimension, (axis, index) in enumerate(zip(axes, labelled.axes, strict=True)):
            part = ("the rows of ", "the columns of ")[dimension] if values.ndim == 2 else ""
            new = _Labelled(f"{part}`{argument}`", tuple(index.tolist()))
            if axis and (order := self._matched(argument, axis, new)):
                values = values.take(order, dimension)
        return values

    def _matched(self, argument: str, axis: str, new: _Labelled) -> list[int] | None:
        """The order in which to take its entries, if that is not the given one."""
        seen = self._seen.setdefault(axis, [])
        for old in seen:
            if (order := _order(argument, new, old)) is None:
                continue
            if order == sorted(order):
                return None
            note = f"{argument}: matched by name, and put in the order of {old.owner}"
            self._note(note, warn=_is_default(new.names) or _is_default(old.names))
            return order
        for warning in filter(None, (_partial_match(argument, new, old) for old in seen)):
            self._note(warning, warn=True)
        seen.append(new)
        return None

    def _note(self, text: str, warn: bool) -> None:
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
            axes = self._axes.get(error.argument, (None,))

            def named(place: re.Match[str]) -> str:
                names = self.names(axes[-1] if place[1] == "column" or last_axis else axes[0]) or ()
                at = int(place[2]) - 1
                return f"{place[1]} {str(names[at])!r}" if at < len(names) else place[0]

            cause = re.sub(r"\b(row|column|entry) (\d+)", named, error.cause)
            raise InputError(error.argument, cause) from None


def in_order_of(argument: str, value: Any, names: tuple[Names | None, Names | None]) -> Any:
    """A value without its labels, with its rows and columns in the order of these names, if it has them."""
    if _as_pandas(value) is None:
        return value
    import pandas as pd

    known = {
        axis: pd.Series(0, list(one)) for axis, one in zip(("rows", "columns"), names, strict=True) if one
    }
    axes = {"rows": ("rows",), "columns": ("columns",), argument: ("rows", "columns")}
    return Labels(known | {argument: value}, axes).values[argument]

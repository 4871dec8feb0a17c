"""When two lists of names are the same, and in which order."""

import re
import unicodedata
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from .._errors import InputError

Names = tuple[Any, ...]

# A message lists at most this many names.
_MAX_LISTED = 4


def _as_text(name: Any) -> str:
    return str(name).strip().removesuffix(" 00:00:00")


def _as_number(name: Any) -> str:
    """A file has "1" where Python has 1 or 1.0."""
    text = _as_text(name)
    numeric = re.fullmatch(r"[-+]?\d{1,15}(\.\d*)?([eE][-+]?\d+)?", text)
    return f"{float(text):.15g}" if numeric else text


def _loosely(name: Any) -> str:
    """Without case, and without what R changes in a header: it writes "a b" as a.b and 1 as X1."""
    text = re.sub(r"^X(?=\d)", "", unicodedata.normalize("NFKC", str(name)).strip())
    return re.sub(r"(?<=.)[\W_]", ".", _as_number(text).casefold())


def _listed(names: list[Any]) -> str:
    return ", ".join(repr(str(name)) for name in names[:_MAX_LISTED]) + ", …" * (len(names) > _MAX_LISTED)


class Index(NamedTuple):
    """The labels along one axis of an argument."""

    owner: str  # as a message calls it
    names: Names
    dimension: Hashable = None  # the name of the axis itself, as xarray and pandas have it

    @property
    def is_default(self) -> bool:
        """Whether these are the row numbers of pandas, or as text those of R."""
        starts = (0, 1) if isinstance(self.names[0], str) else (0,)
        return any(all(str(name) == str(at) for at, name in enumerate(self.names, start)) for start in starts)

    def keys(self, key: Callable[[Any], str]) -> list[str]:
        return [key(name) for name in self.names]


def matching_order(argument: str, new: Index, old: Index) -> list[int] | None:
    """Where each of the old names stands among the new ones; None unless they are the same names.

    The strictest spelling under which they are the same decides. If that makes two names one, as it can
    "1.1" and "1.10", their order cannot be known.
    """
    for key in (_as_text, _as_number, _loosely):
        have, want = new.keys(key), old.keys(key)
        if sorted(have) != sorted(want):
            continue
        places = {name: at for at, name in enumerate(have)}
        merges_names = len(places) < max(len(set(one.keys(_as_text))) for one in (new, old))
        if have == want and not merges_names:
            return list(range(len(have)))
        if len(places) == len(have):
            return [places[name] for name in want]
        twice = _listed([name for at, name in enumerate(new.names) if places[have[at]] != at])
        if merges_names:
            raise InputError(argument, f"spells the names of {old.owner} in a way that confuses {twice}")
        raise InputError(argument, f"has the names of {old.owner} in another order, and repeats {twice}")
    return None


def partial_match(argument: str, new: Index, old: Index) -> str:
    """A warning if some names are shared and sit in the same places. If they sit elsewhere, an error."""
    have, want = new.keys(_loosely), old.keys(_loosely)
    shared = set(have) & set(want)
    if not shared or new.is_default or old.is_default:
        return ""
    differences = []
    for one, keys in ((new, have), (old, want)):
        if own := [name for name, key in zip(one.names, keys, strict=True) if key not in shared]:
            differences.append(f"{_listed(own)} only in {one.owner}")
    difference = "; ".join(differences) or "some are repeated"
    if len(have) != len(want) or any(a != b and {a, b} & shared for a, b in zip(have, want, strict=True)):
        raise InputError(argument, f"its names match only in part ({difference}); give both the same names")
    return f"{argument}: its names match only in part ({difference}), so it was taken by position"

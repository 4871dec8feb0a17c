"""The arguments of a batch: broadcast against each other, checked, and handed out a chunk at a time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._fields.covariance import Factorization
from .._inputs.arrays import check_size, numbers, real_array
from .._inputs.labels import Labels
from .._numerics.laws import Gaussian
from .._numerics.sequences import chunks
from .._problem.event import checked_problem
from .._problem.problem import Problem
from .standardise import Problems, unclear

# Past this many variables, the set-up of the full engine is a small part of its time.
MAX_COMPILED = 64
# Covariances are checked this many entries at a time, which is half a megabyte.
_NUMBERS_AT_ONCE = 2**16
_DEFAULTS = {"mean": 0.0, "lower": -np.inf, "upper": np.inf}
# After this many notes on single covariances, the rest are only counted.
_MAX_NOTES = 3


class Chunk(NamedTuple):
    first: int
    size: int
    problems: Problems
    df: np.ndarray | None = None  # if the problems have their own

    def part(self, start: int, stop: int) -> "Chunk":
        arrays = (rows if len(rows) == 1 else rows[start:stop] for rows in self.problems)
        return Chunk(self.first + start, stop - start, Problems(*arrays))


def _labels(given: dict[str, Any]) -> Labels:
    """A table has a row for each problem and a column for each variable."""
    for name, value in given.items():
        if hasattr(value, "dims") and value.ndim > 2 and set(value.dims) & set(value.coords):
            raise InputError(
                name, "has labels and more than two axes, which cannot be matched; give its .values"
            )
    rows = "variable" if given.get("A") is None else "row"
    axes: dict[str, tuple[str, ...]] = {"cov": ("variable", "variable"), "A": (rows, "variable")}
    for name, word in (("mean", "variable"), ("lower", rows), ("upper", rows)):
        axes[name] = ("problem", word) if np.ndim(given.get(name, 0)) == 2 else (word,)
    axes["df"] = ("problem",)
    return Labels(given, {name: axes[name] for name in given})


class Batch:
    """`given` holds cov and mean, and any of A, lower, upper and an array df. With A, the variables here are
    A x.
    """

    def __init__(self, given: dict[str, Any]) -> None:
        self.labels = _labels(given)
        self.notes, self._needs_repairs = self.labels.notes, False
        values = dict.fromkeys(_DEFAULTS) | self.labels.values
        if values.get("A") is not None:
            values |= self._through(numbers("A", values["A"]), values)
        arrays = {
            name: real_array(name, default if values[name] is None else values[name])
            for name, default in _DEFAULTS.items()
        }
        cov = real_array("cov", values["cov"])
        if cov.ndim < 2:
            check_size("cov", (cov.size, cov.size))
            cov = np.diag(np.atleast_1d(cov))
        if cov.shape[-1] != cov.shape[-2] or not cov.shape[-1]:
            raise InputError(
                "cov", f"its last two axes must be a square matrix, but it has shape {cov.shape}"
            )
        check_size("cov", cov.shape[-2:])
        self.d, self.shape = cov.shape[-1], cov.shape[:-2]
        self._arrays = {"cov": cov}
        for name, array in arrays.items():
            self._arrays[name] = self._broadcast(name, array)
        self._df = None if values.get("df") is None else self._checked_df(values["df"])
        self.size = math.prod(self.shape)
        self.shared_root: Factorization | None = None

    def _through(self, A: np.ndarray, values: dict[str, Any]) -> dict[str, np.ndarray]:
        """The mean and the covariance of A x. Those of x are checked first, since A could hide an error."""
        inner, A = Batch({name: values[name] for name in ("cov", "mean")}), np.atleast_2d(A)
        if A.shape[-1] != inner.d:
            raise InputError("A", f"has {A.shape[-1]} columns, but the random vector has {inner.d} entries")
        try:
            np.broadcast_shapes(A.shape[:-2], inner.shape)
        except ValueError:
            raise InputError(
                "A", f"its leading axes {A.shape[:-2]} do not broadcast with {inner.shape}"
            ) from None
        leading = np.broadcast_shapes(A.shape[:-2], inner._arrays["cov"].shape[:-2])
        check_size("A", (*leading, A.shape[-2], A.shape[-2]))
        inner.check()
        self.notes += inner.notes
        cov = A @ inner._arrays["cov"] @ A.swapaxes(-1, -2)
        return {
            "cov": (cov + cov.swapaxes(-1, -2)) / 2,
            "mean": (A @ inner._arrays["mean"][..., None])[..., 0],
        }

    def _checked_df(self, given: Any) -> np.ndarray:
        df = numbers("df", given, infinite=True)
        self._broadcast("df", df[..., None])
        df = np.broadcast_to(df, self.shape).ravel()
        if df.min() <= 0:
            raise InputError("df", f"{self.name_of(int(df.argmin()))}: must be positive, not {df.min():g}")
        return df

    def _broadcast(self, name: str, array: np.ndarray) -> np.ndarray:
        if array.ndim and array.shape[-1] not in (1, self.d):
            raise InputError(
                name,
                f"has shape {array.shape}, but its last axis must run over the {self.d} variables. "
                "For one number in each problem, add a last axis of length 1",
            )
        try:
            self.shape = np.broadcast_shapes(self.shape, array.shape[:-1])
        except ValueError:
            raise InputError(
                name, f"its leading axes {array.shape[:-1]} do not broadcast with {self.shape}"
            ) from None
        return np.broadcast_to(array, (*array.shape[:-1], self.d))

    def name_of(self, number: int) -> str:
        """A problem's index, as NumPy would take it."""
        index = tuple(int(at) for at in np.unravel_index(number, self.shape))
        names = self.labels.names("problem")
        label = f" ({str(names[number])!r})" if names and len(names) == self.size else ""
        return f"problem {index[0] if len(index) == 1 else index}{label}"

    def _checked(self, number: int) -> Problem:
        """One problem, through the checks and repairs of a single call."""
        given = {name: self._rows(name, number, 1)[0] for name in self._arrays}
        try:
            with self.labels.in_errors(last_axis=True):
                return checked_problem(Gaussian(), **given)
        except InputError as error:
            raise InputError(error.argument, f"{self.name_of(number)}: {error.cause}") from None

    def _rows(self, name: str, first: int, count: int) -> np.ndarray:
        array = self._arrays[name]
        inner = array.shape[-2:] if name == "cov" else array.shape[-1:]
        if array.size == math.prod(inner):
            rows = array.reshape(1, *inner)
        elif len(self.shape) == 1:
            rows = array[first : first + count]
        else:
            rows = np.broadcast_to(array, self.shape + inner)[
                np.unravel_index(np.arange(first, first + count), self.shape)
            ]
        return np.array(rows, float, order="C")

    def _screen(self, first: int, count: int, shared: Problem | None) -> None:
        """A quick look at the vectors. The first problem that fails it raises its error."""
        mean, lower, upper = (self._rows(name, first, count) for name in _DEFAULTS)
        failed = ~(np.isfinite(mean) & (lower <= upper)).all(axis=1)
        if shared and shared.root.noise:
            failed |= shared.is_swamped(mean, lower, upper)
        if failed.any():
            self._checked(first + int(failed.argmax()))

    def _repaired(self, covs: np.ndarray, first: int) -> Iterator[str]:
        """Repair in place those that need it, and yield the notes on them."""
        for at in np.flatnonzero(unclear(covs)).tolist():
            self._needs_repairs = True
            root = self._checked(first + at).root
            covs[at] = root.factor @ root.factor.T
            yield from (f"{self.name_of(first + at)}: {note}" for note in root.notes)

    def check(self) -> None:
        """Every problem, before any is solved."""
        cov, shared, noted = self._arrays["cov"], None, 0
        if cov.size == self.d**2:
            with self.labels.in_errors():
                shared = checked_problem(Gaussian(), cov=cov.reshape(self.d, self.d))
            self.shared_root = shared.root
            self.notes += shared.root.notes
        for first, count in chunks(0, self.size, max(_NUMBERS_AT_ONCE // self.d**2, 1)):
            self._screen(first, count, shared)
            for note in () if shared else self._repaired(self._rows("cov", first, count), first):
                self.notes, noted = self.notes + (note,) * (noted < _MAX_NOTES), noted + 1
        self.notes += (f"and {noted - _MAX_NOTES:,} more such notes",) * (noted > _MAX_NOTES)
        if shared and self.d <= MAX_COMPILED and unclear(self._rows("cov", 0, 1))[0]:
            self._arrays["cov"] = shared.root.factor @ shared.root.factor.T

    def chunk(self, first: int, count: int) -> Chunk:
        if self.shared_root and self.d > MAX_COMPILED:
            cov = np.empty((1, 0, 0))  # The factor stands for it.
        else:
            cov = self._rows("cov", first, count)
            if not self.shared_root and self._needs_repairs:
                list(self._repaired(cov, first))
        mean, lower, upper = (self._rows(name, first, count) for name in _DEFAULTS)
        return Chunk(
            first,
            count,
            Problems(mean, cov, lower, upper),
            None if self._df is None else self._df[first : first + count],
        )

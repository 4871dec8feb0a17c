"""The user's observations, and the points at which the bound must hold."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hisrd import InputError

from ..reading import NoSuchColumn, Sheet, Source, dates, is_binary, listed, named_columns, read_matrix
from ..status import Located, refuse
from .job import Job

# By default a grid has this many points along each input, by the number of inputs.
_DEFAULT_GRID = {1: 256, 2: 40, 3: 12}


class Observations(NamedTuple):
    inputs: list[str]
    output: str
    dated: list[bool]
    x: np.ndarray  # (n, inputs); dates as days
    y: np.ndarray
    left_out: list[int]  # line numbers

    def in_user_units(self, x: np.ndarray) -> pd.DataFrame:
        columns = zip(self.inputs, self.dated, x.T, strict=True)
        return pd.DataFrame(
            {name: dates.from_days(values) if dated else values for name, dated, values in columns}
        )


def _complete_rows(
    source: Source, sheet: Sheet, names: Sequence[str], inputs: int, near: np.ndarray | None = None
) -> tuple[np.ndarray, list[bool], list[int]]:
    """The rows with every cell, which inputs are dates, and the lines of the other rows.

    `near` has a typical value of each column, which gives two-digit years their century.
    """
    columns = [
        sheet.column(name, dates=at < inputs, near=None if near is None else near[at])
        for at, name in enumerate(names)
    ]
    values = np.column_stack([column.values for column in columns])
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise source.fault(f"line {sheet.line_numbers[row]}, column {names[column]!r} is infinite")
    complete = ~np.isnan(values).any(axis=1)
    if left_out := sheet.line_numbers[~complete].tolist():
        listed = ", ".join(map(str, left_out[:40])) + ", …" * (len(left_out) > 40)
        source.note(f"left out {len(left_out)} of {len(values)} rows for an empty cell: line {listed}")
    if not complete.any():
        raise source.fault("has no row with all of " + ", ".join(map(repr, names)))
    return values[complete], [column.dated for column in columns[:inputs]], left_out


def read_observations(source: Source, x: list[str] | None, y: str | None) -> Observations:
    if not x or not y:
        raise InputError(
            "y" if x else "x", "--data needs the names of the columns, such as --x time --y level"
        )
    try:
        sheet = Sheet(source, [*x, y])
    except NoSuchColumn:
        if not any("," in name for name in x):
            raise
        x = [name.strip() for given in x for name in given.split(",")]  # --x east,north
        sheet = Sheet(source, [*x, y])
    if len(x) > len(_DEFAULT_GRID) or len({*x, y}) <= len(x):
        raise InputError("x", "name one to three columns, each once and none of them --y")
    source.check_key_was_used()
    values, dated, left_out = _complete_rows(source, sheet, [*x, y], len(x))
    source.took("data", values.shape)
    source.summary += f", --x {listed(x)}, --y {listed([y])}"
    return Observations(x, y, dated, values[:, :-1], values[:, -1], left_out)


def _points_from(source: Source, seen: Observations) -> np.ndarray:
    """By the names after the colon or those of the inputs, or from a bare matrix with a column for each."""
    try:
        if not is_binary(source, "points") and source.key:
            sheet, names = named_columns(source)
        else:
            sheet, names = Sheet(source, seen.inputs, "points"), seen.inputs
        if len(names) != len(seen.inputs):
            raise source.fault(f"needs a column for each of {len(seen.inputs)} inputs")
        if sorted(map(str.casefold, names)) == sorted(map(str.casefold, seen.inputs)):
            names = seen.inputs
        points, dated, _ = _complete_rows(source, sheet, names, len(names), seen.x.mean(axis=0))
        source.took("points", points.shape, names)
    except NoSuchColumn as error:
        if error.has_header:
            raise
        points, dated = np.atleast_1d(read_matrix(source, "points")), [False] * len(seen.inputs)
        points = points.reshape(-1, 1) if len(dated) == 1 and points.size == max(points.shape) else points
        if points.shape[1:] != (len(dated),):
            raise source.fault(
                f"has shape {points.shape}, but needs a column for each of {len(dated)} inputs"
            ) from None
    if dated != seen.dated:
        raise source.fault("must have dates in just the columns where the data has them")
    return points


def _range(text: str, dated: bool, near: float) -> np.ndarray:
    ends = re.split("," if "," in text else r"\.\.|:", text)
    try:
        low, high = dates.to_days(ends, near)[0] if dated else map(float, ends)
    except ValueError:
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(
            "domain", f"must be LOW,HIGH with two rising {'dates' if dated else 'numbers'}, not {text!r}"
        )
    return np.array([low, high])


def _counts(grid: int | str | None, inputs: int, most: int) -> list[int]:
    """The points along each input, from one number for all of them or from one for each."""
    try:
        counts = [
            int(part) for part in re.split("[,x×]", str(_DEFAULT_GRID[inputs] if grid is None else grid))
        ]
    except ValueError:
        counts = []
    if len(counts) not in (1, inputs):
        raise InputError("grid", f"must be one whole number, or one for each of the {inputs} inputs")
    counts *= inputs // len(counts)
    if min(counts) < 2 or math.prod(counts) > most:
        raise InputError("grid", f"must be at least 2, and give at most {most:,} points in all")
    return counts


def where_asked(
    job: Job, seen: Observations, options: dict[str, Any], most: int
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The points of --points, or of --domain and --grid; and in the second case the grid's axes."""
    domain, inputs = options["domain"], len(seen.inputs)
    if options["points"] is not None:
        refuse({"domain": domain, "grid": options["grid"]}, "does not go with --points")
        return _points_from(job.open(options["points"]), seen), ()
    if domain and len(domain) != inputs:
        raise InputError("domain", f"give it once for each of the {inputs} inputs")
    ranges = (
        list(map(_range, domain, seen.dated, seen.x.mean(axis=0)))
        if domain
        else np.array([seen.x.min(axis=0), seen.x.max(axis=0)]).T
    )
    counts = _counts(options["grid"], inputs, most)
    axes = tuple(np.linspace(low, high, count) for (low, high), count in zip(ranges, counts, strict=True))
    return np.column_stack([mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij")]), axes


@contextmanager
def blaming_the_data(file: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if error.argument not in ("x", "y"):
            raise
        raise Located(f"{file}, --{error.argument}", error.cause) from None


def parameter_table(parameters: dict[str, Any], seen: Observations) -> dict[str, float]:
    named = dict(parameters)
    units = (" (days)" * dated for dated in seen.dated)
    labels = (f"length scale of {name}{unit}" for name, unit in zip(seen.inputs, units, strict=True))
    lengths = named.pop("length_scales").tolist()
    if len(lengths) < len(seen.inputs):
        return {"length scale (km)": lengths[0]} | named
    return dict(zip(labels, lengths, strict=True)) | named

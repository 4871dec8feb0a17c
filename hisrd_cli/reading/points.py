"""The coordinates of points: chosen columns of a table, or all those that nothing else reads."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .arrays import any_table, as_matrix, recorded
from .binary import is_binary
from .dates import from_days, is_date
from .layout import ROW_NAME_HEADERS
from .sheet import NoSuchColumn, Sheet, first_heading
from .source import FileFault, Source, listed

# A single line of more numbers than this holds points with one coordinate, and not one point.
MAX_COORDINATES = 3


def named_columns(source: Source) -> tuple[Sheet, list[str]]:
    """Those after the colon in FILE:A,B. A name can have a comma of its own."""
    names = [source.key]
    try:
        return Sheet(source, names, "points"), names
    except NoSuchColumn:
        names = [name.strip() for name in source.key.split(",")]
        return Sheet(source, names, "points"), names


def _columns(source: Source, sheet: Sheet, names: list[str]) -> pd.DataFrame:
    found = {}
    for name in names:
        values, dated = sheet.column(name, dates=True)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise source.fault(f"line {sheet.line_numbers[row]}, column {name!r} has no finite coordinate")
        found[name] = from_days(values) if dated else values
    return pd.DataFrame(found, sheet.row_names())


def _all_columns(source: Source, taken: Collection[str]) -> pd.DataFrame:
    """All numbers and dates. Of the columns that name the rows, only a year is also a coordinate."""
    sheet = Sheet(source, [first_heading(source)], "points")
    left_out = {*taken, *ROW_NAME_HEADERS, "", "unnamed: 0"} - ({"year"} - set(taken))
    names = [name for name in sheet.header if name.casefold() not in left_out and sheet.holds_values(name)]
    if not names:
        raise NoSuchColumn(source.name, "has no column of coordinates beside those that other options read")
    return _columns(source, sheet, names)


def _unchosen(source: Source, taken: Collection[str]) -> Any:
    try:
        table = any_table(source, "points")
    except FileFault as first:
        # It can have dates, words or blanks in columns that are no coordinates.
        try:
            first_heading(source)
        except FileFault:
            raise first from None
        return _all_columns(source, taken)
    named_by_times = table.rows and (table.corner.casefold() == "year" or any(map(is_date, table.rows)))
    if named_by_times and not table.corner:
        raise source.fault("its first column holds dates; give it a header, to take it or to leave it out")
    return _all_columns(source, taken) if named_by_times or taken else as_matrix(source, table)


def read_points(source: Source, read_by_others: Collection[str] = ()) -> Any:
    """A row for each point; a DataFrame if it has names. `read_by_others` are columns of this same table."""
    taken = {name.casefold() for name in read_by_others}
    chosen = not is_binary(source, "points") and bool(source.key)
    points = _columns(source, *named_columns(source)) if chosen else _unchosen(source, taken)
    if np.ndim(points) < 2 or (len(points) == 1 and np.size(points) > MAX_COORDINATES):
        points = np.reshape(np.asarray(points), (-1, 1))
    numbers = points.select_dtypes("number") if isinstance(points, pd.DataFrame) else points
    if np.ndim(points) > 2 or not np.isfinite(np.asarray(numbers, float)).all():
        raise source.fault("must hold a row of finite coordinates for each point")
    recorded(source, "points", points)
    has_dates_and_numbers = 0 < numbers.shape[1] < points.shape[1]
    if not chosen and source.columns and (len(source.columns) > 2 or has_dates_and_numbers):
        source.note(
            f"took all of {listed(source.columns)} for coordinates; to choose, write {source.path}:A,B"
        )
    return points

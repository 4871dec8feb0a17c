"""Matrices, covariances and vectors from any supported file, with their names if they have any."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .binary import is_binary, read_binary
from .declared import declared_format
from .layout import counts
from .sheet import NoSuchColumn, Sheet
from .source import FileFault, Source
from .table import Table, read_table

# Headers that say what a column holds, as `_role_of` spells them.
_SYNONYMS = {
    "mean": ("mean", "means", "m"),
    "sd": ("sd", "std", "stddev", "stdev", "stddeviation", "standarddeviation", "sigma", "se", "stderr"),
    "cov": ("variance", "variances", "var"),
    "lower": ("lower",),
    "upper": ("upper",),
}


def _role_of(header: str) -> str | None:
    plain = re.sub(r"[\W_]", "", header).casefold()
    return next((role for role, spellings in _SYNONYMS.items() if plain in spellings), None)


def any_table(source: Source, role: str, vector: bool = False, square: bool = False) -> Table:
    if is_binary(source, role):
        return Table(read_binary(source, role))
    if reader := declared_format(source):
        return Table(reader(source, role))
    return read_table(source, vector, square)


def recorded(source: Source, role: str, value: Any) -> Any:
    """The value, once the source knows what was taken from it."""
    columns = list(getattr(value, "columns", source.columns))
    rows = list(value.index) if isinstance(value, pd.Series | pd.DataFrame) else []
    columns, rows = ([name for name in names if isinstance(name, str)] for names in (columns, rows))
    source.took(role, np.shape(value), columns, () if rows == columns else rows)
    return value


def read_matrix(source: Source, role: str) -> Any:
    """An array, or a DataFrame if it has names."""
    return recorded(source, role, as_matrix(source, any_table(source, role)))


def as_matrix(source: Source, table: Table) -> Any:
    source.check_key_was_used()
    if table.starts_with_positions and table.has_fractions_only:
        source.note("took the first line for column numbers")
        return table.values[1:]
    if table.starts_with_positions:
        source.note("took the first line for numbers; if it only counts the columns, remove it")
    if table.from_text and min(table.values.shape) > 1:
        if not table.rows and _first_column_could_be_names(table.values):
            source.note("took the first column for numbers; if it holds row names, head it with id")
        if table.rows and not table.columns and _first_column_could_be_names(table.values.T):
            source.note(
                f"took the row {table.rows[0]!r} for numbers; if it is a header, clear its first cell"
            )
    return table.labelled()


def read_precision(source: Source) -> Any:
    """Sparse if the file is, and otherwise as a covariance would be."""
    source.keeps_sparse = True
    table = any_table(source, "precision", square=True)
    source.check_key_was_used()
    if table.starts_with_positions and len(table.values) == table.values.shape[1] + 1:
        source.note("took the first line for column numbers")
        return recorded(source, "precision", table.values[1:])
    if table.from_text and table.values.shape[1] == 3 != len(table.values):
        raise source.fault("is not square. If it lists rows, columns and entries, save it as Matrix Market")
    return recorded(source, "precision", table.labelled(symmetric=True))


def _first_column_could_be_names(values: np.ndarray) -> bool:
    """Rising whole numbers, beside others that are not all whole."""
    first, rest = values[:, 0], values[:, 1:]
    return bool(
        (first[1:] > first[:-1]).all() and (first == first.round()).all() and (rest != rest.round()).any()
    )


def read_covariance(source: Source) -> dict[str, Any]:
    """`cov`, and `sd` and `mean` if the table has columns or rows of those names beside the matrix."""
    found = _covariance(source)
    recorded(source, "cov", found["cov"])
    return found


def _covariance(source: Source) -> dict[str, Any]:
    if not is_binary(source, "cov") and source.key and not declared_format(source):
        return {"cov": read_vector(source, "cov", None)}
    table = any_table(source, "cov", square=True)
    source.check_key_was_used()
    if table.values.ndim == 1 or (
        table.values.ndim == 2 and min(table.values.shape) == 1 < table.values.size
    ):
        source.note("read as the variances of independent variables")
        return {"cov": _only_line(source, table, "cov")}
    if table.values.ndim != 2 or table.values.shape[0] == table.values.shape[1]:
        return {"cov": table.labelled(symmetric=True)}
    if table.starts_with_positions and len(table.values) == table.values.shape[1] + 1:
        source.note("took the first line for column numbers")
        return {"cov": table.values[1:]}
    wide = table if table.values.shape[0] < table.values.shape[1] else table.transposed()
    return _beside_the_matrix(source, wide) if wide.columns else {"cov": table.labelled()}


def _beside_the_matrix(source: Source, table: Table) -> dict[str, Any]:
    assert table.columns
    columns, rows, found = table.columns, table.rows, {}
    spare = len(columns) - len(table.values)
    extra = [
        j for j, name in enumerate(columns) if _role_of(name) in ("sd", "mean") and name not in (rows or ())
    ]
    if len(extra) != spare or len({_role_of(columns[j]) for j in extra}) != spare:
        odd = [name for name in columns if name not in rows] if rows else columns[:spare]
        raise source.fault(
            f"is not square: {len(table.values)} variables, and {', '.join(map(repr, odd[:5]))} beside them. "
            "Only sd and mean can stand there, or row names headed id"
        )
    kept = [j for j in range(len(columns)) if j not in extra]
    matrix = Table(table.values[:, kept], rows, [columns[j] for j in kept]).labelled(symmetric=True)
    for j in extra:
        found[str(_role_of(columns[j]))] = pd.Series(table.values[:, j], matrix.index)
        source.note(f"took {columns[j]!r} for --{_role_of(columns[j])}")
    return {"cov": matrix} | found


def _only_line(source: Source, table: Table, role: str) -> Any:
    """The one column or row of a table."""
    if table.values.ndim == 2 and table.values.shape[1] > 1:
        table = table.transposed()
    heading = table.columns[0] if table.columns else ""
    source.columns = [heading] if heading else []
    if {role, _role_of(heading)} == {"cov", "sd"}:
        holds, needs = ("standard deviations", "variances")[:: 1 if role == "cov" else -1]
        raise source.fault(f"is headed {heading!r}, so it holds {holds}, but {needs} are needed")
    names = table.rows or ([heading] if heading and table.values.size == 1 else None)
    return pd.Series(table.values.ravel(), names) if names else table.values.ravel()


def _position(source: Source, names: list[str] | None, role: str) -> int | None:
    """Of the name after the colon, or else of the one that stands for the role."""
    wanted = (source.key or role).casefold()
    found = [j for j, name in enumerate(names or ()) if name.casefold() == wanted]
    if not found and not source.key:
        found = [j for j, name in enumerate(names or ()) if _role_of(name) == role and len(name) > 1]
    if len(found) > 1:
        raise source.fault(f"has {len(found)} columns for {wanted!r}")
    return found[0] if found else None


def _named_line(source: Source, table: Table, role: str) -> Table | None:
    for turned in (table, table.transposed()) if table.from_text else ():
        # Without row names, a single row is the vector itself, whatever its entries are called.
        has_a_choice = source.key or min(turned.values.shape) > 1 or (turned.rows and turned is table)
        if turned.columns and has_a_choice and (j := _position(source, turned.columns, role)) is not None:
            return Table(turned.values[:, [j]], turned.rows, [turned.columns[j]])
    return None


def _from_sheet(source: Source, role: str) -> Table:
    """One column of a table whose other columns are not all numbers."""
    name = source.key or role
    sheet = Sheet(source, [name], role)
    if len(sheet.header) < 2 or not sheet.header_is_words:
        raise NoSuchColumn(source.name, "has no such header")
    values = sheet.column(name).values
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise source.fault(
            f"line {sheet.line_numbers[row]}, column {name!r} is empty; for no bound write Inf"
        )
    return Table(values[:, None], sheet.row_names(), [name])


def read_vector(source: Source, role: str, length: int | None) -> Any:
    """A row, a column or one number; a Series if it has names. The caller checks its length."""
    return recorded(source, role, _vector(source, role, length))


def _vector(source: Source, role: str, length: int | None) -> Any:
    try:
        table = any_table(source, role, vector=True)
    except FileFault as first:
        try:
            return _only_line(source, _from_sheet(source, role), role)
        except NoSuchColumn:
            raise first from None
    if line := _named_line(source, table, role):
        return _only_line(source, line, role)
    if source.key and table.columns:
        raise source.fault(f"has no column {source.key!r}; its columns are {_listed(table.columns)}")
    source.check_key_was_used()

    values = table.values
    if table.starts_with_positions and values[1:].size == length and 1 in values[1:].shape:
        source.note("took the first line for column numbers")
        table = Table(values[1:])
    elif values.shape == (length, 2) and table.from_text and not table.columns and not table.rows:
        if length != 1 and counts([f"{value:g}" for value in values[:, 0]]):
            source.note("took the first column for row numbers")
            table = Table(values[:, 1:])
    elif table.columns and len(values) == length and min(values.shape) > 1:
        raise source.fault(f"has the columns {_listed(table.columns)}; choose one as {source.path}:COLUMN")
    if table.values.size == 1 and not (table.rows or table.columns):
        return table.values.reshape(())
    is_line = table.values.size == max(table.values.shape, default=1)
    return _only_line(source, table, role) if is_line else table.values


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:30]))

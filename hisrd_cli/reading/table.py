"""The numbers of a text table, and the names of its rows and columns."""

import re
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .layout import Layout, find_layout, find_separator
from .numbers import to_number
from .printed import undo_printing
from .source import Source
from .text import SPACES, Line, cells, commented_header, lines, tidy
from .triangle import complete_triangle

# The layout is judged from this many lines.
_SAMPLE_LINES = 60
# Of very long lines, only about this many bytes are looked at.
_SAMPLE_BYTES = 2**21
_CELLS_AT_ONCE = 2**22


class Table(NamedTuple):
    values: np.ndarray
    rows: list[str] | None = None
    columns: list[str] | None = None
    from_text: bool = False
    # pandas names columns 0, 1, 2, … and, without its index, nothing marks those as names.
    starts_with_positions: bool = False
    has_fractions_only: bool = False  # below the first line, as pandas writes floats
    corner: str = ""  # the header of the rows' names

    def transposed(self) -> "Table":
        return Table(self.values.T, self.columns, self.rows, self.from_text)

    def labelled(self, symmetric: bool = False) -> Any:
        """A DataFrame, or the bare array if there are no names."""
        if not (self.rows or self.columns):
            return self.values
        rows = self.rows or (self.columns if symmetric else None)
        return pd.DataFrame(self.values, rows, self.columns, copy=False)


def _sample(source: Source) -> list[Line]:
    sample, size = [], 0
    for line in islice(lines(source), _SAMPLE_LINES):
        sample.append(line)
        if (size := size + len(line.text)) > _SAMPLE_BYTES and len(sample) >= 8:
            break
    if not sample:
        raise source.fault("holds no numbers")
    return sample


def _one_column_of_decimal_commas(source: Source, sample: list[Line], vector: bool) -> bool:
    """Lines such as 1,25 are also two whole numbers, and nothing in the file need say which."""
    texts = [line.text.strip() for line in sample]
    body = [
        text for text in texts if re.fullmatch(r"[-+−]?(\d+(,\d+)?(e[-+]?\d+)?|inf)", text, re.IGNORECASE)
    ]
    heading = texts[: len(texts) - len(body)]
    if len(body) < 2 or texts[len(heading) :] != body or not any("," in text for text in body):
        return False
    if heading and heading[-1].count(",") == 1:
        return False
    if not all("," in text for text in body) or any(re.match(r"-0,|.*,0\d", text) for text in body):
        return True
    if vector and np.diff([float(text.split(",")[0].replace("−", "-")) for text in body]).tolist() == [1] * (
        len(body) - 1
    ):
        raise source.fault(
            f"{body[0]} could be one number, or an index and a value; end each line with ; or drop the index"
        )
    if not vector and not heading and len(body) > 2:
        source.note("read as two columns; if those are decimal commas, end each line with a semicolon")
    return vector or bool(heading and len(body) > 2)


def _parsed(source: Source, some: list[Line], layout: Layout) -> tuple[np.ndarray, list[str]]:
    """The numbers, and the names before them."""
    block = cells(source, some, layout.separator)
    block = np.pad(block, ((0, 0), (0, max(layout.end - block.shape[1], 0))), constant_values="")
    for line, extra in zip(some, block[:, layout.end :], strict=True):
        if any(cell.strip() for cell in extra):
            raise source.fault(
                f"line {line.number} has more than the {layout.end} entries of the other lines"
            )
    names = [tidy(cell) for cell in block[:, layout.first - 1]] if layout.named else []
    for line, before in zip(some, block[:, : layout.first - layout.named], strict=True):
        if any(cell.strip() for cell in before):
            raise source.fault(f"line {line.number} starts before the other lines do")
    return _numbers(source, some, block[:, layout.first : layout.end], layout), names


def _numbers(source: Source, some: list[Line], block: np.ndarray, layout: Layout) -> np.ndarray:
    if layout.mark != "," and not any("_" in line.text for line in some if not layout.first):
        try:
            if not np.isnan(values := block.astype(float)).any():
                return values
        except ValueError:
            pass
    values = np.empty(block.shape)
    for (i, j), cell in np.ndenumerate(block):
        try:
            values[i, j] = to_number(cell, layout.mark)
        except ValueError as error:
            short = not "".join(block[i, j:]).strip() and f"is missing: other lines have {layout.end} entries"
            raise source.fault(
                f"line {some[i].number}, column {layout.first + j + 1} {short or error}"
            ) from None
    return values


def _check_for_size_line(source: Source, values: np.ndarray) -> None:
    """Several formats start with the shape, and sparse ones with the number of entries as well."""
    top, rest = values[0].tolist(), values[1:]
    dense = top == list(rest.shape)
    listed = (
        len(top) == 3 and top[2] == len(rest) > 0 and np.isin(rest[:, :2], np.arange(len(rest) + 1)).all()
    )
    if (dense or (listed and (rest[:, :2] <= top[:2]).all())) and (rest != np.round(rest)).any():
        raise source.fault(
            "its first row looks like a size, not like entries; remove it, or save it as Matrix Market"
        )


def _without_r_positions(names: list[str] | None) -> list[str] | None:
    return None if not names or re.fullmatch(r"\[(1,|,1)\]", names[0]) else names


def read_table(source: Source, vector: bool, square: bool) -> Table:
    if not source.sheet:
        undo_printing(source)
    sample = _sample(source)
    single = not source.sheet and _one_column_of_decimal_commas(source, sample, vector)
    separator = ";" if single else find_separator(source, sample)
    if square and not single:
        complete_triangle(source, sample, separator)
        sample = _sample(source)
    layout = find_layout(source, sample, separator, sure_of_shape=vector or square)
    columns, rows = layout.end - layout.first, -layout.skipped
    # The lines are counted first, so that a file past the limit is refused before it is parsed.
    for _ in lines(source):
        if (rows := rows + 1) % 1024 == 1:
            source.check_size((rows - 1, columns))
    source.check_size((rows - 1, columns))  # One row may be a header that only the shape can reveal.
    values, body, done = np.empty((rows, columns)), islice(lines(source), layout.skipped, None), 0
    row_names: list[str] = []
    while some := list(islice(body, max(1, min(_CELLS_AT_ONCE // columns, 2**16)))):
        values[done : done + len(some)], names = _parsed(source, some, layout)
        row_names += names
        done, last = done + len(some), some[-1]
    if layout.first and re.match(r"\W*(grand )?(total|sum)\b", last.text, re.IGNORECASE):
        source.note(f"line {last.number} is named like a total, but was read as a row like the others")
    if not (vector or layout.named):
        _check_for_size_line(source, values)

    header = layout.header if layout.skipped else commented_header(source, sample[0], separator)
    column_names = [tidy(cell) for cell in header] if len(header) == columns and all(header) else None
    positions = [cell.strip() for cell in layout.top[0]] == [str(j) for j in range(columns)]
    fractions = separator != SPACES and all(re.search("[.,e]", cell) for cell in layout.top[1:].flat)
    return Table(
        values,
        rows=_without_r_positions(row_names),
        columns=_without_r_positions(column_names),
        from_text=True,
        starts_with_positions=positions and rows > 1 and not column_names,
        has_fractions_only=fractions,
        corner=layout.corner,
    )

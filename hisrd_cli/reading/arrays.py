"""Matrices and vectors from any supported file."""

import re
from itertools import islice

import numpy as np

from .binary import is_binary, read_binary
from .layout import Layout, find_layout, find_separator
from .numbers import to_number
from .source import Source
from .text import SPACES, Line, cells, lines

_SAMPLE_LINES, _SAMPLE_BYTES = 60, 2**21
_CELLS_AT_ONCE = 2**22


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


def _numbers(source: Source, some: list[Line], layout: Layout) -> np.ndarray:
    block = cells(source, some, layout.separator)
    block = np.pad(block, ((0, 0), (0, max(layout.end - block.shape[1], 0))), constant_values="")
    for line, extra in zip(some, block[:, layout.end :], strict=True):
        if any(cell.strip() for cell in extra):
            raise source.fault(
                f"line {line.number} has more than the {layout.end} entries of the other lines"
            )
    block = block[:, layout.first : layout.end]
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


def _read_text(source: Source, vector: bool) -> tuple[np.ndarray, Layout]:
    sample = _sample(source)
    single = _one_column_of_decimal_commas(source, sample, vector)
    layout = find_layout(source, sample, ";" if single else find_separator(source, sample))
    columns, rows = layout.end - layout.first, -layout.skipped
    for _ in lines(source):  # counted first, so that a file past the limit is refused before it is parsed
        if (rows := rows + 1) % 1024 == 1:
            source.check_size((rows - 1, columns))
    source.check_size((rows - 1, columns))  # less a header that only the shape can reveal
    values, body, done = np.empty((rows, columns)), islice(lines(source), layout.skipped, None), 0
    while some := list(islice(body, max(1, min(_CELLS_AT_ONCE // columns, 2**16)))):
        values[done : done + len(some)] = _numbers(source, some, layout)
        done, last = done + len(some), some[-1]
    if layout.first and re.match(r"\W*(grand )?(total|sum)\b", last.text, re.IGNORECASE):
        source.note(f"line {last.number} is named like a total, but was read as a row like the others")
    return values, layout


def _starts_with_positions(layout: Layout) -> bool:
    """pandas names columns 0, 1, 2, … and, without its index, nothing marks those as names."""
    unnamed = not "".join(layout.header).strip() and len(layout.top) > 1
    return unnamed and [cell.strip() for cell in layout.top[0]] == [
        str(j) for j in range(layout.top.shape[1])
    ]


def read_matrix(source: Source, role: str, square: bool = False) -> np.ndarray:
    if is_binary(source):
        return read_binary(source, role)
    values, layout = _read_text(source, vector=False)
    rows, columns = values.shape
    if square and layout.skipped and columns == rows + 1:
        source.note("took the first column for row names")
        return values[:, 1:]
    if _starts_with_positions(layout) and not (square and rows != columns + 1):
        if square or (
            layout.separator != SPACES and all(re.search("[.,e]", cell) for cell in layout.top[1:].flat)
        ):
            source.note("took the first line for column numbers")
            return values[1:]
        source.note("took the first line for numbers; if it only counts the columns, remove it")
    return values


def read_vector(source: Source, role: str, length: int) -> np.ndarray:
    """A row or a column, or one number. The caller checks its length."""
    if is_binary(source):
        values = read_binary(source, role)
    else:
        values, layout = _read_text(source, vector=True)
        if _starts_with_positions(layout) and values[1:].size == length and 1 in values[1:].shape:
            source.note("took the first line for column numbers")
            values = values[1:]
        elif (
            values.shape == (length, 2)
            and length > 1
            and (layout.skipped or (np.diff(values[:, 0]) == 1).all())
        ):
            if not (np.diff(values[:, 0]) == 1).all():
                raise source.fault("has two columns of numbers, but one is needed")
            source.note("took the first column for row numbers")
            values = values[:, 1]
    return values.reshape(()) if values.size == 1 else values

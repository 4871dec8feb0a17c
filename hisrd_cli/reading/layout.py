"""Where the numbers are in a text file: the separator, and the lines and column that are only names."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .numbers import decimal_mark, is_missing, is_number, to_number
from .source import Source
from .text import SEPARATORS, SPACES, Line, cells, unquoted, width
from .units import holds_units

# This many cells of a row decide what kind of row it is.
_LOOKED_AT = 40
# A first column with one of these headers holds names, even if they are numbers.
ROW_NAME_HEADERS = ("id", "index", "row", "name", "label", "variable", "site", "station", "node", "year")
# A line with one of these is the header, and not a title or a row of units.
_HEADERS_OF_ROLES = ("mean", "sd", "variance", "lower", "upper", "level")


class Layout(NamedTuple):
    separator: str
    mark: str
    skipped: int  # lines of title and header
    first: int  # the first column of numbers
    end: int  # one past the last
    named: bool  # whether the column before the first holds names
    header: list[str]  # for the columns first to end; empty if there is only a title
    corner: str  # the header of the names
    top: np.ndarray  # the first rows of numbers, as text


def _splits_well(source: Source, line: Line, separator: str) -> bool:
    """Whether it has a number between separators, and no cell that is several numbers."""
    if separator not in unquoted(line.text):
        return False
    row = cells(
        source, [Line(line.number, separator.join(line.text.split(separator)[:_LOOKED_AT]))], separator
    )[0]
    for cell in row:
        parts = re.split(r"[\s;]+|,\s", cell.strip())
        if len(parts) > 1 and all(map(is_number, parts)) and not (is_number(cell) and separator != ","):
            return False
    return any(map(is_number, row))


def _tabs_only_align(sample: Sequence[Line], last: Sequence[Line]) -> bool:
    """Whether runs of tabs are there to line the columns up, and do not enclose empty cells."""

    def filled(line: Line) -> tuple[bool, ...]:
        return tuple(bool(cell.strip()) for cell in unquoted(line.text).split("\t"))

    patterns = set(map(filled, last))
    if not any("\t\t" in line.text.strip() for line in last):
        return False
    if len({width(line.text, SPACES) for line in last}) > 1:
        return False
    same_columns = len(patterns) > 1 and len(set(map(len, patterns))) == 1
    return not same_columns and max(sum(filled(line)) for line in sample) == max(map(sum, patterns))


def find_separator(source: Source, sample: Sequence[Line]) -> str:
    if source.sheet:
        return "\t"
    last = sample[len(sample) // 2 :][-7:]
    for separator in SEPARATORS[:-1]:
        fitting = [line for line in last if _splits_well(source, line, separator)]
        if separator == "\t" and _tabs_only_align(sample, last):
            continue
        if 2 * len(fitting) >= len(last):
            return separator
    return SPACES


def _is_word(cell: str) -> bool:
    """A mistyped number is not one: it must be reported, not skipped as a name."""
    mistyped = re.fullmatch(r"[-+]?\d*[.,]\d*\S*|[-+]?\d+\S?\d*", cell.strip()) and re.search(r"\d", cell)
    return not (
        is_missing(cell) or is_number(cell) or mistyped or re.fullmatch(r"#[A-Z/0]+[!?]", cell.strip())
    )


def _used(row: np.ndarray) -> int:
    return next((at + 1 for at in reversed(range(len(row))) if row[at].strip()), 0)


def counts(row: Sequence[str]) -> bool:
    return any(
        [cell.strip() for cell in row] == [str(start + i) for i in range(len(row))] for start in (0, 1)
    )


def _rising(labels: Sequence[str]) -> bool:
    try:
        return len(labels) > 2 and bool((np.diff([to_number(label, ";") for label in labels]) > 0).all())
    except ValueError:
        return False


def _numbered_header(rows: np.ndarray, first: int, end: int) -> bool:
    """Numbers as column names show by the corner above the row names: it is empty, left out, or a word."""
    top, index = list(rows[0]), list(rows[1:, first])
    marked = not top[first].strip() or _is_word(top[first]) or _used(rows[0]) == end - 1
    names = [
        cell.strip() for cell in (top[first : end - 1] if is_number(top[first]) else top[first + 1 : end])
    ]
    numbered = all(map(str.isdecimal, names)) and len(set(names)) == len(names) >= len(index) > 1
    if marked and numbered and {cell.strip() for cell in index} <= set(names):
        # The rows are named like the columns.
        return True
    if _is_word(top[first]) and end - first > 1:
        # This is the name of pandas' index.
        return counts(top[first + 1 : end]) and counts(index)
    if top[first].strip() and _used(rows[0]) != end - 1:
        return False
    labels = top[first : end - 1] if top[first].strip() else top[first + 1 : end]
    indexed = counts(index) or _rising(index) or all(map(_is_word, index))
    return bool(labels) and indexed and (counts(labels) or _rising(labels[:_LOOKED_AT]))


def _check_heading(source: Source, line: Line, row: np.ndarray) -> None:
    """A title can hold a number, but a line that is as much number as word may well be data."""
    filled = [cell.strip() for cell in row if cell.strip()]
    fractions = sum(is_number(cell) and bool(re.search(r"\d[.,e]|[.,]\d", cell)) for cell in filled)
    if fractions and fractions >= sum(map(_is_word, filled)):
        raise source.fault(
            f"line {line.number}, {line.text.strip()[:40]!r}, has a number but is not a row like the others; "
            "if it is a title, start it with #"
        )
    if re.search(r"\s[-+]?\d+\.\d+$", " ".join(filled)):
        source.note(f"took line {line.number} for a heading")


def find_layout(source: Source, sample: Sequence[Line], separator: str, sure_of_shape: bool) -> Layout:
    """`sure_of_shape` says that the caller would notice one column too many or too few."""
    rows = cells(source, sample, separator)
    lower_half = rows[len(rows) // 2 :]
    end = max(Counter(map(_used, lower_half)).items(), key=lambda item: (item[1], item[0]))[0]
    first = next(at for at in range(end) if any(cell.strip() for cell in lower_half[:, at]))
    named = end - first > 1 and all(map(_is_word, lower_half[:, first]))

    def is_heading(row: np.ndarray) -> bool:
        filled = [cell for cell in row[named and first + 1 :][:_LOOKED_AT] if cell.strip()]
        words = sum(map(_is_word, filled))
        return (
            not filled
            or 2 * words > len(filled)
            or (_used(row) != end and any(map(_is_word, row[named:end])))
        )

    skipped = next((at for at, row in enumerate(rows) if not is_heading(row)), len(rows))
    if skipped == len(rows):
        raise source.fault(
            f"no row of numbers was found; line {sample[-1].number} is {sample[-1].text[:40]!r}"
        )
    if named and skipped > 1 and _used(rows[skipped - 1]) == first + 1 and _used(rows[skipped - 2]) == end:
        skipped -= 1  # A name with no values, below the header, is a row.
    for line, row in zip(sample[:skipped], rows, strict=False):
        _check_heading(source, line, row)
    if skipped + 1 < len(rows) and _numbered_header(rows[skipped:], first, end):
        source.note(f"took line {sample[skipped].number} and the first column for names")
        skipped, named = skipped + 1, True
    header_line = skipped - 1
    if skipped > 1 and _used(rows[skipped - 2]) in (end - named, end):
        wanted = [*source.key.split(","), *_HEADERS_OF_ROLES, *(rows[skipped:, first] if named else ())]
        if holds_units(rows[header_line], rows[header_line - 1], wanted):
            source.note(f"took line {sample[header_line].number} for units, and left it out")
            header_line -= 1
    header = rows[header_line] if skipped else np.full(end, "")
    short = skipped and _used(header) == end - 1 and bool(header[first].strip())  # R leaves the corner out
    if skipped and end - first > 1 and _used(header) >= end - 1 and not named:
        corner, index = header[first].strip().lower(), list(rows[skipped:, first])
        quoted = all(line.text.lstrip().startswith('"') for line in sample[skipped:])
        if short:
            # A title can be short too, so it takes a closer look.
            indented = separator == SPACES and sample[header_line].text.startswith(" ")
            named = quoted and not sample[-1].text.endswith('"')
            if counts(index) and not (named or indented or sure_of_shape):
                raise source.fault("its first column could be row numbers; head it with id, or name it")
            named = named or counts(index)
        else:
            named = corner in ("", "unnamed: 0", *ROW_NAME_HEADERS)
    shift = int(bool(short and named))
    first += named
    top = rows[skipped:, first:end]
    return Layout(
        separator=separator,
        mark=decimal_mark(top[:, :200].flat, separator),
        skipped=skipped,
        first=first,
        end=end,
        named=bool(named),
        header=[cell.strip() for cell in header[first - shift : end - shift]] * (_used(header) <= end),
        corner=header[first - 1].strip() if named and not shift else "",
        top=top,
    )

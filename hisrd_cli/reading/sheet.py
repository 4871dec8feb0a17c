"""A text table whose columns are wanted by name."""

from collections.abc import Sequence
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from .binary import is_binary
from .dates import is_date, to_days
from .declared import declared_format
from .layout import ROW_NAME_HEADERS, find_separator
from .numbers import decimal_mark, is_missing, is_number, to_number
from .source import FileFault, Source
from .text import SEPARATORS, SPACES, Line, cells, lines, tidy, unquoted, width
from .units import holds_units

# A table has at most this many rows, since all its cells are held as text.
_MOST_ROWS = 300_000
# Its header is sought among this many lines, which is merely safe.
_HEADER_WITHIN = 100


class NoSuchColumn(FileFault):
    def __init__(self, file: str, cause: str, has_header: bool = False) -> None:
        super().__init__(file, cause)
        self.has_header = has_header


class Column(NamedTuple):
    values: np.ndarray  # NaN where the cell is empty; dates as days
    dated: bool


def _matches(header: Sequence[str], name: str) -> list[int]:
    exact = [at for at, cell in enumerate(header) if cell == tidy(name)]
    return exact or [at for at, cell in enumerate(header) if cell.casefold() == tidy(name).casefold()]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _check_is_text(source: Source, role: str) -> None:
    if is_binary(source, role) or declared_format(source):
        raise NoSuchColumn(source.name, "has no column names; use a text table, such as CSV")


def first_heading(source: Source, role: str = "table") -> str:
    """The first name in the header, for a table whose columns are not known."""
    _check_is_text(source, role)
    sample = list(islice(lines(source), _HEADER_WITHIN))
    rows = cells(source, sample, find_separator(source, sample)) if sample else ()
    headings = list(takewhile(lambda row: not any(map(_is_value, row)), rows))
    if not headings:
        raise source.fault("has no header")
    if len(headings) > 1 and holds_units(headings[-1], headings[-2], ()):
        headings.pop()
    return next(cell for cell in headings[-1] if cell.strip())


class Sheet:
    """The header is the first line that has all of `names`; whatever stands above it is a title."""

    def __init__(self, source: Source, names: Sequence[str], role: str = "data") -> None:
        _check_is_text(source, role)
        self._source = source
        start, self._separator, self.header = self._find_header(names)
        body = list(islice((line for line in lines(source) if line.number > start.number), _MOST_ROWS + 1))
        # The header is repeated where files were joined.
        body = [line for line in body if line.text != start.text]
        if not 0 < len(body) <= _MOST_ROWS:
            raise source.fault(f"is past the limit of {_MOST_ROWS:,} rows" if body else "has no rows")
        self._cells = cells(source, [*body, start], self._separator)[:-1]
        if self._starts_with_units():
            source.note(f"took line {body[0].number} for units, and left it out")
            body, self._cells = body[1:], self._cells[1:]
        self.line_numbers = np.array([line.number for line in body])
        self._align(body, len(self.header))

    def _find_header(self, names: Sequence[str]) -> tuple[Line, str, list[str]]:
        source = self._source
        sample = list(islice(lines(source), _HEADER_WITHIN))
        if not sample:
            raise source.fault("has no rows")
        likely = find_separator(source, sample)
        top = [*sample, *islice(lines(source, comments=True), _HEADER_WITHIN)]
        for line in (
            line for line in top if tidy(names[0]).casefold() in tidy(line.text).casefold().replace('""', '"')
        ):
            present = [separator for separator in (likely, *SEPARATORS) if separator in unquoted(line.text)]
            # The semicolon is always tried, since a single column can have decimal commas.
            for separator in [likely] if source.sheet else [*present, ";"]:
                header = [tidy(cell) for cell in cells(source, [line], separator)[0]]
                if all(_matches(header, name) for name in names) and (
                    separator != SPACES or likely == SPACES
                ):
                    return line, separator, header
        rows = [[tidy(cell) for cell in row if cell.strip()] for row in cells(source, sample[:20], likely)]
        header = max((row for row in rows if not any(map(is_number, row))), key=len, default=[])
        absent = next((name for name in names if not _matches(header, name)), names[0])
        there = f"its columns are {', '.join(map(repr, header[:30]))}" if header else "it has no header"
        raise NoSuchColumn(source.name, f"has no column {absent!r}; {there}", has_header=bool(header))

    def _starts_with_units(self) -> bool:
        """Whether the first row has no value at all, but a word where the next row has a value."""
        if len(self._cells) < 2 or any(map(_is_value, self._cells[0])):
            return False
        return any(not is_missing(top) and _is_value(below) for top, below in self._cells[:2].T)

    def _align(self, body: list[Line], named: int) -> None:
        """Refuse rows whose cells cannot be told to their columns."""
        widths = np.array([width(line.text, self._separator) for line in body])
        used = np.array(
            [max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0) for row in self._cells]
        )
        indexed = (
            len(set(self._cells[:, 0])) == len(body) and (widths == named + 1).all() and used.max() > named
        )
        counted = [cell.strip() for cell in self._cells[:2, 0]] == ["0", "1"] and self._separator == SPACES
        if indexed and (counted or body[0].text.lstrip().startswith('"')):
            # These are row names, as R writes them.
            self.header, named = ["", *self.header], named + 1
        # Between blanks an empty cell leaves no trace, so a short row is as unreadable as a long one.
        if (wrong := (used > named) | ((self._separator == SPACES) & (widths < named))).any():
            at = int(wrong.argmax())
            raise self._source.fault(
                f"line {body[at].number} has {widths[at]} entries, but the header has {named}"
            )

    @property
    def header_is_words(self) -> bool:
        return not any(map(is_number, self.header))

    def text(self, name: str) -> list[str]:
        at, *others = _matches(self.header, name)
        if others:
            raise self._source.fault(f"has {len(others) + 1} columns named {name!r}")
        return [cell.strip() for cell in self._cells[:, at]]

    def holds_values(self, name: str) -> bool:
        """Whether most of what the column has are numbers or dates."""
        present = [cell for cell in self.text(name)[:_HEADER_WITHIN] if not is_missing(cell)]
        return 2 * sum(map(_is_value, present)) > len(present)

    def row_names(self) -> list[str] | None:
        """From a column that is headed like names, or else from the first if that has no numbers or no
        header."""
        headed = [at for at, header in enumerate(self.header) if header.casefold() in ROW_NAME_HEADERS]
        filled = (at for at, column in enumerate(self._cells.T) if any(cell.strip() for cell in column))
        at = next(iter(headed), next(filled, 0))
        names = [tidy(cell) for cell in self._cells[:, at]]
        return (
            names
            if all(names) and (headed or not self.header[at] or not any(map(is_number, names)))
            else None
        )

    def column(self, name: str, dates: bool = False, near: float | None = None) -> Column:
        """Two-digit years are put in the century of the day `near`, if that is given."""
        texts = self.text(name)
        present = np.flatnonzero([not is_missing(cell) for cell in texts])
        values = np.full(len(texts), np.nan)
        dated = dates and 2 * sum(is_date(texts[at]) for at in present) > len(present)
        mark = decimal_mark(texts, "") or decimal_mark(self._cells[:200].flat, self._separator)
        place = f"column {name!r}:"
        try:
            days, assumed = to_days(texts, near) if dated else (values, "")
            if assumed:
                self._source.note(f"{place} {assumed}")
            for at in present:
                place = f"line {self.line_numbers[at]}, column {name!r}:"
                values[at] = days[at] if dated else to_number(texts[at], mark)
                if np.isnan(values[at]):
                    raise ValueError(f"{texts[at]!r} is not a date")
        except ValueError as error:
            raise self._source.fault(f"{place} {error}") from None
        return Column(values, dated)

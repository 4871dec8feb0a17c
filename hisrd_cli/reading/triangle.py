"""A symmetric matrix of which one triangle is given. It is rewritten in full."""

import csv
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .numbers import is_missing, is_number, to_number
from .source import Source
from .text import SPACES, Line, cells, lines

_LINES_AT_ONCE = 256


class _Row(NamedTuple):
    filled: list[str]  # the cells that are not blank
    numbers: int  # how many of those, at the end, are numbers
    end: int  # one past the last of them
    gapless: bool


def _parsed(source: Source, some: Sequence[Line], separator: str) -> list[_Row]:
    rows = []
    for start in range(0, len(some), _LINES_AT_ONCE):
        for row in cells(source, some[start : start + _LINES_AT_ONCE], separator):
            at = [j for j, cell in enumerate(row) if cell and not is_missing(cell)] or [0]
            filled = [row[j].strip() for j in at]
            numbers = next((n for n, cell in enumerate(reversed(filled)) if not is_number(cell)), len(at))
            gapless = not numbers or at[-1] - at[-numbers] == numbers - 1
            rows.append(_Row(filled, numbers, at[-1] + 1, gapless))
    return rows


def _staircase(rows: list[_Row]) -> tuple[int, int]:
    """Where the rows begin to have one number more, or one fewer, than the row before; and that step."""
    step = rows[-1].numbers - rows[-2].numbers if len(rows) > 1 else 0
    first = len(rows) - 1
    while first and rows[first - 1].numbers and rows[first].numbers - rows[first - 1].numbers == step:
        first -= 1
    return first, step if abs(step) == 1 and rows[-1].numbers else 0


def _is_triangle(above: list[_Row], body: list[_Row], lower: bool) -> bool:
    """As opposed to a full matrix that has lost some entries."""
    d, extra = len(body), min(row.numbers for row in body) - 1
    header = above[-1] if above else None
    if d < (2 if lower else 3) or (extra and not header):
        return False
    numbered = header and header.numbers == len(header.filled)  # Then it must name the rows too.
    if header and numbered and (header.filled != [row.filled[0] for row in body] or extra != 1):
        return False
    ends = np.diff([row.end for row in body])
    if lower:
        return bool((ends == 1).all()) and all(row.gapless for row in body)
    return bool((ends == 0).all() or (ends == -1).all()) and (extra > 0 or all(row.gapless for row in body))


def _check_diagonal(source: Source, above: list[_Row], body: list[_Row], full: np.ndarray) -> None:
    """Correlations are often printed without their ones, and would then pass for a smaller covariance."""
    if above and above[-1].filled[-len(body) :] == [row.filled[0] for row in body]:
        return
    try:
        diagonal = [to_number(cell, ";") for cell in full.diagonal()]
        unclear = any(value != 1 for value in diagonal) and all(
            abs(to_number(c, ";")) <= 1 for c in full.flat
        )
    except ValueError:
        return
    if unclear:
        raise source.fault(
            "is a triangle that may lack its diagonal; add it, or name the rows and the columns alike"
        )


def complete_triangle(source: Source, sample: Sequence[Line], separator: str) -> None:
    """Leaves any other file as it is."""
    if not _staircase(_parsed(source, sample[-3:], separator))[1]:
        return
    everything = list(lines(source))
    source.check_size((len(everything) - len(sample),) * 2)
    rows = _parsed(source, everything, separator)
    first, step = _staircase(rows)
    above, body, d = rows[:first], rows[first:], len(rows) - first
    if not step or not _is_triangle(above, body, step > 0):
        return
    full, text = np.empty((d, d), object), io.StringIO()
    for i, row in enumerate(body):
        given = slice(0, i + 1) if step > 0 else slice(i, d)
        full[i, given] = full[given, i] = row.filled[given.start - given.stop :]
    _check_diagonal(source, above, body, full)
    text.writelines(f"{line.text}\n" for line in everything[:first])
    writer = csv.writer(text, delimiter=" " if separator == SPACES else separator, lineterminator="\n")
    for i, row in enumerate(body):
        writer.writerow([*row.filled[: -(i + 1 if step > 0 else d - i)], *full[i]])
    source.replace(text.getvalue().encode())
    source.note(f"read as the {'lower' if step > 0 else 'upper'} triangle of a symmetric {d} × {d} matrix")

"""Numbers as people and programs spell them."""

import re
from collections.abc import Iterable

MISSING = {
    "",
    "na",
    "nan",
    "-nan",
    "n/a",
    "#n/a",
    "null",
    "none",
    "<na>",
    "nat",
    "missing",
    "-",
    "–",
    "—",
    "?",
    ".",
}

_SPELLING = str.maketrans(
    dict.fromkeys("−–", "-")
    | dict.fromkeys("\xa0\u2009\u202f’", " ")
    | {"∞": "inf", "\u200b": "", "\ufeff": ""}
)
_PLAIN = re.compile(r"[-+]?(inf(inity)?|(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?)")
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}((?P=mark)\d{3})*(?P<fraction>(?!(?P=mark))[.,]\d+)?"
)


def cleaned(cell: str) -> str:
    """Without blanks around it, and without the marks by which spreadsheets and R keep text."""
    plain = cell if cell.isascii() else cell.translate(_SPELLING)  # Translating is slow, and seldom needed.
    return plain.strip().strip("'").lower()


def is_missing(cell: str) -> bool:
    return cleaned(cell) in MISSING


def is_number(cell: str) -> bool:
    text = cleaned(cell)
    return not text.endswith(",") and bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def decimal_mark(some: Iterable[str], separator: str) -> str:
    """By the cells that can be read in one way only: "." or ",", or "" if they disagree or none can.

    Between semicolons, where no cell settles it, either mark is decimal: that is returned as ";".
    """
    marks: set[str] = set()
    for text in map(cleaned, some):
        if grouped := _GROUPED.fullmatch(text):
            marks.update((grouped["fraction"] or "")[:1])
        elif _PLAIN.fullmatch(text):
            marks.update(mark for mark in ".," if mark in text)
    if not marks and separator == ";":
        return ";"
    return marks.pop() if len(marks) == 1 else ""


def to_number(cell: str, mark: str) -> float:
    """Raises ValueError with the cause."""
    text = cleaned(cell)
    if text in MISSING:
        raise ValueError(f"is {cell.strip()}" if text else "is empty")
    if not is_number(cell):
        raise ValueError(f"{cell.strip()[:40]!r} is not a number")
    if grouped := _GROUPED.fullmatch(text):
        group = grouped["mark"]
        doubtful = group in ".," and text.count(group) == 1 and not grouped["fraction"]
        if doubtful and group == "," and not mark:
            raise ValueError(f"{text} could have a decimal comma or a thousands mark; write it with neither")
        if doubtful and group == "." and mark == ",":
            raise ValueError(f"{text} could have a decimal point or a thousands mark, among decimal commas")
        if not doubtful or (group, mark) == (",", "."):
            text = text.replace(group, "")
    return float(text.replace(",", ".").replace("d", "e"))

"""Arrays as a console prints them. Each form is rewritten as a plain table."""

import re

from .numbers import is_number
from .source import Source
from .text import decoded

# No larger file was copied from a console.
_MOST_BYTES = 2**26
_BRACKETED = re.compile(r"\s*(\w+\s*=\s*)?([\w.]+\(\s*)?(?P<body>\[.*\])(\s*,[^\[\]]*)?[\s);]*", re.DOTALL)
_R_POSITION = re.compile(r"^\s*\[\d+\] ", re.MULTILINE)
_STATA_RULE = re.compile(r"^\s*-+\+-+\s*$", re.MULTILINE)


def _without_brackets(source: Source, body: str) -> str:
    """NumPy, Python and JSON bracket each row. MATLAB and Julia end one with a semicolon or a new line."""
    if re.match(r"\[\s*\[", body):
        rows = re.findall(r"\[([^\[\]]*)\]", body)
        if not re.fullmatch(r"\[[\s,]*\]", re.sub(r"(?<=.)\[[^\[\]]*\]", "", body, flags=re.DOTALL)):
            raise source.fault("its brackets do not make a matrix")
    elif ";" in body:
        rows = re.split(r"[;\n]", body[1:-1])
    else:
        rows = body[1:-1].split("\n")
        if len(rows) > 1:
            raise source.fault("has one bracket over several lines, which could be one row or several")
    return "\n".join(" ".join(row.replace(",", " ").split()) for row in rows)


def _side_by_side(text: str) -> str | None:
    """R, Stata and pandas print a wide table in blocks: each has a header, and repeats the rows' names."""
    header: list[str] = []
    rows: dict[str, list[str]] = {}
    blocks, candidate = 0, None
    for words in filter(None, (line.removesuffix("\\").split() for line in text.splitlines())):
        if not any(map(is_number, words)):
            candidate = words
            continue
        if candidate is not None:
            if set(candidate) & set(header):
                return None
            header, blocks, candidate, block = header + candidate, blocks + 1, None, set()
        if not blocks or words[0] in block or (blocks > 1 and words[0] not in rows):
            return None
        block.add(words[0])
        rows.setdefault(words[0], []).extend(words[1:])
    if blocks < 2 or candidate or max(map(len, rows.values())) != len(header):
        return None
    return "\n".join([" " + " ".join(header), *(" ".join([name, *row]) for name, row in rows.items())])


def undo_printing(source: Source) -> None:
    if source.size > _MOST_BYTES:
        return
    with decoded(source) as handle:
        text = given = handle.read().lstrip("\ufeff")
    if _R_POSITION.match(text) and not _R_POSITION.sub("", text).count("["):
        text = " ".join(_R_POSITION.sub("", text).split())
    elif "[,1]" not in text and (bracketed := _BRACKETED.fullmatch(text)):
        if "..." in text:
            raise source.fault("has entries left out as ...; save the array with numpy.savetxt")
        text = _without_brackets(source, bracketed["body"])
    else:
        if _STATA_RULE.search(text):
            text = _STATA_RULE.sub("", text).replace("|", " ")
        text = _side_by_side(text) or text
    if text != given:
        source.replace(text.encode())

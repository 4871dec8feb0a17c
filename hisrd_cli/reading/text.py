"""From bytes to rows of cells: encodings, line ends, comments, quotes and separators."""

import codecs
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .source import Source

# This separator stands for any run of blanks.
SPACES = " "
# The separators are tried in this order.
SEPARATORS = ("\t", ";", "|", ",", SPACES)

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NO_CONTENT = re.compile(
    r'[\s,;|"]*$|\s*[#%](?!N/A|NUM!|DIV/0!|VALUE!|REF!|NAME\?|[,;\t])|"?sep=.\W*$|[-=+|: ]{3,}$'
    r"|```\w*$"
)
_NAMED_ROW = re.compile(r"[#%][^,;|\t]*[,;|\t][-+]?\d[\d.,]*([,;|\t]|$)")
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"')
_OPEN_QUOTE = re.compile(r'(?<![^,;|\t])"')


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 come from an old code page. Only names can hold them."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("hisrd-cp1252", _as_cp1252)


class Line(NamedTuple):
    number: int
    text: str


def _encoding(source: Source) -> str:
    start = source.start
    if marked := next((name for bom, name in _BOMS.items() if start.startswith(bom)), None):
        return marked
    for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros.count(0) > 0.7 * len(zeros) and start.count(0) < 0.55 * len(start):
            return name
    if b"\0" in start.rstrip(b"\0"):
        raise source.fault("is neither text nor a .npy, .npz, .mat or .xlsx file")
    return "utf-8"


def decoded(source: Source) -> io.TextIOWrapper:
    return io.TextIOWrapper(source.open(), _encoding(source), errors="hisrd-cp1252")


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip(" '\u200b").split())


def lines(source: Source, comments: bool = False) -> Iterator[Line]:
    """The lines that have content. A quoted cell with line breaks stays in the line where it starts.

    With `comments`, comment lines come too, without their mark: numpy.savetxt writes its header as one.
    """
    with decoded(source) as handle:
        numbered = enumerate(handle, 1)
        for number, raw in numbered:
            text = raw.strip("\ufeff\x1a\0\n")
            if _NO_CONTENT.match(text):
                if _NAMED_ROW.match(text):
                    source.note(f"took line {number} for a comment; if it is a row, put its name in quotes")
                if comments and (text := text.lstrip("#% \t")) and not _NO_CONTENT.match(text):
                    yield Line(number, text.replace('"', ""))
                continue
            while '"' in text and _OPEN_QUOTE.search(_QUOTED.sub("", text)):
                if (more := next(numbered, None)) is None or more[0] > number + 100:
                    raise source.fault(f"line {number}: a quote is never closed")
                text += " " + more[1].rstrip("\n")
            yield Line(number, text)


def commented_header(source: Source, first: Line, separator: str) -> list[str]:
    """The cells of a comment just above the first line, where numpy.savetxt puts its header."""
    above = takewhile(lambda line: line.number < first.number, lines(source, comments=True))
    found = [line for line in above if line.number == first.number - 1]
    return list(cells(source, found, separator)[0]) if found else []


def unquoted(text: str) -> str:
    return _QUOTED.sub("q", text) if '"' in text else text


def width(text: str, separator: str) -> int:
    return len(unquoted(text).split()) if separator == SPACES else unquoted(text).count(separator) + 1


def cells(source: Source, some: Sequence[Line], separator: str) -> np.ndarray:
    """(lines, the largest width) of text, with "" where a line is short."""
    columns = max(width(line.text, separator) for line in some)
    source.check_size((len(some), columns))
    text = "\n".join(line.text for line in some)
    try:
        with warnings.catch_warnings():
            # Where pandas warns, it would drop cells.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.StringIO(text.replace("\xa0", " ") if separator == SPACES else text),
                sep=r"\s+" if separator == SPACES else separator,
                names=range(columns), index_col=False, dtype=object, na_filter=False,
                skipinitialspace=True, skip_blank_lines=False, low_memory=False,
            )  # fmt: skip
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        frame = pd.DataFrame()
    if len(frame) != len(some):
        raise source.fault(f"lines {some[0].number} to {some[-1].number}: the quotes do not pair up")
    return frame.to_numpy()

"""Dates as inputs: they become days since 1970, and are dates again in the output."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?([-/.]\d\d?([ T].+)?)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)( .+)?")
_MONTH_NAMED = re.compile(
    r"(?=.*\d{4}|\d+\W\w+\W\d).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*", re.I
)


def is_date(cell: str) -> bool:
    text = cell.strip()
    decimal = re.fullmatch(r"\d+\.\d+", text)
    return not decimal and any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


def to_days(column: Sequence[str]) -> np.ndarray:
    """NaN for a cell that is no date. Raises ValueError if the order of day and month is open."""
    texts = [cell.strip() if is_date(cell) else "" for cell in column]
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in found)
    month_first = any(int(match[3]) > 12 for match in found)
    if day_first == month_first and (
        open_ := [match[0] for match in found if int(match[1]) != int(match[3])]
    ):
        raise ValueError(f"{open_[0]} could have the day or the month first; write dates as YYYY-MM-DD")
    if day_first:
        texts = [
            _YEAR_LAST.sub(r"\3/\1/\4\5", text) if _YEAR_LAST.fullmatch(text) else text for text in texts
        ]
    moments = pd.to_datetime(pd.Series(texts), format="mixed", utc=True, errors="coerce")
    return ((moments - _EPOCH) / pd.Timedelta(days=1)).to_numpy(float)


def from_days(days: np.ndarray) -> np.ndarray:
    return np.round(np.asarray(days) * 86_400_000).astype("datetime64[ms]")

"""Dates as inputs: they become days since 1970, and are dates again in the output."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?([-/.]\d\d?([ T].+)?)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)( .+)?")
_MONTH_NAMED = re.compile(
    r"(?=.*\d{4}|\d+\W\w+\W\d|\w+\W\d+, \d).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*",
    re.IGNORECASE,
)
_SHORT_YEAR = re.compile(r"(\d\d?\W\w+\W|[a-z]+\W\d\d?,? )(\d\d)((?: .+)?)", re.IGNORECASE)
_OFFSET = re.compile(r"\s*\(?(?:GMT|UTC?)\s*([-+−])\s*(\d\d?):?(\d\d)?\)?(\s*\(.*\))?$", re.IGNORECASE)
_ZONE_NAME = re.compile(r":\d\d.*?\b(?!(?:am|pm|gmt|utc?|z)\b)([a-z]{2,5})\b(?<!\.m)\s*$", re.IGNORECASE)
# Two digits stand for no later year than this.
_LATEST_YEAR = 2049
_DAYS_IN_A_YEAR = 365.2425


def is_date(cell: str) -> bool:
    text = cell.strip()
    decimal = re.fullmatch(r"\d+\.\d+", text)
    return not decimal and any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


def _with_plain_offset(text: str) -> str:
    """People write GMT+2 for two hours ahead of UTC; pandas would take it, as POSIX does, for two behind."""
    text = _OFFSET.sub(lambda m: f" {m[1].replace('−', '-')}{int(m[2]):02}:{m[3] or '00'}", text)
    if zone := _ZONE_NAME.search(text):
        raise ValueError(f"the time zone {zone[1]} is not unique; write its offset, as in 10:00+02:00")
    return text


def _full_years(short: list[int], near: float | None) -> list[int]:
    """Within one span of 50 years if they fit, and otherwise such that the rows are in order."""
    if near is not None:
        first = round(1970 + near / _DAYS_IN_A_YEAR) - 50
        return [first + (year - first) % 100 for year in short]
    distinct = sorted(set(short))
    gaps = np.diff([*distinct, distinct[0] + 100])

    def ending_in(last: int) -> list[int]:
        last = _LATEST_YEAR - (_LATEST_YEAR - last) % 100
        return [last - (last - year) % 100 for year in short]

    if gaps.max() > 50:
        return ending_in(distinct[int(gaps.argmax())])
    for years in (ending_in(short[-1]), ending_in(short[0])):
        if sorted(years) in (years, years[::-1]):
            return years
    raise ValueError("its two-digit years could lie in either century; write them with four digits")


def _with_centuries(texts: list[str], near: float | None) -> tuple[list[str], str]:
    matches = {at: match for at, text in enumerate(texts) if (match := _SHORT_YEAR.fullmatch(text))}
    if not matches:
        return texts, ""
    if near is None and (full := [int(m[0]) for text in texts if (m := re.search(r"\b\d{4}\b", text))]):
        near = (float(np.median(full)) - 1970) * _DAYS_IN_A_YEAR
    years, texts = _full_years([int(match[2]) for match in matches.values()], near), list(texts)
    for (at, match), year in zip(matches.items(), years, strict=True):
        texts[at] = f"{match[1]}{year}{match[3]}"
    return texts, f"read the two-digit years as {min(years)} to {max(years)}"


def _day_comes_first(texts: list[str]) -> bool:
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in found)
    month_first = any(int(match[3]) > 12 for match in found)
    unclear = [match[0] for match in found if int(match[1]) != int(match[3])]
    if day_first == month_first and unclear:
        raise ValueError(f"{unclear[0]} could have the day or the month first; write dates as YYYY-MM-DD")
    if short := [match for match in found if len(match[4]) == 2 and match[2] != "." and day_first]:
        leading, trailing = ([int(match[group]) for match in short] for group in (1, 4))
        if max(leading) > 31 or (max(trailing) <= 31 and np.ptp(leading) < np.ptp(trailing)):
            raise ValueError(f"{short[0][0]} could have the day or the year first; write dates as YYYY-MM-DD")
    return day_first


def to_days(column: Sequence[str], near: float | None = None) -> tuple[np.ndarray, str]:
    """NaN for a cell that is no date; and what was assumed. Raises ValueError if the dates are ambiguous."""
    texts = [_with_plain_offset(cell.strip()) if is_date(cell) else "" for cell in column]
    day_first = _day_comes_first(texts)
    texts, assumed = _with_centuries(texts, near)
    for at, text in enumerate(texts):
        if match := _YEAR_LAST.fullmatch(text):
            day, month = match.group(1, 3) if day_first else match.group(3, 1)
            texts[at] = f"{match[4]}-{month}-{day}{match[5] or ''}" if int(month) <= 12 else ""
    moments = pd.to_datetime(pd.Series(texts), format="mixed", utc=True, errors="coerce")
    return ((moments - _EPOCH) / pd.Timedelta(days=1)).to_numpy(float), assumed


def from_days(days: np.ndarray) -> np.ndarray:
    return np.round(np.asarray(days) * 86_400_000).astype("datetime64[ms]")

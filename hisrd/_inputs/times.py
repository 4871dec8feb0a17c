"""Dates and durations as numbers. All the times along one input are counted in the same unit."""

import datetime
from typing import Any

import numpy as np

from .._errors import InputError

# NumPy's units that someone chose on purpose. The finer ones are only how pandas stores a time, and count as
# days.
UNITS = {"Y": "years", "M": "months", "W": "weeks", "D": "days", "h": "hours", "m": "minutes"}
_DATES = (datetime.date, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64)


def as_times(values: Any) -> np.ndarray | None:
    """As NumPy's dates in UTC or as its durations; None if they are neither."""
    array = np.asarray(values)
    if array.dtype.kind in "Mm":
        return array
    first = array.flat[0] if array.dtype == object and array.size else None
    is_period = hasattr(first, "to_timestamp")
    if not (is_period or isinstance(first, _DATES + _DURATIONS)):
        return None
    import pandas as pd

    if isinstance(first, _DURATIONS):
        found = pd.to_timedelta(array.ravel())
    else:
        dates = pd.PeriodIndex(array.ravel()).to_timestamp() if is_period else array.ravel()
        found = pd.to_datetime(dates, utc=True).tz_localize(None)
    return np.asarray(found).reshape(array.shape)


def unit_of(times: np.ndarray) -> str:
    unit = np.datetime_data(times.dtype)[0]
    return unit if unit in UNITS else "D"


def counted(name: str, times: np.ndarray, unit: str) -> np.ndarray:
    """How many of the unit. Dates count from 1970, and a missing time is NaN."""
    durations = times - np.datetime64("1970") if times.dtype.kind == "M" else times
    try:
        return np.asarray(durations / np.array(1, f"timedelta64[{unit}]"))
    except TypeError:
        raise InputError(
            name,
            f"cannot be counted in {UNITS[unit]}, since months and years have no fixed length; "
            "give all times in days",
        ) from None

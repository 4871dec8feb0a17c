"""Points and length scales as numbers, whether they came as numbers or as times."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._errors import InputError
from .arrays import matrix, vector
from .times import UNITS, as_times, counted, unit_of

# For each input, the unit of time in which it is counted; or "" if it is a plain number.
Units = list[str]

# A length scale this many times the points' extent, or this many times below their spacing, is more often a
# mistake of units than a model. The correlations are then above 0.9 or below 5e-5.
_FAR_FROM_POINTS = 10.0
# The spacing is the median over about this many points.
_SPACING_SAMPLE = 100
_LATITUDE = re.compile(r"(.*[\W_])?(lat|latitude)([\W_].*)?", re.IGNORECASE)
_LONGITUDE = re.compile(r"(.*[\W_])?(lon|lng|long|longitude)([\W_].*)?", re.IGNORECASE)


def _columns(name: str, value: Any) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Each input as given, and as times if it holds any. Empty if the value is no table at all."""
    try:
        table = np.atleast_1d(np.ma.filled(value, np.nan))
        if table.dtype.kind not in "MmO" or table.ndim > 2 or not table.size:
            return []
        return [(column, as_times(column)) for column in table.reshape(len(table), -1).T]
    except (TypeError, ValueError) as error:
        raise InputError(name, f"is not an array of real numbers or of times ({error})") from None


def checked_points(name: str, value: Any, units: Units | None = None) -> tuple[np.ndarray, Units]:
    """A (points, inputs) array, and its units. With `units`, it must have times in just those inputs."""
    columns = _columns(name, value)
    found = [unit_of(times) if times is not None else "" for _, times in columns]
    if not any(found):
        points = matrix(name, value)
        found = [""] * points.shape[1]
    if units is None or len(units) != len(found):
        units = found
    if list(map(bool, found)) != list(map(bool, units)):
        raise InputError(name, "must have times in just the inputs where the sites have them")
    if any(found):
        plain = [
            column if times is None else counted(name, times, unit)
            for (column, times), unit in zip(columns, units, strict=True)
        ]
        points = matrix(name, np.column_stack(plain))
    return points, units


def checked_length_scales(given: Any, units: Units) -> tuple[np.ndarray, set[str]]:
    """One for each input, in that input's unit; and the units of time that plain numbers were taken in."""
    if isinstance(given, list | tuple):
        entries = list(given)  # As one array, durations would swallow any whole numbers beside them.
    else:
        entries = list(np.ravel(1.0 if given is None else given))
    entries *= len(units) if len(entries) == 1 else 1
    assumed = set()
    for at, unit in enumerate(units if len(entries) == len(units) else ()):
        duration = as_times(entries[at])
        if duration is None:
            assumed |= {unit} - {""}
        elif unit and duration.dtype.kind == "m":
            entries[at] = counted("length_scale", duration, unit)
        else:
            cause = "is a date, and not a duration" if unit else f"is a time, but input {at + 1} is a number"
            raise InputError("length_scale", cause)
    lengths = vector("length_scale", entries, len(units))
    if lengths.min() <= 0:
        raise InputError("length_scale", f"must be positive, not {lengths.min():g}")
    return lengths, assumed


def note_on_units(unit: str) -> str:
    return f"length_scale: taken in {UNITS[unit]}, since the points are times"


def notes_on_scale(scaled: np.ndarray, spacing: float | None) -> tuple[str, ...]:
    """On points that are measured in length scales. `spacing` is that of a grid."""
    extent = float(np.linalg.norm(np.ptp(scaled, axis=0)))
    if 0 < _FAR_FROM_POINTS * extent < 1:
        return (f"length_scale: is {1 / extent:,.0f} times the extent of the points; is it in their units?",)
    if spacing is None and extent > _FAR_FROM_POINTS:
        distinct = np.unique(scaled, axis=0)
        some = distinct[:: 1 + len(distinct) // _SPACING_SAMPLE]
        spacing = float(np.median(KDTree(distinct).query(some, 2)[0][:, 1]))
    if spacing and spacing > _FAR_FROM_POINTS:
        return (f"length_scale: the points lie {spacing:,.0f} times as far apart; is it in their units?",)
    return ()


def latitude_at(inputs: Sequence[Any]) -> int | None:
    """Which of the inputs is the latitude, if they are named like a latitude and a longitude."""
    latitudes = [at for at, name in enumerate(inputs) if _LATITUDE.fullmatch(str(name))]
    return latitudes[0] if latitudes and any(_LONGITUDE.fullmatch(str(name)) for name in inputs) else None


def latitude_first(name: str, degrees: np.ndarray, inputs: Sequence[Any]) -> np.ndarray:
    """Without names that say otherwise, it is first already."""
    if degrees.shape[1] != 2:
        raise InputError(
            name, f"needs a latitude and a longitude beside `geographic`, not {degrees.shape[1]} inputs"
        )
    ordered = degrees[:, ::-1] if latitude_at(inputs) == 1 else degrees
    if (np.abs(ordered) > [90, 360]).any():
        raise InputError(
            name, "must be in degrees beside `geographic`, with the latitude first or named as such"
        )
    return ordered


def notes_on_names(inputs: Sequence[Any]) -> tuple[str, ...]:
    if latitude_at(inputs) is None:
        return ()
    names = [
        repr(str(name))
        for name in inputs
        if _LATITUDE.fullmatch(str(name)) or _LONGITUDE.fullmatch(str(name))
    ]
    return (
        f"points: {' and '.join(names)} look like latitude and longitude, but are taken as coordinates "
        "in a plane. For distances in km, give `geographic`",
    )

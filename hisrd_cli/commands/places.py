"""Where the entries of a vector lie: their names, and the coordinates from --points or --axis."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hisrd import InputError
from hisrd._for_commands import Labels, check_points, latitude_at

from ..reading import MAX_COORDINATES, FileFault, names_a_file, read_points, read_vector
from .job import Job, inert


def read_axis(job: Job, given: str) -> Any:
    """START:STOP:COUNT, with both ends included; or a file of the coordinates."""
    if names_a_file(given):
        source = job.open(given)
        try:
            return np.atleast_1d(read_vector(source, "axis", None))
        except FileFault as first:
            with suppress(FileFault):
                if (dates := np.asarray(read_points(source))).dtype.kind == "M" and dates.shape[1] == 1:
                    source.took("axis", (len(dates),), source.columns)
                    return dates[:, 0]
            raise first from None
    try:
        start, stop, count = map(float, given.replace("−", "-").split(":"))
    except ValueError:
        raise InputError("axis", f"{given} is neither START:STOP:COUNT nor a file") from None
    if not (count >= 1 and count % 1 == 0 and np.isfinite([start, stop]).all()):
        raise InputError("axis", f"{given} needs finite ends, and a whole number of points as its third part")
    check_points("axis", int(count))
    return np.linspace(start, stop, int(count))


def coordinates(points: Any, names: Any, count: int, geographic: bool) -> pd.DataFrame | None:
    """Up to three columns, with the rows in the order of `names` if the points have those names too."""
    if points is None:
        return None
    if isinstance(points, tuple):
        points = pd.DataFrame(dict(enumerate(mesh.ravel() for mesh in np.meshgrid(*points, indexing="ij"))))
    if len(points) == 1 < count:
        points = np.reshape(np.asarray(points), (-1, 1))
    if len(points) != count or points.shape[1] > MAX_COORDINATES:
        raise InputError(
            "points", f"has shape {points.shape}, but needs {count} rows, and one to three columns"
        )
    axes = {"cov": ("entry",), "points": ("entry", None)}
    values = Labels({"cov": names and pd.Series(0, names), "points": points}, axes).values["points"]
    headings = list(getattr(points, "columns", ()))
    named = headings and all(isinstance(heading, str) for heading in headings)
    defaults = ["latitude", "longitude", "z"] if geographic else ["x", "y", "z"]
    return pd.DataFrame(values, columns=headings if named else defaults[: values.shape[1]]).infer_objects()


def as_on_a_map(places: pd.DataFrame | None, geographic: bool) -> tuple[pd.DataFrame | None, bool]:
    """With any longitude first, since it runs across; and whether the coordinates are degrees."""
    if places is None or places.shape[1] != 2:
        return places, False
    latitude = latitude_at(list(places.columns))
    if latitude is None and not geographic:
        return places, False
    return places if latitude == 1 else places.iloc[:, ::-1], True


def labelled(columns: dict[str, Any], names: Any, places: pd.DataFrame | None) -> pd.DataFrame:
    """A table that starts with each entry's number, name and coordinates."""
    table = flat_table(columns)
    front = pd.DataFrame(
        {"index": table.index + 1} | ({"name": [inert(str(n)) for n in names]} if names else {})
    )
    if places is not None:
        places = places.rename(
            columns=lambda name: f"{name} (input)" if name in table or name in front else name
        )
    return pd.concat([front, places, table], axis=1)


def flat_table(columns: dict[str, Any]) -> pd.DataFrame:
    """Arrays in the shape of a grid go in with their last axis running fastest."""
    return pd.DataFrame(
        {name: np.ravel(values) if np.ndim(values) else values for name, values in columns.items()}
    )

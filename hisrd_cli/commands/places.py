"""Where the entries of a vector lie: their names, and the coordinates from --points or --axis."""

from typing import Any

import numpy as np
import pandas as pd

from hisrd import InputError
from hisrd._for_commands import Labels, check_points

from ..reading import names_a_file, read_matrix, read_vector
from .job import Job, inert

_MOST_COORDINATES = 3


def read_axis(job: Job, given: str) -> Any:
    """START:STOP:COUNT, with both ends included; or a file of the coordinates."""
    if names_a_file(given):
        return np.atleast_1d(read_vector(job.open(given), "axis", None))
    try:
        start, stop, count = map(float, given.replace("−", "-").split(":"))
    except ValueError:
        raise InputError("axis", f"{given} is neither START:STOP:COUNT nor a file") from None
    if not (count >= 1 and count % 1 == 0 and np.isfinite([start, stop]).all()):
        raise InputError("axis", f"{given} needs finite ends, and a whole number of points as its third part")
    check_points("axis", int(count))
    return np.linspace(start, stop, int(count))


def read_points(job: Job, file: str) -> Any:
    """A row for each point. A single line holds points with one coordinate."""
    source = job.open(file)
    given = read_matrix(source, "points")
    if np.ndim(given) < 2 or (len(given) == 1 and np.size(given) > _MOST_COORDINATES):
        given = np.reshape(np.asarray(given), (-1, 1))
    if np.ndim(given) > 2 or not np.isfinite(np.asarray(given)).all():
        raise source.fault("must hold a row of finite coordinates for each point")
    return given


def coordinates(points: Any, names: Any, count: int) -> pd.DataFrame | None:
    """Up to three columns, with the rows in the order of `names` if the points have those names too."""
    if points is None:
        return None
    if isinstance(points, tuple):
        points = np.column_stack([mesh.ravel() for mesh in np.meshgrid(*points, indexing="ij")])
    if len(points) == 1 < count:
        points = np.reshape(np.asarray(points), (-1, 1))
    if len(points) != count or points.shape[1] > _MOST_COORDINATES:
        raise InputError(
            "points", f"has shape {points.shape}, but needs {count} rows, and one to three columns"
        )
    axes = {"cov": ("entry",), "points": ("entry", None)}
    values = Labels({"cov": names and pd.Series(0, names), "points": points}, axes).values["points"]
    headings = list(getattr(points, "columns", ()))
    named = headings and all(isinstance(heading, str) for heading in headings)
    return pd.DataFrame(values, columns=headings if named else ["x", "y", "z"][: values.shape[1]])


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

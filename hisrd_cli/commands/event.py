"""From the options that describe an event to the library's arguments, and the call with them."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hisrd import InputError
from hisrd._for_commands import checked_goal, labels_of

from ..reading import (
    FileFault,
    Source,
    is_binary,
    read_covariance,
    read_matrix,
    read_points,
    read_precision,
    read_vector,
    same_file,
)
from ..status import refuse
from .job import Job
from .places import coordinates, read_axis

_SPREADS = ("cov", "factor", "precision", "kernel")
_VECTORS = ("sd", "mean", "lower", "upper", "level", "noncentrality")


class Event(NamedTuple):
    arguments: dict[str, Any]  # for the library
    size: int  # variables
    points: Any  # from --points or --axis, whether or not a kernel uses them

    @property
    def rows(self) -> int:
        return self.size if self.arguments["A"] is None else len(np.atleast_2d(self.arguments["A"]))

    def places(self, of_rows: bool) -> pd.DataFrame | None:
        """Of the variables, or of the rows that the bounds apply to."""
        by_A = of_rows and self.arguments["A"] is not None
        if self.points is None or (self.arguments["kernel"] and (by_A or _inputs(self.points) > 3)):
            return None
        names = labels_of(**self.arguments).names("row" if by_A else "variable")
        return coordinates(self.points, names, self.rows if by_A else self.size, self.arguments["geographic"])


def _inputs(points: Any) -> int:
    return len(points) if isinstance(points, tuple) else int(points.shape[1])


def _read_by_others(points: Source, options: dict[str, Any]) -> list[str]:
    """The columns of the table of points that other options take. Their faults are reported in their turn."""
    columns = []
    for name in ("cov", *_VECTORS):
        if options.get(name) is not None and same_file(options[name], points.name):
            with suppress(FileFault):
                read_vector(other := Source(options[name]), name, None)
                is_binary(points, "points")  # This chooses the sheet of a workbook.
                columns += other.columns if other.sheet == points.sheet else []
    return columns


def _points(job: Job, options: dict[str, Any]) -> Any:
    if options["axis"]:
        refuse({"points": options["points"]}, "does not go with --axis")
        return tuple(read_axis(job, given) for given in options["axis"])
    if options["points"] is None and options["kernel"]:
        raise InputError("kernel", "needs --points FILE, or --axis for each axis of a grid")
    if options["points"] is None:
        return None
    source = job.open(options["points"])
    return read_points(source, _read_by_others(source, options))


def _spread(job: Job, options: dict[str, Any], points: Any) -> tuple[dict[str, Any], int]:
    """The arguments that give the covariance, and the number of variables."""
    if options["kernel"]:
        lengths = job.number_or("length_scale", partial(read_vector, role="length_scale", length=None))
        size = np.prod([*map(len, points)]) if isinstance(points, tuple) else len(points)
        return {"points": points, "length_scale": lengths}, int(size)
    if options["precision"] is not None:
        arrays = {"precision": read_precision(job.open(options["precision"]))}
    elif options["factor"] is not None:
        arrays = {"factor": read_matrix(job.open(options["factor"]), "factor")}
    else:
        arrays = read_covariance(job.open(options["cov"]))
    shape = np.shape(next(arrays[name] for name in _SPREADS if name in arrays))
    return arrays | {"points": None}, shape[0] if shape else 1


def _read_on_grid(source: Source, role: str, shape: tuple[int, ...]) -> Any:
    """A raster in the grid's shape, or else a vector."""
    if len(shape) > 1 and source.path.is_file():
        with suppress(FileFault):
            if sorted(np.shape(read_matrix(Source(source.name), role))) == sorted(shape):
                return read_matrix(source, role)
    return read_vector(source, role, int(np.prod(shape)))


def read_event(job: Job, options: dict[str, Any], points_for_plots: bool = True) -> Event:
    """The options, with arrays in place of the names of files."""
    if sum(options[name] is not None for name in _SPREADS) != 1:
        raise InputError("cov", "give exactly one of --cov, --factor, --precision and --kernel")
    if not options["kernel"]:
        unused = (
            "length_scale",
            "sigma",
            "nugget",
            "smoothness",
            "geographic",
            *(() if points_for_plots else ("points", "axis")),
        )
        refuse({name: options[name] or None for name in unused}, "needs --kernel")
    # A mistake in these is reported before a long read.
    checked_goal(*(options.get(name) for name in ("tol", "rtol", "max_samples", "max_time")))
    points = _points(job, options)
    arrays, size = _spread(job, options, points)
    shape = tuple(map(len, points)) if isinstance(arrays["points"], tuple) else (size,)
    rows = shape
    if options["A"] is not None:
        arrays["A"] = read_matrix(job.open(options["A"]), "A")
        rows = (len(np.atleast_2d(arrays["A"])),)
    for name in (name for name in _VECTORS if options.get(name) is not None):
        if name in arrays and not options[name].startswith(options["cov"]):
            raise InputError(name, f"is also a column of {options['cov']}; leave out one of the two")
        own = shape if name in ("sd", "mean", "noncentrality") else rows
        arrays[name] = job.number_or(name, partial(_read_on_grid, role=name, shape=own))
    plain = {name: value for name, value in options.items() if name != "axis"}
    return Event(plain | _with_lone_numbers(arrays), size, points)


def _with_lone_numbers(arrays: dict[str, Any]) -> dict[str, Any]:
    """One named number holds for every entry, unless its name is that of one of them."""
    lone = [name for name, value in arrays.items() if isinstance(value, pd.Series) and len(value) == 1]
    axes = [axis for name in arrays.keys() - lone for axis in getattr(arrays[name], "axes", ())]
    names = {str(name).casefold() for axis in axes for name in axis}
    return arrays | {n: arrays[n].item() for n in lone if arrays[n].index[0].casefold() not in names}

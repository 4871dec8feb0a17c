"""`excursions --data`: from the observations of a survey to the field that they leave likely."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hisrd import InputError
from hisrd._for_commands import MAX_POINTS, latitude_first, notes_on_names, survey_fitting

from ..reading import read_vector
from ..status import Located, refuse
from .job import Job
from .observations import Observations, blaming_the_data, parameter_table, read_observations, where_asked

# These options go into the fit, and not to the library's `excursions`.
OF_DATA = ("data", "x", "y", "noise", "domain", "grid", "log")
_OF_OTHER_FIELDS = ("cov", "factor", "precision", "sd", "mean", "A", "df", "law")


class Surveyed(NamedTuple):
    arguments: dict[str, Any]  # They are for the library, and hold logarithms under --log.
    level: Any  # It is in the user's units, as are the places and the sites.
    places: pd.DataFrame
    sites: pd.DataFrame
    extrapolated: np.ndarray
    parameters: dict[str, float]
    validation: dict[str, float]
    settled: bool


def _logarithms(file: str, seen: Observations, level: Any) -> tuple[np.ndarray, Any]:
    if bad := np.count_nonzero(seen.y <= 0):
        raise Located(file, f"--log needs positive values, but {bad:,} of {seen.output!r} are 0 or less")
    if np.min(level) <= 0:
        raise InputError("level", "must be positive beside --log, since it is in the units of the data")
    return np.log(seen.y), np.log(level)


def _given_parameters(job: Job, options: dict[str, Any], seen: Observations) -> dict[str, Any]:
    """Those that are None will be fitted."""
    if options["nugget"] is not None:
        refuse({"noise": options["noise"]}, "is the same as --nugget beside --data; give one of the two")
        job.note("--nugget is taken as the standard deviation of the observations' noise, and is not mapped")
    lengths = job.number_or("length_scale", partial(read_vector, role="length_scale", length=None))
    if isinstance(lengths, pd.Series) and set(lengths.index) == set(seen.inputs):
        lengths = lengths[seen.inputs]
    noise = options["noise"] if options["nugget"] is None else options["nugget"]
    if noise is not None and not 0 <= noise < np.inf:
        raise InputError("noise" if options["nugget"] is None else "nugget", f"cannot be {noise:g}")
    return {"length_scale": lengths, "sigma": options["sigma"], "noise": noise}


def _not_gaussian(skewness: float, values: np.ndarray, has_log: bool) -> str:
    text = f"the leave-one-out residuals are not Gaussian (skewness {skewness:.2g}), so the map may mislead"
    if has_log:
        return text + "; try it without --log" * (skewness < 0)
    return text + "; try --log" * bool(skewness > 0 and values.min() > 0)


def surveyed(job: Job, options: dict[str, Any]) -> Surveyed:
    refuse({"axis": options["axis"] or None}, "does not go with --data; use --domain and --grid")
    refuse({name: options[name] for name in _OF_OTHER_FIELDS}, "does not go with --data")
    seen = read_observations(job.open(options["data"]), options["x"], options["y"])
    where, axes = where_asked(job, seen, options, MAX_POINTS)
    level = job.number_or("level", partial(read_vector, role="level", length=len(where)))
    values, its_level = _logarithms(options["data"], seen, level) if options["log"] else (seen.y, level)
    given, geographic = _given_parameters(job, options, seen), options["geographic"]
    sites, points = seen.x, where
    if geographic:
        if any(seen.dated):
            raise InputError("geographic", "needs a latitude and a longitude as --x, and no dates")
        sites, points = latitude_first("x", sites, seen.inputs), latitude_first("points", where, seen.inputs)
    else:
        for note in notes_on_names(seen.inputs):
            job.note(note.removeprefix("points: "))

    job.progress("fitting a Gaussian process")
    kernel, fitting = options["kernel"] or "squared-exponential", survey_fitting()
    with blaming_the_data(options["data"]):
        fit = fitting.fit_survey(sites, values, kernel, options["smoothness"], geographic, **given)
    if fit.skewness is not None:
        job.warn(_not_gaussian(fit.skewness, seen.y, options["log"]))
    found = fit.parameters
    field = {
        "kernel": kernel,
        "points": axes if axes and not geographic else points,
        "length_scale": found["length_scales"],
        "sigma": found["sigma"],
        "mean": found["mean"],
        "observations": (sites, values, found["noise"]),
        "level": its_level,
    }
    rest = {name: value for name, value in options.items() if name not in (*OF_DATA, "axis", "nugget")}
    return Surveyed(
        arguments=rest | field,
        level=level,
        places=seen.in_user_units(where),
        sites=seen.in_user_units(seen.x),
        extrapolated=fitting.extrapolated(sites, points, found["length_scales"], geographic),
        parameters=parameter_table(found, seen),
        validation={"rmse": fit.leave_one_out.rmse, "coverage": fit.leave_one_out.coverage},
        settled=fit.settled,
    )

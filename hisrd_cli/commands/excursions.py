"""`excursions`, of a given field or of one fitted to observations."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import hisrd
from hisrd._for_commands import EARTH_RADIUS, check_level
from hisrd_output import field_plots, style
from hisrd_output.cells import cell_size

from ..status import refuse
from .event import read_event
from .job import Job, scalars
from .places import as_on_a_map, flat_table, labelled
from .survey import OF_DATA, Surveyed, surveyed
from .waiting import computed


def _moments(result: hisrd.Excursions, has_log: bool) -> dict[str, np.ndarray]:
    """The mean and the deviation in the user's units; under --log they are those of a lognormal law."""
    if not has_log:
        return {"mean": result.mean, "sd": result.sd}
    mean = np.exp(result.mean + result.sd**2 / 2)
    sd = mean * np.sqrt(np.expm1(result.sd**2))
    return {"mean": mean, "sd": sd, "log_mean": result.mean, "log_sd": result.sd}


def _area(places: pd.DataFrame | None, region: np.ndarray, geographic: bool) -> tuple[float, str] | None:
    """The region's area and its unit, if the points are the cells of a map."""
    places = as_on_a_map(places, geographic)[0]
    if places is None or places.shape[1] != 2 or not all(map(pd.api.types.is_numeric_dtype, places.dtypes)):
        return None
    x, y = places.to_numpy(float).T
    if (size := cell_size(x, y)) is None:
        return None
    if not geographic:
        return size * float(region.sum()), " × ".join(places.columns)
    return size * math.radians(EARTH_RADIUS) ** 2 * float(np.cos(np.radians(y[region])).sum()), "km²"


def _about_the_fit(survey: Surveyed, region: np.ndarray, has_log: bool) -> list[tuple[str, str]]:
    of = " (of the logarithm)" * has_log
    far = survey.extrapolated
    return [
        *(
            (name if name.startswith("length") else name + of, f"{value:.5g}")
            for name, value in survey.parameters.items()
        ),
        (f"leave-one-out RMSE{of}", f"{survey.validation['rmse']:.5g}"),
        ("leave-one-out 90 % coverage", f"{survey.validation['coverage']:.3g}"),
        ("extrapolated", f"{far.sum():,} points, {(far & region).sum():,} of them in the region"),
    ]


def excursions(out: Path, as_json: bool, **options: Any) -> None:
    check_level(options["p"])
    job, survey = Job("excursions", options, out), None
    with job.calling():
        if options["data"] is None:
            refuse({name: options[name] for name in OF_DATA}, "needs --data")
            event = read_event(job, {name: options[name] for name in options if name not in OF_DATA})
            arguments, level, places = event.arguments, event.arguments["level"], event.places(of_rows=True)
        else:
            survey = surveyed(job, options)
            arguments, level, places = survey.arguments, survey.level, survey.places
        result: hisrd.Excursions = computed(job, hisrd.excursions, **arguments)

    notes, region = job.notes_with(result.notes), result.region.ravel()
    faults = ["not converged: the likelihood is still rising"] if survey and not survey.settled else []
    faults += [] if result.converged else notes[-1:]
    columns = {name: getattr(result, name) for name in ("marginal", "function", "stderr", "region")}
    columns |= {"converged": not faults} | _moments(result, options["log"])
    columns |= {"extrapolated": survey.extrapolated} if survey else {}
    share = f"{region.sum():,} of {region.size:,} points"
    level_text = f"{level:g}" if isinstance(level, float) else "the level"
    title = f"{options['y'] or 'The field'} is {options['side']} {level_text} "
    title += f"at {share} at once, with probability {options['p']:g}"
    entries = field_plots.Entries(region.size, result.names, *as_on_a_map(places, options["geographic"]))
    sites = as_on_a_map(survey.sites, options["geographic"])[0] if survey else None
    draw = partial(
        field_plots.excursions, entries, flat_table(columns), options["p"], sites, title, not faults
    )
    table = labelled(columns, result.names, places)
    job.write({"excursions": table}, style.rendered("excursions", draw, math=False))

    area = _area(places, region, options["geographic"])
    lines = [
        *(_about_the_fit(survey, region, options["log"]) if survey else ()),
        ("region", share),
        *([("area", f"{area[0]:,.6g} ({area[1]})")] if area else ()),
        ("pointwise", f"{(result.marginal >= options['p']).sum():,} points reach p on their own"),
        ("largest stderr", f"{result.stderr.max():.2g}"),
        ("converged", "NO" if faults else "yes"),
    ]
    fields = scalars(result) | {"converged": not faults, "notes": notes, "points": region.size}
    fields |= {"region_size": int(region.sum()), "largest_stderr": result.stderr.max()}
    fields |= {"region_area": area[0]} if area else {}
    fields |= {"parameters": survey.parameters, "leave_one_out": survey.validation} if survey else {}
    job.finish(fields, tabulate(lines, tablefmt="plain", disable_numparse=True), notes, faults, as_json)

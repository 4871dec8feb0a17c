"""`excursions`, of a given field or of one fitted to observations."""

from functools import partial
from pathlib import Path
from typing import Any

from tabulate import tabulate

import hisrd
from hisrd._for_commands import check_level, free_posterior
from hisrd_output import field_plots, style

from ..reading import read_vector
from ..status import refuse
from .event import read_event
from .job import Job, scalars
from .observations import blaming_the_data, constraint_points, parameter_table, read_observations
from .places import flat_table, labelled
from .waiting import computed

_OF_DATA = ("data", "x", "y", "noise", "domain", "grid")
_OF_FIELD = ("cov", "factor", "precision", "length_scale", "sigma", "nugget", "sd", "mean", "A", "df", "law")


def excursions(out: Path, as_json: bool, **options: Any) -> None:
    check_level(options["p"])
    job = Job("excursions", options, out)
    fitting = {name: options.pop(name) for name in _OF_DATA}
    fitted, faults, observed = dict[str, float](), list[str](), None
    with job.calling():
        if fitting["data"] is None:
            refuse(fitting, "needs --data")
            event = read_event(job, options)
            arguments, places = event.arguments, event.places(of_rows=True)
        else:
            fitting |= {name: options.pop(name) for name in ("kernel", "points")}
            refuse({"axis": options.pop("axis") or None}, "does not go with --data; use --domain and --grid")
            refuse({name: options[name] for name in _OF_FIELD}, "does not go with --data")
            seen = read_observations(job.open(fitting["data"]), fitting["x"], fitting["y"])
            where = constraint_points(job, seen, fitting["points"], fitting["domain"], fitting["grid"])
            level = job.number_or("level", partial(read_vector, role="level", length=len(where)))
            job.progress("fitting a Gaussian process")
            with blaming_the_data(fitting["data"]):
                kernel = fitting["kernel"] or "squared-exponential"
                field, parameters, settled = free_posterior(seen.x, seen.y, where, kernel, fitting["noise"])
            arguments, places = options | field | {"level": level}, seen.in_user_units(where)
            fitted, observed = parameter_table(parameters, seen), seen.in_user_units(seen.x)
            faults += ["not converged: the likelihood is still rising"] * (not settled)
        result: hisrd.Excursions = computed(job, hisrd.excursions, **arguments)

    notes = job.notes_with(result.notes)
    faults += [] if result.converged else notes[-1:]
    columns = {name: getattr(result, name) for name in ("marginal", "function", "stderr", "region")}
    size, count = int(result.region.sum()), result.region.size
    level_text = f"{arguments['level']:g}" if isinstance(arguments["level"], float) else "the level"
    title = f"{fitting.get('y') or 'The field'} is {options['side']} {level_text} "
    title += f"at {size:,} of {count:,} points at once, with probability {options['p']:g}"
    axis = field_plots.Entries(count, result.names, places)
    draw = partial(
        field_plots.excursions, axis, flat_table(columns), options["p"], observed, title, not faults
    )
    table = labelled(columns | {"converged": not faults}, result.names, places)
    job.write({"excursions": table}, style.rendered("excursions", draw, math=False))

    pointwise = int((result.marginal >= options["p"]).sum())
    lines = [
        *((name, f"{value:.5g}") for name, value in fitted.items()),
        ("region", f"{size:,} of {count:,} points"),
        ("pointwise", f"{pointwise:,} points reach p on their own"),
        ("largest stderr", f"{result.stderr.max():.2g}"),
        ("converged", "NO" if faults else "yes"),
    ]
    fields = scalars(result) | {"converged": not faults, "notes": notes, "points": count, "region_size": size}
    fields |= {"largest_stderr": result.stderr.max()} | ({"parameters": fitted} if fitted else {})
    job.finish(fields, tabulate(lines, tablefmt="plain", disable_numparse=True), notes, faults, as_json)

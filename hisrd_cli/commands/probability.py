"""`probability` and `band`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import hisrd
from hisrd import InputError
from hisrd._for_commands import KERNEL_PARAMETERS, check_level
from hisrd_output.files import write_all
from hisrd_output.numbers import from_logarithm, with_error

from ..runs.workers import executor
from ..status import refuse
from .event import read_event
from .gradient_file import VECTORS, check_gradient_file, gradient_file
from .job import Job, inert, scalars
from .places import as_on_a_map, flat_table, labelled
from .waiting import computed

# Below this a value is printed from its logarithm, since its error would underflow.
_SMALLEST_AS_FLOAT = 1e-280
# Below this the logarithm is printed as well.
_LARGEST_WITH_LOGARITHM = 1e-6


def _report(
    job: Job, result: hisrd.Result | hisrd.Band, rows: list[tuple[str, str]], as_json: bool, **more: Any
) -> None:
    rest = (
        ("n_samples", f"{result.n_samples:,}"),
        ("method", result.method),
        ("converged", "yes" if result.converged else "NO"),
    )
    text = tabulate([*rows, *rest], tablefmt="plain", disable_numparse=True)
    notes = job.notes_with(result.notes)
    fields = scalars(result) | {"notes": notes} | _names(result) | more
    job.finish(fields, text, notes, [] if result.converged else notes[-1:], as_json)


def _names(result: hisrd.Result | hisrd.Band) -> dict[str, list[str]]:
    """Those that there are; the rows' only if they are not the variables'."""
    names, rows = result.names, getattr(result, "row_names", None)
    found = {"names": names, "row_names": None if rows == names else rows}
    return {key: [str(name) for name in value] for key, value in found.items() if value}


def _both_sides(result: hisrd.Result) -> list[tuple[str, str]]:
    rows = {name: with_error(getattr(result, name), result.stderr) for name in ("probability", "complement")}
    smaller = min(rows, key=lambda name: getattr(result, f"log_{name}"))
    logarithm = getattr(result, f"log_{smaller}")
    if -np.inf < logarithm < np.log(_SMALLEST_AS_FLOAT):
        rows[smaller] = from_logarithm(logarithm, result.log_stderr)
    if -np.inf < logarithm < np.log(_LARGEST_WITH_LOGARITHM):
        rows[f"log_{smaller}"] = with_error(logarithm, result.log_stderr)
    return list(rows.items())


def probability(
    gradient: Path | None,
    wrt: list[str] | None,
    as_json: bool,
    jobs: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    names = [name.strip().replace("-", "_") for given in wrt or () for name in given.split(",")] or list(
        VECTORS
    )
    if gradient is None:
        refuse({"wrt": wrt}, "needs --gradient FILE")
    else:
        check_gradient_file(gradient, names, options)
    if options["lower"] is None and options["upper"] is None:
        raise InputError("lower", "give --lower, --upper or both")
    job = Job("probability", options)
    with job.calling():
        event = read_event(job, options, points_for_plots=False)
        job.check_spares_inputs("gradient", *filter(None, [gradient]))
        with executor(jobs, scheduler) as workers:
            result = computed(
                job,
                hisrd.probability,
                **event.arguments,
                gradient=names if gradient else False,
                executor=workers,
            )
    if gradient and not job.interrupted:
        write_all({gradient: gradient_file(result, _names(result), gradient.suffix)})
    sums = {name: result.gradient_sum(name) for name in result.gradient if name in VECTORS}
    rows = [
        (f"sum of the gradient by {name}", with_error(*found)) for name, found in sums.items() if any(found)
    ]
    for name in (name for name in KERNEL_PARAMETERS if name in result.gradient):
        entries = zip(np.ravel(result.gradient[name]), np.ravel(result.gradient_stderr[name]), strict=True)
        rows.append((f"gradient by {name}", ", ".join(with_error(*entry) for entry in entries)))
        sums[name] = result.gradient_sum(name)
    _report(job, result, _both_sides(result) + rows, as_json, **({"gradient_sums": sums} if sums else {}))


def band(out: Path, as_json: bool, **options: Any) -> None:
    from hisrd_output import field_plots, style

    check_level(options["p"])
    job = Job("band", options, out)
    with job.calling():
        event = read_event(job, options)
        places = event.places(of_rows=True)
        result = computed(job, hisrd.band, **event.arguments)
    columns = {name: getattr(result, name) for name in ("mean", "sd", "lower", "upper")}
    table = labelled(columns | {"converged": result.converged}, None, places)
    names = _names(result).get("names")
    if names:
        table["name"] = list(map(inert, names))
    table["p_value"], table["p_value_stderr"] = np.ravel(result.p_values), np.ravel(result.p_values_stderr)
    title = f"joint probability {result.probability:g}: c = {result.critical_value:.4f}"
    # After an interruption, the files of an earlier, finished run are worth more.
    if not job.interrupted:
        entries = field_plots.Entries(len(table), names, *as_on_a_map(places, options["geographic"]))
        draw = partial(field_plots.band, entries, flat_table(columns), title, result.converged)
        job.write({"band": table}, style.rendered("band", draw, math=False))
    rows = [
        ("critical_value", with_error(result.critical_value, result.critical_value_stderr)),
        ("probability", with_error(result.probability, result.stderr)),
    ]
    _report(job, result, rows, as_json)

"""`probabilities`: a table of problems in, a table of answers out."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import hisrd
from hisrd import InputError
from hisrd._for_commands import Labels, checked_goal

from ..reading import read_covariance, read_problems, read_vector
from ..runs.workers import executor
from ..status import Located
from .job import Job, inert
from .waiting import computed

_COLUMNS = (
    "probability", "complement", "stderr", "log_probability", "log_complement", "log_stderr",
    "n_samples", "method", "converged",
)  # fmt: skip
_VECTORS = ("mean", "lower", "upper")


def _shared(job: Job, file: str | None) -> tuple[dict[str, Any], list[str] | int | None]:
    """The covariance for all rows, with any mean beside it; and its variables' names or their number."""
    if file is None:
        return {}, None
    given = read_covariance(job.open(file))
    labels = Labels(given, {"cov": ("variable", "variable"), "sd": ("variable",), "mean": ("variable",)})
    if "sd" in given:
        # This checks that the matrix holds correlations.
        hisrd.probability(cov=given["cov"], sd=given["sd"], upper=np.inf)
    arrays, names = dict(labels.values), labels.names("variable")
    if (sd := arrays.pop("sd", None)) is not None:
        arrays["cov"] = arrays["cov"] * np.outer(sd, sd)
    return arrays, list(map(str, names)) if names else len(np.atleast_1d(arrays["cov"]))


def _by_line(text: str, lines: np.ndarray) -> str:
    return re.sub(r"problem (\d+)", lambda found: f"line {lines[int(found[1])]}", text)


def probabilities(out: Path, as_json: bool, jobs: int | None, scheduler: str | None, **options: Any) -> None:
    job = Job("probabilities", options, out)
    settings = {
        name: options[name] for name in ("df", "law", "tol", "rtol", "max_samples", "max_time", "seed")
    }
    with job.calling():
        checked_goal(*(settings[name] for name in ("tol", "rtol", "max_samples", "max_time")))
        arrays, shared = _shared(job, options["cov"])
        table = read_problems(job.open(options["table"]), shared)
        count, names = len(table.line_numbers), shared if isinstance(shared, list) else table.variables
        for name in _VECTORS:
            if (name in table.arrays) + (name in arrays) + (options[name] is not None) > 1:
                raise InputError(name, "is given twice: as an option, in the table, or beside --cov")
            if options[name] is not None:
                given = job.number_or(name, partial(read_vector, role=name, length=len(names)))
                axes = {"cov": ("variable",), name: ("variable",)}
                arrays[name] = Labels({"cov": pd.Series(0, names), name: given}, axes).values[name]
        arrays |= table.arrays
        if "lower" not in arrays and "upper" not in arrays:
            raise InputError("table", "has no column for lower or upper, and neither is given as an option")
        # Each row gets an answer in any case.
        arrays["mean"] = arrays.get("mean", 0.0) + np.zeros((count, 1))
        try:
            with executor(jobs, scheduler) as workers:
                result = computed(job, hisrd.probabilities, **arrays, **settings, executor=workers)
        except InputError as error:
            if not error.cause.startswith("problem"):
                raise
            line, _, cause = _by_line(error.cause, table.line_numbers).partition(": ")
            raise Located(options["table"], f"{line}, {error.argument}: {cause}") from None

    carried = {
        f"{name} (input)" if name in (*_COLUMNS, "line") else name: list(map(inert, cells))
        for name, cells in table.carried.items()
    }
    answers = pd.DataFrame(
        {"line": table.line_numbers} | carried | {name: getattr(result, name) for name in _COLUMNS}
    )
    job.write({"probabilities": answers}, {})
    notes = job.notes_with([_by_line(note, table.line_numbers) for note in result.notes])
    converged, largest = bool(result.converged.all()), float(result.stderr.max())
    lines = [
        ("problems", f"{count:,}"),
        ("largest stderr", f"{largest:.2g}"),
        ("converged", "yes" if converged else "NO"),
    ]
    fields = {"problems": count, "largest_stderr": largest, "converged": converged, "notes": notes}
    job.finish(
        fields,
        tabulate(lines, tablefmt="plain", disable_numparse=True),
        notes,
        [] if converged else notes[-1:],
        as_json,
    )

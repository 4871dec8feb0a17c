"""`probability` and `band`."""

import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import hisrd
from hisrd import InputError
from hisrd._errors import check_choice, check_level
from hisrd._probability import checked_goal
from hisrd_experiments.report.document import with_error
from hisrd_experiments.runs.files import check_writable, write_all

from ..reading import read_matrix, read_vector
from ..status import naming, refuse
from .job import Job, finish, scalars

_VECTORS = ("mean", "lower", "upper")
_TEXT_FORMATS = {".csv": ",", ".txt": " "}


def _arguments(job: Job, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with arrays in place of the names of files."""
    if (options["cov"] is None) == (options["factor"] is None):
        raise InputError("cov", "give exactly one of --cov and --factor")
    checked_goal(
        *(options[name] for name in ("tol", "rtol", "max_samples", "max_time"))
    )  # before a long read
    spread = "cov" if options["factor"] is None else "factor"
    arrays = {spread: read_matrix(job.open(options[spread]), spread, square=spread == "cov")}
    d = rows = len(np.atleast_1d(arrays[spread]))
    if options["A"] is not None:
        arrays["A"] = read_matrix(job.open(options["A"]), "A")
        rows = len(np.atleast_2d(arrays["A"]))
    for name in (name for name in _VECTORS if name in options):
        length = d if name == "mean" else rows
        arrays[name] = job.number_or(name, partial(read_vector, role=name, length=length))
    return options | arrays


def _report(job: Job, result: hisrd.Result | hisrd.Band, rows: list[tuple[str, str]], as_json: bool) -> None:
    rest = (
        ("n_samples", f"{result.n_samples:,}"),
        ("method", result.method),
        ("converged", "yes" if result.converged else "NO"),
    )
    text = tabulate([*rows, *rest], tablefmt="plain", disable_numparse=True)
    notes = [*job.notes, *result.notes]
    finish(scalars(result) | {"notes": notes}, text, notes, [] if result.converged else notes[-1:], as_json)


def _gradient_file(result: hisrd.Result, kind: str) -> bytes:
    arrays: dict[str, Any] = {}
    for name, values in result.gradient.items():
        arrays |= {name: values, f"{name}_stderr": result.gradient_stderr[name]}
    content = io.BytesIO()
    if kind == ".npz":
        np.savez(content, **arrays)
    elif kind == ".mat":
        from scipy.io import savemat

        savemat(content, arrays, oned_as="column")
    else:
        table = pd.DataFrame({name: pd.Series(values) for name, values in arrays.items()})
        table.to_csv(content, sep=_TEXT_FORMATS[kind], index=False, na_rep="nan", lineterminator="\n")
    return content.getvalue()


def probability(gradient: Path | None, wrt: list[str] | None, as_json: bool, **options: Any) -> None:
    names = [name for given in wrt or () for name in given.split(",")] or list(_VECTORS)
    if gradient is None:
        refuse({"wrt": wrt}, "needs --gradient FILE")
    else:
        for name in names:
            check_choice(
                "wrt", name, (*_VECTORS, *(n for n in ("cov", "factor", "A") if options[n] is not None))
            )
        kinds = (".npz", ".mat", *(_TEXT_FORMATS if set(names) <= set(_VECTORS) else ()))
        if gradient.suffix not in kinds or gradient.is_dir():
            raise InputError(
                "gradient", f"for these gradients, name a file that ends in {' or '.join(kinds)}"
            )
        check_writable("gradient", gradient.parent)
    if options["lower"] is None and options["upper"] is None:
        raise InputError("lower", "give --lower, --upper or both")
    job = Job("probability", options)
    with naming(options):
        arguments = _arguments(job, options)
        job.check_spares_inputs("gradient", *filter(None, [gradient]))
        result = hisrd.probability(**arguments, gradient=names if gradient else False)
    if gradient:
        write_all({gradient: _gradient_file(result, gradient.suffix)})
    rows = [
        (name, with_error(getattr(result, name), result.stderr)) for name in ("probability", "complement")
    ]
    _report(job, result, rows, as_json)


def band(out: Path, as_json: bool, **options: Any) -> None:
    from hisrd_experiments.figures import own, style

    check_level(options["p"])
    job = Job("band", options, out)
    with naming(options):
        result = hisrd.band(**_arguments(job, options))
    table = pd.DataFrame({name: getattr(result, name) for name in ("mean", "sd", "lower", "upper")})
    table.insert(0, "index", table.index + 1)
    table["converged"] = result.converged
    title = f"joint probability {result.probability:g}: c = {result.critical_value:.4f}"
    title = title if result.converged else f"NOT CONVERGED. {title}"
    job.write(
        {"band": table}, style.rendered("band", lambda: own.band(table, title, result.converged), math=False)
    )
    rows = [
        ("critical_value", with_error(result.critical_value, result.critical_value_stderr)),
        ("probability", with_error(result.probability, result.stderr)),
    ]
    _report(job, result, rows, as_json)

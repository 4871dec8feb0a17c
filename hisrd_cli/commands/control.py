"""`control --solve`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import hisrd
from hisrd import InputError
from hisrd._for_commands import check_level, vector
from hisrd_experiments.problems.poisson import ALPHA, Poisson
from hisrd_experiments.settings import Control, preset
from hisrd_output import plots, style
from hisrd_output.numbers import with_error

from ..reading import Source, read_vector
from .job import DEFAULT_OUT, Job, scalars
from .waiting import computed


def _nodal(pde: Poisson, name: str, source: Source) -> np.ndarray:
    """A matrix with a row for each x₁, or the same flattened."""
    values = np.asarray(read_vector(source, name, len(pde.weights)))
    if pde.shape[0] > pde.n and values.shape in ((pde.n, pde.n), (pde.n**2, 1), (1, pde.n**2), (pde.n**2,)):
        source.note("has no values on the Neumann edge, so those beside it were used")
        values = np.pad(values.reshape(pde.n, pde.n), ((1, 0), (0, 0)), mode="edge")
    if (
        values.shape != pde.shape
        and values.size > 1
        and not values.size == max(values.shape) == len(pde.weights)
    ):
        raise source.fault(
            f"has shape {values.shape}, but --grid {pde.n} needs {pde.shape} or {len(pde.weights)} values"
        )
    return vector(name, values.ravel() if values.ndim else values, len(pde.weights), infinite=True)


def solve(p: list[float] | None, out: Path | None, as_json: bool, **given: Any) -> None:
    if not p:
        raise InputError("p", "--solve needs the probability to reach, such as --p 0.62")
    levels = list(dict.fromkeys(p))
    for level in levels:
        check_level(level)
    setup: Any = preset(Control, False, **{name: given[name] for name in ("grid", "gamma", "scheme", "seed")})
    defaults = {name: getattr(setup, name) for name in ("grid", "gamma", "scheme", "seed")}
    defaults |= {"lower": str(setup.lower), "upper": str(setup.upper), "source": "0", "alpha": ALPHA}
    options = given | {name: value for name, value in defaults.items() if given[name] is None}
    job = Job("control", {"solve": True, "p": levels} | options, out or DEFAULT_OUT)
    pde = Poisson(setup.grid, setup.gamma, setup.scheme)

    with job.calling():
        nodal = ("lower", "upper", "control_lower", "control_upper", "target", "source")
        arguments = {name: job.number_or(name, partial(_nodal, pde, name)) for name in nodal}
        arguments |= {name: options[name] for name in ("alpha", "tol", "max_time", "N", "seed")}
        arguments = pde.control_problem() | {
            name: value for name, value in arguments.items() if value is not None
        }
        solutions = {}
        for level in levels:
            if not job.interrupted:
                solutions[level] = computed(job, hisrd.solve_control, f"p = {level}, ", **arguments, p=level)

    pictures: dict[str, bytes] = {}
    tables, results = {}, []
    for level, found in solutions.items():
        results.append({"p": level} | scalars(found))
        name = f"control_p{level}"
        columns = {column: getattr(found, column) for column in ("control", "mean_state", "sd", "risk")}
        tables[name] = pd.DataFrame(
            {"x1": pde.nodes[0], "x2": pde.nodes[1]} | columns | {"status": found.status}
        )
        title = f"p = {level}: J = {found.objective:.4g}, probability {found.probability:.4f}"
        title = title if found.converged else f"NOT A SOLUTION. {found.message}"
        pictures |= style.rendered(
            name, partial(plots.control, tables[name], title, found.converged), math=False
        )
    tables["control_cost"] = pd.DataFrame(results).drop(columns="message")
    if len(levels) > 1:
        pictures |= style.rendered(
            "control_cost", partial(plots.cost_curve, tables["control_cost"]), math=False
        )
    job.write(tables, pictures)

    rows = [
        (
            level,
            s.status,
            f"{s.objective:.4e}" if s.converged else "-",
            with_error(s.probability, s.stderr),
            s.iterations,
        )
        for level, s in solutions.items()
    ]
    text = tabulate(rows, ("p", "status", "objective", "probability", "iterations"), disable_numparse=True)
    failures = [found.message for found in solutions.values() if not found.converged]
    job.finish(results if len(p) > 1 else results[0], text, job.notes, failures, as_json)

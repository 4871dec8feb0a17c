"""`optimize-gp --data`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from tabulate import tabulate

import hisrd
from hisrd import InputError
from hisrd._for_commands import MAX_COVARIANCE_DIMENSION
from hisrd_output import plots, style
from hisrd_output.numbers import with_error

from ..status import refuse
from .job import DEFAULT_OUT, Job, scalars
from .observations import blaming_the_data, parameter_table, read_observations, where_asked
from .waiting import computed

_PASSED = (
    "lower",
    "upper",
    "p",
    "kernel",
    "noise",
    "fit_tolerance",
    "tol",
    "max_time",
    "N",
    "seed",
    "method",
)
_OF_CONDITION = ("monotone", "curvature", "n_draws")


def _predictions(
    found: hisrd.GPFit, free: hisrd.GPFit, lower: float | None, upper: float | None
) -> pd.DataFrame:
    """`risk` is a point's own probability of leaving the bounds; after conditioning, what it was before."""
    normal = found if found.draws is None else free
    sides = [(sign, bound) for sign, bound in ((1, lower), (-1, upper)) if bound is not None]
    risk = sum(special.ndtr(sign * (bound - normal.mean) / normal.sd) for sign, bound in sides)
    columns = {"mean": found.mean, "sd": found.sd, "risk": risk}
    columns |= {"unconstrained_mean": free.mean, "unconstrained_sd": free.sd, "status": found.status}
    return pd.DataFrame(
        columns | {f"q{100 * level:02g}": values for level, values in found.quantiles.items()}
    )


def _probability_text(fit: hisrd.GPFit) -> str:
    if fit.probability or fit.log_probability == -np.inf:
        return with_error(fit.probability, fit.stderr)
    return f"exp({fit.log_probability:.1f})"


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if len(options["lower"] or ()) > 1:
        raise InputError("lower", "--data takes one lower bound")
    if options["method"] == "condition":
        refuse({name: options[name] for name in ("p", "N")}, "does not go with --method condition")
    else:
        refuse({name: options[name] for name in _OF_CONDITION}, "needs --method condition")
    if all(options[name] is None for name in ("upper", "monotone", "curvature")) and not options["lower"]:
        raise InputError("lower", "give --lower, --upper or both")
    return options | {"lower": (options["lower"] or [None])[0], "seed": options["seed"] or 0}


def fit(out: Path | None, as_json: bool, **given: Any) -> None:
    options, out = _checked(given), out or DEFAULT_OUT
    job = Job("optimize-gp", options, out)
    seen = read_observations(job.open(options["data"]), options["x"], options["y"])
    points = where_asked(job, seen, options, MAX_COVARIANCE_DIMENSION)[0]
    job.check_spares_inputs(
        "out", *(out / f"gp_{name}.csv" for name in ("parameters", "prediction", "draws"))
    )
    chosen = {name: options[name] for name in (*_PASSED, *_OF_CONDITION) if options[name] is not None}
    with job.calling(), blaming_the_data(options["data"]):
        found = computed(job, hisrd.fit_gp, x=seen.x, y=seen.y, points=points, **chosen)
    free = found.unconstrained
    assert free is not None

    kind = "constrained" if found.draws is None else "conditioned"
    heading = kind if found.converged else f"{found.status.upper()} (not a solution)"
    sides = {heading: found, "unconstrained": free}
    values = {
        side: parameter_table(one.parameters, seen)
        | {"negative log-likelihood": one.objective, "probability": one.probability, "stderr": one.stderr}
        | {"leave-one-out RMSE": one.loo_rmse, "leave-one-out 90 % coverage": one.loo_coverage}
        for side, one in sides.items()
    }
    inputs, predicted = (
        seen.in_user_units(points),
        _predictions(found, free, options["lower"], options["upper"]),
    )
    apart = inputs.rename(columns=lambda name: f"{name} (input)" if name in predicted else name)
    tables = {
        "gp_parameters": pd.DataFrame(values).rename_axis("quantity").reset_index(),
        "gp_prediction": pd.concat([apart, predicted], axis=1),
    }
    title = f"joint probability {found.probability:.4f}; unconstrained {free.probability:.4f}"
    if found.draws is not None:
        draws = pd.DataFrame(found.draws.T, columns=[f"draw {k + 1}" for k in range(len(found.draws))])
        tables["gp_draws"] = pd.concat([inputs, draws], axis=1)
        title = f"the posterior given the bounds, whose probability was {_probability_text(found)}"
    title = title if found.converged else f"NOT A SOLUTION. {found.message}"
    data = pd.concat([seen.in_user_units(seen.x), pd.Series(seen.y, name=seen.output)], axis=1)
    limits = [
        bound for bound in (options["lower"], options["upper"]) if bound is not None and np.isfinite(bound)
    ]
    draw = partial(plots.fit, inputs, predicted, data, limits, kind, title, found.converged)
    job.write(tables, style.rendered("gp_fit", draw, math=False), every_digit="gp_draws" in tables)

    shown = [name for name in values[heading] if name not in ("probability", "stderr")]
    rows = [[name, *(f"{values[side][name]:.5g}" for side in sides)] for name in shown]
    rows.append(
        [
            "joint probability",
            "1" if found.draws is not None else _probability_text(found),
            _probability_text(free),
        ]
    )
    text = tabulate(rows, ["", *sides], disable_numparse=True) + f"\n\n{found.message}; "
    text += (
        f"fit tolerance {found.fit_tolerance:.3g}"
        if found.draws is None
        else f"{found.effective_size:,.0f} effective draws"
    )
    notes = job.notes_with(found.notes)
    result = scalars(found) | {
        "unconstrained": scalars(free),
        "left_out_lines": seen.left_out,
        "notes": notes,
    }
    job.finish(result, text, notes, [] if found.converged else [found.message], as_json)

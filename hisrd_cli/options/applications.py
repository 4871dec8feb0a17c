"""`control` and `optimize-gp`: each is an experiment of the paper, and a tool for users' own problems."""

from pathlib import Path
from typing import Annotated, Any, Literal

from hisrd import InputError
from hisrd_experiments.settings import Control, OptimizeGP

from ..status import refuse
from .paper import run_experiment
from .shared import (
    Domain,
    Force,
    Inputs,
    Jobs,
    Json,
    Kernel,
    MaxTime,
    Noise,
    Output,
    Preset,
    Scheduler,
    Seed,
    SitesSeed,
    option,
    repeats_option,
    samples_option,
)

EitherOut = Annotated[
    Path | None,
    option("Output folder.", default=". or smoke; for your own problem hisrd-output", metavar="DIR"),
]
Tol = Annotated[float | None, option("Own problem: standard error of the final check.")]

_RUNNING = ("preset", "jobs", "scheduler", "force")


def _take(given: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: given.pop(name) for name in names}


def control(
    solve: Annotated[bool, option("Solve the control problem.", "--solve")] = False,
    p: Annotated[
        list[float] | None, option("Solve: the probability to reach; repeat it for a curve.", "--p")
    ] = None,
    lower: Annotated[
        str | None, option("Of the state; to solve, also a file.", default=Control.lower, metavar="X")
    ] = None,
    upper: Annotated[str | None, option("Likewise.", default=Control.upper, metavar="X")] = None,
    grid: Annotated[int | None, option("Interior nodes on each side.", default=Control.grid)] = None,
    gamma: Annotated[float | None, option("Scale of the noise's covariance.", default=Control.gamma)] = None,
    scheme: Annotated[
        Literal["first-order", "second-order"] | None, option("Of the Neumann edge.", default=Control.scheme)
    ] = None,
    alpha: Annotated[float | None, option("Solve: the price of control.", default="1e-5")] = None,
    control_lower: Annotated[
        str | None, option("Solve: a box limit; a number or a file.", metavar="X")
    ] = None,
    control_upper: Annotated[str | None, option("Likewise.", metavar="X")] = None,
    target: Annotated[
        str | None, option("Solve: the desired state.", default="the paper's", metavar="X")
    ] = None,
    source: Annotated[str | None, option("Solve: the source f.", default="0", metavar="X")] = None,
    tol: Tol = None,
    max_time: MaxTime = None,
    as_json: Json = False,
    N: Annotated[int | None, samples_option(f"up to {Control.N}; to solve, 8192")] = None,
    repeats: Annotated[int | None, repeats_option(Control)] = None,
    K: Annotated[int | None, option("hiSRD's dimension.", "--K", default=Control.K)] = None,
    seed: Seed = None,
    out: EitherOut = None,
    preset: Preset = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Figure 5; or with --solve, the optimal control."""
    given = dict(locals())
    if given.pop("solve"):
        refuse(_take(given, "repeats", "K", *_RUNNING), "does not go with --solve")
        from ..commands import control

        return control.solve(**given)
    given["json"] = given.pop("as_json")
    refuse(
        _take(
            given,
            "p",
            "alpha",
            "control_lower",
            "control_upper",
            "target",
            "source",
            "tol",
            "max_time",
            "json",
        ),
        "needs --solve",
    )
    for name in ("lower", "upper"):
        try:
            given[name] = None if given[name] is None else float(given[name])
        except ValueError:
            raise InputError(name, f"must be a number, not {given[name]!r}; a file needs --solve") from None
    run_experiment(Control, given)


def optimize_gp(
    data: Annotated[
        str | None, option("Fit your own observations: a table with a header.", metavar="FILE")
    ] = None,
    x: Inputs = None,
    y: Output = None,
    lower: Annotated[
        list[float] | None,
        option("The bound; for Table 1, repeatable.", default=f"Table 1: {OptimizeGP.lower}"),
    ] = None,
    upper: Annotated[float | None, option("Data: an upper bound.")] = None,
    p: Annotated[float | None, option("The probability to reach.", "--p", default=OptimizeGP.p)] = None,
    method: Annotated[
        Literal["parameters", "condition"] | None,
        option(
            "Data: meet the bounds by the kernel's parameters, or condition on them.", default="parameters"
        ),
    ] = None,
    monotone: Annotated[Literal["increasing", "decreasing"] | None, option("Condition: on this too.")] = None,
    curvature: Annotated[Literal["convex", "concave"] | None, option("Condition: on this too.")] = None,
    n_draws: Annotated[int | None, option("Condition: draws of the posterior.", default=1000)] = None,
    kernel: Kernel = None,
    noise: Noise = None,
    domain: Domain = None,
    grid: Annotated[
        int | None, option("Points along each input.", default=f"{OptimizeGP.grid}; for data 256, 40 or 12")
    ] = None,
    points: Annotated[
        str | None, option("Data: bound these points in place of a grid.", metavar="FILE")
    ] = None,
    fit_tolerance: Annotated[
        float | None,
        option(
            "The largest residual allowed.",
            default=f"{OptimizeGP.fit_tolerance}; for data, from the free fit",
        ),
    ] = None,
    tol: Tol = None,
    max_time: MaxTime = None,
    as_json: Json = False,
    N: Annotated[int | None, samples_option(f"{OptimizeGP.N}; for data, 4096")] = None,
    repeats: Annotated[int | None, repeats_option(OptimizeGP)] = None,
    K: Annotated[int | None, option("hiSRD's dimension.", "--K", default=OptimizeGP.K)] = None,
    sites_seed: SitesSeed = None,
    seed: Seed = None,
    out: EitherOut = None,
    preset: Preset = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Table 1 and Figure 8; or with --data, a GP for your data."""
    given = dict(locals())
    if data is not None:
        refuse(_take(given, "repeats", "K", "sites_seed", *_RUNNING), "does not go with --data")
        from ..commands import regression

        return regression.fit(**given)
    given["json"] = given.pop("as_json")
    refuse(
        _take(
            given,
            "data",
            "x",
            "y",
            "upper",
            "method",
            "monotone",
            "curvature",
            "n_draws",
            "kernel",
            "noise",
            "domain",
            "points",
            "tol",
            "max_time",
            "json",
        ),
        "needs --data",
    )
    run_experiment(OptimizeGP, given | {"lower": tuple(lower) if lower else None})

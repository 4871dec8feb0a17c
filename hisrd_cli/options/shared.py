"""Options that several commands have."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer


def option(help: str, *names: str, default: Any = False, metavar: str | None = None) -> Any:
    """`default` is only shown: None stands for "not given", so that a preset or a mode can choose."""
    return typer.Option(*names, help=help, show_default=default and str(default), metavar=metavar)


Json = Annotated[bool, option("Print the result as JSON.", "--json")]
Out = Annotated[
    Path | None,
    option("Folder that holds data/ and paper_figures/.", default=". or, for smoke, smoke", metavar="DIR"),
]
Preset = Annotated[
    Literal["paper", "smoke"] | None, option("Sample sizes: smoke is a quick run.", default="paper")
]
Seed = Annotated[int | None, option("The same seed gives the same tables.", default="0")]
MaxTime = Annotated[float | None, option("Budget of seconds.")]
Jobs = Annotated[int | None, option("Worker processes.", default="1, with a thread on each core")]
Scheduler = Annotated[str | None, option("Run on the Dask cluster of this scheduler.", metavar="ADDRESS")]
Force = Annotated[bool, option("Recompute what the cache already has.", "--force")]
SitesSeed = Annotated[int | None, option("Draw the observation sites afresh.", default="the fitted sites")]

Inputs = Annotated[list[str] | None, option("Data: an input column; up to three.", "--x", metavar="NAME")]
Output = Annotated[str | None, option("Data: the observed column.", "--y", metavar="NAME")]
Noise = Annotated[float | None, option("Data: the deviation of the observations.", default="fitted")]
Domain = Annotated[
    list[str] | None, option("Data: one range for each input.", default="the data's", metavar="LOW,HIGH")
]
Kernel = Annotated[
    Literal["squared-exponential", "matern32", "matern52", "rational-quadratic"] | None,
    option("Data: the kernel.", default="squared-exponential"),
]


def samples_option(default: object) -> Any:
    return option("Samples in each estimate.", "--N", default=default)


def repeats_option(kind: Any) -> Any:
    return option("Independent repeats.", default=kind.repeats)

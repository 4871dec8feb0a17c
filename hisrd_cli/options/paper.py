"""The commands that serve the paper alone."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from hisrd_experiments.settings import Degeneration, Estimate, VarianceSplit

from .shared import (
    Force,
    Jobs,
    Out,
    Preset,
    Scheduler,
    Seed,
    SitesSeed,
    option,
    repeats_option,
    run_experiment,
    samples_option,
)

Grid = Annotated[int | None, option("Points on [0, 1].", default=Estimate.grid)]
Lower = Annotated[float | None, option("The lower bound.", default=Estimate.lower)]


def _largest_K(kind: Any) -> Any:
    return option("The largest truncation dimension.", "--K-max", default=kind.K_max)


def degeneration(
    K_max: Annotated[int | None, _largest_K(Degeneration)] = None,
    N: Annotated[int | None, samples_option(Degeneration.N)] = None,
    repeats: Annotated[int | None, repeats_option(Degeneration)] = None,
    grid: Grid = None,
    lower: Lower = None,
    sites_seed: SitesSeed = None,
    seed: Seed = None,
    out: Out = None,
    preset: Preset = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Figures 1 and 2: RMSE against K, and its slope."""
    run_experiment(Degeneration, dict(locals()))


def estimate(
    K_max: Annotated[int | None, _largest_K(Estimate)] = None,
    N: Annotated[int | None, samples_option(Estimate.N)] = None,
    repeats: Annotated[int | None, repeats_option(Estimate)] = None,
    N_reference: Annotated[
        int | None, option("Samples for the reference.", "--N-reference", default=Estimate.N_reference)
    ] = None,
    grid: Grid = None,
    lower: Lower = None,
    sites_seed: SitesSeed = None,
    seed: Seed = None,
    out: Out = None,
    preset: Preset = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Figures 6 and 7: errors of the value and the gradient."""
    run_experiment(Estimate, dict(locals()))


def variance_split(
    K_max: Annotated[int | None, _largest_K(VarianceSplit)] = None,
    N_rem: Annotated[
        int | None, option("Samples of the remainder.", "--N-rem", "--N", default=VarianceSplit.N_rem)
    ] = None,
    N_srd: Annotated[
        int | None, option("Directions for each of them.", "--N-srd", default=VarianceSplit.N_srd)
    ] = None,
    repeats: Annotated[int | None, repeats_option(VarianceSplit)] = None,
    grid: Grid = None,
    lower: Lower = None,
    sites_seed: SitesSeed = None,
    seed: Seed = None,
    out: Out = None,
    preset: Preset = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Figure 6, right: the two parts of hiSRD's variance."""
    run_experiment(VarianceSplit, dict(locals()))


def figures(out: Out = None, preset: Preset = None) -> None:
    """Redraw every figure from the tables in data/."""
    from ..commands import paper

    paper.figures(out, preset)


def reproduce(
    N: Annotated[
        int | None, option("Samples, for every experiment.", "--N", default="each one's own")
    ] = None,
    repeats: Annotated[int | None, option("Repeats, likewise.", default="each one's own")] = None,
    sites_seed: SitesSeed = None,
    seed: Seed = None,
    out: Out = None,
    preset: Preset = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Recompute the whole paper, and report what agrees."""
    given = dict(locals())
    from ..commands import paper

    paper.reproduce(**given)


def verify(
    folder: Annotated[Path | None, typer.Argument(help="The same as --out.", show_default=False)] = None,
    out: Out = None,
    preset: Annotated[
        Literal["paper", "smoke"] | None, option("The scale to expect.", default="paper")
    ] = None,
) -> None:
    """Check tables against their records and the paper."""
    from ..commands import paper

    paper.verify(folder or out, preset)

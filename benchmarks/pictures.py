"""The manual's pictures of results."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import hisrd
from hisrd_cli.main import run
from hisrd_output import style

EXAMPLES = Path(__file__).parents[1] / "examples"


def bounded_fits() -> bytes:
    """On the years 1700 to 1770, with every third one held out."""
    data = pd.read_csv(EXAMPLES / "sunspots.csv", comment="#")[:71]
    held, points = data[2::3], np.linspace(1700, 1770, 211)
    kept = data.drop(held.index)
    given = {
        "x": kept.year,
        "y": kept.sunspots,
        "points": points,
        "lower": 0,
        "kernel": "matern52",
        "seed": 0,
    }
    fits = {method: hisrd.fit_gp(**given, method=method) for method in ("parameters", "condition")}

    def draw() -> Figure:
        figure = Figure((8.0, 4.6))
        for axes, (method, fit) in zip(
            figure.subplots(2, sharex=True, sharey=True), fits.items(), strict=True
        ):
            band = fit.quantiles[0.05], fit.quantiles[0.95]
            axes.fill_between(
                points, *band, color=style.BLUE, alpha=0.25, linewidth=0, label="pointwise 90 % band"
            )
            axes.plot(points, fit.mean, color=style.BLUE, linewidth=1.1, label="mean")
            axes.plot(kept.year, kept.sunspots, ".", color=style.BLACK, markersize=4, label="observed")
            axes.plot(held.year, held.sunspots, "x", color=style.RED, markersize=4, label="held out")
            axes.axhline(0, color=style.RED, linewidth=0.8)
            misses = np.interp(held.year, points, fit.mean) - held.sunspots
            axes.set(
                title=f"{method}: held-out RMSE {np.sqrt(np.mean(misses**2)):.1f}", ylabel="sunspot number"
            )
        axes.set(xlabel="year", xmargin=0.01)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        return figure

    return style.rendered("plot", draw, math=False)["plot.png"]


def excursions() -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        options = "--x east,north --y zinc --log --kernel matern52 --level 20 --grid 60,45 --tol 0.003"
        run(["excursions", "--data", str(EXAMPLES / "zinc.csv"), *options.split(), "--out", folder])
        return Path(folder, "excursions.png").read_bytes()


def _intervals(axes: Axes, names: list[str], centres: Any, halves: Any, **look: Any) -> None:
    axes.errorbar(centres, range(len(names)), xerr=halves, fmt="none", **look)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)


def dunnett() -> bytes:
    means, differences = [10.0, 10.4, 12.2, 13.1, 9.1, 11.4], np.hstack([-np.ones((5, 1)), np.eye(5)])
    found = hisrd.band(mean=means, cov=np.full(6, 3.1 / 8), A=differences, df=42, seed=0)

    def draw() -> Figure:
        figure = Figure((6.0, 2.8))
        axes, names = figure.subplots(), [f"treatment {number}" for number in range(1, 6)]
        together, alone = found.critical_value * found.sd, stats.t.isf(0.025, 42) * found.sd
        _intervals(axes, names, found.mean, together, color=style.BLUE, capsize=4, label="all five at once")
        _intervals(
            axes, names, found.mean, alone, color=style.BLUE, alpha=0.3, elinewidth=8, label="each alone"
        )
        axes.plot(found.mean, range(5), "o", color=style.BLUE, markersize=4)
        axes.axvline(0, color=style.RED, linewidth=0.8)
        axes.set_xlabel("difference from the control, with 95 % intervals")
        figure.legend(loc="outside lower center", ncols=2)
        return figure

    return style.rendered("plot", draw, math=False)["plot.png"]


def probit() -> bytes:
    example = runpy.run_path(str(EXAMPLES / "probit.py"))
    estimates, errors = example["fit"](*example["simulate"](2000, seed=0))

    def draw() -> Figure:
        figure = Figure((6.0, 4.0))
        axes = figure.subplots()
        _intervals(
            axes,
            example["NAMES"],
            estimates,
            1.96 * errors,
            color=style.BLUE,
            capsize=3,
            label="95 % interval",
        )
        axes.plot(
            example["TRUTH"], range(len(errors)), "x", color=style.RED, markersize=5, label="true value"
        )
        axes.set_xlabel("value")
        figure.legend(loc="outside lower center", ncols=2)
        return figure

    return style.rendered("plot", draw, math=False)["plot.png"]


def reservoir() -> bytes:
    example = runpy.run_path(str(EXAMPLES / "reservoir.py"))
    levels = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99])
    plans = {p: example["plan"](p) for p in levels}
    mean = np.append(12.0, 12 + np.cumsum(1 - plans[0.9].x))
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(24), example["model"]()[1], 40)

    def draw() -> Figure:
        figure = Figure((8.0, 3.2))
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        paths = mean + np.pad(noise, ((0, 0), (1, 0)))
        left.plot(paths.T, color=style.BLUE, alpha=0.25, linewidth=0.7)
        left.plot(mean, color=style.BLACK, linewidth=1.6)
        for limit in (example["LOWEST"], example["HIGHEST"]):
            left.axhline(limit, color=style.RED, linewidth=0.8)
        left.set(
            title="the mean and 40 draws, at p = 0.9",
            xlabel="hour",
            ylabel="level",
            xmargin=0,
            xticks=range(0, 25, 6),
        )
        right.plot(levels, [-plan.objective for plan in plans.values()], "o-", color=style.BLUE, markersize=4)
        right.set(title="the best profit", xlabel="p", ylabel="profit")
        return figure

    return style.rendered("plot", draw, math=False)["plot.png"]


def write(folder: Path) -> None:
    for picture in (excursions, bounded_fits, dunnett, probit, reservoir):
        (folder / f"{picture.__name__}.png").write_bytes(picture())


if __name__ == "__main__":
    write(Path(__file__).parents[1] / "docs")

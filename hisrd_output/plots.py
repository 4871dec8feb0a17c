"""Plots of users' own problems. Their labels are users' text, so they are rendered without math."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from .maps import Map, mark_sites
from .style import BLACK, BLUE, GREY, RED

# An axis has room for this many names to the inch.
NAMES_PER_INCH = 5


def titled(width: float, height: float, title: str, converged: bool) -> Figure:
    figure = Figure((width, height))
    figure.suptitle(textwrap.fill(title, int(11 * width)), color=BLACK if converged else RED, fontsize=10)
    return figure


def name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """For entries at 1, 2, …"""
    shown = range(
        0,
        len(names),
        1 + (len(names) - 1) // round(NAMES_PER_INCH * axes.figure.bbox.width / axes.figure.dpi),
    )
    labels = [names[at] if len(names[at]) <= 24 else names[at][:23] + "…" for at in shown]
    crowded = len(labels) * max(map(len, labels)) > 60
    axes.set_xticks(
        [at + 1 for at in shown], labels, rotation=45 * crowded, ha="right" if crowded else "center"
    )


def fit(
    inputs: pd.DataFrame,
    fields: pd.DataFrame,
    data: pd.DataFrame,
    limits: Sequence[float],
    kind: str,
    title: str,
    converged: bool,
) -> Figure:
    """`inputs` and `fields` have a row per point. `data` has the inputs, then the observed column."""
    names = [
        textwrap.shorten(name, 60, placeholder="…") if " " in name else name[:60] for name in data.columns
    ]
    x, sites = ([frame.iloc[:, j].to_numpy() for j in range(inputs.shape[1])] for frame in (inputs, data))
    figure = titled(7.0 if len(x) == 1 else 11.0, 3.9, title, converged)
    if len(x) == 1:
        axes, order = figure.subplots(), np.argsort(x[0])
        free, half, rows = (
            fields["unconstrained_mean"],
            1.645 * fields["unconstrained_sd"],
            fields.iloc[order],
        )
        for label, colour, mean, low, high in (
            ("unconstrained", GREY, *(values.iloc[order] for values in (free, free - half, free + half))),
            (kind, BLUE, rows["mean"], rows["q05"], rows["q95"]),
        ):
            axes.fill_between(x[0][order], low, high, color=colour, alpha=0.2, linewidth=0)
            axes.plot(x[0][order], mean, color=colour, linewidth=1.2, label=f"{label}, pointwise 90 % band")
        axes.plot(sites[0], data.iloc[:, -1], ".", color=BLACK, markersize=4, label="observations")
        for number, limit in enumerate(limits):
            axes.axhline(limit, color=RED, linewidth=1, label=None if number else "bound")
        axes.set(xlabel=names[0], ylabel=names[-1])
        figure.legend(loc="outside lower center", ncols=4, fontsize=8)
    else:
        shown, where = np.ones(len(inputs), bool), ""
        # Of a grid in three dimensions, the slice through the riskiest point is shown.
        if len(x) == 3 and 3 * len(np.unique(x[2])) < len(inputs):
            level = x[2][fields["risk"].argmax()]
            shown, where = (
                x[2] == level,
                f"\nat {names[2]} = {f'{level:.4g}' if x[2].dtype.kind == 'f' else str(level)[:10]}",
            )
        plane = Map(x[0][shown], x[1][shown])
        panels = (
            ("mean", f"mean of {names[-1]}", "viridis"),
            ("sd", "deviation", "cividis"),
            ("risk", "pointwise risk" + " beforehand" * (kind == "conditioned"), "Reds"),
        )
        for axes, (column, label, colours) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
            plane.draw(axes, fields[column][shown], colours=colours)
            axes.set(xlabel=names[0], ylabel=names[1] * (column == "mean"), title=label + where)
            plane.to_scale(axes)
            if column == "mean" and len(x) == 2:
                mark_sites(axes, *sites)
    for axes in figure.axes[: 1 if len(x) == 1 else 3]:
        for axis, values in zip((axes.xaxis, axes.yaxis), x, strict=False):
            if values.dtype.kind == "M":
                axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    return figure


def control(table: pd.DataFrame, title: str, converged: bool) -> Figure:
    figure = titled(10.5, 3.3, title, converged)
    plane = Map(table["x1"], table["x2"])
    panels = {"control": "control", "mean_state": "mean state", "risk": "pointwise risk"}
    for axes, (column, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        plane.draw(axes, table[column], signed=column != "risk", colours="Reds")
        axes.set(xlabel="x₁", ylabel="x₂", title=label, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    return figure


def cost_curve(table: pd.DataFrame) -> Figure:
    figure = Figure((5.0, 3.5))
    axes, solved = figure.subplots(), table[table["converged"]].sort_values("p")
    axes.plot(solved["p"], solved["objective"], "o-", color=BLUE, label="optimal")
    for status, rows in table[~table["converged"]].groupby("status"):
        style = {"color": RED, "linestyle": ":" if status == "infeasible" else "--", "label": status}
        axes.vlines(rows["p"], 0, 1, transform=axes.get_xaxis_transform(), **style)
    axes.set(xlabel="required probability p", ylabel="objective J", xmargin=0.05)
    axes.update_datalim([(p, solved["objective"].mean() if len(solved) else 0.0) for p in table["p"]])
    axes.autoscale_view()
    axes.grid()
    axes.legend()
    return figure

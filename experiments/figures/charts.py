"""The paper's log-log plots, described once and drawn both by Matplotlib and by pgfplots."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hisrd_output.style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY

from ..batches import Tables


class Curve(NamedTuple):
    column: str
    label: str
    colour: str
    dashes: str = "solid"  # a name that both Matplotlib and TikZ know


class Chart(NamedTuple):
    table: str
    curves: tuple[Curve, ...]
    y_label: str = "RMSE"
    x: str = "k"
    x_label: str = "truncation dimension $K$"
    root: bool = False  # the table holds variances
    guide_from: int = 0  # start there, and draw the slope −1/2


_MC = Curve("MC", "MC", GREY)
_FOUR = (
    Curve("hiSRD_MC", "hiSRD-MC", BLUE),
    Curve("hiSRD_QMC", "hiSRD-QMC", GREEN),
    Curve("SRD_MC", "SRD-MC", SKY, "dashed"),
    Curve("SRD_QMC", "SRD-QMC", ORANGE, "dashdotted"),
)
DEGENERATION = Chart("hiSRD", (_MC, *_FOUR[::2]))
DIFFERENCE = Chart(
    "RMSE_difference", (Curve("difference", "MC $-$ hiSRD", BLUE),), "RMSE difference", guide_from=20
)
PROBABILITY = Chart("RMSE_prob_GPR", (_MC, *_FOUR))
GRADIENT = Chart("RMSE_grad_GPR", _FOUR, "RMSE of the gradient")
SPLIT = Chart(
    "RMSE_split",
    (
        Curve("V_total", r"$V_{\mathrm{total}}$", BLUE),
        Curve("V_SRD", r"$V_{\mathrm{SRD}}$", PURPLE, "dashdotted"),
        Curve("V_rem", r"$V_{\mathrm{rem}}$", ORANGE, "dashed"),
    ),
    "root of the variance",
    root=True,
)


def control_chart(tables: Tables) -> Chart:
    name = "biyupylow03kXX_rmse"
    dashes = {10: "dashed", 15: "dashdotted", 20: "dotted"}
    truncated = (Curve(f"dim{K}", f"SRD, $K = {K}$", RED, style) for K, style in dashes.items())
    K = next((int(c[5:]) for c in tables[name].columns if c.startswith("hiSRD") and c[5:].isdecimal()), 10)
    return Chart(
        name, (*truncated, Curve(f"hiSRD{K}", f"hiSRD, $K = {K}$", BLACK)), x="N", x_label="samples $N$"
    )


def shown_rows(chart: Chart, tables: Tables) -> pd.Series:
    x = tables[chart.table][chart.x]
    return x >= (chart.guide_from if x.max() > chart.guide_from else 0)


def guide(chart: Chart, tables: Tables) -> tuple[np.ndarray, np.ndarray] | None:
    """A line of slope −1/2, a little below the curve."""
    table = tables[chart.table][shown_rows(chart, tables)]
    ends, last = table[chart.x].to_numpy(float)[[0, -1]], table[chart.curves[0].column].iloc[-1]
    return (ends, 0.75 * last * np.sqrt(ends[1] / ends)) if chart.guide_from and last > 0 else None


def draw(axes: Axes, chart: Chart, tables: Tables) -> None:
    """Bands are ± 2 standard errors of the table's entries."""
    rows = shown_rows(chart, tables)
    table, errors = tables[chart.table][rows], tables.get(f"{chart.table}_stderr")
    x, power = table[chart.x].to_numpy(float), 0.5 if chart.root else 1.0
    axes.set(xscale="log", yscale="log", xlabel=chart.x_label, ylabel=chart.y_label, xmargin=0)
    axes.grid()
    for column, label, colour, dashes in chart.curves:
        y = table[column].where(table[column] > 0).to_numpy(float)
        marker = "o" if len(x) == 1 else ""
        axes.plot(
            x,
            y**power,
            color=colour,
            linestyle=dashes.replace("dashdotted", "dashdot"),
            marker=marker,
            label=label,
        )
        if errors is not None and errors[chart.x].equals(tables[chart.table][chart.x]):
            spread = 2 * errors[column][rows].to_numpy(float)
            low = np.maximum(y - spread, y / 30)  # A log axis cannot reach zero.
            axes.fill_between(x, low**power, (y + spread) ** power, color=colour, alpha=0.18, linewidth=0)
    if line := guide(chart, tables):
        axes.plot(*line, "--", color=BLACK, linewidth=1, label="slope $-1/2$")
    if x[-1] < 100 * x[0]:
        ticks = [tick for tick in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000) if x[0] <= tick <= x[-1]]
        axes.set_xticks(ticks, map(str, ticks))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.legend()

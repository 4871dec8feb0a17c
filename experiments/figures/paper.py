"""Every figure of the paper, from the tables alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from hisrd_output.maps import Map
from hisrd_output.style import BLACK, BLUE, GREY, RED, rendered

from ..batches import Tables
from . import charts, geometry, latex


def _charts(*chosen: charts.Chart, tables: Tables) -> Figure:
    figure = Figure((4.8 if len(chosen) == 1 else 7.6, 3.5))
    panels = figure.subplots(1, len(chosen), squeeze=False, width_ratios=(1.6, 1)[: len(chosen)])[0]
    for axes, chart in zip(panels, chosen, strict=True):
        charts.draw(axes, chart, tables)
    return figure


def _control(tables: Tables) -> Figure:
    figure = Figure((8.2, 3.5))
    left, right = figure.subplots(1, 2, width_ratios=(1.15, 1))
    charts.draw(left, charts.control_chart(tables), tables)
    field = tables["control_gradient"]
    Map(field["x1"], field["x2"]).draw(right, field["gradient"], signed=True)
    right.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="$x_1$", title="gradient by the control")
    right.set_ylabel(r"$x_2$, along the Neumann edge $\partial D_2$")
    right.spines["left"].set_linewidth(2.5)
    return figure


def _posteriors(tables: Tables) -> Figure:
    groups, data = list(tables["gp_posterior"].groupby("lower", sort=False)), tables["gp_observations"]
    figure = Figure((1.2 + 2.9 * len(groups), 3.3))
    panels = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    for axes, (bound, curves) in zip(panels, groups, strict=True):
        x = curves["x"]
        axes.plot(x, curves.filter(like="sample"), color=GREY, linewidth=0.5, alpha=0.7)[0].set_label(
            "samples"
        )
        axes.plot(x, curves[["q05", "q95"]], "--", color=BLUE, linewidth=1)[0].set_label("90 % band")
        axes.plot(x, curves["mean"], color=BLUE, label="mean")
        axes.axhline(bound, color=RED, linewidth=1, label="bound")
        axes.plot(data["x"], data["y"], "o", color=BLACK, markersize=4, label="observations", clip_on=False)
        axes.set(xlabel="$x$", xmargin=0, title=f"lower bound ${bound:g}$")
    panels[0].set_ylabel("posterior process")
    panels[-1].legend()
    return figure


class Drawing(NamedTuple):
    name: str
    tables: tuple[str, ...]
    draw: Callable[..., Figure]


# In the paper's order.
DRAWINGS = (
    Drawing("fig1_degeneration", ("hiSRD",), partial(_charts, charts.DEGENERATION)),
    Drawing("fig2_difference", ("RMSE_difference",), partial(_charts, charts.DIFFERENCE)),
    Drawing("fig3_standard_and_hybrid", (), lambda tables: geometry.standard_and_hybrid()),
    Drawing("fig4_rays", (), lambda tables: geometry.three_rays()),
    Drawing("fig5_control", ("biyupylow03kXX_rmse", "control_gradient"), _control),
    Drawing(
        "fig6_probability",
        ("RMSE_prob_GPR", "RMSE_split"),
        partial(_charts, charts.PROBABILITY, charts.SPLIT),
    ),
    Drawing("fig7_gradient", ("RMSE_grad_GPR",), partial(_charts, charts.GRADIENT)),
    Drawing("fig8_posteriors", ("gp_posterior", "gp_observations"), _posteriors),
)
_SOURCES = {
    "fig1_degeneration": charts.DEGENERATION,
    "fig2_difference": charts.DIFFERENCE,
    "fig6_probability": charts.PROBABILITY,
    "fig6_split": charts.SPLIT,
    "fig7_gradient": charts.GRADIENT,
}


def figure_files(tables: Tables, touching: tuple[str, ...] | None = None) -> dict[str, bytes]:
    """All that these tables allow, or only what uses one of the tables in `touching`."""

    def wanted(*names: str) -> bool:
        return all(name in tables for name in names) and (
            touching is None or any(name in touching for name in names)
        )

    files: dict[str, bytes] = {}
    for name, needed, draw in DRAWINGS:
        if wanted(*needed):
            files |= rendered(name, partial(draw, tables=tables))
    halves = [chart for chart in (charts.PROBABILITY, charts.SPLIT) if chart.table in tables]
    if len(halves) == 1 and wanted(halves[0].table):
        # Two commands feed this figure.
        files |= rendered("fig6_probability", partial(_charts, *halves, tables=tables))
    texts = {name: latex.picture(chart, tables) for name, chart in _SOURCES.items() if wanted(chart.table)}
    if wanted("biyupylow03kXX_rmse"):
        texts["fig5_control"] = latex.picture(charts.control_chart(tables), tables)
    if wanted("kernel_parameters"):
        texts["table1"] = latex.kernel_table(tables["kernel_parameters"])
    texts["all"] = latex.document(sorted([*_SOURCES, "fig5_control", "table1"]))
    return files | {f"{name}.tex": text.encode() for name, text in texts.items()}

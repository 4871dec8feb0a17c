"""Plots of bands, draws and excursion sets: a curve or a map, according to the entries' coordinates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .maps import Map, mark_sites
from .plots import NAMES_PER_INCH, name_ticks, titled
from .style import BLACK, BLUE, GREY, RED

# A plot shows this many draws, which can still be told apart.
_SHOWN_DRAWS = 8
# Past this many entries, a shaded band would swell a PDF and becomes an image.
_MANY = 10_000
# Up to this many entries without coordinates are drawn apart, and not as a curve.
_FEW = 30
# Up to this many are, if they have names.
_MANY_NAMED = 200
# Extrapolated points lie under a white veil of this opacity, through which their colour still shows.
_VEIL = 0.55


class Entries(NamedTuple):
    size: int
    names: Sequence[Any] | None
    places: pd.DataFrame | None
    in_degrees: bool = False  # If so, the longitude is the first column.

    @property
    def on_a_map(self) -> bool:
        return self.places is not None and self.places.shape[1] > 1

    @property
    def apart(self) -> bool:
        """Names are those of separate things, however many there are."""
        return self.places is None and self.size <= (_MANY_NAMED if self.names else _FEW)

    def along(self, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
        """Label the axis. Returns the entries' positions in rising order, and that order."""
        if self.places is None:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.set_xlabel("" if self.names else "entry")
            if self.names:
                name_ticks(axes, [str(name) for name in self.names])
            return np.arange(1, self.size + 1), np.arange(self.size)
        x = self.places.iloc[:, 0].to_numpy()
        axes.set_xlabel(self.places.columns[0][:60])
        if x.dtype.kind == "M":
            axes.xaxis.update_units(x)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        return np.sort(x), np.argsort(x)

    def maps(
        self, figure: Figure, panels: dict[str, Any], **look: Any
    ) -> tuple[Sequence[Axes], np.ndarray, Map]:
        """One map for each panel. Of a third coordinate, the slice where the first panel is largest.

        Returns the axes, which entries are shown, and their map.
        """
        assert self.places is not None
        shown, where = np.ones(self.size, bool), ""
        if self.places.shape[1] == 3 and 3 * (third := self.places.iloc[:, 2]).nunique() < self.size:
            level = pd.Series(next(iter(panels.values()))).groupby(third).sum().idxmax()
            shown, where = (third == level).to_numpy(), f"\nat {third.name} = {str(level)[:10]}"
        plane = Map(*(self.places.iloc[:, j].to_numpy()[shown] for j in (0, 1)))
        all_axes = figure.subplots(1, len(panels), sharex=True, sharey=True)
        for axes, (label, values) in zip(all_axes, panels.items(), strict=True):
            plane.draw(axes, np.asarray(values)[shown], **look)
            axes.set(xlabel=self.places.columns[0][:60], title=label + where)
            plane.to_scale(axes, self.in_degrees)
        all_axes[0].set_ylabel(self.places.columns[1][:60])
        return all_axes, shown, plane


def _figure(width: float, height: float, title: str, converged: bool) -> Figure:
    return titled(width, height, title if converged else f"NOT CONVERGED. {title}", converged)


def band(entries: Entries, table: pd.DataFrame, title: str, converged: bool) -> Figure:
    sides = [side for side in ("lower", "upper") if np.isfinite(table[side]).all()]
    if entries.on_a_map:
        figure = _figure(3.7 * (len(sides) + 1), 3.9, title, converged)
        panels: dict[str, Any] = {
            name: table[name] for name in ("lower", "mean", "upper") if name in ("mean", *sides)
        }
        entries.maps(
            figure, panels, vmin=min(map(np.min, panels.values())), vmax=max(map(np.max, panels.values()))
        )
        return figure
    figure = _figure(max(6.0, entries.apart * entries.size / NAMES_PER_INCH), 3.6, title, converged)
    axes = figure.subplots()
    x, order = entries.along(axes)
    low, mean, high = (
        table[name if name in sides else "mean"].iloc[order] for name in ("lower", "mean", "upper")
    )
    if entries.apart:
        axes.vlines(x, low, high, color=BLUE, alpha=0.35, linewidth=min(6, 200 / len(x)), label="band")
    else:
        axes.fill_between(
            x, low, high, color=BLUE, alpha=0.25, linewidth=0, label="band", rasterized=len(x) > _MANY
        )
    axes.plot(
        x, mean, "o" if entries.apart else "-", color=BLUE, markersize=min(6, 150 / len(x)), label="mean"
    )
    # The zero line shows which entries differ from zero. Far from all of them, it would only squash the band.
    reach = high.max() - low.min()
    if low.min() - reach <= 0 <= high.max() + reach:
        axes.axhline(0, color=BLACK, linewidth=0.7)
    axes.set_ylabel("value")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def draws(
    entries: Entries,
    summary: pd.DataFrame,
    values: np.ndarray,
    limits: Sequence[Any],
    title: str,
    converged: bool,
) -> Figure:
    figure = _figure(11.0 if entries.on_a_map else 7.0, 3.9, title, converged)
    if entries.on_a_map:
        entries.maps(figure, {"mean": summary["mean"], "deviation": summary["sd"], "one draw": values[0]})
        return figure
    axes = figure.subplots()
    x, order = entries.along(axes)
    rows, band = summary.iloc[order], {"color": BLUE, "alpha": 0.25, "label": "pointwise 90 % band"}
    if entries.apart:
        axes.vlines(x, rows["q05"], rows["q95"], linewidth=8, **band)  # type: ignore[arg-type]
    else:
        axes.fill_between(x, rows["q05"], rows["q95"], linewidth=0, **band)  # type: ignore[arg-type]
    lines = axes.plot(
        x,
        values[:_SHOWN_DRAWS, order].T,
        "." if entries.apart else "-",
        color=GREY,
        linewidth=0.5,
        markersize=3,
    )
    lines[0].set_label("draws")
    axes.plot(x, rows["mean"], "o" if entries.apart else "-", color=BLUE, label="mean")
    for number, limit in enumerate(limit for limit in limits if limit is not None):
        bound = np.broadcast_to(np.ravel(limit), entries.size)[order]
        axes.plot(
            x,
            bound,
            "_" if entries.apart else "-",
            color=RED,
            linewidth=1,
            markersize=12,
            label=None if number else "bound",
        )
    axes.set_ylabel("value")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def _excursion_maps(
    figure: Figure, entries: Entries, table: pd.DataFrame, p: float, sites: pd.DataFrame | None
) -> None:
    panels = {"excursion function": table["function"], "pointwise probability": table["marginal"]}
    both, shown, plane = entries.maps(figure, panels, vmin=0, vmax=1)
    table, key = table[shown], list[Any]()
    for axes in both:
        if "extrapolated" in table:
            plane.veil(axes, table["extrapolated"].to_numpy(), _VEIL)
        plane.outline(axes, table["marginal"].to_numpy() >= p, GREY, 0.7)
        plane.outline(axes, table["region"].to_numpy(), RED, 1.1)
    key.append(Line2D([], [], color=RED, linewidth=1.1, label="the region, all at once"))
    key.append(Line2D([], [], color=GREY, linewidth=0.7, label=f"each point alone reaches {p:g}"))
    if sites is not None and sites.shape[1] == 2:
        mark_sites(both[1], sites.iloc[:, 0], sites.iloc[:, 1])
        key.append(Line2D([], [], color=BLACK, linestyle="", marker="o", markersize=2, label="sites"))
    if "extrapolated" in table and table["extrapolated"].any():
        key.append(Patch(color=colormaps["viridis"](0.0), alpha=1 - _VEIL, label="pale: extrapolated"))
    figure.legend(handles=key, loc="outside lower center", ncols=len(key))


def excursions(
    entries: Entries, table: pd.DataFrame, p: float, sites: pd.DataFrame | None, title: str, converged: bool
) -> Figure:
    figure = _figure(9.0 if entries.on_a_map else 7.0, 4.7 if entries.on_a_map else 3.9, title, converged)
    region = table["region"].to_numpy()
    if entries.on_a_map:
        _excursion_maps(figure, entries, table, p, sites)
        return figure
    axes = figure.subplots()
    x, order = entries.along(axes)
    rows, line = table.iloc[order], "o" if entries.apart else "-"
    axes.plot(x, rows["marginal"], line, color=GREY, linewidth=1, label="pointwise probability")
    axes.plot(x, rows["function"], line, color=BLUE, label="excursion function")
    axes.axhline(p, color=BLACK, linewidth=0.7, linestyle="--", label=f"p = {p:g}")
    axes.plot(x[region[order]], np.full(region.sum(), 1.05), "|", color=RED, markersize=7, label="region")
    if "extrapolated" in table and table["extrapolated"].any():
        axes.fill_between(
            x, 0, 1, rows["extrapolated"], color=GREY, alpha=0.15, linewidth=0, label="extrapolated"
        )
    axes.set(ylabel="probability", ylim=(-0.03, 1.1))
    figure.legend(loc="outside lower center", ncols=3 if "extrapolated" in table else 4)
    return figure

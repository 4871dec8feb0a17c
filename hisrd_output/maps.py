"""A field over two coordinates."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from .cells import as_cells

# A map is drawn to scale if its two extents differ by less than this factor.
_SAME_UNITS = 4
# Between these powers of ten the ticks are written out, as map coordinates in metres are.
_IN_FULL = (-4, 8)
# A map in degrees is stretched as at its mean latitude, but no more than at this one.
_MAX_LATITUDE = 80


class Map:
    """Points in a plane. They are drawn as cells, or as dots if they are few and scattered."""

    def __init__(self, x: Any, y: Any) -> None:
        self._x, self._y = np.asarray(x), np.asarray(y)
        self._cells = as_cells(x, y)

    def draw(
        self, axes: Axes, values: Any, signed: bool = False, colours: str = "viridis", **look: Any
    ) -> None:
        values = np.asarray(values, float)
        reach = np.abs(values).max() or 1.0
        look |= {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {"cmap": colours}
        image: Any
        if cells := self._cells:
            image = axes.pcolormesh(cells.xs, cells.ys, cells.filled(values), rasterized=True, **look)
        else:
            order, size = np.argsort(np.abs(values)), np.clip(2e4 / len(values), 3, 40)
            image = axes.scatter(self._x[order], self._y[order], c=values[order], s=size, **look)
        axes.figure.colorbar(image, ax=axes, shrink=0.85)

    def to_scale(self, axes: Axes, in_degrees: bool = False) -> None:
        """Equal scales, if the coordinates look as if they had the same unit."""
        x, y = self._x, self._y
        if (
            x.dtype.kind == y.dtype.kind == "f"
            and np.ptp(x) / _SAME_UNITS < np.ptp(y) < np.ptp(x) * _SAME_UNITS
        ):
            axes.set_aspect(
                1 / math.cos(math.radians(min(abs(y.mean()), _MAX_LATITUDE))) if in_degrees else 1
            )
            axes.locator_params(nbins=4)
            axes.ticklabel_format(scilimits=_IN_FULL, useOffset=False)

    def outline(self, axes: Axes, inside: np.ndarray, colour: str, width: float) -> None:
        """Around the cells that are inside; for dots, a ring around each, wider for a thinner line."""
        if not (cells := self._cells):
            ring: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.6 * width}
            axes.scatter(self._x[inside], self._y[inside], s=80 / width, **ring)
            return
        xs, ys = _edges(axes.xaxis, cells.xs), _edges(axes.yaxis, cells.ys)
        padded = np.pad(cells.filled(inside) == 1, 1)
        row, column = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
        axes.vlines(xs[column], ys[row], ys[row + 1], color=colour, linewidth=width, capstyle="projecting")
        row, column = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
        axes.hlines(ys[row], xs[column], xs[column + 1], color=colour, linewidth=width, capstyle="projecting")

    def veil(self, axes: Axes, hidden: np.ndarray, opacity: float) -> None:
        """Make these points pale."""
        if cells := self._cells:
            values = np.where(cells.filled(hidden) == 1, 0.0, np.nan)
            axes.pcolormesh(
                cells.xs, cells.ys, values, cmap="Greys", vmin=0, vmax=1, alpha=opacity, rasterized=True
            )
        else:
            axes.scatter(self._x[hidden], self._y[hidden], c="white", s=40, alpha=opacity)


def mark_sites(axes: Axes, x: Any, y: Any) -> None:
    """Dots that show on dark and light cells alike, and leave the map's extent alone."""
    look: dict[str, Any] = {"markerfacecolor": "black", "markeredgecolor": "white", "markeredgewidth": 0.4}
    axes.plot(x, y, "o", markersize=2.2, scalex=False, scaley=False, **look)


def _edges(axis: Axis, lines: np.ndarray) -> np.ndarray:
    lines = np.asarray(axis.convert_units(lines), float)
    middles = (lines[1:] + lines[:-1]) / 2
    return np.concatenate([[2 * lines[0] - middles[0]], middles, [2 * lines[-1] - middles[-1]]])

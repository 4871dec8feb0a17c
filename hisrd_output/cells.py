"""Points as the cells of a raster: those of their own grid, or else those that lie nearest to each."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

# Coordinates that differ by less than this share of their extent differ by rounding alone.
_SAME_LINE = 1e-7
# The gaps of an even grid are whole steps to within this, even if its coordinates were printed coarsely.
_UNEVEN = 0.1
# A raster has at most this many cells, which is 128 MB.
_MAX_CELLS = 2**24
# Up to this many scattered points stay apart as dots.
_MAX_DOTS = 400
# More of them are drawn on a raster with this many cells along each side.
_RASTER_SIDE = 500
# Each of them then fills the cells within this many times the usual distance between neighbours.
_REACH = 2.0


class Cells(NamedTuple):
    xs: np.ndarray
    ys: np.ndarray
    point: np.ndarray  # Its shape is (ys, xs), and it holds each cell's point, or −1 if there is none.

    def filled(self, values: Any) -> np.ndarray:
        return np.where(self.point < 0, np.nan, np.asarray(values, float)[self.point])


def _lines(coordinate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid lines along one axis, with any empty ones between them, and each point's line."""
    values, value_of = np.unique(coordinate, return_inverse=True)
    is_new = np.append(True, np.diff(values) / (np.ptp(values) or 1) > _SAME_LINE)
    lines, line_of = values[is_new], (np.cumsum(is_new) - 1)[value_of]
    if len(lines) > 2:
        steps = np.diff(lines) / np.median(np.diff(lines))
        if steps.min() > 0.5 and np.abs(steps - steps.round()).max() < _UNEVEN:
            places = np.append(0, steps.round().cumsum()).astype(int)
            return lines[0] + np.ptp(lines) / places[-1] * np.arange(places[-1] + 1), places[line_of]
    return lines, line_of


def _own_grid(x: np.ndarray, y: np.ndarray) -> Cells | None:
    """The points lie on a grid, whatever their outline, if most have a neighbour along each axis."""
    (xs, across), (ys, along) = _lines(x), _lines(y)
    if len(xs) * len(ys) > _MAX_CELLS:
        return None
    point = np.full((len(ys), len(xs)), -1)
    point[along, across] = np.arange(len(x))
    taken = point >= 0
    neighbours = min((taken[1:] & taken[:-1]).sum(), (taken[:, 1:] & taken[:, :-1]).sum())
    return Cells(xs, ys, point) if 2 * neighbours >= taken.sum() else None


def _nearest(x: np.ndarray, y: np.ndarray) -> Cells | None:
    if not (np.ptp(x) and np.ptp(y)):
        return None
    points = KDTree(np.column_stack([(along - along.min()) / np.ptp(along) for along in (x, y)]))
    spacing = np.quantile(points.query(points.data, 2)[0][:, 1], 0.75)
    side = np.linspace(0, 1, _RASTER_SIDE)
    distance, point = points.query(np.stack(np.meshgrid(side, side), axis=-1))
    point[distance > max(_REACH * spacing, side[1])] = -1
    return Cells(x.min() + np.ptp(x) * side, y.min() + np.ptp(y) * side, point)


def as_cells(x: Any, y: Any) -> Cells | None:
    """None if the points are few and scattered."""
    x, y = np.asarray(x), np.asarray(y)
    return _own_grid(x, y) or (_nearest(x, y) if len(x) > _MAX_DOTS else None)


def cell_size(x: np.ndarray, y: np.ndarray) -> float | None:
    """The area that each point stands for, if the points are those of an even grid and each is there once."""
    cells = _own_grid(x, y)
    if cells is None or np.count_nonzero(cells.point >= 0) < len(x):
        return None
    widths, heights = np.diff(cells.xs), np.diff(cells.ys)
    is_even = np.allclose(widths / widths[0], 1) and np.allclose(heights / heights[0], 1)
    return float(widths[0] * heights[0]) if is_even else None

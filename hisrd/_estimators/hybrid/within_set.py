"""The paper's derivative for points within a small set, on lines through a centre of that set.

A point with weight w on a line of mass m contributes w · dm / m. Other lines can graze the boundary or cut
off a corner, where m vanishes, so that those terms have no finite variance. A line through the centre cannot.
"""

import numpy as np

from ..._numerics.rays import Lines, add_points, intersect, slopes_at, unit_columns
from ..._standard_form.polytope import Polytope, Sensitivity
from ..protocol import Points

# A ray's mass is taken where the logarithm of its density is within this much of its largest.
_DEPTH = 25.0
# These Gauss–Legendre nodes give that mass to about 1e-9.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# A face counts as at least this far from the centre, which rounding may have put on it.
_NEAREST = 1e-100


def _log_density(radius: np.ndarray, drift: np.ndarray, rank: int) -> np.ndarray:
    """Along a ray in polar coordinates, up to a factor. `drift` is its direction times its origin."""
    return (rank - 1) * np.log(radius) - radius * (radius / 2 + drift)


def log_ray_mass(end: np.ndarray, drift: np.ndarray, rank: int) -> np.ndarray:
    """That density's integral up to these ends. It is log-concave, which bounds where its mass lies."""
    root = np.hypot(drift, 2 * np.sqrt(rank)) + np.abs(drift)
    peak = np.minimum(np.where(drift > 0, 2 * rank / root, root / 2), end)
    rise, curvature, depth = rank / peak - peak - drift, 1 + rank / peak**2, _DEPTH / rank
    before = 2 * _DEPTH / (rise + np.sqrt(rise**2 + 2 * _DEPTH * curvature))
    after = np.minimum(np.sqrt(2 * _DEPTH), peak * (depth + np.sqrt(depth**2 + 2 * depth)))
    low, high = np.maximum(peak - before, 0.0), np.minimum(peak + after, end)
    at_peak = _log_density(peak, drift, rank)
    logs = _log_density(low + (high - low) * (_NODES[:, None] + 1) / 2, drift, rank)
    return at_peak + np.log(_WEIGHTS @ np.exp(logs - at_peak) * (high - low) / 2)


def _weighty(points: Points) -> Points:
    """A point of weight 0 need not lie in the set."""
    return Points(*(part[..., points.weights > 0] for part in points))


class LinesFromCentre:
    """The centre is the mean of `trial`, which must not depend on the points that are differentiated."""

    def __init__(self, polytope: Polytope, trial: Points) -> None:
        z, inverse_scale, weights = _weighty(trial)
        self._polytope, self._centre = polytope, z @ weights / (inverse_scale @ weights)
        self._at_centre = polytope.rows @ self._centre

    def derivative(self, points: Points, wrt_rows: bool) -> Sensitivity:
        """The sum over the points."""
        p, (z, inverse_scale, weights) = self._polytope, _weighty(points)
        origins = np.outer(self._centre, inverse_scale)
        directions = unit_columns(z - origins)
        lines = Lines(p.rows, directions, self._at_centre[:, None], inverse_scale[None], inverse_scale)
        chords, drift = intersect(lines, p.lower, p.upper), np.einsum("kn,kn->n", origins, directions)
        back, ahead = np.maximum([-chords.entry, chords.exit], _NEAREST)
        log_mass = np.logaddexp(log_ray_mass(back, -drift, p.rank), log_ray_mass(ahead, drift, p.rank))

        by_bounds, by_rows = np.zeros((2, len(p.rows))), np.zeros(p.rows.shape) if wrt_rows else None
        for sign, end, row in ((-1.0, back, chords.entry_row), (1.0, ahead, chords.exit_row)):
            live = np.flatnonzero(np.isfinite(end) & (end > _NEAREST))
            end, row = end[live], row[live]
            slope = sign * slopes_at(p.rows, directions, live, row)
            rate = (
                weights[live] * np.exp(_log_density(end, sign * drift[live], p.rank) - log_mass[live]) / slope
            )
            np.add.at(by_bounds, ((slope > 0).astype(int), row), rate * inverse_scale[live])
            if by_rows is not None:
                add_points(origins, live, row, -rate, by_rows)
                add_points(directions, live, row, -rate * sign * end, by_rows)
        return Sensitivity(by_bounds[0], by_bounds[1], by_rows)

    def terms(self, sizes: np.ndarray) -> np.ndarray:
        """As `Terms`. A term times its face's distance from the centre is much the same for all faces."""
        p = self._polytope
        distances = np.maximum(np.abs([p.lower, p.upper] - self._at_centre), _NEAREST)
        return np.sum(sizes * np.nan_to_num(distances, posinf=0.0)) / distances

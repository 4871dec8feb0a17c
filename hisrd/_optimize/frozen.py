"""The probability of a field whose mean alone moves, on a fixed sample."""

from typing import Any

import numpy as np
from scipy import sparse, special

from .._estimators.hybrid import Hybrid
from .._laws import Gaussian
from .._normal import to_normal
from .._polytope import Field, Polytope
from .._probability import checked_goal
from .._rays import chi_density, intersect
from .._rotation import Rotation, reaching_subspace, risk_axes
from .._run import Run
from .._sampled import Plan, fixed_sample_mean
from .._sampling import sequence
from .local import MARGIN_SHARPNESS, score_of
from .sqp import Smooth

_CURVATURE_LINES = 2048
_LEAST_SLOPE = 0.1
_POINTWISE = 256


class FrozenSample:
    """The probability as a function of the mean state, on fixed lines and the rows that they hit."""

    def __init__(self, event: Field, N: int, seed: tuple[int, int]) -> None:
        polytope = event.polytope()
        self._index, self._sd = polytope.index, event.sd[polytope.index]
        self._limits = event.lower[polytope.index], event.upper[polytope.index]
        self._rows = np.ascontiguousarray(Rotation(risk_axes(polytope)).of_rows(polytope.rows))
        self._seed, self._looks = seed, 0
        self._working = np.empty(0, int)
        self.look_around(event.mean, 2048)
        working = self._polytope(event.mean, self._working)
        self._plan = Plan(N, "sobol", seed)
        # A face that the rays run along gives no derivative, however well its probability is estimated.
        risky = working.rows[working.risks >= 0.01 * working.risks.max()]
        sizes = sorted({min(K, max(working.rank - 1, 1)) for K in (1, 2, 4, 8)}, reverse=True)
        if sizes := [K for K in sizes if np.linalg.norm(risky[:, :K], axis=1).min() > _LEAST_SLOPE]:
            pilots = [Run(Hybrid(working, K, both=True), "sobol", (*seed, 1)) for K in sizes]
            for pilot in pilots:
                pilot.extend(256, checked_goal(None, None))
            self._K = sizes[int(np.argmin([pilot.error() for pilot in pilots]))]
        else:
            rotation, self._K = reaching_subspace(polytope, seed[0])
            self._rows = np.ascontiguousarray(rotation.of_rows(polytope.rows))

    def _distances(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (self._limits[0] - mean[self._index]) / self._sd, (
            self._limits[1] - mean[self._index]
        ) / self._sd

    def _polytope(self, mean: np.ndarray, at: np.ndarray) -> Polytope:
        lower, upper = self._distances(mean)
        return Polytope(self._rows[at], lower[at], upper[at], Gaussian(), self._index[at])

    def _room(self, mean: np.ndarray) -> np.ndarray:
        lower, upper = self._distances(mean)
        return np.minimum(-lower, upper)

    def _near(self, mean: np.ndarray, deviations: float) -> np.ndarray:
        room = self._room(mean)
        return np.flatnonzero(room <= max(room.min(), 0.0) + deviations)

    def look_around(self, mean: np.ndarray, lines: int = 256) -> bool:
        """Add the rows at which new lines end. Returns whether those were many."""
        near = self._near(mean, 5.0)
        hit, weights = near, np.ones(len(near))
        if len(near) > 256:
            polytope = self._polytope(mean, near)
            self._looks += 1
            z = to_normal(sequence("sobol", polytope.rank, (*self._seed, 2, self._looks))(0, lines))
            chords = intersect(
                Hybrid(polytope, min(4, polytope.rank), both=True).lines(z, np.ones(lines)), polytope
            )
            hit = near[np.concatenate([chords.entry_row, chords.exit_row])]
            weights = special.ndtr(2 - np.abs(np.concatenate([chords.entry, chords.exit])))
        new = ~np.isin(hit, self._working)
        self._working = np.union1d(self._working, np.append(hit, self._room(mean).argmin()))
        return bool(weights[new].sum() > 0.05 * weights.sum())

    def watch_all_near(self, mean: np.ndarray) -> None:
        self._working = np.union1d(self._working, self._near(mean, 3.0))

    def probability(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        polytope = self._polytope(mean, self._working)
        value, derivative = fixed_sample_mean(Hybrid(polytope, self._K, both=True), self._plan, by_rows=False)
        gradient = np.zeros(len(mean))
        gradient[polytope.index] = -(derivative.lower + derivative.upper) / self._sd[self._working]
        return value, gradient

    def curvature_root(self, mean: np.ndarray) -> Any:
        """A sparse R such that Rᵀ R, much like a graph Laplacian, estimates minus the score's Hessian.

        The probability bends where the end of a line passes from one node to another. Each line adds
        the difference of its two nearest faces' speeds, over a width that follows the gap between them.
        """
        polytope, n = self._polytope(mean, self._working), _CURVATURE_LINES
        if len(self._working) < 2:
            return sparse.csr_array((1, len(mean)))
        z = to_normal(sequence("sobol", polytope.rank, (*self._seed, 3))(0, n))
        lines = Hybrid(polytope, self._K, both=True).lines(z, np.ones(n))
        slopes, offsets = (lines.lead @ lines.directions).T, (lines.rest @ lines.remainder).T
        slopes, offsets = np.vstack([slopes, -slopes]), np.vstack([offsets, offsets])
        with np.errstate(all="ignore"):
            radii = (np.where(slopes > 0, polytope.upper, polytope.lower) - offsets) / slopes
        radii = np.clip(np.nan_to_num(radii, nan=np.inf), -1e3, 1e3)
        nearest = np.argpartition(radii, 1, axis=1)[:, :2]
        first, second = np.take_along_axis(radii, nearest, 1).T
        weights = chi_density(np.abs(first), self._K) / (2 * n) * (second < 1e3)
        live = np.flatnonzero(weights > 1e-4 * weights.max())
        nearest, gaps = nearest[live], (second - first)[live]
        width = gaps + (np.median(gaps) if len(live) else 0.0) + 1e-9
        density = Gaussian().density(np.array(score_of(self.probability(mean)[0])))
        speeds = [1, -1] / (slopes[live[:, None], nearest] * self._sd[self._working][nearest])
        speeds *= np.sqrt(weights[live] / (width * density))[:, None]
        starts = np.arange(0, nearest.size + 1, 2)
        return sparse.csr_array(
            (speeds.ravel(), polytope.index[nearest].ravel(), starts), (len(live), len(mean))
        )

    def pointwise(self, mean: np.ndarray, moves: np.ndarray, score: float) -> Smooth:
        """The linear constraints on mean + moves · c that each node alone reach the score: the nearest few."""
        lower, upper = self._distances(mean)
        speeds = moves[self._index] / self._sd[:, None]
        slack = np.concatenate([-lower, upper]) - score
        reach = slack / np.tile(np.linalg.norm(speeds, axis=1) + 1e-100, 2)
        nearest = np.argsort(reach)[: min(4 * _POINTWISE, np.isfinite(slack).sum())]
        side, node = np.divmod(nearest[:: 1 + len(nearest) // _POINTWISE], len(speeds))
        slack, speeds = slack.reshape(2, -1)[side, node], speeds[node] * (1 - 2 * side)[:, None]
        return lambda c: (slack + speeds @ c, speeds)

    def margin(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        lower, upper = self._distances(mean)
        rooms = np.array([-lower, upper])
        exponents = -MARGIN_SHARPNESS * np.arcsinh(rooms)
        shares = special.softmax(exponents) / np.hypot(1, rooms)
        gradient = np.zeros(len(mean))
        gradient[self._index] = (shares[0] - shares[1]) / self._sd
        return -float(special.logsumexp(exponents)) / MARGIN_SHARPNESS, gradient

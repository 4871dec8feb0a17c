"""The probability of a field whose mean alone moves, on fixed lines and the rows that they hit."""

import numpy as np
from scipy import special

from .._estimators.hybrid import Hybrid
from .._laws import Gaussian
from .._normal import to_normal
from .._polytope import Field, Polytope
from .._probability import checked_goal
from .._rays import intersect
from .._rotation import Rotation, reaching_subspace, risk_axes
from .._run import Run
from .._sampled import Plan, fixed_sample_mean
from .._sampling import sequence
from .rooms import Rooms

_LEAST_SLOPE = 0.1


class FrozenSample:
    def __init__(self, event: Field, N: int, seed: tuple[int, int]) -> None:
        self.rooms = Rooms(event)
        polytope = self.rooms.polytope
        self._rows = np.ascontiguousarray(Rotation(risk_axes(polytope)).of_rows(polytope.rows))
        self._seed, self._looks, self._plan = seed, 0, Plan(N, "sobol", seed)
        self._working = np.empty(0, int)
        self.look_around(event.mean, 2048)
        working = self._polytope(event.mean, self._working)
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

    def _polytope(self, mean: np.ndarray, at: np.ndarray) -> Polytope:
        above, below = self.rooms.at(mean)[:, at]
        return Polytope(self._rows[at], -above, below, Gaussian(), at)

    def look_around(self, mean: np.ndarray, lines: int = 256) -> bool:
        """Add the rows at which new lines end. Returns whether those were many."""
        room = self.rooms.at(mean).min(axis=0)
        near = np.flatnonzero(room <= max(room.min(), 0.0) + 5.0)
        hit, weights = near, np.ones(len(near))
        if len(near) > 256:
            polytope = self._polytope(mean, near)
            self._looks += 1
            z = to_normal(sequence("sobol", polytope.rank, (*self._seed, 2, self._looks))(0, lines))
            hybrid = Hybrid(polytope, min(4, polytope.rank), both=True)
            chords = intersect(hybrid.lines(z, np.ones(lines)), polytope)
            hit = near[np.concatenate([chords.entry_row, chords.exit_row])]
            weights = special.ndtr(2 - np.abs(np.concatenate([chords.entry, chords.exit])))
        new = ~np.isin(hit, self._working)
        self._working = np.union1d(self._working, np.append(hit, room.argmin()))
        return bool(weights[new].sum() > 0.05 * weights.sum())

    def probability(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        hybrid = Hybrid(self._polytope(mean, self._working), self._K, both=True)
        value, derivative = fixed_sample_mean(hybrid, self._plan, by_rows=False)
        by_rooms = np.zeros((2, len(self._rows)))
        by_rooms[:, self._working] = -derivative.lower, derivative.upper
        return value, self.rooms.by_mean(by_rooms)

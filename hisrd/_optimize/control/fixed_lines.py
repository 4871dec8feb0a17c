"""The probability of a field whose mean alone moves, on fixed lines and the rows that they hit."""

import numpy as np
from scipy import special

from ..._engine.goal import checked_goal
from ..._engine.run import Run
from ..._estimators.hybrid.estimator import Hybrid
from ..._fixed_sample.plain_lines import Plan, fixed_sample_mean
from ..._numerics.laws import Gaussian
from ..._numerics.normal import to_normal
from ..._numerics.sequences import sequence
from ..._standard_form.polytope import Field, Polytope
from ..._standard_form.rotation import Rotation, reaching_subspace, risk_axes
from .slack import Slack

_LEAST_SLOPE, _RISKY = 0.1, 0.01  # that the sphere must have on each row with this share of the largest risk
_SPHERES, _PILOT_POINTS = (1, 2, 4, 8), 256  # the K that are tried; per replicate
_FIRST_LINES, _LINES = 2048, 256  # that look for the working set, at first and in each update
_NEAR, _FEW_ROWS = 5.0, 256  # slack beyond the least within which a row can matter; so many are all kept
_MANY_NEW = 0.05  # the share of the lines' weight on new rows that counts as a change


class FixedLines:
    def __init__(self, event: Field, N: int, seed: tuple[int, int]) -> None:
        self.slack = Slack(event)
        polytope = self.slack.polytope
        self._rows = np.ascontiguousarray(Rotation(risk_axes(polytope)).of_rows(polytope.rows))
        self._seed, self._updates, self._plan = seed, 0, Plan(N, "sobol", seed)
        self._working = np.empty(0, int)
        self.update_working_set(event.mean, _FIRST_LINES)
        working = self._polytope(event.mean, self._working)
        # A face that the rays run along gives no derivative, however well its probability is estimated.
        risky = working.rows[working.risks >= _RISKY * working.risks.max()]
        sizes = sorted({min(K, max(working.rank - 1, 1)) for K in _SPHERES}, reverse=True)
        if sizes := [K for K in sizes if np.linalg.norm(risky[:, :K], axis=1).min() > _LEAST_SLOPE]:
            pilots = [Run(Hybrid(working, K, both=True), "sobol", (*seed, 1)) for K in sizes]
            for pilot in pilots:
                pilot.extend(_PILOT_POINTS, checked_goal(None, None))
            self._K = sizes[int(np.argmin([pilot.log_error() for pilot in pilots]))]
        else:
            rotation, self._K = reaching_subspace(polytope, seed[0])
            self._rows = np.ascontiguousarray(rotation.of_rows(polytope.rows))

    def _polytope(self, mean: np.ndarray, at: np.ndarray) -> Polytope:
        above, below = self.slack.at(mean)[:, at]
        return Polytope(self._rows[at], -above, below, Gaussian(), at)

    def update_working_set(self, mean: np.ndarray, lines: int = _LINES) -> bool:
        """Add the rows at which new lines end. Returns whether those were many."""
        slack = self.slack.at(mean).min(axis=0)
        near = np.flatnonzero(slack <= max(slack.min(), 0.0) + _NEAR)
        hit, weights = near, np.ones(len(near))
        if len(near) > _FEW_ROWS:
            polytope = self._polytope(mean, near)
            self._updates += 1
            z = to_normal(sequence("sobol", polytope.rank, (*self._seed, 2, self._updates))(0, lines))
            _, chords = Hybrid(polytope, min(4, polytope.rank), both=True).trace(z, np.ones(lines))
            hit = near[np.concatenate([chords.entry_row, chords.exit_row])]
            weights = special.ndtr(2 - np.abs(np.concatenate([chords.entry, chords.exit])))
        new = ~np.isin(hit, self._working)
        self._working = np.union1d(self._working, np.append(hit, slack.argmin()))
        return bool(weights[new].sum() > _MANY_NEW * weights.sum())

    def probability(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        hybrid = Hybrid(self._polytope(mean, self._working), self._K, both=True)
        value, derivative = fixed_sample_mean(hybrid, self._plan, wrt_rows=False)
        by_slack = np.zeros((2, len(self._rows)))
        by_slack[:, self._working] = -derivative.lower, derivative.upper
        return value, self.slack.by_mean(by_slack)

"""A smooth stand-in for the probability, for when many nodes with little noise press on their bounds.

Each line of hiSRD ends on one node. With thousands of nodes nearly tied, most get no share of the
gradient, and an optimiser raises them unseen. Here a sample's worst excess over the bounds is a soft
maximum, in which every node has a share. It is a product with a fixed matrix, and has a cheap Hessian.
The offset from the true probability is removed by `certify`, as any sampling error is.
"""

import numpy as np
from scipy import special

from ..._numerics.laws import Gaussian
from ..._numerics.normal import to_normal
from ..._numerics.sequences import sequence
from ..._standard_form.polytope import Field
from ..._standard_form.rotation import Rotation, risk_axes
from ..solver.chance_step import score_of
from .slack import Slack

_WIDTH = 0.2  # of the step from inside to outside
_WATCHED, _HARMLESS = 12.0, 4.0  # slack beyond the least, in standard deviations
_ENTRIES, _FEWEST_SAMPLES = 2**24, 1024


class SoftMaximum:
    def __init__(self, event: Field, N: int, seed: tuple[int, int]) -> None:
        self.slack, self._softness, self._offset = Slack(event), 1.0, 0.0
        polytope = self.slack.polytope
        self._rows = Rotation(risk_axes(polytope)).of_rows(polytope.rows)
        N = min(N, max(_FEWEST_SAMPLES, 2 ** int(np.log2(_ENTRIES / len(self._rows)))))
        self._watched = np.zeros((2, len(self._rows)), bool)
        self._z = to_normal(sequence("sobol", polytope.rank, seed)(0, N))

    def soften(self, mean: np.ndarray, softness: float) -> None:
        """Set the softness of the maximum, in the nodes' standard deviations."""
        if softness == self._softness:
            return
        self._softness = softness
        self.update_working_set(mean)
        # The soft maximum exceeds the hard one. Take off what it adds for the samples near the boundary.
        near = Gaussian().density(self._top / _WIDTH) + 1e-300
        self._offset = self._softness * np.average(np.log(self._matrix.sum(axis=0)), weights=near)

    def update_working_set(self, mean: np.ndarray) -> bool:
        """Centre the exponentials on this mean. Thanks to `safe_share`, no face that matters was missing."""
        slack = self.slack.at(mean)
        self._watched |= slack <= max(slack.min(), 0.0) + _WATCHED
        self._faces = side, node = np.nonzero(self._watched)
        self._centre, self._matrix = slack[self._faces], np.empty(0)
        excess = (self._rows[node] * (2.0 * side - 1)[:, None]) @ self._z
        excess -= self._centre[:, None]
        self._top = excess.max(axis=0)
        excess -= self._top
        excess /= self._softness
        self._matrix = np.exp(np.maximum(excess, -300, out=excess), out=excess)  # (faces, samples)
        return False

    def safe_share(self, mean: np.ndarray, moved: np.ndarray) -> float:
        """How much of a step can be taken before a face that is not watched begins to matter."""
        before, after = self.slack.at(mean), self.slack.at(moved)
        limit = max(before.min(), 0.0) + _HARMLESS
        late = ~self._watched & (after < limit)
        return float(np.min((before[late] - limit) / (before[late] - after[late]), initial=1.0))

    def _parts(self, mean: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The value, the faces' weights, their sum in each sample, and each sample's slope."""
        gained = (self._centre - self.slack.at(mean)[self._faces]) / self._softness
        weights = np.exp(np.maximum(gained - gained.max(), -300))
        sums = weights @ self._matrix
        worst = (self._top + self._softness * (gained.max() + np.log(sums)) - self._offset) / _WIDTH
        return (
            float(special.ndtr(-worst).mean()),
            weights,
            sums,
            Gaussian().density(worst) / (_WIDTH * len(sums)),
        )

    def _by_slack(self, weights: np.ndarray, sums: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        by_slack = np.zeros((2, len(self._rows)))
        by_slack[self._faces] = weights * (self._matrix @ (slopes / sums))
        return by_slack

    def probability(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        value, *parts = self._parts(mean)
        return value, self.slack.by_mean(self._by_slack(*parts))

    def curvature(self, mean: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The soft maximum's part of minus the score's Hessian: a diagonal bound, and it along `moves`."""
        value, weights, sums, slopes = self._parts(mean)
        slopes = slopes / (self._softness * Gaussian().density(np.array(score_of(value))))
        shares, speeds = self._by_slack(weights, sums, slopes), self.slack.speeds(moves, *self._faces)
        common = (speeds.T * weights) @ self._matrix / sums
        along = (speeds.T * shares[self._faces]) @ speeds - (common * slopes) @ common.T
        return self.slack.by_node(shares.sum(axis=0) / self.slack.sd**2), along

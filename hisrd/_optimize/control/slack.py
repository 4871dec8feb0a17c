"""How far the mean of each node lies from its bounds, in that node's standard deviations."""

import numpy as np
from scipy import special

from ..._standard_form.polytope import Field
from ..solver.chance_step import MARGIN_SHARPNESS
from ..solver.sqp import Smooth

_GUARDED = 256
_SIGNS = np.array([[1.0], [-1.0]])  # how the slack to the lower and the upper bound follows the mean


class Slack:
    def __init__(self, event: Field) -> None:
        self.polytope = event.polytope()
        self.index, self.sd = self.polytope.index, event.sd[self.polytope.index]
        self._limits, self._nodes = np.array([event.lower, event.upper])[:, self.index], len(event.mean)

    def at(self, mean: np.ndarray) -> np.ndarray:
        """(2, random nodes): above the lower bound, and below the upper one."""
        return _SIGNS * (mean[self.index] - self._limits) / self.sd

    def speeds(self, moves: np.ndarray, side: np.ndarray, node: np.ndarray) -> np.ndarray:
        """How the slack of those faces follows each column of `moves`."""
        return _SIGNS[side] * moves[self.index[node]] / self.sd[node, None]

    def by_node(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros(self._nodes)
        spread[self.index] = values
        return spread

    def by_mean(self, by_slack: np.ndarray) -> np.ndarray:
        return self.by_node((by_slack[0] - by_slack[1]) / self.sd)

    def margin(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        slack = self.at(mean)
        exponents = -MARGIN_SHARPNESS * np.arcsinh(slack)
        shares = special.softmax(exponents) / np.hypot(1, slack)
        return -float(special.logsumexp(exponents)) / MARGIN_SHARPNESS, self.by_mean(shares)

    def guard(self, mean: np.ndarray, moves: np.ndarray) -> Smooth:
        """Linear limits on mean + moves · c: the most exposed nodes lose at most about half their slack."""
        allowed = 1 + np.maximum(self.at(mean) - 1, 0) / 2
        reach = allowed / (np.linalg.norm(moves[self.index], axis=1) / self.sd + 1e-100)
        nearest = np.argsort(reach, axis=None)[: min(4 * _GUARDED, np.isfinite(allowed).sum())]
        side, node = np.divmod(nearest[:: 1 + len(nearest) // _GUARDED], len(self.sd))
        speeds = self.speeds(moves, side, node)
        return lambda c: (allowed[side, node] + speeds @ c, speeds)

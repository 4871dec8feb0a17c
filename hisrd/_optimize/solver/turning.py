"""A trust region for faces that turn with the design.

Draws that are conditioned on a face lie around its normal. A face that turned far enough would leave them all
behind, and seem safe. So a face with the distance t and the deviation s loses the slack

    2 t s (1 − cos θ)²

when it turns by the angle θ. That is 0.4 % of t s at θ = 0.3, and twice t s at a right angle. `Stages` draws
again after a large turn, so next to nothing of this is left at the optimum.
"""

from typing import NamedTuple

import numpy as np


def _directions(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' lengths as a column, and their unit vectors. A row of zeros stays so."""
    lengths = np.linalg.norm(factor, axis=1, keepdims=True)
    return lengths, factor / np.where(lengths > 0, lengths, 1.0)


class Turning(NamedTuple):
    normals: np.ndarray  # (rows, rank): the unit vectors around which the draws lie
    distance: float  # t

    @classmethod
    def away_from(cls, factor: np.ndarray, distance: float) -> "Turning":
        return cls(_directions(factor)[1], max(distance, 0.0))

    def _versines(self, normals: np.ndarray) -> np.ndarray:
        """1 − cos θ as a column. It is 0 for a row that had no noise, and so no draws."""
        return np.sum(self.normals * (self.normals - normals), axis=1, keepdims=True)

    def lost_slack(self, factor: np.ndarray) -> np.ndarray:
        lengths, normals = _directions(factor)
        return (2 * self.distance * lengths * self._versines(normals) ** 2)[:, 0]

    def slopes(self, factor: np.ndarray) -> np.ndarray:
        """The gradient of each row's lost slack by that row."""
        _, normals = _directions(factor)
        versines = self._versines(normals)
        across = self.normals - (1 - versines) * normals
        return 2 * self.distance * versines * (versines * normals - 2 * across)

"""The paper's estimators: hiSRD, truncated SRD (hiSRD without its remainder) and plain Monte Carlo."""

import copy

import numpy as np

from .._normal import to_normal
from .._polytope import Polytope, Sensitivity
from .._rays import Lines, differentiate, intersect, masses, unit_columns
from . import MIXING_COST, product_cost


class Hybrid:
    """Exact integration along rays in the first K coordinates, and sampling in the others.

    K may pass the rank: the sphere then has coordinates that no row depends on. With `both`, each
    sample counts the opposite ray too, which the pass finds anyway.
    """

    ceiling = 1.0

    def __init__(self, polytope: Polytope, K: int, *, both: bool, remainder: bool = True) -> None:
        self.polytope, self.K, self.both = polytope, K, both
        self.name = f"{'hisrd' if remainder else 'srd'}(K={K})"
        width = polytope.rank if remainder else min(K, polytope.rank)
        self._lead = np.ascontiguousarray(polytope.rows[:, :K])
        self._rest = np.ascontiguousarray(polytope.rows[:, K:width])
        self.dimension = polytope.law.mixing + max(K, width)
        self.cost = product_cost(len(polytope.rows), width) + 5.0 * max(K - width, 0)
        self.cost += (40.0 if K == 1 else 120.0) + MIXING_COST * polytope.law.mixing

    def in_single_precision(self) -> "Hybrid":
        twin = copy.copy(self)
        twin._lead, twin._rest = self._lead.astype(np.float32), self._rest.astype(np.float32)
        return twin

    def lines(self, z: np.ndarray, shrink: np.ndarray) -> Lines:
        """The lines through standard normal points z."""
        directions = unit_columns(z[: self.K])[: self._lead.shape[1]]
        return Lines(self._lead, directions, self._rest, z[self.K : self.K + self._rest.shape[1]], shrink)

    def _sampled_lines(self, uniforms: np.ndarray) -> Lines:
        law = self.polytope.law
        return self.lines(to_normal(uniforms[law.mixing :]), law.shrink(uniforms[0]))

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chords = intersect(self._sampled_lines(uniforms), self.polytope)
        return masses(chords.entry, chords.exit, self.K, self.both)

    def with_derivative(self, uniforms: np.ndarray, by_rows: bool) -> tuple[float, Sensitivity]:
        """The sum of the masses inside, and its derivative."""
        lines = self._sampled_lines(uniforms)
        chords = intersect(lines, self.polytope)
        inside, _ = masses(chords.entry, chords.exit, self.K, self.both)
        return float(inside.sum()), differentiate(lines, chords, self.K, self.both, 1.0, by_rows)

    def unresolved(self, n: float) -> float:
        # A face that the rays run parallel to is seen no sooner than by plain Monte Carlo.
        return self.polytope.total_risk


class MonteCarlo(Hybrid):
    """Is the sample inside? It is if it lies on the chord of the line through it."""

    def __init__(self, polytope: Polytope) -> None:
        super().__init__(polytope, 1, both=True)
        self.name = "mc"

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law = self.polytope.law
        z = to_normal(uniforms[law.mixing :])
        chords = intersect(self.lines(z, law.shrink(uniforms[0])), self.polytope)
        inside = ((chords.entry <= np.abs(z[0])) & (np.abs(z[0]) <= chords.exit)).astype(float)
        return inside, 1 - inside

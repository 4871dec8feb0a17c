"""What the estimators may ask of a field, however it was given."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from .._numerics.compiling import kernel

# A point's term is bounded by this many neighbours, which is one ring on a planar grid.
NEIGHBOURS = 8
# In compiled passes over a field, a side without a bound has this level. Infinity would give NaN there.
FAR = 1e6
# Up to this many points a matrix costs little, and opens the way to every estimator.
FEW_POINTS = 1500


class Variogram(NamedTuple):
    """The variogram γ = 1 − correlation, between some points and all. For the k-th of them and point j it is
    table[start[k] + table_index[j]]. Stored thus, a correlation near 1 keeps its digits in single precision.
    """

    table: np.ndarray
    start: np.ndarray
    neighbours: np.ndarray  # (some points, a multiple of 4), those that are most like each
    neighbour_variogram: np.ndarray


@runtime_checkable
class Correlation(Protocol):
    """A field of unit variances. Costs are nanoseconds, as for the estimators."""

    size: int
    table_index: np.ndarray  # see `Variogram`
    strata: np.ndarray  # whole numbers: points with the same one have alike surroundings
    min_variogram: float  # between two points, or a lower bound on it
    draw_cost: float
    draws_are_independent: bool
    variogram_cost: float  # for one point; zero if they are there already

    def draws(self, rng: np.random.Generator, n: int, real: type) -> np.ndarray:
        """(size, n). Each is exact, even where they depend on each other."""

    def variogram(self, points: np.ndarray, real: type) -> Variogram: ...


class Implicit(Protocol):
    """A field that is too large for a matrix. `sd` restores the user's units."""

    size: int
    sd: np.ndarray
    sd_error: np.ndarray | None  # the relative standard errors of `sd`; None if it is exact
    argument: str  # by which the user gave it
    draw_cost: float
    independent_cost: float  # of one of `independent_draws`

    def draws(self, rng: np.random.Generator, n: int, real: type) -> np.ndarray:
        """As for `Correlation`."""

    def independent_draws(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(size, n), in double precision."""

    def times(self, weights: np.ndarray) -> np.ndarray:
        """The correlation matrix times a vector."""

    def block(self, points: np.ndarray) -> np.ndarray:
        """The correlation matrix of these points."""

    def prefers_matrix(self, count: int) -> bool:
        """Whether their matrix is the better form, if this many points matter."""
        return count <= FEW_POINTS


@kernel
def _find_closest(table: np.ndarray, points: np.ndarray, neighbours: np.ndarray) -> None:
    best = np.empty(neighbours.shape[1])
    for k in range(len(table)):
        row, found = table[k], neighbours[k]
        best[:] = np.inf
        found[:] = points[k]
        worst = np.inf
        for step in range(1, len(row)):
            j = points[k] + step  # It starts next to the point, where the closest tend to be.
            j = j - len(row) if j >= len(row) else j
            distance = min(row[j], 2 - row[j])
            if distance < worst:
                at = len(best) - 1
                while at and best[at - 1] > distance:
                    best[at], found[at] = best[at - 1], found[at - 1]
                    at -= 1
                best[at], found[at] = distance, j
                worst = best[-1]


def variogram_from_rows(table: np.ndarray, points: np.ndarray, count: int = NEIGHBOURS) -> Variogram:
    """`table` has a row of the variogram for each of the points."""
    rows = np.arange(len(points))
    table[rows, points] = 0.0
    neighbours = np.empty((len(points), count), np.int64)
    _find_closest(table, points, neighbours)
    return Variogram(table.ravel(), rows * table.shape[1], neighbours, table[rows[:, None], neighbours])

"""Fields of low rank that are known to lie in many narrow intervals, as when their values were rounded.

Together the intervals leave a cell so small that its probability is its volume times the density at its
centroid.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, spatial, special, stats

from .random_cases import Known, law_of_squares

# The sum over the scale takes these values of log s². Its peak is at least ten of their steps wide.
_NODES = np.linspace(-12, 12, 2401)
# The density is flat enough in cells up to this width, in deviations, for an answer good to about 1e-4.
_WIDEST = 1e-2
# The narrowest cell has this width, which still leaves six digits between its bounds.
_NARROWEST = 1e-10


def volume_and_centroid(rows: np.ndarray, below: np.ndarray, above: np.ndarray) -> tuple[float, np.ndarray]:
    """Of the z with −below ≤ rows · z ≤ above. It is cut into simplices with a corner at 0."""
    rank = rows.shape[1]
    halfspaces = np.column_stack([np.vstack([rows, -rows]), -np.append(above, below)])
    corners = spatial.HalfspaceIntersection(halfspaces, np.zeros(rank)).intersections
    simplices = corners[spatial.ConvexHull(corners, qhull_options="QJ").simplices]
    volumes = np.abs(np.linalg.det(simplices)) / math.factorial(rank)
    return volumes.sum(), np.average(simplices.sum(axis=1) / (rank + 1), axis=0, weights=volumes)


def cell(
    rng: np.random.Generator, rows: np.ndarray, centre: np.ndarray, width: float, wide: int = 0, **law: Any
) -> Known:
    """Intervals of this width around rows · centre, and `wide` uncorrelated variables within ±1."""
    rank, below = rows.shape[1], rng.uniform(0.1, 0.9, len(rows))
    volume, centroid = volume_and_centroid(rows, below, 1 - below)

    def given(inverse_scale: np.ndarray) -> np.ndarray:
        density = stats.norm.logpdf(np.outer(inverse_scale, centre + width * centroid)).sum(axis=1)
        others = wide * np.log(special.erf(inverse_scale / math.sqrt(2)))
        return density + math.log(volume) + rank * np.log(width * inverse_scale) + others

    if law:
        squares = law_of_squares(law)
        logs = squares.logpdf(np.exp(_NODES)) + _NODES + given(np.exp(_NODES / 2))
        log_inside = special.logsumexp(logs) + math.log(_NODES[1] - _NODES[0])
    else:
        log_inside = given(np.ones(1))[0]
    rotation = np.linalg.qr(rng.standard_normal((rank + wide, rank + wide)))[0]
    lower = rows @ centre - width * below
    arguments = {
        "factor": linalg.block_diag(rows, np.eye(wide)) @ rotation,
        "lower": np.append(lower, -np.ones(wide)),
        "upper": np.append(lower + width, np.ones(wide)),
    }
    return Known(arguments | law, float(log_inside))


def random_cell(number: int) -> Known:
    """Random directions or a smooth curve, of rank 3 to 5, under each law in turn."""
    rng = np.random.default_rng((25, number))
    laws: list[dict[str, Any]] = [{}, {"df": float(rng.choice([1, 3, 10]))}, {"law": "laplace"}]
    rank, count = int(rng.integers(3, 6)), round(15 * 25 ** rng.random())
    if rng.random() < 0.5:
        rows = rng.standard_normal((count, rank))
    else:
        rows = np.cos(np.outer(np.linspace(0, np.pi, count), np.arange(rank))) / np.arange(1, rank + 1)
    rows /= np.linalg.norm(rows, axis=1)[:, None]
    centre = rng.choice([0.5, 1.0, 3.0]) * rng.standard_normal(rank)
    width = _WIDEST * (_NARROWEST / _WIDEST) ** rng.random()
    return cell(rng, rows, centre, width, rng.choice([0, 0, 5, 40]), **laws[number % len(laws)])

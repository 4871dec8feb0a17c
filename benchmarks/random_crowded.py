"""Small sets with far more faces than dimensions, many of them nearly the same."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from .random_cases import Known, chain, exchangeable, random_bounds, simplex

# A polygon's probability is a sum over this many angles, which is good to 1e-7.
_ANGLES = 2**15
# Along each of them it takes this many Gauss–Legendre nodes, which is plenty for a radius below 3.
_RADII = 12


def polygon(rng: np.random.Generator, faces: int) -> Known:
    """Its faces touch a small circle, and crowd on one side of it."""
    crowd = rng.vonmises(0.0, rng.choice([0.0, 2.0, 20.0]), faces - 4)
    turns = np.append(crowd, np.arange(4) * np.pi / 2) + rng.uniform(0, 7)
    rows = np.column_stack([np.cos(turns), np.sin(turns)])
    radius, centre = 10 ** rng.uniform(-4, -0.3), rng.choice([0.0, 0.0, 1.5]) * rng.standard_normal(2)
    angles = (np.arange(_ANGLES) + 0.5) * 2 * np.pi / _ANGLES
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = radius / (rays @ rows.T).max(axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(_RADII)
    radii = np.outer((nodes + 1) / 2, reach)
    density = np.exp(-0.5 * np.sum((centre + radii[:, :, None] * rays) ** 2, axis=2))
    inside = np.mean(weights @ (density * radii) * reach / 2)
    return Known({"factor": rows, "upper": radius + rows @ centre}, math.log(inside))


def _polygons(rng: np.random.Generator) -> Known:
    """Up to eight independent ones, rotated together."""
    parts = [polygon(rng, round(20 * 20 ** rng.random())) for _ in range(round(8 ** rng.random() ** 2))]
    rotation = np.linalg.qr(rng.standard_normal((2 * len(parts), 2 * len(parts))))[0]
    factor = linalg.block_diag(*(part.arguments["factor"] for part in parts)) @ rotation
    upper = np.concatenate([part.arguments["upper"] for part in parts])
    return Known({"factor": factor, "upper": upper}, sum(part.log_inside for part in parts))


def with_implied_faces(known: Known, rng: np.random.Generator, count: int) -> Known:
    """The same set, with faces that lie between two of its own, as when a field is interpolated."""
    given = dict(known.arguments)
    cov = given.pop("cov")
    factor = np.linalg.cholesky(cov if cov.ndim == 2 else np.diag(cov))
    factor = given.pop("A", np.eye(len(factor))) @ factor
    lower, upper = (np.broadcast_to(given.pop(side), len(factor)) for side in ("lower", "upper"))
    rows, levels = np.vstack([factor, -factor]), np.append(upper, -lower)
    rows, levels = rows[np.isfinite(levels)], levels[np.isfinite(levels)]
    first = rng.choice(len(rows), count, p=rng.dirichlet(np.full(len(rows), rng.choice([0.1, 10.0]))))
    second = (first + 1) % len(rows)
    share = rng.choice([0.01, 1.0]) * rng.random(count)
    rows = np.vstack([rows, rows[first] + share[:, None] * (rows[second] - rows[first])])
    levels = np.append(levels, levels[first] + share * (levels[second] - levels[first]))
    return Known(given | {"factor": rows, "upper": levels}, known.log_inside)


def random_crowded(number: int) -> tuple[str, Known]:
    rng = np.random.default_rng((27, number))
    d = round(3 * 20 ** rng.random())
    count = round(d * 3 * 15 ** rng.random())
    match number % 4:
        case 0:
            return "polygons", _polygons(rng)
        case 1:
            known = simplex(10 ** rng.uniform(0, 1, d), 10 ** rng.uniform(-1, 0.7))
            return "simplex", with_implied_faces(known, rng, count)
        case 2:
            known = chain(1 - 10 ** rng.uniform(-1.7, -0.1), *random_bounds(rng, d))
            return "chain", with_implied_faces(known, rng, count)
    laws: list[dict[str, Any]] = [{}, {"df": float(rng.choice([3, 10]))}, {"law": "laplace"}]
    lower = rng.uniform(-1, 3)
    upper = lower + rng.choice([10 ** rng.uniform(-3, 0), np.inf])
    known = exchangeable(d, rng.uniform(0, 0.9), lower, upper, **laws[rng.integers(len(laws))])
    return "box", with_implied_faces(known, rng, count)

"""Random problems with exact answers, on fields that are given by precision or on a grid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

from .cases import chain_precision
from .random_cases import Known, chain_log_probability, one_factor, random_bounds

_FEWEST_POINTS, MOST_POINTS = 1600, 16_000
# From this number on, the upper bounds are lowered until the probability is middling or somewhat small. The
# estimators are closest there.
_FIRST_MIDDLING = 200
# They are lowered by this much at a time, which about squares the probability.
_LOWERING = 0.2


def _likely_bounds(rng: np.random.Generator, d: int) -> tuple[np.ndarray, np.ndarray]:
    """On one side or both, smooth or ragged, and often with a stretch masked."""
    level = -special.ndtri(10 ** rng.uniform(-5, 0.3) / d)
    shape = rng.choice([0.0, 0.5]) * np.sin(np.arange(d) / d * rng.uniform(3, 40))
    lower, upper = (
        sign * (level + shape + rng.choice([0.0, 0.3]) * rng.uniform(-1, 1, d)) for sign in (-1, 1)
    )
    lower = lower if rng.random() < 0.4 else np.full(d, -np.inf)
    masked = np.arange(d) < rng.choice([0.0, 0.2]) * d
    return np.where(masked, -np.inf, lower), np.where(masked, np.inf, upper)


def _movable(known_for: Callable[[Any, Any], Known], lower: Any, upper: Any) -> Known:
    """The problem at these bounds, which can be moved for a derivative."""

    def moved(by: str, step: float) -> Known:
        return _movable(known_for, lower + step * (by == "lower"), upper + step * (by == "upper"))

    return known_for(lower, upper)._replace(moved=moved)


def _chain_by_precision(rng: np.random.Generator, d: int) -> Known:
    """Shuffled, and in different units."""
    rho = rng.choice([1, 1, -1]) * (1 - 10 ** rng.uniform(-1.3, -0.1))
    lower, upper = _likely_bounds(rng, d) if rng.random() < 0.6 else random_bounds(rng, d)
    order, units = rng.permutation(d), 10 ** rng.uniform(-3, 3, d)
    scale = sparse.diags_array(1 / units)
    precision = scale @ chain_precision(d, rho)[order][:, order] @ scale

    def known_for(lower: np.ndarray, upper: np.ndarray) -> Known:
        given = {"precision": precision, "lower": lower[order] * units, "upper": upper[order] * units}
        return Known(given, chain_log_probability(rho, lower, upper))

    return _movable(known_for, lower, upper)


def _star_by_precision(rng: np.random.Generator, d: int) -> Known:
    """One factor, which is a point of the field without bounds."""
    loading, level = rng.uniform(0.2, 0.9), -special.ndtri(10 ** rng.uniform(-4, 0.3) / d)
    given_factor = sparse.hstack([np.full((d, 1), -loading), sparse.eye_array(d)]) / math.sqrt(1 - loading**2)
    precision = given_factor.T @ given_factor + sparse.coo_array(([1.0], ([0], [0])), (d + 1, d + 1))

    def known_for(lower: float, upper: float) -> Known:
        known = one_factor(np.array([[loading, lower, upper]]), np.array([d]), matrix=False)
        return known._replace(
            arguments={"precision": precision, "upper": np.append(np.inf, np.full(d, upper))}
        )

    return _movable(known_for, -np.inf, level)


def _grid_shape(rng: np.random.Generator, d: int) -> list[int]:
    others = rng.integers(2, 9, rng.integers(3)).tolist()
    return [d // math.prod(others), *others]


def _chains_on_a_grid(rng: np.random.Generator, d: int) -> Known:
    """The exponential kernel is a chain along one axis, and has no reach along the others."""
    shape, rho = _grid_shape(rng, d), 1 - 10 ** rng.uniform(-1.3, -0.1)
    lower, upper = (bound.reshape(-1, shape[0]) for bound in _likely_bounds(rng, math.prod(shape)))
    turn, lengths = rng.permutation(len(shape)), np.array([-1 / math.log(rho), 1e-3, 1e-3])
    given = {"kernel": "exponential", "points": tuple(np.arange(shape[axis]) for axis in turn)}

    def known_for(lower: np.ndarray, upper: np.ndarray) -> Known:
        exact = sum(chain_log_probability(rho, *bounds) for bounds in zip(lower, upper, strict=True))
        lower, upper = (bound.T.reshape(shape).transpose(turn) for bound in (lower, upper))
        return Known(given | {"lower": lower, "upper": upper, "length_scale": lengths[turn]}, exact)

    return _movable(known_for, lower, upper)


def _one_factor_on_a_grid(rng: np.random.Generator, d: int) -> Known:
    """A kernel that is constant over the grid, and a nugget."""
    shape, loading = _grid_shape(rng, d), rng.uniform(0.2, 0.97)
    level = -special.ndtri(10 ** rng.uniform(-4, 0.5) / d)
    given = {"kernel": "squared-exponential", "points": tuple(map(np.arange, shape)), "length_scale": 1e14}
    given |= {"sigma": loading, "nugget": math.sqrt(1 - loading**2)}

    def known_for(lower: float, upper: float) -> Known:
        known = one_factor(np.array([[loading, lower, upper]]), np.array([math.prod(shape)]), matrix=False)
        return known._replace(arguments=given | {"lower": lower, "upper": upper})

    return _movable(known_for, rng.choice([-np.inf, -level]), level)


KINDS = {
    "chain by precision": _chain_by_precision,
    "chains on a grid": _chains_on_a_grid,
    "star by precision": _star_by_precision,
    "one factor on a grid": _one_factor_on_a_grid,
}


def random_field(number: int, most_points: int = MOST_POINTS) -> tuple[str, Known]:
    rng, kind = np.random.default_rng((21, number)), list(KINDS)[number % len(KINDS)]
    known = KINDS[kind](rng, round(_FEWEST_POINTS * (most_points / _FEWEST_POINTS) ** rng.random() ** 2))
    log_most = rng.uniform(math.log(0.01), 0.0) if number >= _FIRST_MIDDLING else math.inf
    while known.moved and known.log_inside > log_most:
        known = known.moved("upper", -_LOWERING)
    return kind, known

"""Random convex constraints with exact answers, under all three laws.

Each shape is a set of independent standard normal coordinates y. The user's variables are an affine image of
those, so that the shape is hidden.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from .random_cases import Known, law_of_squares, log_cdf_from_transform, log_integral, log_mass

# The exact answers reach down to this logarithm.
_LEAST_LOG = -300.0
# The exact answers keep the digits of a complement down to this.
_LEAST_COMPLEMENT = 1e-3


class Shape(NamedTuple):
    excess: Callable[[Any], Any]  # of y, which is in the set where no entry is positive
    log_probability: Callable[[float], float]  # of the set, times this inverse scale


def _log_chi(radius: np.ndarray, k: int) -> np.ndarray:
    """That k coordinates lie within this radius."""
    half = np.maximum(radius, 1e-150) ** 2 / 2
    near = np.minimum(half, k / 2)
    series = k / 2 * np.log(near) - near - math.lgamma(k / 2 + 1) + np.log(special.hyp1f1(1, k / 2 + 1, near))
    return np.where(half < k / 2, series, np.log(special.gammainc(k / 2, np.maximum(half, k / 2))))


def _log_cube(radius: np.ndarray, k: int) -> np.ndarray:
    return k * np.log(special.erf(np.maximum(radius, 1e-150) / math.sqrt(2)))


def _tapered(rng: np.random.Generator, d: int, power: int, is_round: bool) -> Shape:
    """|rest|^power ≤ slope · (y₀ − apex), in the Euclidean norm or in that of the largest entry."""
    k = int(rng.choice([d - 1, int(rng.integers(1, d))]))
    typical = math.sqrt(k if is_round else 2 * math.log(k + 1)) ** power
    slope, apex = typical * 10 ** rng.uniform(-1.5, 0.7), rng.choice([-3.0, 1.0, 8.0]) * rng.random()

    def excess(y: Any) -> Any:
        size = jnp.linalg.norm(y[1 : k + 1], None if is_round else jnp.inf)
        return size**power - slope * (y[0] - apex)

    def log_probability(s: float) -> float:
        def at(log_height: np.ndarray) -> np.ndarray:
            height = np.exp(log_height)
            radius = s * (slope * height / s) ** (1 / power)
            across = (_log_chi if is_round else _log_cube)(radius, k)
            return stats.norm.logpdf(s * apex + height) + log_height + across

        return log_integral(at, -60, math.log(abs(s * apex) + 1e3), 4001)

    return Shape(excess, log_probability)


def _ellipsoid(rng: np.random.Generator, d: int) -> Shape:
    weights = 10 ** rng.uniform(-rng.uniform(0, 4), 0, d)
    centre = rng.choice([0.0, 0.5, 3.0]) * rng.standard_normal(d)
    level = weights @ (1 + rng.choice([0.0, 1.0]) * centre**2) * 10 ** rng.uniform(-1.5, 0.4)
    power = rng.choice([0.5, 1.0, 2.0])

    def log_probability(s: float) -> float:
        def log_transform(t: np.ndarray) -> np.ndarray:
            widened = 1 + 2 * t[:, None] * weights
            return (-0.5 * np.log(widened) - t[:, None] * weights * (s * centre) ** 2 / widened).sum(axis=1)

        if s * (math.sqrt(weights @ centre**2) - math.sqrt(level)) > 40 * math.sqrt(weights.max()):
            return -math.inf
        return log_cdf_from_transform(log_transform, level * s**2)

    return Shape(lambda y: (weights @ (y - centre) ** 2) ** power - level**power, log_probability)


def _shortfall(rng: np.random.Generator, d: int) -> Shape:
    """The weighted positive parts of y, or its absolute values, have a bounded sum."""
    few, kinds = 10 ** rng.uniform(-rng.uniform(0, 2), 0, 3), rng.integers(3, size=d)
    weights, below = few[kinds], rng.choice([0.0, 0.3, 1.0])
    level = 0.4 * (1 + below) * weights.sum() * 10 ** rng.uniform(-2, 0.4)

    def log_probability(s: float) -> float:
        def log_transform(t: np.ndarray) -> np.ndarray:
            scaled = t[:, None] * few / math.sqrt(2)
            each = np.log((special.erfcx(scaled) + special.erfcx(below * scaled)) / 2)
            return each @ np.bincount(kinds, minlength=3)

        return log_cdf_from_transform(log_transform, level * s)

    return Shape(lambda y: weights @ jnp.maximum(y, -below * y) - level, log_probability)


def _balls(rng: np.random.Generator, d: int) -> Shape:
    """Each group of coordinates has its own constraint."""
    k = int(rng.integers(1, min(d // 2, 6) + 1))
    radii = math.sqrt(k) * 10 ** rng.uniform(-1, 0.5) * rng.uniform(0.7, 1.3, d // k)

    def excess(y: Any) -> Any:
        return jnp.sum(y[: k * len(radii)].reshape(-1, k) ** 2, axis=1) - radii**2

    return Shape(excess, lambda s: float(_log_chi(s * radii, k).sum()))


def _box(rng: np.random.Generator, d: int) -> Shape:
    lower = rng.uniform(-3, 2) + rng.uniform(-0.5, 0.5, d)
    upper = lower + rng.choice([10 ** rng.uniform(-1, 0.8), 1e3])
    return Shape(
        lambda y: jnp.max(jnp.maximum(lower - y, y - upper)),
        lambda s: float(log_mass(s * lower, s * upper).sum()),
    )


SHAPES: dict[str, Callable[[np.random.Generator, int], Shape]] = {
    "ellipsoid": _ellipsoid,
    "cone": lambda rng, d: _tapered(rng, d, 1, True),
    "paraboloid": lambda rng, d: _tapered(rng, d, 2, True),
    "pyramid": lambda rng, d: _tapered(rng, d, 1, False),
    "shortfall": _shortfall,
    "balls": _balls,
    "box": _box,
}


def _log_inside(shape: Shape, law: dict[str, Any]) -> float:
    def over_scales(logs: np.ndarray) -> np.ndarray:
        density = law_of_squares(law).logpdf(np.exp(logs)) + logs
        return density + [shape.log_probability(math.exp(at / 2)) for at in logs]

    return log_integral(over_scales, -20, 20, 161) if law else shape.log_probability(1.0)


def random_convex(number: int) -> tuple[str, Known]:
    rng, kind = np.random.default_rng((28, number)), list(SHAPES)[number % len(SHAPES)]
    laws: list[dict[str, Any]] = [{}, {}, {"df": float(rng.choice([3, 10]))}, {"law": "laplace"}]
    law, d = laws[rng.integers(len(laws))], round(2 * 30 ** rng.random())
    log_inside = 0.0
    while not _LEAST_LOG < log_inside < -_LEAST_COMPLEMENT:
        shape = SHAPES[kind](rng, d)
        log_inside = _log_inside(shape, law)
    turns = [np.linalg.qr(rng.standard_normal((d, d)))[0] for _ in range(2)]
    factor = 10 ** rng.uniform(-3, 3) * turns[0] * 10 ** rng.uniform(0, 2, d) @ turns[1]
    mean, back = factor @ rng.uniform(-10, 10, d), np.linalg.inv(factor)
    unit = 10 ** rng.uniform(-6, 6)
    given = {"mean": mean, "factor": factor, "constraint": lambda x: unit * shape.excess(back @ (x - mean))}
    return kind, Known(given | law, log_inside)

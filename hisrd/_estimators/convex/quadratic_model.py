"""The point of a convex set that is nearest to the mean, and the law tilted by a quadratic model there."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from ..._numerics.compiling import clock
from ..._numerics.tracing import double_precision
from .chords import ConvexEvent, reach_of

# The penalty grows tenfold every second round. These rounds allow a slope 1e8 times smaller on the boundary
# than at the mean.
_MAX_ROUNDS = 40
# The search ends once the point is within this distance of the set, in standard deviations.
_CLOSE_ENOUGH = 1e-6
# The tilts that are tried. Their steps of 2 % are far finer than the later fit needs.
_TILTS = np.geomspace(1e-20, 1e20, 4001)
# Past this many coordinates the Hessian would take too long, and the constraint is taken as flat.
_MAX_HESSIAN = 2000


class Quadratic(NamedTuple):
    """A model of the constraint around a point z."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray


def tilted_law(model: Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a factor of the standard normal law times exp(−t · model).

    t is such that the model's mean is zero, as in a saddlepoint approximation (Daniels, 1954). A small set
    then gets its own centre and shape, and a half-space its nearest point.
    """
    curvatures, axes = np.linalg.eigh(model.hessian)
    curvatures = np.maximum(curvatures, 0.0)
    point = model.point @ axes
    gradient = model.gradient @ axes
    tilts = _TILTS[:, None]
    variances = 1 / (1 + tilts * curvatures)
    steps = -(point + tilts * gradient) * variances
    means = model.value + steps @ gradient + (steps**2 + variances) @ curvatures / 2
    best = int(np.abs(means).argmin())
    return axes @ (point + steps[best]), axes * np.sqrt(variances[best])


def _on_the_boundary(event: ConvexEvent, direction: np.ndarray) -> np.ndarray:
    """The further end of the chord through the mean in this direction, of those that lie within reach."""
    direction = direction / np.linalg.norm(direction)
    ends = event.chords(event.factor, direction[:, None], np.ones(1), event.rank)[:, 0]
    distances = np.abs(ends) * (np.abs(ends) < reach_of(event.rank) - _CLOSE_ENOUGH)
    return ends[distances.argmax()] * direction


def boundary_model(event: ConvexEvent) -> tuple[Quadratic, float]:
    """The model at the set's nearest point, which the method of multipliers finds, and that point's distance.

    It is of the constraints' sum, weighted by those multipliers. If the set holds the mean, the distance is 0
    and any point of the boundary will do.
    """

    def excess(z: jax.Array) -> jax.Array:
        return jnp.maximum(event.excesses(event.mean + event.factor @ z), -1e30)

    def lagrangian(z: jax.Array, multipliers: jax.Array, penalty: float) -> jax.Array:
        return z @ z / 2 + jnp.sum(jnp.maximum(multipliers + penalty * excess(z), 0.0) ** 2) / (2 * penalty)

    with clock.stopped(), double_precision():
        objective, at = jax.jit(jax.value_and_grad(lagrangian)), jax.jit(excess)
        # A norm has no slope at its centre.
        z = start = 1e-3 * np.random.default_rng(0).standard_normal(event.rank)
        multipliers = np.zeros(len(at(z)))
        worst = jax.jit(jax.value_and_grad(lambda z: jnp.max(excess(z))))
        downhill = -np.asarray(worst(z)[1])
        slope = float(np.linalg.norm(downhill))
        penalty = 1 / slope**2 if 0 < slope < math.inf else 1.0
        for number in range(_MAX_ROUNDS):
            before = z
            z = optimize.minimize(objective, z, (multipliers, penalty), jac=True, method="L-BFGS-B").x
            multipliers = np.maximum(multipliers + penalty * np.asarray(at(z)), 0.0)
            violation, normal = worst(z)
            if max(violation / (np.linalg.norm(normal) + 1e-300), np.linalg.norm(z - before)) < _CLOSE_ENOUGH:
                break
            penalty *= 10 if number % 2 else 1
        distance = float(np.linalg.norm(z))
        if at(np.zeros(event.rank)).max() < 0:  # The mean may be at a kink, such as a norm's centre.
            z = _on_the_boundary(event, downhill if 0 < slope < math.inf else start)
        if not multipliers.any():
            multipliers[np.argmax(at(z))] = 1.0

        def weighted(z: jax.Array) -> jax.Array:
            return jnp.dot(multipliers, excess(z))

        value, gradient = jax.jit(jax.value_and_grad(weighted))(z)
        too_large = event.rank > _MAX_HESSIAN
        hessian = np.zeros((event.rank, event.rank)) if too_large else jax.jit(jax.hessian(weighted))(z)
        slopes = (np.nan_to_num(np.asarray(one), posinf=0.0, neginf=0.0) for one in (gradient, hessian))
        return Quadratic(z, float(value), *slopes), distance

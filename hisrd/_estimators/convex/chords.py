"""hiSRD for a convex constraint g(x) ≤ 0 that is not affine.

The ends of each chord are the roots of g along the line, found by bisection. They move as dr = −dg / (∂g/∂r),
by the implicit function theorem (van Ackooij and Henrion, 2014).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import InputError
from ..._numerics import cost_model
from ..._numerics.compiling import clock
from ..._numerics.normal import to_normal
from ..._numerics.tracing import double_precision, tracing
from ..._problem.problem import Problem
from ..hybrid.estimator import masses
from ..protocol import Estimator

# So many halvings find the end of a chord to about 1e-12.
_BISECTIONS = 46
# Beyond √K plus this, the χ law has no mass that a float can hold.
_REACH = 38.0
# These K are tried, beside the rank. Each costs a pilot run, so they are a factor of 4 apart.
_SPHERES = (1, 4, 16)
# JAX vectorises over this many lines, which bounds its memory.
_BLOCK = 128
# Every call of the compiled function has this many lines. One shape means one compilation.
_CALL = 8 * _BLOCK
# A root beyond this share of the reach is the end of the bracket, and not a crossing.
_WITHIN_REACH = 0.999
# Convexity is only checked this many roundings away from the end of a chord.
_CLEAR_OF_ROUNDING = 1e3

Constraint = Callable[[Any], Any]


def excesses(constraint: Constraint, lower: Any, upper: Any, A: Any) -> Constraint:
    """One vector of convex functions for the whole event, which holds where none is positive."""

    def at(x: Any) -> Any:
        values = x if A is None else jnp.atleast_2d(A) @ x
        sides = [(sign, bound) for sign, bound in ((-1, lower), (1, upper)) if bound is not None]
        given = jnp.ravel(jnp.asarray(constraint(x), x.dtype))
        return jnp.concatenate([given, *(sign * (values - jnp.ravel(bound)) for sign, bound in sides)])

    return at


def _chord(
    violation: Constraint, offset: Any, direction: Any, reach: Any, radius: Any
) -> tuple[Any, Any, Any]:
    """The entry and exit of one line, with implicit derivatives, and whether the line looked convex.

    A point lies beyond an end if the function is positive and still rising there. That test is monotone
    along the line whether or not the line meets the set, so no feasible start is needed.
    """

    def along(r: Any) -> Any:
        return violation(offset + r * direction)

    def value_and_slope(r: Any) -> Any:
        return jax.lax.stop_gradient(jax.jvp(along, (r,), (jnp.ones_like(r),)))

    def end(sign: float) -> Any:
        def halve(_: int, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (bracket[0] + bracket[1]) / 2
            value, slope = value_and_slope(sign * middle)
            beyond = jnp.where(jnp.isfinite(value), (value > 0) & (sign * slope > 0), middle > 0)
            return jnp.where(beyond, bracket[0], middle), jnp.where(beyond, middle, bracket[1])

        far = jnp.asarray(reach, offset.dtype)
        root = sign * jax.lax.fori_loop(0, _BISECTIONS, halve, (-far, far))[0]
        slope = value_and_slope(root)[1]
        crosses = (jnp.abs(root) < _WITHIN_REACH * reach) & (sign * slope > 0)
        value = along(jnp.where(crosses, root, 0.0))
        return root - jnp.where(crosses, value - jax.lax.stop_gradient(value), 0.0) / jnp.where(
            crosses, slope, 1.0
        )

    entry, exit = end(-1.0), end(1.0)
    meets = (entry < exit) & (along((entry + exit) / 2) <= 0)
    entry, exit = jnp.where(meets, entry, 0.0), jnp.where(meets, exit, 0.0)
    # The sample itself lies on this line, and must be feasible just if it lies on the chord.
    clear = (
        jnp.minimum(jnp.abs(radius - entry), jnp.abs(radius - exit))
        > _CLEAR_OF_ROUNDING * jnp.finfo(offset.dtype).eps * reach
    )
    agrees = ((entry < radius) & (radius < exit)) == (along(radius) <= 0)
    return entry, exit, jnp.isfinite(along(0.0)) & (agrees | ~clear)


def find_chords(
    violation: Constraint, mean: Any, factor: Any, z: Any, inverse_scale: Any, K: Any, far: Any = 0.0
) -> Any:
    """z is (n, rank), and its first K coordinates give the direction. `far` is the set's distance."""

    def one(point: Any, scale: Any) -> Any:
        lead = jnp.where(jnp.arange(len(point)) < K, point, 0.0)
        radius = jnp.linalg.norm(lead)
        offset, direction = mean + factor @ (point - lead) / scale, factor @ lead / (radius * scale)
        return _chord(violation, offset, direction, jnp.sqrt(K) + far + _REACH, radius)

    return jax.lax.map(jax.checkpoint(lambda pair: one(*pair)), (z, inverse_scale), batch_size=_BLOCK)


class ConvexEvent:
    """The event in the coordinates of the covariance's KL modes, with its compiled search for chords."""

    def __init__(self, problem: Problem, constraint: Constraint) -> None:
        factor = problem.root.factor
        self.law, self.mean = problem.field.law, problem.mean
        self.factor = (
            factor @ np.linalg.eigh(factor.T @ factor)[1][:, ::-1]
            if factor.size
            else np.zeros((len(factor), 1))
        )
        self.rank = self.factor.shape[1]
        self.cost = cost_model.convex_line(len(factor), self.rank)
        self.excesses = excesses(constraint, problem.field.lower, problem.field.upper, problem.A)
        with clock.stopped(), double_precision(), tracing("constraint", constraint):
            search = jax.jit(partial(find_chords, lambda x: jnp.max(self.excesses(x)), self.mean))
            self._search = search.lower(
                self.factor, np.zeros((_CALL, self.rank)), np.ones(_CALL), 1, 0.0
            ).compile()

    def chords(
        self, factor: np.ndarray, z: np.ndarray, inverse_scale: np.ndarray, K: int, far: float = 0.0
    ) -> np.ndarray:
        """Entries and exits, for z (rank, n) in the coordinates of this factor."""
        n = len(inverse_scale)
        z = np.pad(z.T, ((0, -n % _CALL), (0, 0)), mode="edge")
        inverse_scale = np.pad(inverse_scale, (0, -n % _CALL), mode="edge")
        with double_precision():
            parts = [
                self._search(factor, z[i : i + _CALL], inverse_scale[i : i + _CALL], K, far)
                for i in range(0, n, _CALL)
            ]
            entry, exit, convex = (np.concatenate(column)[:n] for column in zip(*parts, strict=True))
        if not convex.all():
            raise InputError("constraint", "is not convex, or not finite, along some of the sampled lines")
        return np.array([entry, exit])


class ConvexHybrid(Estimator):
    def __init__(self, event: ConvexEvent, K: int) -> None:
        self._event, self._K = event, K
        self.name = f"hisrd(K={K})"
        self.dimension = event.law.n_scales + event.rank
        self.cost = event.cost

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        event = self._event
        z, inverse_scale = to_normal(uniforms[event.law.n_scales :]), event.law.inverse_scale(uniforms[0])
        entry, exit = event.chords(event.factor, z, inverse_scale, self._K)
        return masses(entry, exit, self._K, both=True)


def hybrids(event: ConvexEvent, K: int | None) -> list[Estimator]:
    sizes = [K] if K else [*_SPHERES, event.rank]
    return [ConvexHybrid(event, size) for size in sorted({min(size, event.rank) for size in sizes})]

"""hiSRD for a convex constraint g(x) ≤ 0 that is not affine.

The ends of each chord are the roots of g along the line. The search for them reads values alone, since a
convex function need not have a slope: a norm has none at zero, where JAX gives NaN.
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

# A step of the golden section goes this share of the way into the longer side of its bracket.
_GOLDEN = (3 - 5**0.5) / 2
# So many of those steps find the lowest point of a line to about 1e-12.
_GOLDEN_STEPS = 66
# So many halvings find the end of a chord as closely.
_BISECTIONS = 46
# Beyond √K plus this, the χ law has no mass that a float can hold.
_REACH = 38.0
# These K are tried, beside the rank. Each costs a pilot run, so they are a factor of 4 apart.
_SPHERES = (1, 4, 16)
# JAX vectorises over this many lines, which bounds its memory.
BLOCK = 128
# Every call of the compiled function has this many lines. One shape means one compilation.
_CALL = 8 * BLOCK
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


def line_through(point: Any, inverse_scale: Any, mean: Any, factor: Any, K: Any) -> tuple[Any, Any, Any]:
    """The point's first K coordinates give the direction. Its x is offset + radius · direction."""
    lead = jnp.where(jnp.arange(len(point)) < K, point, 0.0)
    radius = jnp.linalg.norm(lead)
    return mean + factor @ (point - lead) / inverse_scale, factor @ lead / (radius * inverse_scale), radius


def _lowest(along: Constraint, at_zero: Any, reach: Any) -> tuple[Any, Any]:
    """The lowest point of a line and its value, by golden section (Kiefer, 1953). NaN counts as high."""

    def narrow(_: int, state: tuple[Any, ...]) -> tuple[Any, ...]:
        one_end, other_end, best, least = state
        is_longer = jnp.abs(one_end - best) > jnp.abs(other_end - best)
        far, near = jnp.where(is_longer, one_end, other_end), jnp.where(is_longer, other_end, one_end)
        trial = best + _GOLDEN * (far - best)
        value = along(trial)
        if_lower, otherwise = (far, best, trial, value), (trial, near, best, least)
        return jax.tree.map(partial(jnp.where, value < least), if_lower, otherwise)

    return jax.lax.fori_loop(0, _GOLDEN_STEPS, narrow, (-reach, reach, jnp.zeros_like(reach), at_zero))[2:]


def _last_inside(along: Constraint, inside: Any, outside: Any) -> Any:
    """By bisection."""

    def halve(_: int, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (bracket[0] + bracket[1]) / 2
        holds = along(middle) <= 0
        return jnp.where(holds, middle, bracket[0]), jnp.where(holds, bracket[1], middle)

    return jax.lax.fori_loop(0, _BISECTIONS, halve, (inside, outside))[0]


def _chord(violation: Constraint, offset: Any, direction: Any, radius: Any, reach: Any) -> tuple[Any, Any]:
    """The entry and exit of one line, which are both 0 if it misses the set, and whether it looked convex."""

    def along(r: Any) -> Any:
        return jax.lax.stop_gradient(violation(offset + r * direction))

    at_zero = along(0.0)
    inside, least = _lowest(along, at_zero, reach)
    ends = jnp.array([_last_inside(along, inside, outside) for outside in (-reach, reach)])
    ends = jnp.where(least <= 0, ends, 0.0)
    # The sample and its mirror image lie on this line. Each must be feasible just if it lies on the chord.
    checked = jnp.array([-radius, radius])
    agrees = ((ends[0] < checked) & (checked < ends[1])) == (jax.vmap(along)(checked) <= 0)
    rounding = _CLEAR_OF_ROUNDING * jnp.finfo(offset.dtype).eps * reach
    at_an_end = jnp.abs(checked[:, None] - ends).min(axis=1) <= rounding
    return ends, jnp.isfinite(at_zero) & jnp.all(agrees | at_an_end)


def reach_of(K: Any) -> Any:
    """No chord of a line through a plain sample is followed further."""
    return jnp.sqrt(K) + _REACH


def find_chords(
    violation: Constraint, mean: Any, factor: Any, z: Any, inverse_scale: Any, K: Any, far: Any = 0.0
) -> tuple[Any, Any]:
    """The ends (n, 2) for z (n, rank), and which lines looked convex. `far` is the set's distance."""
    reach = jnp.asarray(reach_of(K) + far, factor.dtype)

    def one(sample: tuple[Any, Any]) -> tuple[Any, Any]:
        return _chord(violation, *line_through(*sample, mean, factor, K), reach)

    return jax.lax.map(one, (z, inverse_scale), batch_size=BLOCK)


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
            ends, convex = (np.concatenate(column)[:n] for column in zip(*parts, strict=True))
        if not convex.all():
            raise InputError("constraint", "is not convex, or not finite, along some of the sampled lines")
        return np.ascontiguousarray(ends.T)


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

"""The derivatives of the chords' ends under a convex constraint g(x) ≤ 0.

An end r is a root of g along its line. So it moves as dr = −dg / (∂g/∂r), by the implicit function theorem
(van Ackooij and Henrion, 2014).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import stats

from .._estimators.convex.chords import BLOCK, Constraint, line_through, reach_of

# An end beyond this share of the reach is the end of the search, and not a crossing.
_WITHIN_REACH = 0.999
# An end is a root if Newton's step from it is below this many deviations, which is far above rounding.
_NEAR_A_ROOT = 0.01
# Ends that are no roots may have this share of the density on the boundary, which sampling errors hide.
_NEGLIGIBLE_JUMPS = 0.003


@jax.custom_jvp
def _derivative_times(value: Any, factor: Any) -> Any:
    """The value itself, with its derivative multiplied by the factor."""
    return value


_derivative_times.defjvps(lambda tangent, _result, _value, factor: tangent * factor, None)


def _motion(each: Constraint, offset: Any, direction: Any, end: Any, just_past: Any) -> tuple[Any, Any]:
    """Zero, with the derivative of this end, and whether the end is a root."""

    def value_and_slope(r: Any) -> tuple[Any, Any]:
        values, slopes = jax.jvp(each, (offset + r * direction,), (direction,))
        active = jnp.argmax(values)
        return values[active], jax.lax.stop_gradient(slopes[active])

    # A hinge such as max(g, 0) is flat up to the end, and has its slope just past it.
    has_slope = jnp.abs(value_and_slope(end)[1]) > 0
    value, slope = value_and_slope(jnp.where(has_slope, end, just_past))
    # No convex function is flat outside its set. So a step keeps its zero, and makes the result NaN.
    is_step = (slope == 0) & (value > 0)
    divisor = jnp.where((jnp.abs(slope) > 0) | is_step, slope, jnp.inf)
    return (jax.lax.stop_gradient(value) - value) / divisor, jnp.abs(value) <= _NEAR_A_ROOT * jnp.abs(slope)


def moving_ends(
    ends: Any, each: Constraint, mean: Any, factor: Any, z: Any, inverse_scale: Any, K: int
) -> Any:
    """The same ends (n, 2), with their derivatives. Those are NaN if g jumps on the boundary."""
    meets = jnp.repeat(ends[:, 0] < ends[:, 1], 2)
    just_past = jnp.ravel(ends + jnp.finfo(ends.dtype).eps ** 0.5 * jnp.array([-1.0, 1.0]))
    ends = ends.ravel()
    crosses = meets & (jnp.abs(ends) < _WITHIN_REACH * reach_of(K))

    def motion_at(place: Any) -> tuple[Any, Any]:
        offset, direction, _ = line_through(z[place // 2], inverse_scale[place // 2], mean, factor, K)
        return _motion(each, offset, direction, ends[place], just_past[place])

    # Off the boundary the constraint may have no derivative, and zero times NaN would spoil the sum. So an
    # end that is no crossing borrows the place of one that is.
    places = jnp.where(crosses, jnp.arange(len(ends)), jnp.argmax(crosses))
    motions, is_root = jax.lax.map(jax.checkpoint(motion_at), places, batch_size=BLOCK)
    density = jnp.where(crosses, jnp.abs(ends) * stats.chi2.pdf(ends**2, K), 0.0)
    jumps = jnp.sum(density, where=~is_root) > _NEGLIGIBLE_JUMPS * jnp.nansum(density)
    motions = _derivative_times(jnp.where(crosses, motions, 0.0), jnp.where(jumps, jnp.nan, 1.0))
    return (ends + motions).reshape(-1, 2)

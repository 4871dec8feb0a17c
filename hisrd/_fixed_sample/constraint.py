"""The fixed-sample estimate for a convex constraint, which JAX differentiates by itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from .._estimators.convex.chords import Constraint, excesses, find_chords
from .._fields.traced_factor import traced_factor
from .._numerics.laws import Law
from .._numerics.normal import to_normal
from .._numerics.sequences import sequence
from .._numerics.tracing import is_traced, tracing
from .call import check_constants
from .first_order import first_derivative_only
from .moving_ends import moving_ends
from .plain_lines import Plan
from .primitive import unlabelled

# A traced correlation matrix may be asymmetric or indefinite by this share of its largest eigenvalue. That is
# what six digits leave, which is also what a constant matrix is allowed.
_ROUNDING = 5e-6


def _is_sound(arrays: dict[str, Any], correlation: Any) -> Any:
    """Whether the values would pass the checks that constants get."""
    sound = jnp.all(arrays.get("sd", 0.0) >= 0)
    for name, array in arrays.items():
        sound &= (~jnp.isnan(array) if name in ("lower", "upper") else jnp.isfinite(array)).all()
    if correlation is None:
        return sound
    values = jnp.linalg.eigvalsh(jax.lax.stop_gradient(correlation))
    flaw = jnp.maximum(-values[0], jnp.abs(correlation - correlation.T).max())
    return sound & (flaw <= _ROUNDING * values[-1])


def sampled_convex(given: dict[str, Any], constraint: Constraint, law: Law, plan: Plan) -> jax.Array:
    """The fixed-sample form, in the caller's precision. It is NaN if a line shows the set is not convex."""
    given = unlabelled(given)
    shapes = {name: jnp.asarray(value).shape for name, value in given.items() if is_traced(value)}
    check_constants({name: value for name, value in given.items() if name not in shapes}, shapes, law)
    arrays = {name: jnp.asarray(value, float) for name, value in given.items() if value is not None}
    factor, correlation = traced_factor(arrays)
    d, rank = factor.shape
    # A random rotation leaves no face parallel to the sphere.
    factor = factor @ np.linalg.qr(np.random.default_rng(0).standard_normal((rank, rank)))[0]
    K = min(plan.K or rank, max(1, rank - 1))
    uniforms = sequence(plan.sampler, law.n_scales + rank, plan.seed)(0, plan.N)
    z = jnp.asarray(to_normal(uniforms[law.n_scales :]).T)
    inverse_scale = jnp.asarray(law.inverse_scale(uniforms[0]))
    each = excesses(constraint, arrays.get("lower"), arrays.get("upper"), arrays.get("A"))
    mean = jnp.broadcast_to(jnp.ravel(arrays.get("mean", 0.0)), d)
    with tracing("constraint", constraint):
        ends, convex = find_chords(lambda x: jnp.max(each(x)), mean, factor, z, inverse_scale, K)
        entry, exit = moving_ends(ends, each, mean, factor, z, inverse_scale, K).T

    def signed_mass(r: Any) -> Any:
        size = jnp.where(r == 0, 1.0, r)  # The derivative of gammainc is not finite at 0.
        return jnp.sign(r) * special.gammainc(K / 2, size**2 / 2) / 2

    value = jnp.mean(signed_mass(exit) - signed_mass(entry))
    sound = convex.all() & _is_sound(arrays, correlation if "cov" in shapes else None)
    return first_derivative_only(value * jnp.where(sound, 1.0, jnp.nan))

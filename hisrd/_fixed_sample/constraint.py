"""The fixed-sample estimate for a convex constraint, which JAX differentiates by itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from .._estimators.convex.chords import Constraint, excesses, find_chords
from .._numerics.laws import Law
from .._numerics.normal import to_normal
from .._numerics.sequences import sequence
from .._numerics.tracing import is_traced, tracing
from .call import check_constants
from .first_order import first_derivative_only
from .plain_lines import Plan
from .primitive import unlabelled

# A traced correlation matrix may be asymmetric or indefinite by this share of its largest eigenvalue. That is
# what six digits leave, which is also what a constant matrix is allowed.
_ROUNDING = 5e-6


@jax.custom_jvp
def _symmetric_root(correlation: Any) -> Any:
    roots, vectors = _spectrum(correlation)
    return vectors * roots @ vectors.T


def _spectrum(correlation: Any) -> tuple[Any, Any]:
    values, vectors = jnp.linalg.eigh(correlation)
    noise = 100 * jnp.finfo(values.dtype).eps * values[-1]
    return jnp.sqrt(jnp.where(values > noise, values, 0.0)), vectors


@_symmetric_root.defjvp
def _symmetric_root_derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Solve dS S + S dS = dC, which needs no gap between eigenvalues."""
    roots, vectors = _spectrum(primals[0])
    sums = roots[:, None] + roots
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2 / jnp.where(sums > 0, sums, jnp.inf)
    return vectors * roots @ vectors.T, vectors @ change @ vectors.T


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
    correlation = None
    if "cov" in arrays:
        cov = jnp.diag(arrays["cov"]) if arrays["cov"].ndim == 1 else jnp.atleast_2d(arrays["cov"])
        sd = jnp.sqrt(jnp.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
        correlation = cov / sd / sd[:, None]
        factor = (sd * jnp.ravel(arrays.get("sd", 1.0)))[:, None] * _symmetric_root(correlation)
    else:
        factor = arrays["factor"].reshape(len(arrays["factor"]), -1)
    d, rank = factor.shape
    factor = (
        factor @ np.linalg.qr(np.random.default_rng(0).standard_normal((rank, rank)))[0]
    )  # no parallel faces
    K = min(plan.K or rank, max(1, rank - 1))
    uniforms = sequence(plan.sampler, law.n_scales + rank, plan.seed)(0, plan.N)
    z = jnp.asarray(to_normal(uniforms[law.n_scales :]).T)
    inverse_scale = jnp.asarray(law.inverse_scale(uniforms[0]))
    each = excesses(constraint, arrays.get("lower"), arrays.get("upper"), arrays.get("A"))
    mean = jnp.broadcast_to(jnp.ravel(arrays.get("mean", 0.0)), d)
    with tracing("constraint", constraint):
        entry, exit, convex = find_chords(lambda x: jnp.max(each(x)), mean, factor, z, inverse_scale, K)

    def signed_mass(r: Any) -> Any:
        size = jnp.where(r == 0, 1.0, r)  # the derivative of gammainc is not finite at 0
        return jnp.sign(r) * special.gammainc(K / 2, size**2 / 2) / 2

    value = jnp.mean(signed_mass(exit) - signed_mass(entry))
    sound = convex.all() & _is_sound(arrays, correlation if "cov" in shapes else None)
    return first_derivative_only(value * jnp.where(sound, 1.0, jnp.nan))

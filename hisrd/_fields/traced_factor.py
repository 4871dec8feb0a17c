"""A factor of a covariance that JAX is tracing. The symmetric root is continuous in it, at any rank."""

from typing import Any

import jax
import jax.numpy as jnp

# An eigenvalue below this many roundings of the largest is taken for zero.
_ROUNDINGS = 100


@jax.custom_jvp
def symmetric_root(correlation: Any) -> Any:
    roots, vectors = _spectrum(correlation)
    return vectors * roots @ vectors.T


def _spectrum(correlation: Any) -> tuple[Any, Any]:
    values, vectors = jnp.linalg.eigh(correlation)
    noise = _ROUNDINGS * jnp.finfo(values.dtype).eps * values[-1]
    return jnp.sqrt(jnp.where(values > noise, values, 0.0)), vectors


@symmetric_root.defjvp
def _symmetric_root_derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Solve dS S + S dS = dC, which needs no gap between eigenvalues."""
    roots, vectors = _spectrum(primals[0])
    sums = roots[:, None] + roots
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2 / jnp.where(sums > 0, sums, jnp.inf)
    return vectors * roots @ vectors.T, vectors @ change @ vectors.T


def traced_factor(arrays: dict[str, Any]) -> tuple[Any, Any]:
    """From `cov` and any `sd`, or from `factor`. Also returns the correlations, or None if there are none."""
    if "cov" not in arrays:
        return arrays["factor"].reshape(len(arrays["factor"]), -1), None
    cov = jnp.diag(arrays["cov"]) if arrays["cov"].ndim == 1 else jnp.atleast_2d(arrays["cov"])
    sd = jnp.sqrt(jnp.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
    correlation = cov / sd / sd[:, None]
    return (sd * jnp.ravel(arrays.get("sd", 1.0)))[:, None] * symmetric_root(correlation), correlation

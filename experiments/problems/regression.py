"""The Gaussian process example: seven noise-free observations of a function on [0, 1]."""

from collections.abc import Callable
from typing import Any

import numpy as np

# The paper does not publish its random offsets. These were fitted to seven of its numbers.
FITTED_OFFSETS = (-0.0023, 0.0383, 0.0276, 0.0418)
# The parameters are log l, log σ and log σₙ.
REFERENCE_PARAMETERS = np.array([-3.0, -3.0, -10.0])
_RANK_TOLERANCE = 1e-13


def observations(sites_seed: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Sites and values; with a seed, the offsets are drawn afresh as the paper describes."""
    offsets = FITTED_OFFSETS if sites_seed is None else np.random.default_rng(sites_seed).normal(0, 0.03, 4)
    x = np.append(np.linspace(0, 1, 6) + np.pad(offsets, 1), 0.5)
    return x, 1 / (1 + (10 * x) ** 4) + 0.5 * np.exp(-100 * (x - 0.5) ** 2)


def prior(u: Any, x: Any) -> Any:
    """The tinygp process at the sites x, for u = (log l, log σ, log σₙ)."""
    import jax.numpy as jnp
    from tinygp import GaussianProcess, kernels

    return GaussianProcess(jnp.exp(2 * u[1]) * kernels.ExpSquared(jnp.exp(u[0])), x, diag=jnp.exp(2 * u[2]))


def _moments(grid: int, sites_seed: int | None) -> Callable[[Any], tuple[Any, Any]]:
    x, y = observations(sites_seed)

    def at(u: Any) -> tuple[Any, Any]:
        process = prior(u, x).condition(y, np.linspace(0, 1, grid), diag=0.0).gp  # No jitter is added.
        return process.loc, process.covariance

    return at


def posterior(
    grid: int = 1024, sites_seed: int | None = None, u: np.ndarray = REFERENCE_PARAMETERS
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the noise-free posterior."""
    import jax

    with jax.enable_x64(True):
        mean, cov = jax.jit(_moments(grid, sites_seed))(u)
    return np.array(mean), np.array(cov)


def posterior_derivatives(grid: int, sites_seed: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives by the three parameters at their reference values: (grid, 3) and (grid, grid, 3)."""
    import jax

    with jax.enable_x64(True):
        mean, cov = jax.jit(jax.jacfwd(_moments(grid, sites_seed)))(REFERENCE_PARAMETERS)
    return np.array(mean), np.array(cov)


def kl_factor(cov: np.ndarray) -> np.ndarray:
    """The KL modes times their standard deviations, the largest first, up to the numerical rank."""
    values, vectors = np.linalg.eigh(cov)
    keep = np.flatnonzero(values > _RANK_TOLERANCE * values[-1])[::-1]
    signs = np.sign(np.exp(np.linspace(0, 1, len(cov))) @ vectors[:, keep])  # LAPACK's are arbitrary
    return vectors[:, keep] * np.where(signs < 0, -1.0, 1.0) * np.sqrt(values[keep])


def factor_derivative(factor: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A dL with dL Lᵀ + L dLᵀ = change, for a KL factor L: that of the symmetric root of the covariance.

    It divides by sums of singular values, never by gaps between them.
    """
    sd = np.linalg.norm(factor, axis=0)
    modes = factor / sd
    moved = change @ modes
    within = modes.T @ moved
    return modes @ (within / (sd[:, None] + sd)) + (moved - modes @ within) / sd

"""Fit a multivariate probit model by maximum likelihood, with standard errors.

Each subject gives d yes-or-no answers. Answer k is yes if intercept[k] + slope[k] · x + noise[k] > 0, and the
noise is normal with unit variances and unknown correlations. The data here are simulated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import hisrd

INTERCEPTS, SLOPES = np.array([-0.5, 0.0, 0.4, 0.8]), np.array([1.0, -0.7, 0.5, 0.0])
CORRELATIONS = np.array([0.6, 0.3, 0.5, -0.2, 0.1, 0.4])  # below the diagonal, row by row
D = len(INTERCEPTS)
BELOW = tuple(index.tolist() for index in np.tril_indices(D, -1))
TRUTH = np.concatenate([INTERCEPTS, SLOPES, CORRELATIONS])
NAMES = [f"{kind} {k + 1}" for kind in ("intercept", "slope") for k in range(D)]
NAMES += [f"correlation {j + 1}, {k + 1}" for k, j in zip(*BELOW, strict=True)]


def simulate(subjects: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng, cov = np.random.default_rng(seed), np.eye(D)
    cov[BELOW] = cov[BELOW[::-1]] = CORRELATIONS
    x = rng.standard_normal(subjects)
    noise = rng.standard_normal((subjects, D)) @ np.linalg.cholesky(cov).T
    return x, INTERCEPTS + SLOPES * x[:, None] + noise > 0


def correlation_matrix(free: jax.Array) -> jax.Array:
    """Any numbers give a valid one, so the optimiser needs no constraints."""
    factor = jnp.eye(D).at[BELOW].set(free)
    factor /= jnp.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


def log_likelihood(theta: jax.Array, x: jax.Array, yes: jax.Array) -> jax.Array:
    """Of one subject: the probability that every latent value is on the side of 0 that was observed."""
    return hisrd.sampled_log_probability(
        mean=theta[:D] + theta[D : 2 * D] * x,
        cov=correlation_matrix(theta[2 * D :]),
        lower=jnp.where(yes, 0.0, -jnp.inf),
        upper=jnp.where(yes, jnp.inf, 0.0),
        N=256,
    )


def reported(theta: jax.Array) -> jax.Array:
    return jnp.concatenate([theta[: 2 * D], correlation_matrix(theta[2 * D :])[BELOW]])


def fit(x: np.ndarray, yes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, and their standard errors from the outer products of the subjects' scores."""
    with jax.enable_x64(True):
        each = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0, 0)))

        def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
            values, scores = map(np.asarray, each(theta, x, yes))
            return -values.mean(), -scores.mean(axis=0)

        found = minimize(objective, np.zeros(len(TRUTH)), jac=True, method="BFGS")
        if not found.success:
            raise RuntimeError(found.message)
        scores, jacobian = np.asarray(each(found.x, x, yes)[1]), np.asarray(jax.jacfwd(reported)(found.x))
        covariance = jacobian @ np.linalg.inv(scores.T @ scores) @ jacobian.T
        return np.asarray(reported(found.x)), np.sqrt(covariance.diagonal())


if __name__ == "__main__":
    for name, truth, estimate, error in zip(NAMES, TRUTH, *fit(*simulate(2000, seed=0)), strict=True):
        print(f"{name:18} {estimate:6.3f} ± {error:.3f}   (true value {truth:g})")

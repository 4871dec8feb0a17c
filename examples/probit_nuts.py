"""Sample the posterior of the probit model of probit.py with NumPyro's NUTS, at its default settings.

The correlations have an LKJ prior. NumPyro is not a dependency of hisrd, so first run `pip install numpyro`.
With this much data the posterior should be close to the normal law around the maximum-likelihood fit, and the
table compares the two.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from probit import BELOW, NAMES, D, fit, simulate

import hisrd


def log_likelihood(mean: jax.Array, factor: jax.Array, yes: jax.Array) -> jax.Array:
    lower, upper = jnp.where(yes, 0.0, -jnp.inf), jnp.where(yes, jnp.inf, 0.0)
    return hisrd.sampled_log_probability(mean=mean, factor=factor, lower=lower, upper=upper, N=64)


def model(x: np.ndarray, yes: np.ndarray) -> None:
    intercepts = numpyro.sample("intercepts", distributions.Normal(0, 2).expand([D]))
    slopes = numpyro.sample("slopes", distributions.Normal(0, 2).expand([D]))
    factor = numpyro.sample("factor", distributions.LKJCholesky(D, concentration=1.0))
    each = jax.vmap(log_likelihood, (0, None, 0))(intercepts + slopes * x[:, None], factor, yes)
    numpyro.factor("answers", each.sum())
    numpyro.deterministic("reported", jnp.concatenate([intercepts, slopes, (factor @ factor.T)[BELOW]]))


if __name__ == "__main__":
    x, yes = simulate(500, seed=0)
    chain = MCMC(NUTS(model), num_warmup=500, num_samples=1000)
    chain.run(jax.random.key(0), x, yes)
    draws = np.asarray(chain.get_samples()["reported"])
    print(f"{'':18} {'posterior':>15} {'max. likelihood':>18}")
    for name, column, estimate, error in zip(NAMES, draws.T, *fit(x, yes), strict=True):
        print(f"{name:18} {column.mean():7.3f} ± {column.std():.3f} {estimate:10.3f} ± {error:.3f}")
    print("divergent transitions:", int(chain.get_extra_fields()["diverging"].sum()))

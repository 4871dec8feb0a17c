"""Derivatives of a GP with little noise, against central differences of its values."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tinygp import GaussianProcess, kernels, noise
from tinygp.kernels import quasisep

import hisrd
from hisrd._fields.gp_derivatives import stable_prior
from hisrd._fields.process import moments_of

SITES = np.sort(np.random.default_rng(0).random(25))
POINTS = np.linspace(SITES[0], SITES[-1], 30)
# The logarithms of the length scale, σ and the noise, and the slope of the prior mean.
AT = np.append(np.log([0.3, 1.0, 1e-5]), 0.0)
Y = np.sin(6 * SITES) + 1e-5 * np.random.default_rng(1).normal(size=25)
# Rounding and truncation leave the differences an error below 1e-3, in units of the noise.
STEP = 0.01


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def smooth_prior(u):
    kernel = jnp.exp(2 * u[1]) * kernels.ExpSquared(jnp.exp(u[0]))
    return GaussianProcess(kernel, SITES, diag=jnp.exp(2 * u[2]), mean=lambda x: u[3] * x)


def differences(function, u):
    """They are of fourth order, since a short step would drown in rounding."""

    def across(step):
        return function(u + step) - function(u - step)

    return np.stack([(8 * across(step) - across(2 * step)) / (12 * STEP) for step in STEP * np.eye(4)], -1)


def in_deviations(mean, cov):
    return jnp.concatenate([mean / 1e-5, cov.ravel() / 1e-10])


POSTERIORS = {
    "at points": lambda u: smooth_prior(u).condition(Y, POINTS),
    "at the sites": lambda u: smooth_prior(u).condition(Y),
    "of moving data": lambda u: smooth_prior(u).condition(Y * (1 + 1e-5 * u[0]), POINTS + 1e-6 * u[1]),
}


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("case", POSTERIORS)
def test_a_posterior_that_the_user_made(case, jacobian):
    def moments(u):
        return in_deviations(*moments_of(POSTERIORS[case](u))[:2])

    np.testing.assert_allclose(jax.jit(jacobian(moments))(AT), differences(jax.jit(moments), AT), atol=3e-3)


def summary(prior):
    log_likelihood, posterior = prior.condition(Y, POINTS, diag=0.0)
    return jnp.append(in_deviations(posterior.loc, posterior.covariance), log_likelihood)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_prior_that_we_condition(jacobian):
    found = jax.jit(jacobian(lambda u: summary(stable_prior(smooth_prior(u)))))(AT)
    expected = differences(jax.jit(lambda u: summary(smooth_prior(u))), AT)
    np.testing.assert_allclose(found, expected, atol=3e-3, rtol=1e-3)


class Penalised(GaussianProcess):
    def log_probability(self, y):
        return super().log_probability(y) - self.kernel.scale**2


PRIORS = {
    "correlated noise": lambda u: GaussianProcess(
        kernels.Exp(u), SITES, noise=noise.Dense(u * np.eye(25) + 1)
    ),
    "its own covariance": lambda u: GaussianProcess(kernels.Exp(), SITES, covariance_value=u * np.eye(25)),
    "another solver": lambda u: GaussianProcess(quasisep.Exp(u), SITES, diag=0.1),
    "another class": lambda u: Penalised(kernels.Exp(u), SITES, diag=0.1),
}


@pytest.mark.parametrize("case", PRIORS)
def test_a_well_conditioned_prior_keeps_its_likelihood_and_its_derivative(case):
    found = jax.jit(jax.value_and_grad(lambda u: stable_prior(PRIORS[case](u)).log_probability(Y)))(0.4)
    expected = jax.jit(jax.value_and_grad(lambda u: PRIORS[case](u).log_probability(Y)))(0.4)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_the_gradient_of_a_probability():
    posterior = smooth_prior(AT).condition(Y, POINTS, diag=0.0).gp
    lower = np.array(posterior.loc - 2 * np.sqrt(posterior.variance))

    def held(u):
        return hisrd.sampled_probability(process=POSTERIORS["at points"](u), lower=lower, seed=0)

    # The sample is the same on both sides, but its directions turn a little with the covariance.
    np.testing.assert_allclose(jax.jit(jax.grad(held))(AT), differences(jax.jit(held), AT), atol=0.03)


def conditioned_in_steps(u):
    """Its mean is 0, which leaves only the covariance to differentiate."""
    first = smooth_prior(u).condition(Y).gp
    more = np.array([0.2, 0.7])
    return GaussianProcess(first.kernel, more, diag=jnp.exp(2 * u[2])).condition(np.zeros(2), POINTS)


def test_conditioning_in_steps_warns_where_its_gradient_is_wrong_and_only_there():
    def variances(u):
        return moments_of(conditioned_in_steps(u)).cov.diagonal()

    values, derivative = jax.jit(variances), jax.jit(jax.jacrev(variances))

    def error_at(u):
        expected = differences(values, u)
        return np.abs(derivative(u) - expected).max() / np.abs(expected).max()

    with pytest.warns(UserWarning, match="gradient may be wholly wrong"):
        assert error_at(AT) > 0.01
    with warnings.catch_warnings(action="error"):
        assert error_at(np.append(np.log([0.3, 1.0, 1e-3]), 0.0)) < 0.01
        values(AT).block_until_ready()


# The fit has two nearly equal optima. Rounding decides between them, and one of them predicts worse.
@pytest.mark.filterwarnings("ignore:the bound has spoilt the fit")
def test_a_fit_without_noise_beats_parameters_that_are_known_to_hold_the_bound():
    x = np.sort(np.random.default_rng(40).random(40))
    y, points = (x - 0.3) ** 2, np.linspace(x[0], x[-1], 150)
    lower = np.min((points - 0.3) ** 2) - 5e-7
    found = hisrd.fit_gp(x=x, y=y, points=points, lower=lower, noise=0, seed=0)

    sigma, length = 0.08, 0.22
    prior = GaussianProcess(sigma**2 * kernels.ExpSquared(length), x, diag=1e-10 * sigma**2, mean=y.mean())
    log_likelihood, posterior = prior.condition(y, points)
    assert hisrd.probability(process=posterior, lower=lower, seed=0).probability > 0.96
    assert found.converged and found.objective < -log_likelihood

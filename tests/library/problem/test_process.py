"""tinygp processes, against the dense formula in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tinygp import GaussianProcess, kernels, noise, solvers
from tinygp.kernels import quasisep
from tinygp.solvers.kalman import KalmanSolver

import hisrd
from benchmarks.cases import gp_posterior
from hisrd._fields.process import moments_of

SITES, Y, NOISE = np.linspace(0, 1, 5), np.array([0.0, 0.05, -0.02, 0.0, 0.1]), 0.03**2


def matern(a, b):
    r = np.sqrt(3) * np.abs(np.subtract.outer(a, b)) / 0.2
    return 0.01 * (1 + r) * np.exp(-r)


def prior(solver, **options):
    kernel = 0.01 * kernels.Matern32(0.2) if solver == "direct" else quasisep.Matern32(0.2, 0.1)
    chosen = {"quasisep, direct": solvers.DirectSolver, "kalman": KalmanSolver}.get(solver)
    return GaussianProcess(kernel, jnp.asarray(SITES), solver=chosen, **options)


def assert_moments(process, mean, cov, double):
    found = moments_of(process)
    np.testing.assert_allclose(found.mean, mean, atol=1e-12 if double else 1e-6)
    np.testing.assert_allclose(found.cov, cov, atol=1e-14 if double else 2e-8)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("solver", ["direct", "quasisep", "quasisep, direct", "kalman"])
def test_a_prior_has_the_noise_that_was_asked_for_and_no_other(solver, double):
    with jax.enable_x64(double):
        for options, variance in (({}, 0.0), ({"diag": NOISE, "mean": 0}, NOISE)):
            assert_moments(prior(solver, **options), 0, matern(SITES, SITES) + variance * np.eye(5), double)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("solver", ["direct", "quasisep", "quasisep, direct"])
def test_every_way_of_conditioning(solver, double):
    with jax.enable_x64(double):
        process, y = prior(solver, diag=NOISE), jnp.asarray(Y)
        for points in (None, SITES + 0.01):
            mean, cov = gp_posterior(matern, SITES, Y, NOISE, SITES if points is None else points)
            at = None if points is None else jnp.asarray(points)
            for options, added in (
                ({}, 0.0),
                ({"kernel": process.kernel}, 0.0),
                ({"diag": 0.0}, 0.0),
                ({"diag": 0.002}, 0.002),
                ({"noise": noise.Diagonal(jnp.full(5, 0.002))}, 0.002),
            ):
                assert_moments(process.condition(y, at, **options), mean, cov + added * np.eye(5), double)


def test_conditioning_twice_and_on_one_component():
    more, points = np.array([0.1, 0.6]), np.linspace(0, 1, 7)
    with jax.enable_x64(True):
        first = GaussianProcess(prior("direct", diag=NOISE).condition(Y.copy()).gp.kernel, more, diag=NOISE)
        both = gp_posterior(matern, np.r_[SITES, more], np.zeros(7), NOISE, points)
        assert_moments(first.condition(np.zeros(2), points), *both, True)
        part = 0.01 * kernels.Matern32(0.2)
        whole = GaussianProcess(part + part, SITES.copy(), diag=NOISE)
        weights = np.linalg.solve(2 * matern(SITES, SITES) + NOISE * np.eye(5), matern(SITES, points))
        cov = matern(points, points) - matern(points, SITES) @ weights
        assert_moments(whole.condition(Y.copy(), points, kernel=part), Y @ weights, cov, True)


def test_a_covariance_given_in_place_of_the_kernels():
    assert_moments(prior("direct", covariance_value=2 * jnp.eye(5)), 0, 2 * np.eye(5), False)


def test_a_quasiseparable_posterior_in_single_precision():
    posterior = prior("quasisep", diag=NOISE).condition(jnp.zeros(5), jnp.asarray(SITES + 0.01))
    result = hisrd.probability(process=posterior, upper=0.05, seed=0)
    assert abs(result.probability - 0.7967) < 4 * result.stderr + 5e-5


@pytest.mark.parametrize("variance", [1e-3, 1e-4])
def test_a_smooth_posterior_in_single_precision(variance):
    sites, points = np.linspace(0, 1, 10), np.linspace(0, 1, 50)

    def posterior(scale):
        process = GaussianProcess(kernels.ExpSquared(scale), jnp.asarray(sites), diag=variance)
        return process.condition(jnp.zeros(10), jnp.asarray(points))

    def kernel(a, b):
        return np.exp(-(np.subtract.outer(a, b) ** 2) / 0.18)

    upper = 1.6 * variance**0.5
    exact = hisrd.probability(
        cov=gp_posterior(kernel, sites, np.zeros(10), variance, points)[1], upper=upper, seed=1
    )
    found = hisrd.probability(process=posterior(0.3), upper=upper, seed=0)
    # Single precision changes the noise variance by some 1e-7, and the probability about in proportion.
    assert (
        abs(found.probability - exact.probability)
        < 4 * np.hypot(found.stderr, exact.stderr) + 1e-7 / variance
    )
    if variance == 1e-3:
        traced = jax.jit(
            jax.value_and_grad(lambda scale: hisrd.sampled_probability(process=posterior(scale), upper=upper))
        )
        value, slope = traced(0.3)
        assert abs(value - exact.probability) < 4 * np.sqrt(0.25 / 8192) and slope > 0

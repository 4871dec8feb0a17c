import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hisrd
from benchmarks.random_calibration import convex_trial
from benchmarks.random_convex import random_convex


@pytest.mark.parametrize("shift", [0.5, 2.0])  # the second puts the mean outside the ball
def test_a_ball_has_the_noncentral_chi_squared_law(shift):
    result = hisrd.probability(mean=shift, cov=np.eye(5), constraint=lambda x: x @ x - 9.0, tol=3e-4, seed=0)
    assert abs(result.probability - stats.ncx2.cdf(9, 5, 5 * shift**2)) < 4 * result.stderr


def test_bounds_and_a_constraint_hold_together():
    result = hisrd.probability(cov=np.eye(3), lower=0.0, constraint=lambda x: x @ x - 4.0, tol=3e-4, seed=0)
    assert abs(result.probability - stats.chi2.cdf(4, 3) / 8) < 4 * result.stderr


def test_implicit_gradients_match_the_noncentral_chi_squared_law():
    def exact(u):
        return stats.ncx2.cdf(u[0] / u[2], 4, 4 * u[1] ** 2 / u[2])

    def sampled(u, seed):
        ball = {"mean": u[1], "cov": u[2] * jnp.eye(4), "constraint": lambda x: x @ x - u[0]}
        return hisrd.sampled_probability(**ball, N=1024, seed=seed)

    u, steps = np.array([6.0, 0.6, 1.2]), 1e-5 * np.eye(3)
    with jax.enable_x64(True):
        found = np.array(jax.jit(lambda u: [jax.grad(sampled)(u, seed) for seed in range(8)])(u))
    differences = np.array([exact(u + step) - exact(u - step) for step in steps]) / 2e-5
    assert (np.abs(found.mean(axis=0) - differences) < 5 * stats.sem(found)).all()


@pytest.mark.parametrize("constraint", [lambda x: 1.0 - x @ x, lambda x: jnp.abs(x[0] ** 2 - 2) - 1])
def test_a_set_that_is_not_convex_is_refused(constraint):
    with pytest.raises(hisrd.InputError, match="not convex"):
        hisrd.probability(cov=np.eye(3), constraint=constraint, seed=0)


def cone(x, level):
    return level + jnp.linalg.norm(x[1:]) / 2 - x[0]


def inside_cone(level):
    return stats.chi(3).expect(lambda radius: stats.norm.sf(level + radius / 2))


def inside_excess(level):
    """The first two variables exceed the level by a norm of at most 1."""
    neither = stats.norm.cdf(level) * stats.norm.cdf(level + 1)
    return neither + stats.norm.expect(
        lambda first: stats.norm.cdf(level + (1 - (first - level) ** 2) ** 0.5), lb=level, ub=level + 1
    )


WITHOUT_A_SLOPE = {
    "a cone whose axis holds the mean": (cone, inside_cone),
    "the norm of an excess": (
        lambda x, level: jnp.linalg.norm(jnp.maximum(x[:2] - level, 0)) - 1,
        inside_excess,
    ),
    "a hinge": (
        lambda x, level: jnp.maximum(x @ x - 6 * level, 0),
        lambda level: stats.chi2.cdf(6 * level, 4),
    ),
    "the distance to a box": (
        lambda x, level: jnp.linalg.norm(jnp.maximum(x - level, 0)),
        lambda level: stats.norm.cdf(level) ** 4,
    ),
}


@pytest.mark.parametrize("name", WITHOUT_A_SLOPE)
def test_a_convex_function_needs_no_slope_inside_its_set_or_at_the_mean(name):
    constraint, exact = WITHOUT_A_SLOPE[name]
    result = hisrd.probability(cov=np.eye(4), constraint=lambda x: constraint(x, 0.5), tol=1e-3, seed=0)
    assert result.converged and abs(result.probability - exact(0.5)) < 4 * result.stderr

    def sampled(level):
        return hisrd.sampled_probability(cov=np.eye(4), constraint=lambda x: constraint(x, level), N=256)

    with jax.enable_x64(True):
        levels = 0.5 + np.array([-1e-6, 0, 1e-6])
        values, slopes = np.array(jax.jit(jax.vmap(jax.value_and_grad(sampled)))(levels))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-6, rel=1e-4)


def test_a_far_cone():
    result = hisrd.probability(cov=np.eye(4), constraint=lambda x: cone(x, 4.0), rtol=0.02, seed=0)
    assert result.converged and abs(result.probability - inside_cone(4.0)) < 4 * result.stderr


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_small_unbounded_set_around_the_mean_in_any_unit(unit):
    def slab(x):
        return unit * jnp.maximum(jnp.abs(x[1]) - 0.01, 100 * (x[0] - 1e-5))

    result = hisrd.probability(cov=np.eye(3), constraint=slab, rtol=0.02, seed=0)
    exact = stats.norm.cdf(1e-5) * (2 * stats.norm.cdf(0.01) - 1)
    assert result.converged and abs(result.probability - exact) < 4 * result.stderr


def test_lines_that_find_only_a_part_of_the_set_are_not_trusted():
    """Of this shortfall in 15 variables they find a quarter, with a spread of 12 %."""
    known = random_convex(270)[1]
    result = hisrd.probability(**known.arguments, max_samples=70_000, seed=0)
    assert result.converged and abs(result.probability - np.exp(known.log_inside)) < 4 * result.stderr


def test_a_slice_of_the_calibration():
    trials = [convex_trial(number) for number in (1, 2, 3)]
    assert all(one.converged and abs(one.score) < 4 for one in trials)


def test_a_constraint_that_jumps_on_the_boundary_has_a_value_and_no_gradient():
    def sampled(square):
        ball = {"constraint": lambda x: jnp.where(x @ x < square, x[0] - 10 * square, jnp.inf)}
        return hisrd.sampled_probability(cov=np.eye(20), **ball, N=256)

    value, slope = np.array(jax.jit(jax.value_and_grad(sampled))(25.0))
    assert value == pytest.approx(stats.chi2.cdf(25, 20), abs=4 * 0.5 / 256**0.5) and np.isnan(slope)

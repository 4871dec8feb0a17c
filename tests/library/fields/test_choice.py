"""The estimator that a field gets if it is never a matrix, and its answers against exact ones."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import hisrd
from benchmarks.cases import chain_precision
from benchmarks.random_cases import chain_log_probability, one_factor

D, LOADING = 3000, 0.9
ONE_FACTOR = {
    "kernel": "squared-exponential",
    "points": (np.arange(D),),
    "length_scale": 1e14,
    "sigma": LOADING,
    "nugget": np.sqrt(1 - LOADING**2),
}


def _one_factor(level):
    return np.exp(one_factor(np.array([[LOADING, -np.inf, level]]), np.array([D]), matrix=False).log_inside)


def _chain(rho):
    return {"kernel": "exponential", "points": (np.arange(D),), "length_scale": -1 / np.log(rho)}


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr("hisrd._standard_form.box.Box.polytope", lambda _: pytest.fail("a matrix was made"))


@pytest.mark.parametrize("level", [0.9, -0.5], ids=["middling", "small"])
def test_correlations_that_reach_far_get_lines_and_their_gradient(no_matrix, level):
    found = hisrd.probability(**ONE_FACTOR, upper=level, rtol=0.02, gradient="upper", seed=0)
    assert found.converged and found.method == "hisrd(K=1)"
    assert abs(found.probability - _one_factor(level)) < 4 * found.stderr
    slope, error = found.gradient_sum("upper")
    assert abs(slope - (_one_factor(level + 1e-4) - _one_factor(level - 1e-4)) / 2e-4) < 4 * error < slope / 2


def test_a_face_that_is_parallel_to_the_lines_gets_its_derivative(no_matrix):
    """The second row of the grid is independent of the first, and has one bound."""
    grid = ONE_FACTOR | {"points": (np.arange(2), np.arange(D)), "length_scale": [1e-3, 1e14]}
    upper = np.array([np.full(D, 0.9), np.r_[1.0, np.full(D - 1, np.inf)]])
    found = hisrd.probability(**grid, upper=upper, rtol=0.01, gradient="upper", seed=0)
    miss = found.gradient["upper"][1, 0] - _one_factor(0.9) * stats.norm.pdf(1.0)
    assert found.method == "hisrd(K=1)" and abs(miss) < 4 * found.gradient_stderr["upper"][1, 0]


def test_a_few_per_cent_on_a_rough_field_need_no_matrix(no_matrix):
    found = hisrd.probability(**_chain(0.6), upper=3.0, rtol=0.05, seed=0)
    exact = np.exp(chain_log_probability(0.6, np.full(D, -np.inf), np.full(D, 3.0)))
    assert found.converged and abs(found.probability - exact) < 4 * found.stderr and exact < 0.05


def test_a_long_run_on_a_chain_hands_over_to_particles_with_their_gradient(no_matrix):
    def exact(level):
        return chain_log_probability(0.7, np.full(D, -np.inf), np.full(D, level))

    chain = {"precision": chain_precision(D, 0.7), "upper": 3.1}
    found = hisrd.probability(**chain, rtol=0.002, gradient="upper", seed=0)
    assert found.method == "smc" and abs(found.log_probability - exact(3.1)) < 4 * found.log_stderr
    slope, error = found.gradient_sum("upper", 1.0, "log_probability")
    assert abs(slope - (exact(3.101) - exact(3.099)) / 0.002) < 4 * error


def test_a_tiny_probability_is_sought_out_through_the_matrix():
    upper = np.where(np.arange(D) < 1600, 2.0, np.inf)
    found = hisrd.probability(**_chain(0.6), upper=upper, rtol=0.05, seed=0)
    exact = chain_log_probability(0.6, np.full(1600, -np.inf), upper[:1600])
    assert found.converged and abs(found.log_probability - exact) < 4 * found.log_stderr


def test_workers_change_nothing_in_a_race():
    def run(executor):
        return hisrd.probability(**ONE_FACTOR, upper=0.9, rtol=0.01, executor=executor, seed=0)

    with ThreadPoolExecutor(2) as workers:
        assert run(workers).probability == run(None).probability

from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats

import hisrd
from benchmarks import cases


@pytest.mark.parametrize(
    ("side", "p", "law"),
    [("both", 0.95, {}), ("upper", 0.2, {}), ("lower", 0.9999, {}), ("both", 0.9, {"df": 6})],
)
def test_critical_value_of_an_equicorrelated_vector(side, p, law):
    def case(c):
        return cases.equicorrelated(15, 0.6, -c if side == "both" else -np.inf, c, **law)

    found = hisrd.band(cov=case(1.0).arguments["cov"], p=p, side=side, **law, seed=0)
    exact = optimize.brentq(lambda c: case(c).inside - p, 0.01, 6, xtol=1e-7)
    assert found.converged and abs(found.critical_value - exact) < 4 * found.critical_value_stderr < 0.02


@pytest.mark.parametrize("p", [0.99, 0.9999])
@pytest.mark.parametrize("side", ["both", "upper"])
def test_an_answer_close_to_bonferronis_is_not_lost_when_a_step_passes_it(side, p):
    for rho, d in product([0.0, 0.05, 0.2], range(3, 40, 4)):
        found = hisrd.band(cov=(1 - rho) * np.eye(d) + rho, p=p, side=side, seed=0)
        c = found.critical_value
        exact = cases.equicorrelated(d, rho, -c if side == "both" else -np.inf, c)
        assert found.converged and abs(exact.outside - (1 - p)) < 4 * found.stderr + exact.error


@pytest.mark.parametrize("p", [0.01, 0.5, 0.95])
def test_a_search_that_is_cut_short_has_errors_that_cover_the_answer_and_mean_something(p):
    with pytest.warns(hisrd.ConvergenceWarning):
        found = hisrd.band(cov=np.eye(300), p=p, max_time=1e-9, seed=0)
    exact = stats.norm.isf(-np.expm1(np.log(p) / 300) / 2)
    assert abs(found.critical_value - exact) < 4 * found.critical_value_stderr < 4
    assert abs((1 - 2 * stats.norm.sf(found.critical_value)) ** 300 - p) < 4 * found.stderr


@pytest.mark.parametrize("law", [{}, {"df": 3}, {"law": "laplace"}])
@pytest.mark.parametrize("side", ["both", "upper"])
def test_a_small_level_needs_no_accuracy_far_from_the_answer(side, law):
    found = hisrd.band(cov=0.5 * np.eye(6) + 0.5, p=1e-7, side=side, max_samples=2**17, **law, seed=0)
    c = found.critical_value
    attained = cases.equicorrelated(6, 0.5, -c if side == "both" else -np.inf, c, **law).inside
    assert found.converged and abs(attained - 1e-7) < 4 * found.stderr < 5e-9


def test_a_search_may_pass_a_band_that_is_a_single_point():
    """The two variables mirror each other, so the band closes at a critical value of 0."""
    found = hisrd.band(cov=[[1, -1], [-1, 1]], law="laplace", p=0.01, side="upper", seed=0)
    exact = -np.log(0.99) / np.sqrt(2)
    assert found.converged and abs(found.critical_value - exact) < 4 * found.critical_value_stderr


def test_a_level_that_is_lost_in_its_complement_keeps_its_digits():
    assert hisrd.band(cov=[[1]], p=1e-20, side="upper").critical_value == pytest.approx(stats.norm.ppf(1e-20))
    found = hisrd.band(cov=np.eye(3), p=1e-30)
    assert found.converged and found.critical_value == pytest.approx(1e-10 * np.sqrt(np.pi / 2), rel=0.01)


def test_the_band_is_in_the_users_units_and_ignores_constants():
    found = hisrd.band(mean=[1, 2, 3], cov=np.diag([4.0, 0.0, 1e-20]), side="lower", seed=0)
    c = stats.norm.ppf(np.sqrt(0.95))
    assert abs(found.critical_value - c) <= 4 * found.critical_value_stderr + 1e-9
    np.testing.assert_allclose(found.lower, [1 - 2 * found.critical_value, 2, 3 - 1e-10 * c], rtol=1e-12)
    assert np.isposinf(found.upper).all()


def test_a_band_that_ran_out_of_samples_says_so(gp):
    with pytest.warns(hisrd.ConvergenceWarning):
        assert not hisrd.band(cov=gp.arguments["cov"], max_samples=256, seed=0).converged

"""Derivatives by bounds that samples seldom or never reach."""

import numpy as np
import pytest
from scipy import special, stats

import hisrd
from benchmarks.random_calibration import group_trial
from benchmarks.random_cases import chain
from benchmarks.random_groups import cluster, singles, together, wave

LAWS = [
    pytest.param({}, stats.norm(), id="gaussian"),
    pytest.param({"df": 4}, stats.t(4), id="t"),
    pytest.param({"law": "laplace"}, stats.laplace(scale=0.5**0.5), id="laplace"),
]


def by_upper(loadings, upper):
    """The density at each bound of a one-factor model, times the chance that the others hold given that."""
    nodes, weights = special.roots_hermitenorm(200)
    own, exact = np.sqrt(1 - loadings**2), []
    for i, bound in enumerate(upper):
        common = loadings[i] * bound + own[i] * nodes[:, None]
        others = np.delete(special.ndtr((upper - loadings * common) / own), i, axis=1)
        exact.append(stats.norm.pdf(bound) * np.average(others.prod(axis=1), weights=weights))
    return np.array(exact)


@pytest.mark.parametrize(("law", "margin"), LAWS)
@pytest.mark.parametrize("risk", [0.3, 1e-8, 1e-30])
def test_one_row_has_the_density_at_its_bound(law, margin, risk):
    sd, distance = 3.0, margin.isf(risk)
    found = hisrd.probability(cov=[[sd**2]], upper=sd * distance, **law, gradient=("upper", "cov"), seed=0)
    density = margin.pdf(distance)
    np.testing.assert_allclose(found.gradient["upper"], density / sd, rtol=1e-8)
    np.testing.assert_allclose(found.gradient["cov"], -density * distance / (2 * sd**2), rtol=1e-8)


@pytest.mark.parametrize(("law", "margin"), LAWS)
def test_the_only_row_at_risk_has_the_density_at_its_bound(law, margin):
    upper = margin.isf([1e-30, 1e-8, 1e-30])
    found = hisrd.probability(cov=0.7 * np.eye(3) + 0.3, upper=upper, **law, gradient="upper", seed=0)
    assert found.gradient["upper"][1] == pytest.approx(margin.pdf(upper[1]), rel=1e-6)


@pytest.mark.parametrize("size", [3, 6, 12])
@pytest.mark.parametrize("nearest", [0.5, 2.0, 5.0])
def test_errors_cover_the_derivatives_by_far_bounds(size, nearest):
    loadings, upper = np.linspace(-0.6, 0.8, size), np.linspace(nearest, nearest + 5, size)
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    found = hisrd.probability(cov=cov, upper=upper, gradient="upper", seed=0)
    misses = np.abs(found.gradient["upper"] - by_upper(loadings, upper))
    np.testing.assert_array_less(misses, 4 * found.gradient_stderr["upper"])


BESIDE_A_CROWD = {
    "plain lines": [wave(1200, 3.1, 2), singles(4.2, 250)],
    "lines through failures": [wave(1600, 3.9), singles(5.1, 300)],
    "lines within a small set": [cluster(20, 0.999, -3.0), wave(30, 4.5, 7)],
    "particles along each row": [cluster(60, 0.99, -3.5), cluster(30, 0.995, 4.5, 5)],
}


@pytest.mark.parametrize("scheme", BESIDE_A_CROWD)
def test_errors_cover_a_group_that_the_samples_seldom_meet(scheme):
    known = together(BESIDE_A_CROWD[scheme])
    above, below = known.moved("upper", 1e-3), known.moved("upper", -1e-3)
    is_moved, exact = (
        above.arguments["upper"] > known.arguments["upper"],
        (above.log_inside - below.log_inside) / 2e-3,
    )
    for seed in range(3):
        found = hisrd.probability(**known.arguments, tol=1e-3, gradient="upper", seed=seed)
        slope, error = found.gradient_sum("upper", is_moved, "log_probability")
        assert abs(slope - exact) < 4 * error


def test_a_slice_of_the_calibration_on_groups():
    trials = [group_trial(number) for number in range(8)]
    assert all(one.converged and abs(one.score) < 4 for one in trials)


def test_an_impossible_event_has_no_slope_and_no_error():
    found = hisrd.probability(cov=np.diag([0.0, 1.0]), upper=[-1, 1], gradient="upper", seed=0)
    assert not found.gradient["upper"].any() and not found.gradient_stderr["upper"].any()


@pytest.mark.parametrize(("law", "margin"), LAWS)
def test_the_price_of_a_tiny_risk(law, margin):
    risk = 1e-7
    found = hisrd.minimize(
        objective=lambda x: x[0],
        event=lambda x: {"cov": [[1.0]], "upper": x} | law,
        start=[0.0],
        p=1 - risk,
        seed=0,
    )
    assert found.price == pytest.approx(1 / margin.pdf(margin.isf(risk)), rel=0.06)


@pytest.mark.parametrize("by", ["upper", "mean"])
def test_a_sum_over_many_dropped_bounds_has_all_their_densities_as_its_error(by):
    loadings, upper = np.full(45, 0.3), np.append(np.full(5, 1.5), np.full(40, 6.5))
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    found = hisrd.probability(cov=cov, upper=upper, gradient=by, tol=1e-3, seed=0)
    value, error = found.gradient_sum(by, upper > 6)
    exact = by_upper(loadings, upper)[5:].sum()
    assert value == 0 and exact < error < 5 * exact


def test_errors_cover_the_faces_that_a_draw_is_seldom_moved_onto():
    lower, upper = np.full(60, -np.inf), np.append(np.full(20, 4.3), np.full(40, 6.1))
    known, step = chain(0.84, lower, upper), 1e-3
    exact = (chain(0.84, lower, upper + step * np.eye(60)[40]).log_inside - known.log_inside) / step
    found = hisrd.probability(**known.arguments, gradient="upper", rtol=0.03, seed=0)
    misses = np.abs(found.log_gradient["upper"] - exact) / found.log_gradient_stderr["upper"]
    assert misses[25:55].max() < 4

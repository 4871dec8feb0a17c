import numpy as np
import pytest
from scipy import stats

import hisrd
from benchmarks import cases
from hisrd_experiments.problems import regression


def slope(function, step=1e-5):
    """Of the probability, from the side that has the digits."""
    before, after = function(-step), function(step)
    return (after.inside - before.inside if before.inside < 0.5 else before.outside - after.outside) / (
        2 * step
    )


@pytest.mark.parametrize(
    ("loadings", "lower", "upper", "law"),
    [
        pytest.param(np.linspace(-0.8, 0.8, 6), -1.0, 1.5, {}, id="smooth"),
        pytest.param(np.linspace(0.3, 0.8, 6), -1.0, 1.5, {"df": 4}, id="t"),
        pytest.param(np.linspace(0.3, 0.8, 6), -1.0, 1.5, {"law": "laplace"}, id="laplace"),
        pytest.param(np.linspace(0.3, 0.8, 6), 0.0, np.inf, {}, id="mean on the boundary"),
        pytest.param(np.linspace(0.3, 0.8, 6), 2.5, np.inf, {}, id="small probability"),
        pytest.param(np.linspace(0.3, 0.8, 6), 2.5, np.inf, {"df": 6}, id="small probability, t"),
        pytest.param(np.linspace(0.3, 0.8, 6), -6.0, 6.5, {}, id="rare failure"),
        pytest.param(np.linspace(0.999, 0.9999, 6), -1.0, 1.5, {}, id="nearly singular"),
        pytest.param(np.linspace(0.999, 0.9999, 6), 3.0, np.inf, {}, id="nearly singular and small"),
    ],
)
def test_gradients_match_differences_of_the_exact_value(loadings, lower, upper, law):
    case, at = cases.one_factor(loadings, lower, upper, **law), np.eye(6)[2]
    result = hisrd.probability(**case.arguments, rtol=0.003, gradient=("mean", "lower", "cov"), seed=0)
    by_cov = 2 * np.outer(at, loadings * (1 - at))  # what a change of one loading does
    changes = {
        "mean": (at, lambda h: cases.one_factor(loadings, lower - h * at, upper - h * at, **law)),
        "lower": (at, lambda h: cases.one_factor(loadings, lower + h * at, upper, **law)),
        "cov": (by_cov, lambda h: cases.one_factor(loadings + h * at, lower, upper, **law)),
    }
    for name, (change, moved) in changes.items():
        exact, error = slope(moved), np.sum(result.gradient_stderr[name] * np.abs(change))
        assert abs(np.sum(result.gradient[name] * change) - exact) < 4 * error + 1e-4 * abs(exact), name


@pytest.mark.parametrize(
    ("law", "upper"), [({"df": 4}, 8.0), ({"law": "laplace"}, 5.0)], ids=["t", "laplace"]
)
def test_a_random_scale_leaves_the_gradient_of_a_likely_event_accurate(law, upper):
    """The complement is 1 to 2 %. Plain draws would leave an error of a fifth."""

    def moved(step):
        return cases.one_factor(np.full(100, 0.7), -np.inf, upper + step, **law)

    result = hisrd.probability(**moved(0).arguments, rtol=0.01, gradient=True, seed=0)
    found, error = result.gradient_sum("upper")
    assert abs(found - slope(moved)) < 4 * error and error < 0.08 * found


def test_one_constraint_has_the_closed_form():
    factor, A = np.array([[1.0, 0.5], [0.0, 2.0]]), np.array([[1.0, -1.0]])
    row = A @ factor
    sd = np.linalg.norm(row)
    result = hisrd.probability(factor=factor, A=A, upper=1.0, gradient=("upper", "factor", "A"), seed=0)
    density = stats.norm.pdf(1 / sd) / sd
    np.testing.assert_allclose(result.gradient["upper"], density, rtol=1e-9)
    np.testing.assert_allclose(result.gradient["factor"], -density / sd**2 * A.T @ row, rtol=1e-9)
    np.testing.assert_allclose(result.gradient["A"], -density / sd**2 * row @ factor.T, rtol=1e-9)


def test_gradient_of_the_gp_example(gp):
    by_mean, by_cov = regression.posterior_derivatives(1024, None)
    runs = [
        hisrd.probability(**gp.arguments, gradient=("mean", "cov"), seed=seed).gradient for seed in range(8)
    ]
    found = np.array([run["mean"] @ by_mean + np.tensordot(run["cov"], by_cov) for run in runs])[:, :2]
    error = np.hypot(stats.sem(found), 1e-4)
    assert (np.abs(found.mean(axis=0) - [0.0950, -0.1731]) < 4 * error).all() and (error < 2e-3).all()


def test_a_face_that_no_line_reached_still_has_an_error_bar():
    case = cases.one_factor(np.full(300, 0.9995), -np.inf, np.linspace(1.0, 1.2, 300))
    result = hisrd.probability(**case.arguments, gradient="upper", seed=0)
    unreached = result.gradient["upper"] == 0
    assert unreached.any() and (result.gradient_stderr["upper"][unreached] > 0).all()

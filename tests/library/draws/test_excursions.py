import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hisrd
from benchmarks import cases
from benchmarks.random_cases import one_factor


@pytest.mark.parametrize("law", [{}, {"df": 5}])
@pytest.mark.parametrize(("side", "sign"), [("above", 1), ("below", -1)])
def test_the_function_is_the_joint_probability_of_each_point_and_all_before_it(side, sign, law):
    rng = np.random.default_rng(0)
    loadings, margins = rng.choice([-0.5, 0.6, 0.95], 300), rng.choice(np.linspace(0.5, 6, 12), 300)
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    found = hisrd.excursions(level=2, side=side, p=0.7, mean=2 + sign * margins, cov=cov, **law, seed=0)
    order = np.argsort(-margins, kind="stable")
    for k in (0, 40, 150, 200, 299):
        first, at = order[: k + 1], order[k]
        kinds = np.column_stack([loadings, np.full(300, -np.inf), margins])[first]
        exact = np.exp(one_factor(*np.unique(kinds, axis=0, return_counts=True), **law).log_inside)
        assert abs(found.function[at] - exact) <= 4 * found.stderr[at] + 1e-9
    assert found.converged and found.stderr.max() <= 1e-3 and (np.diff(found.function[order]) <= 0).all()
    np.testing.assert_allclose(found.marginal, (stats.t(5) if law else stats.norm).cdf(margins))
    np.testing.assert_array_equal(found.region, found.function >= 0.7)
    assert 0.7 <= found.probability < 0.75


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize("further", [3, 0.1], ids=["as it is", "far too soon"])
def test_a_guess_at_where_the_function_is_zero_does_not_bias_it(further, df, monkeypatch):
    monkeypatch.setattr("hisrd._excursion_sets.function._FURTHER", further)
    loadings, margins = np.full(600, 0.5), np.repeat(np.linspace(3, -1, 12), 50)
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    found = hisrd.excursions(level=0, mean=2 * margins, cov=4 * cov, df=df, tol=2e-3, seed=0)
    for k in range(49, 600, 50):
        exact = cases.one_factor(loadings[: k + 1], -np.inf, margins[: k + 1], df).inside
        assert abs(found.function[k] - exact) <= 4 * found.stderr[k]
    assert found.converged and (found.function <= found.marginal).all()


def test_the_error_bar_covers_the_truth():
    margins, scores = np.linspace(3, 1, 40), []
    case = cases.one_factor(np.full(40, 0.5), -np.inf, margins)
    for seed in range(60):
        found = hisrd.excursions(level=-margins, cov=case.arguments["cov"], tol=3e-3, seed=seed)
        scores.append((found.function[-1] - case.inside) / found.stderr[-1])
    assert np.sum(np.abs(scores) > 2) <= stats.binom.isf(1e-3, 60, 0.05) and np.std(scores) > 0.4


def test_constants_infinite_levels_and_a_singular_field():
    names = list("abcdef")
    factor = pd.DataFrame([[0.0], [0], [1], [1], [2], [1]], names)
    level = pd.Series({"f": np.inf, "e": -2, "d": -2, "c": -np.inf, "b": 0, "a": -1})
    found = hisrd.excursions(level=level, factor=factor, seed=0)
    assert found.names == tuple(names) and found.region.tolist() == [True, False, True, True, False, False]
    np.testing.assert_allclose(found.function, [1, 0, 1, stats.norm.cdf(2), stats.norm.cdf(1), 0], atol=1e-9)


def test_a_spent_budget_is_reported():
    with pytest.warns(hisrd.ConvergenceWarning, match="largest standard error"):
        assert not hisrd.excursions(level=-2, cov=np.eye(50) + 0.1, max_samples=256, seed=0).converged

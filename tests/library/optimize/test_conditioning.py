import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hisrd
from benchmarks.cases import gp_posterior
from hisrd._optimize.regression import conditioned, validation

X = np.linspace(0, 1, 14)
Y = np.maximum(X - 0.4, 0) ** 2 + np.random.default_rng(0).normal(0, 0.01, 14) + 0.008
POINTS = np.linspace(0, 1, 40)


def posterior(named, x, y, points):
    def kernel(a, b):
        r = 5**0.5 * np.abs(np.subtract.outer(a, b)) / named["length_scales"][0]
        return named["sigma"] ** 2 * (1 + r + r**2 / 3) * np.exp(-r)

    return gp_posterior(kernel, x, y, named["noise"] ** 2, points, named["mean"])


def rejected(named, x, y, points, holds, n=100_000):
    draws = np.random.default_rng(1).multivariate_normal(*posterior(named, x, y, points), n, method="eigh")
    return draws[holds(draws[:, : len(POINTS)])]


def test_the_posterior_given_a_bound_is_that_of_rejection():
    positive = hisrd.fit_gp(x=X, y=Y, points=POINTS, lower=0, kernel="matern52", method="condition", seed=0)
    plain = rejected(positive.parameters, X, Y, POINTS, lambda draws: draws.min(axis=1) >= 0)
    share = len(plain) / 100_000
    assert positive.converged and positive.draws.min() >= 0 and 0.01 < share < 0.9
    assert positive.objective == positive.unconstrained.objective
    assert abs(positive.probability - share) < 4 * np.hypot(positive.stderr, np.sqrt(share / 100_000))
    error = plain.std(axis=0) * np.sqrt(1 / positive.effective_size + 1 / len(plain))
    assert (np.abs(positive.mean - plain.mean(axis=0)) < 4.5 * error).all()
    below = (plain < positive.quantiles[0.05]).mean(axis=0)
    assert (np.abs(below - 0.05) < 4.5 * np.sqrt(0.05 / positive.effective_size)).all()


def test_leave_one_out_figures_are_those_of_refitting(monkeypatch):
    misses = []  # of the conditioned fit, which are an approximation

    def noting(precisions, pulls):
        misses.append(-pulls / precisions * Y.std())
        return validation.leave_one_out(precisions, pulls)

    monkeypatch.setattr(conditioned, "leave_one_out", noting)
    found = hisrd.fit_gp(x=X, y=Y, points=POINTS, lower=0.007, kernel="matern52", method="condition", seed=0)
    named, free, given, inside = found.parameters, [], [], []
    for i in range(len(X)):
        rest = np.delete(X, i), np.delete(Y, i), np.append(POINTS, X[i])
        mean, cov = posterior(named, *rest)
        free.append(mean[-1] - Y[i])
        inside.append(abs(free[-1]) <= stats.norm.ppf(0.95) * np.sqrt(cov[-1, -1] + named["noise"] ** 2))
        given.append(
            rejected(named, *rest, lambda draws: draws.min(axis=1) >= 0.007, 30_000)[:, -1].mean() - Y[i]
        )
    assert found.unconstrained.loo_rmse == pytest.approx(np.sqrt(np.mean(np.square(free))), rel=1e-4)
    assert found.unconstrained.loo_coverage == np.mean(inside)
    assert found.loo_rmse == pytest.approx(np.sqrt(np.mean(misses[0] ** 2)))
    assert np.linalg.norm(misses[0] - given) < 0.5 * np.linalg.norm(np.subtract(free, given))


def test_a_convex_and_falling_curve_on_uneven_points_in_any_order():
    points = np.random.default_rng(0).permutation(POINTS**2)
    shape = {"monotone": "decreasing", "curvature": "convex"}
    found = hisrd.fit_gp(x=1 - X, y=Y, points=points, **shape, method="condition", n_draws=300, seed=0)
    slopes = np.diff(found.draws[:, np.argsort(points)]) / np.diff(np.sort(points))
    assert found.converged and slopes.max() <= 1e-12 and np.diff(slopes).min() >= -1e-9
    assert np.abs(found.mean - (np.maximum(0.6 - points, 0) ** 2 + 0.008)).max() < 0.03


def test_a_bound_that_ruins_the_fit_is_reported_and_conditioning_does_not(root):
    sunspots = pd.read_csv(root / "examples" / "sunspots.csv", comment="#")[:60]
    given = {"x": sunspots.year, "y": sunspots.sunspots, "points": np.arange(1700, 1759.5, 0.5), "lower": 0}
    with pytest.warns(UserWarning, match='spoilt the fit.*method="condition"'):
        spoilt = hisrd.fit_gp(**given, kernel="matern52", tol=5e-3, N=512, seed=0)
    kept = hisrd.fit_gp(**given, kernel="matern52", method="condition", seed=0)
    assert spoilt.loo_rmse > 1.25 * spoilt.unconstrained.loo_rmse and spoilt.notes
    assert kept.loo_rmse < 1.05 * kept.unconstrained.loo_rmse and not kept.notes


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"monotone": "increasing", "method": "parameters"}, 'needs `method="condition"`'),
        ({"monotone": "up"}, "must be one of"),
        ({}, "or a shape"),
    ],
)
def test_bad_input_names_its_cause(given, cause):
    with pytest.raises(hisrd.InputError, match=cause):
        hisrd.fit_gp(**{"x": X, "y": Y, "points": POINTS, "method": "condition"} | given)


def test_an_exact_observation_beyond_the_bound_draws_a_warning():
    y = np.where(np.arange(14) == 5, -0.3, np.cos(9 * X) ** 2)
    with pytest.warns(UserWarning, match="the free fit breaks a bound"):
        hisrd.fit_gp(x=X, y=y, points=POINTS, lower=0, noise=0, method="condition", seed=0)


def test_an_empty_set_says_how_far_the_data_are_from_it():
    lower, upper = np.where(POINTS < 0.1, 1.0, -np.inf), np.where(POINTS > 0.9, 0.5, np.inf)
    with pytest.raises(hisrd.InputError, match=r"the free fit breaks a bound .* no vector"):
        hisrd.fit_gp(
            x=X, y=Y, points=POINTS, lower=lower, upper=upper, monotone="increasing", method="condition"
        )

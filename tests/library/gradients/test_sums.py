import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hisrd
from benchmarks.random_cases import chain, chain_log_probability, exchangeable

LOWER, UPPER = np.full(64, -np.inf), 2.5 - 0.5 * np.sin(np.arange(64) / 20)
CHAIN = chain(0.97, LOWER, UPPER).arguments


def _along(direction):
    ends = [np.exp(chain_log_probability(0.97, LOWER, UPPER + step * direction)) for step in (-1e-4, 1e-4)]
    return (ends[1] - ends[0]) / 2e-4


@pytest.fixture(scope="module")
def results():
    return [hisrd.probability(**CHAIN, tol=1e-3, gradient=["upper", "cov"], seed=seed) for seed in range(20)]


@pytest.mark.parametrize(
    ("weights", "accuracy"),
    [(np.ones(64), 0.01), (np.eye(64)[UPPER.argmin()], 0.044), (np.cos(np.arange(64) / 20), 0.044)],
    ids=["sum", "riskiest node", "signed"],
)
def test_weighted_sums_are_accurate_and_their_errors_cover(results, weights, accuracy):
    values, errors = np.transpose([result.gradient_sum("upper", weights) for result in results])
    misses = values - _along(weights)
    assert np.sqrt(np.mean(misses**2)) < accuracy * _along(np.abs(weights))
    assert (np.abs(misses) > 2 * errors).sum() <= stats.binom.isf(
        1e-3, 20, 0.05
    ) and errors.mean() < 3 * misses.std()


def test_scaling_the_covariance_is_scaling_the_bounds(results):
    value, error = results[0].gradient_sum("cov", CHAIN["cov"])
    assert abs(value + _along(UPPER) / 2) < 4 * error < 0.3 * abs(value)


@pytest.mark.parametrize("name", ["cov", "factor", "A", "sd"])
def test_no_reachable_face_shows_zero_without_an_error(name):
    x = np.linspace(0, 1, 60)
    cov = np.exp(-(np.subtract.outer(x, x) ** 2) / 0.5)
    spread = (
        {"factor": np.linalg.cholesky(cov + 1e-12 * np.eye(60))[:, :8]} if name == "factor" else {"cov": cov}
    )
    extra = {"A": {"A": np.eye(60)}, "sd": {"sd": np.ones(60)}}.get(name, {})
    found = hisrd.probability(
        **spread, **extra, upper=2 + 4 * x**2, tol=1e-3, gradient=["upper", name], seed=0
    )
    assert (found.gradient["upper"] == 0).any() and (found.gradient_stderr[name] > 0).all()


def test_labelled_weights_are_matched_and_others_checked():
    cov = pd.DataFrame(np.diag([1.0, 4.0]), list("ab"), list("ab"))
    found = hisrd.probability(cov=cov, upper=1.0, gradient="upper", seed=0)
    assert found.gradient_sum("upper", {"b": 1, "a": 0})[0] == found.gradient["upper"][1]
    for arguments, message in ((("mean",), "no gradient by 'mean'"), (("upper", [1, 2, 3]), "has shape")):
        with pytest.raises(hisrd.InputError, match=message):
            found.gradient_sum(*arguments)


@pytest.mark.parametrize("level", [0.0, 0.6])
def test_the_gradient_of_either_logarithm_has_the_error_of_the_value_that_divides_it(level):
    lower, upper, first = np.full(6, -np.inf), level + np.linspace(-0.1, 0.6, 6), np.eye(6)[0]
    behind, ahead = (chain(0.95, lower, upper + step * first) for step in (-1e-5, 1e-5))
    exact = {
        "log_probability": (ahead.log_inside - behind.log_inside) / 2e-5,
        "log_complement": (ahead.log_complement - behind.log_complement) / 2e-5,
    }
    found = hisrd.probability(**chain(0.95, lower, upper).arguments, gradient="upper", rtol=0.02, seed=0)
    for of, slope in exact.items():
        value, error = found.gradient_sum("upper", first, of)
        assert abs(value - slope) < 4 * error < 0.1 * abs(slope)
        assert error / abs(value) >= found.stderr / np.exp(getattr(found, of))


def test_many_faces_that_every_sample_meets_have_errors_like_their_spread():
    given = chain(0.3, np.full(60, -1.0), np.full(60, 1.0)).arguments
    found = [hisrd.probability(**given, gradient="lower", rtol=0.02, seed=seed) for seed in range(6)]
    spread = np.std([one.log_gradient["lower"] for one in found], axis=0, ddof=1)
    assert found[0].log_gradient_stderr["lower"].mean() < 3 * spread.mean()


def test_a_rough_field_under_a_random_scale_has_entries_that_stand_out_of_their_errors():
    given = {"cov": 0.98 * np.eye(120) + 0.02, "upper": 4.0, "df": 8, "gradient": "upper", "tol": 0.01}
    entries = hisrd.probability(**given, seed=0)
    assert entries.gradient_stderr["upper"].mean() < 0.2 * entries.gradient["upper"].mean()


def test_strongly_coupled_rows_under_a_random_scale_get_a_sharp_gradient():
    known = exchangeable(60, 0.98, -np.inf, 1.6, df=5)
    found = hisrd.probability(**known.arguments, gradient="upper", tol=0.01, seed=0)
    value, error = found.gradient_sum("upper")
    assert abs(known.gradient_score(found, "upper")) < 4 and error < 0.015 * value

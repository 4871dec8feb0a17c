"""A factor that is known by its products alone. The field is a chain, whose answers are exact."""

import numpy as np
import pytest
from scipy import signal, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hisrd
from benchmarks.random_cases import chain_log_probability
from benchmarks.random_groups import cluster, singles, together

D, RHO = 1800, 0.99
FIRST = np.append(1.0, np.full(D - 1, np.sqrt(1 - RHO**2)))[:, None]
UNITS = np.geomspace(0.1, 10, D)[:, None]
OPEN = np.full(D, -np.inf)


def chain(units=UNITS, adjoint=True):
    def times(z):
        return units * signal.lfilter([1], [1, -RHO], FIRST * z.reshape(D, -1), axis=0)

    def transposed(w):
        return FIRST * signal.lfilter([1], [1, -RHO], (units * w.reshape(D, -1))[::-1], axis=0)[::-1]

    return LinearOperator((D, D), times, transposed if adjoint else None, times, float)


def exact(levels):
    return np.exp(chain_log_probability(RHO, OPEN[: len(levels)], levels))


@pytest.mark.parametrize(
    ("levels", "goal", "method"),
    [
        (np.linspace(2.8, 3.4, D), {"tol": 2e-3}, "hisrd(K=8)"),
        (np.linspace(2.5, 40, D), {"tol": 1e-3}, ""),
        (np.full(D, 5.5), {"rtol": 0.03}, ""),
    ],
    ids=["many points matter", "few points matter", "a rare failure"],
)
def test_value_and_gradient(levels, goal, method):
    found = hisrd.probability(factor=chain(), upper=levels * UNITS[:, 0], gradient=True, **goal, seed=0)
    slope, error = found.gradient_sum("upper", UNITS[:, 0])
    assert found.converged and found.method.startswith(method)
    assert abs(found.probability - exact(levels)) < 4 * found.stderr
    assert (
        abs(slope - (exact(levels + 0.01) - exact(levels - 0.01)) / 0.02)
        < 4 * error + 1e-3 * slope
        < 0.5 * slope
    )


@pytest.mark.parametrize(("level", "side"), [(5.5, "lower"), (5.5, "upper"), (30.0, "upper")])
def test_a_rare_failure_among_more_points_than_a_matrix_holds(level, side):
    """Three faces share every failure. At 30 deviations, estimates of those would be too rough."""
    known = together([singles(level, 4100, repeats=3)], as_operator=True)
    sign = 1 if side == "upper" else -1
    bound = {side: sign * level}
    found = hisrd.probability(factor=known.arguments["factor"], **bound, rtol=0.05, gradient=side, seed=0)
    slope, error = found.gradient_sum(side, -sign, "log_complement")
    assert found.converged and found.method == "importance" and abs(known.score(found)) < 4
    assert abs(slope - stats.norm.pdf(level) / stats.norm.sf(level)) < 4 * error < 0.5 * slope


def test_a_bound_a_million_deviations_away():
    factor = together([singles(0.0, 1600)], as_operator=True).arguments["factor"]
    found = hisrd.probability(factor=factor, upper=1e6, rtol=0.05, seed=0)
    assert abs(found.log_complement - stats.norm.logsf(1e6) - np.log(1600)) < 4 * found.log_stderr < 0.2
    beyond_logarithms = hisrd.probability(factor=factor, upper=1e200, gradient="upper", seed=0)
    assert beyond_logarithms.probability == 1 and not beyond_logarithms.gradient["upper"].any()


def test_the_gradient_reaches_points_that_have_no_share_in_the_leading_modes():
    known = together([cluster(30, 0.99, 3.0, 60), singles(3.8, 800)], as_operator=True)
    found = hisrd.probability(**known.arguments, tol=3e-3, gradient="upper", seed=0)
    slope, error = found.gradient_sum("upper", known.arguments["upper"] > 3.5)
    assert found.method.startswith("hisrd") and abs(known.gradient_score(found, "upper")) < 4
    assert error < slope / 2


def test_a_gradient_from_too_few_failures_has_an_error_to_match():
    known = together([singles(5.5, 2000)], as_operator=True)
    found = hisrd.probability(**known.arguments, max_samples=500, tol=0.1, gradient="upper", seed=0)
    slope, error = found.gradient_sum("upper")
    assert abs(slope - 2000 * stats.norm.pdf(5.5)) < 2 * error


def test_a_band_holds_for_the_deviations_that_it_reports():
    found = hisrd.band(factor=chain(), side="upper", p=0.9, tol=3e-3, seed=0)
    assert abs(exact(found.upper / UNITS[:, 0]) - 0.9) < 4 * found.stderr and "estimated" in found.notes[0]


@pytest.mark.parametrize(("side", "sides"), [("upper", 1), ("both", 2)])
def test_estimated_deviations_can_take_a_band_past_bonferronis(side, sides):
    factor = together([singles(0.0, 1600)], as_operator=True).arguments["factor"]
    found = hisrd.band(factor=factor, side=side, p=0.9999, rtol=0.05, seed=0)
    assert found.converged and abs(sides * stats.norm.sf(found.upper).sum() - 1e-4) < 4 * found.stderr


def test_excursions_have_exact_marginals():
    distances = np.linspace(3.5, 1.5, D)
    found = hisrd.excursions(factor=chain(), level=distances * UNITS[:, 0], side="below", tol=5e-3, seed=0)
    np.testing.assert_allclose(found.marginal, stats.norm.cdf(distances))
    assert abs(found.function[900] - exact(distances[:901])) < 4 * found.stderr[900]


def test_constant_points_count_by_their_means():
    factor = chain(UNITS * (np.arange(D) < 1700)[:, None])
    upper = np.where(np.arange(D) < 1700, 3 * UNITS[:, 0], 0.0)
    found = hisrd.probability(factor=factor, upper=upper, tol=5e-3, seed=0)
    assert abs(found.probability - exact(np.full(1700, 3.0))) < 4 * found.stderr
    assert hisrd.probability(factor=factor, mean=1e-9, upper=upper).probability == 0
    assert (hisrd.sample(n=5, factor=factor, upper=upper, seed=0).draws <= upper).all()


def test_a_thin_operator_is_a_matrix():
    matrix = np.random.default_rng(0).standard_normal((7, 3))
    given = {"upper": 2.0, "df": 5, "A": np.eye(7)[:5], "tol": 1e-3, "seed": 0}
    assert hisrd.probability(factor=aslinearoperator(matrix), **given) == hisrd.probability(
        factor=matrix, **given
    )


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"factor": chain(adjoint=False)}, "needs its transpose"),
        ({"factor": LinearOperator((D, D), np.cumsum, np.cumsum)}, "not the transpose"),
        ({"factor": chain(UNITS * np.nan)}, "not finite"),
        ({"factor": chain(), "gradient": "factor"}, "gradient"),
        ({"cov": chain()}, "is an operator"),
    ],
)
def test_bad_input_names_its_cause(given, cause):
    with pytest.raises(hisrd.InputError, match=cause):
        hisrd.probability(**given, upper=3.0)

"""What a table of comparisons needs: adjusted p-values, power, and tables of results."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import hisrd
from benchmarks.cases import chain_precision
from benchmarks.random_cases import chain_log_probability

GROUPS = np.eye(6)
PAIRS = np.array([GROUPS[i] - GROUPS[j] for i, j in itertools.combinations(range(6), 2)])
MEANS = np.array([0.0, 0.3, 1.1, 2.4, 3.9, -1.0])


@pytest.mark.parametrize("df", [None, 4, 48])
def test_the_p_values_of_all_pairs_are_tukeys(df):
    found = hisrd.band(mean=MEANS, cov=np.full(6, 0.5), A=PAIRS, df=df, tol=1e-3, seed=0)
    known = stats.studentized_range.sf(np.sqrt(2) * np.abs(PAIRS @ MEANS), 6, df or np.inf)
    assert (np.abs(found.p_values - known) <= 4 * found.p_values_stderr).all()
    assert found.p_values_stderr.max() < 1e-3
    assert ((found.p_values < 0.05) == (found.lower * found.upper > 0)).all()


@pytest.mark.parametrize("law", [{}, {"df": 3}, {"law": "laplace"}])
@pytest.mark.parametrize(("side", "sign"), [("lower", 1), ("upper", -1)])
def test_one_sided_p_values_are_the_tails_of_the_largest_entry(side, sign, law):
    cov = 0.5 * np.eye(6) + 0.5
    found = hisrd.band(mean=MEANS, cov=cov, side=side, tol=1e-3, seed=0, **law)
    known = hisrd.probabilities(cov=cov, upper=sign * MEANS[:, None], tol=1e-4, seed=0, **law)
    assert (
        np.abs(found.p_values - known.complement) <= 4 * np.hypot(found.p_values_stderr, known.stderr)
    ).all()


@pytest.fixture(scope="module", params=[700, 3000], ids=["matrix", "large field"])
def long_chain(request):
    mean = np.sort(2 * np.random.default_rng(0).standard_normal(request.param))
    mean[-2:] = 6.0, 1e6
    return hisrd.band(mean=mean, precision=chain_precision(request.param, 0.8), rtol=0.02, seed=0)


def exact_p_value(found, at):
    bound = np.full(len(found.mean), abs(found.mean[at]))
    return -np.expm1(chain_log_probability(0.8, -bound, bound))


def test_the_few_large_entries_among_many_have_sharp_p_values(long_chain):
    for level in (3.5, 4.0, 4.5):
        at = np.abs(long_chain.mean - level).argmin()
        error = long_chain.p_values_stderr[at]
        assert abs(long_chain.p_values[at] - exact_p_value(long_chain, at)) < 4 * error < 0.06


def test_a_p_value_beyond_all_samples_is_still_adjusted(long_chain):
    assert 1 <= long_chain.p_values[-2] / exact_p_value(long_chain, -2) < 2


def test_p_values_decide_as_the_band_does():
    mean = np.linspace(2.5, 2.7, 600)  # Neighbours are closer than the errors of their p-values.
    found = hisrd.band(mean=mean, cov=0.1 * np.eye(600) + 0.9, side="lower", rtol=0.02, seed=0)
    assert found.lower[0] < 0 < found.lower[-1] and ((found.p_values < 0.05) == (found.lower > 0)).all()


@pytest.mark.parametrize(
    ("bound", "df", "delta"), [(3.0, 10, 2.0), (1.0, 2, -1.0), (30.0, 5, 25.0), (0.0, 8, 5.0)]
)
def test_one_noncentral_variable_has_scipys_law(bound, df, delta):
    found = hisrd.probability(mean=1, cov=4.0, upper=1 + 2 * bound, df=df, noncentrality=2 * delta, rtol=1e-4)
    assert abs(found.probability - stats.nct.cdf(bound, df, delta)) <= 4 * found.stderr and found.converged


def test_a_steep_rise_in_the_scale_is_seen_wherever_it_lies_between_the_nodes():
    for bound in np.linspace(10, 15, 101):
        found = hisrd.probability(cov=1.0, upper=bound, df=1, noncentrality=20, rtol=0.02)
        assert abs(found.probability - stats.nct.cdf(bound, 1, 20)) <= 4 * found.stderr and found.converged


@pytest.mark.parametrize("df", [0.5, 2])
def test_a_tiny_noncentral_probability_is_not_swamped_by_scales_at_which_rounding_closes_the_bounds(df):
    found = hisrd.probability(cov=np.eye(22), lower=0.5, upper=0.51, df=df, noncentrality=0.5, rtol=0.01)

    def given(s):
        chance = stats.norm.cdf(0.51 * s - 0.5) - stats.norm.cdf(0.5 * s - 0.5)
        return stats.chi.pdf(s, df, scale=df**-0.5) * chance**22

    known = integrate.quad(given, 0, 12, epsabs=0)[0]
    assert abs(found.probability - known) <= 4 * found.stderr and found.converged


def test_the_power_of_many_tests_is_an_integral_over_their_scale():
    delta, names = np.linspace(0, 2, 8), list("abcdefgh")
    given = {"cov": pd.DataFrame(np.eye(8), names, names), "noncentrality": pd.Series(delta, names)[::-1]}
    bounds = np.linspace(2, 3, 8)
    found = hisrd.probability(**given, A=2 * np.eye(8), upper=2 * bounds, df=6, seed=0)
    known = integrate.quad(
        lambda r: stats.chi.pdf(r, 6) * stats.norm.cdf(bounds * r / np.sqrt(6) - delta).prod(), 0, 20
    )[0]
    assert abs(found.probability - known) <= 4 * found.stderr


@pytest.mark.parametrize("more", [{}, {"df": 5, "gradient": True}])
def test_a_noncentrality_that_cannot_be_used_is_refused(more):
    with pytest.raises(hisrd.InputError, match="noncentrality"):
        hisrd.probability(cov=1.0, upper=1, noncentrality=1, **more)


def test_a_batch_takes_a_matrix_and_a_df_for_each_problem():
    df, upper = np.array([2.0, 2.0, 7.5, 300.0]), np.array([[1.0], [2.0], [1.5], [2.5]])
    found = hisrd.probabilities(
        cov=np.eye(4) / 2, A=PAIRS[[0, 1, 2, 5, 6, 9], :4], lower=-upper, upper=upper, df=df, seed=0
    )
    known = stats.studentized_range.cdf(np.sqrt(2) * upper[:, 0], 4, df)
    assert (np.abs(found.probability - known) <= 4 * found.stderr).all()
    with pytest.raises(hisrd.InputError, match="problem 1"):
        hisrd.probabilities(cov=np.eye(2), upper=1, df=[3, -1])


def test_results_become_tables_with_the_names_as_their_index():
    names = ["b", "a", "c"]
    given = {"cov": pd.DataFrame(np.eye(3), names, names), "mean": pd.Series({"a": 1.0, "b": 2.0, "c": 3.0})}
    found = hisrd.probability(**given, upper=2, gradient=True)
    assert found.to_frame().by_upper["c"] == found.gradient["upper"][2]
    assert hisrd.band(**given).to_frame()["mean"].to_dict() == given["mean"].to_dict()
    assert hisrd.excursions(**given, level=1).to_frame().marginal["a"] == 0.5
    assert hisrd.sample(**given, upper=2, n=50).to_frame().index.tolist() == names
    batch = hisrd.probabilities(cov=np.eye(2), upper=pd.DataFrame(np.zeros((2, 2)), ["x", "y"]))
    assert batch.to_frame().probability.to_dict() == pytest.approx({"x": 0.25, "y": 0.25})
    on_grid = hisrd.band(
        kernel="matern32", points=(np.arange(2), np.arange(3)), mean=np.arange(6).reshape(2, 3)
    )
    assert on_grid.to_frame()["mean"][1, 2] == 5

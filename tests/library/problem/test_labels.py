import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hisrd

NAMES = list("abc")
COV = pd.DataFrame(np.diag([1.0, 4.0, 9.0]), NAMES, NAMES)
UPPER = pd.Series({"c": 3.0, "b": 2.0, "a": 1.0})
BY_NAME, BY_POSITION = stats.norm.cdf(1) ** 3, stats.norm.cdf([3, 1, 1 / 3]).prod()
EYE = pd.DataFrame(np.eye(3), NAMES, NAMES)


@pytest.mark.parametrize(
    "given",
    [
        {"cov": COV, "upper": UPPER},
        {"cov": COV, "upper": UPPER.to_dict()},
        {"cov": COV, "upper": UPPER.to_frame()},
        {"cov": COV, "upper": UPPER.to_frame().T},
        {"cov": COV, "upper": UPPER.rename(str.upper)},
        {"cov": COV[["b", "c", "a"]], "upper": [1, 2, 3]},
        {"cov": COV, "mean": -UPPER, "upper": 0},
        {"cov": COV.to_numpy(), "mean": pd.Series(0, NAMES), "upper": UPPER},
        {"cov": UPPER**2, "upper": UPPER.sort_index()},
        {"cov": EYE, "sd": UPPER, "upper": [1, 2, 3]},
        {"factor": np.sqrt(COV), "upper": UPPER},
        {"cov": COV, "A": EYE[["c", "a", "b"]].rename(index=str.upper), "upper": UPPER.rename(str.upper)},
        {
            "cov": COV.set_axis([1, 2, 3]).set_axis(["1", "2", "3"], axis=1),
            "upper": UPPER.set_axis([3.0, 2, 1]),
        },
    ],
    ids=range(13),
)
def test_labelled_arguments_are_matched_by_name(given):
    assert hisrd.probability(**given).probability == pytest.approx(BY_NAME, rel=1e-12)
    assert hisrd.sampled_probability(**given) == pytest.approx(BY_NAME, rel=1e-6)


@pytest.mark.parametrize("index", [range(3), list("xyz")])
def test_default_and_unrelated_names_go_by_position(index):
    result = hisrd.probability(cov=COV, upper=UPPER.set_axis(index))
    assert result.probability == pytest.approx(BY_POSITION) and not result.notes


def test_a_sorted_series_is_put_back_with_a_warning():
    with pytest.warns(UserWarning, match="matched by name"):
        result = hisrd.probability(cov=pd.DataFrame(COV.to_numpy()), upper=UPPER.set_axis([2, 1, 0]))
    assert result.probability == pytest.approx(BY_NAME) and result.names is None


def test_some_names_in_the_same_places_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="'x' only in `upper`; 'c' only in the rows of `cov`"):
        result = hisrd.probability(cov=COV, upper=UPPER.set_axis(list("abx")))
    assert result.probability == pytest.approx(BY_POSITION) and len(result.notes) == 1


@pytest.mark.parametrize(
    ("given", "argument", "cause"),
    [
        ({"upper": UPPER.set_axis(list("bax"))}, "upper", "only in part"),
        ({"upper": UPPER[["a", "b"]]}, "upper", "'c' only in"),
        ({"cov": EYE.set_axis(list("aab")).set_axis(list("aba"), axis=1)}, "cov", "repeats 'a'"),
        ({"A": pd.Series({"b": 1, "a": 1, "d": 1})}, "A", "only in part"),
        ({"lower": UPPER, "upper": 2.5}, "lower", "entry 'c' is 3"),
        ({"mean": UPPER.where(UPPER > 1)}, "mean", "entry 'a' is NaN"),
        ({"cov": COV.replace(9.0, -9.0)}, "cov", "row 'c' has the variance -9"),
    ],
)
def test_errors_use_the_names(given, argument, cause):
    with pytest.raises(hisrd.InputError, match=cause) as caught:
        hisrd.probability(**{"cov": COV, "upper": 1} | given)
    assert caught.value.argument == argument


def test_results_carry_the_names_in_their_own_order():
    A = pd.DataFrame([[1.0, 0, 0]], ["only c"], list("cba"))
    result = hisrd.probability(cov=COV, A=A, upper=3, gradient=True)
    assert (result.names, result.row_names) == (("a", "b", "c"), ("only c",))
    np.testing.assert_allclose(result.gradient["mean"], [0, 0, -stats.norm.pdf(1) / 3], atol=1e-12)
    band = hisrd.band(cov=COV, mean=UPPER, tol=1e-3, seed=0)
    assert band.names == ("a", "b", "c") and band.mean.tolist() == [1, 2, 3]


def test_a_convex_constraint_sees_the_variables_in_the_order_of_cov():
    given = {"cov": COV, "upper": UPPER, "constraint": lambda x: -x[0] - 1}
    exact = (stats.norm.cdf(1) - stats.norm.cdf(-1)) * stats.norm.cdf(1) ** 2
    result = hisrd.probability(**given, tol=1e-3, seed=0)
    assert abs(result.probability - exact) < 4 * result.stderr
    assert abs(hisrd.sampled_probability(**given, N=4096) - exact) < 4 * 0.5 / 64


def test_fit_gp_matches_inputs_and_observations_by_name():
    x = pd.DataFrame(
        np.random.default_rng(0).random((20, 2)), list("abcdefghijklmnopqrst"), ["east", "north"]
    )
    y = x.east - 2 * x.north
    found = hisrd.fit_gp(x=x, y=y[::-1], points=x[["north", "east"]], lower=-9, noise=0.01, seed=0)
    np.testing.assert_allclose(found.mean, y, atol=0.03)


def test_solve_control_matches_nodes_by_name():
    found = hisrd.solve_control(A=EYE, B=0.1 * EYE, C=-EYE, target=UPPER, alpha=1e-6, p=0.5, upper=9, seed=0)
    np.testing.assert_allclose(found.mean_state, [1, 2, 3], rtol=1e-4)


def test_fit_gp_counts_sites_and_points_in_the_same_unit():
    days = np.arange("2024-01-01", "2024-01-21", dtype="datetime64[D]")
    y = np.sin(np.arange(20) / 3)
    found = hisrd.fit_gp(
        x=days, y=y, points=pd.DatetimeIndex(days).as_unit("ns"), lower=-9, noise=0.01, seed=0
    )
    np.testing.assert_allclose(found.mean, y, atol=0.03)
    with pytest.raises(hisrd.InputError, match="points: must have times"):
        hisrd.fit_gp(x=days, y=y, points=np.arange(20), lower=-9)


def test_a_transposed_table_of_problems_is_turned_back():
    mean = pd.DataFrame(np.arange(9.0).reshape(3, 3), list("pqr"), NAMES)
    found = hisrd.probabilities(cov=COV, mean=mean, upper=(mean + UPPER).T, seed=0)
    np.testing.assert_allclose(found.probability, BY_NAME, atol=4 * found.stderr.max())


@pytest.mark.parametrize("names", [["1.1", "1.10"], ["1", "01"], ["a", "A"], ["1e2", "100"]])
def test_names_that_differ_only_in_their_spelling_stay_apart(names):
    cov, upper = pd.DataFrame(np.diag([1, 100.0]), names, names), pd.Series([1, 10.0], names)
    assert hisrd.probability(cov=cov, upper=upper[::-1]).probability == pytest.approx(stats.norm.cdf(1) ** 2)


def test_names_that_another_spelling_confuses_are_refused():
    with pytest.raises(hisrd.InputError, match="confuses"):
        hisrd.probability(cov={"1.1": 1, "1.10": 100}, upper=pd.Series([10, 1], [1.10, 1.1]))

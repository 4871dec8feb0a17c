import re
from functools import cache

import numpy as np
import pytest
from scipy import stats

import hisrd
from benchmarks import cases
from hisrd._numerics.laws import Gaussian
from hisrd._problem.event import checked_problem
from hisrd._problem.rounding_effect import largest_effect

EYE = np.eye(3)


@pytest.mark.parametrize(
    ("given", "argument", "cause"),
    [
        ({"cov": [[1, 2], [2, 1]]}, "cov", "not positive semidefinite"),
        ({"cov": 1.6 * EYE - 0.6}, "cov", "negative eigenvalue"),
        ({"cov": [[1, 0.5], [0.2, 1]]}, "cov", "not symmetric: row 1, column 2"),
        ({"cov": [[1, 0], [0, -1]]}, "cov", "row 2 has the variance -1"),
        ({"cov": [[1, 0], [np.nan, 1]]}, "cov", "row 2, column 1 is NaN"),
        ({"cov": np.ones((2, 3))}, "cov", "square"),
        ({"cov": EYE * 1j}, "cov", "real numbers"),
        ({"cov": np.broadcast_to(0.0, (12_001, 12_001))}, "cov", "past the limit"),
        ({"cov": EYE, "factor": EYE}, "cov", "exactly one"),
        ({"cov": EYE, "mean": [0, 0]}, "mean", "3 entries"),
        ({"cov": EYE, "lower": [0, 2, 0]}, "lower", "entry 2 is 2, above"),
        ({"cov": EYE, "A": np.ones((2, 2))}, "A", "2 columns"),
        ({"cov": EYE, "tol": 0}, "tol", "positive"),
        ({"cov": EYE, "df": -1}, "df", "positive"),
        ({"cov": EYE, "df": 3, "law": "laplace"}, "df", "t law"),
        ({"cov": EYE, "K": 3}, "K", "not to auto"),
        ({"cov": EYE, "gradient": "factor"}, "gradient", "one of"),
    ],
)
def test_bad_input_names_its_cause(given, argument, cause):
    with pytest.raises(hisrd.InputError, match=cause) as caught:
        hisrd.probability(**given, upper=1.0)
    assert caught.value.argument == argument


def test_an_indefinite_block_is_found_beside_a_huge_variance():
    cov = np.zeros((4, 4))
    cov[0, 0], cov[1:, 1:] = 1e24, 1.6 * EYE - 0.6
    with pytest.raises(hisrd.InputError, match="not positive semidefinite"):
        hisrd.probability(cov=cov, upper=[1e12, 1, 1, 1])


@pytest.mark.parametrize("saved", ["%.5e", "%.9f", "float32"])
def test_a_rounded_covariance_is_repaired_with_a_note(gp, saved):
    cov = gp.arguments["cov"]
    if saved == "float32":
        cov = cov.astype(saved)
    else:
        cov = np.array([[float(saved % entry) for entry in row] for row in cov.tolist()])
    result = hisrd.probability(**gp.arguments | {"cov": cov}, seed=0)
    assert any("rounding-level" in note for note in result.notes)
    assert abs(gp.miss(result)) < 4 * result.stderr


def test_small_variables_survive_the_rank_decision():
    case = cases.rescaled(cases.autoregressive(8, 0.5, -1.0, 2.0), 24)
    result = hisrd.probability(**case.arguments, seed=0)
    assert abs(case.miss(result)) < 4 * result.stderr


def test_arguments_are_not_changed(gp):
    before = gp.arguments["cov"].copy()
    hisrd.probability(**gp.arguments, tol=1e-2, gradient="cov", seed=0)
    np.testing.assert_array_equal(gp.arguments["cov"], before)


def test_variances_and_deviations_with_their_gradients():
    variances, z = np.array([1.0, 4.0, 9.0]), np.array([2, 1, 2 / 3])
    exact = stats.norm.cdf(z).prod()
    by_sd = -exact * stats.norm.pdf(z) / stats.norm.cdf(z) * z / np.sqrt(variances)
    for given, name, slope in (
        ({"cov": variances}, "cov", by_sd / 2 / np.sqrt(variances)),
        ({"cov": EYE, "sd": np.sqrt(variances)}, "sd", by_sd),
    ):
        result = hisrd.probability(**given, upper=2, gradient=name, seed=0)
        assert result.probability == pytest.approx(exact)
        assert (np.abs(result.gradient[name] - slope) <= 4 * result.gradient_stderr[name] + 1e-12).all()


def singular_correlations(d, rank):
    factor = np.random.default_rng(d).standard_normal((d, rank)) + 0.7
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


SINGULAR = {
    "small": singular_correlations(6, 3),
    "genetics": singular_correlations(200, 30),
    "contrasts": (28 * np.eye(28) - 1) / 27,
}


def below_a_bound(cov, df):
    return hisrd.probability(cov=cov, upper=2.5, df=df, tol=2e-4, seed=0)


@cache
def unrounded(name, df):
    return below_a_bound(SINGULAR[name], df)


@pytest.mark.parametrize("decimals", [2, 3, 4])
@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("df", [None, 4])
def test_few_decimals_move_the_answer_no_further_than_the_note_says(name, decimals, df):
    exact = SINGULAR[name]
    truth, result = unrounded(name, df), below_a_bound(exact.round(decimals), df)
    if np.linalg.eigvalsh(exact.round(decimals))[0] > 0:
        assert not result.notes
        return
    bound = float(re.search(rf"{decimals} decimals.* by (\S+) at most", result.notes[0])[1])
    assert abs(result.probability - truth.probability) < min(bound, 0.01) + 4 * np.hypot(
        result.stderr, truth.stderr
    )


def test_the_stated_effect_of_rounding_is_attained_by_a_pair():
    def pair(rho):
        return hisrd.probability(cov=[[1, rho], [rho, 1]], upper=[0.5, 1.0]).probability

    polytope = checked_problem(Gaussian(), cov=[[1, 0.4], [0.4, 1]], upper=[0.5, 1.0]).field.polytope()
    bound = largest_effect(polytope, np.full(2, 0.01**0.5), exact_variances=True)
    assert 0.98 * bound < pair(0.41) - pair(0.4) <= bound


@pytest.mark.parametrize("d", [3, 120])
def test_a_fault_that_decimals_cannot_explain_is_refused_with_its_eigenvalue(d):
    cov = singular_correlations(d, 20)
    cov[:3, :3] = [[1, 0.91, 0.62], [0.91, 1, 0.93], [0.62, 0.93, 1]]
    cov = cov.round(2)
    with pytest.raises(
        hisrd.InputError, match=f"most negative eigenvalue is {np.linalg.eigvalsh(cov)[0]:.3g}"
    ):
        hisrd.probability(cov=cov, upper=2.0)

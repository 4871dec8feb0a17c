import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hisrd
from benchmarks import cases
from benchmarks.random_cases import one_factor
from hisrd._batch import solver
from hisrd._problem import event


def _pairs(rho):
    cov = np.ones((*np.shape(rho), 2, 2))
    cov[..., 0, 1] = cov[..., 1, 0] = rho
    return cov


@pytest.mark.parametrize("rho", [-0.9999, -0.95, -0.6, -0.1, 0.0, 0.59, 0.61, 0.93, 0.99999])
def test_rectangles_agree_with_scipy(rho):
    rng = np.random.default_rng(0)
    lower = rng.normal(-1, 1.5, (300, 2))
    upper = np.where(rng.random((300, 2)) < 0.4, np.inf, lower + rng.uniform(0.1, 5, (300, 2)))
    found = hisrd.probabilities(cov=_pairs(rho), lower=lower, upper=upper, seed=0)
    theirs = stats.multivariate_normal.cdf(upper, cov=_pairs(rho), lower_limit=lower)
    assert (np.abs(found.probability - theirs) < 1e-13 + 4 * found.stderr).all()
    assert (found.method[theirs > 1e-6] == "exact").all()


@pytest.mark.parametrize(
    ("rho", "a", "b"), [(-0.9, 3, 3), (0.5, 40, 40), (0.3, 9, 6), (-0.5, 7, -3), (0.99, 30, 1)]
)
def test_far_orthants_keep_their_digits(rho, a, b):
    x, step = np.linspace(a, a + 60 / (a + max(b - rho * a, 0) / (1 - rho**2)), 200_001, retstep=True)
    middles = x + step / 2
    logs = stats.norm.logpdf(middles) + special.log_ndtr((rho * middles - b) / np.sqrt(1 - rho**2))
    found = hisrd.probabilities(cov=_pairs(rho), lower=[[a, b]], rtol=0.01, seed=0)
    assert (
        abs(found.log_probability[0] - special.logsumexp(logs) - np.log(step))
        < 4 * found.log_stderr[0] + 1e-7
    )


@pytest.mark.parametrize(
    ("d", "loading", "lower", "upper", "law", "method"),
    [
        (5, 0.7, -np.inf, 1.0, {}, "conditioning"),
        (20, 0.5, 1.0, np.inf, {}, "tilting"),
        (12, 0.3, 20.0, np.inf, {}, "tilting"),
        (8, 0.9, -3.0, 3.0, {}, "worst-face"),
        (8, 0.99, -np.inf, 45.0, {}, "worst-face"),
        (4, 0.7, -1.0, 2.0, {"df": 4.0}, "conditioning"),
        (2, 0.7, -1.0, 2.0, {"law": "laplace"}, "conditioning"),
        (12, 0.7, 3.0, 3.5, {"df": 4.0}, "tilting"),
        (12, 0.5, 0.0, 0.4, {"law": "laplace"}, "tilting"),
        # Most of the mass lies in a peak of the scale, and the rest in a long tail beside it.
        (12, 0.0, -0.2, np.inf, {"df": 0.5}, "tilting"),
    ],
)
def test_two_standard_errors_cover_the_truth(d, loading, lower, upper, law, method, monkeypatch):
    monkeypatch.setattr(solver, "estimate", None)  # None of these needs the engine, which is far slower.
    known, count = one_factor(np.array([[loading, lower, upper]]), np.array([d]), **law), 400
    found = hisrd.probabilities(**known.arguments, mean=np.zeros((count, 1)), rtol=0.01, seed=0)
    assert set(found.method) == {method} and found.log_stderr.max() <= 0.01
    scores = known.score(found)
    assert (np.abs(scores) > 2).sum() <= stats.binom.isf(1e-3, count, 0.05)
    assert abs(scores.mean()) < 4 * stats.sem(scores)


def test_leading_axes_broadcast_and_no_answer_depends_on_its_neighbours():
    cov, upper = _pairs(np.array([-0.3, 0.2, 0.8])), np.arange(4.0)[:, None, None]
    found = hisrd.probabilities(mean=[0.1, -0.2], cov=4 * cov, upper=upper)
    assert found.probability.shape == found.method.shape == found.converged.shape == (4, 3)
    for i, j in np.ndindex(4, 3):
        alone = hisrd.probability(mean=[0.1, -0.2], cov=4 * cov[j], upper=float(i))
        assert found.log_complement[i, j] == pytest.approx(alone.log_complement, rel=1e-11)
    assert hisrd.probabilities(cov=np.eye(2), upper=0).probability.shape == ()
    assert hisrd.probabilities(cov=np.eye(2), upper=np.zeros((0, 2))).probability.shape == (0,)


def test_singular_constant_unbounded_and_impossible_problems_share_a_batch():
    contrasts = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1.0]])
    covs = [
        contrasts @ contrasts.T,
        np.ones((3, 3)),
        np.diag([1.0, 0, 0]),
        np.diag([1.0, 0, 0]),
        np.eye(3),
        np.eye(3),
    ]
    upper = np.array([[3.0] * 3, [1, 2, 3], [1, 1, 1], [1, 1, -1], [np.inf] * 3, [50, np.inf, np.inf]])
    lower = np.where(np.arange(6)[:, None] == 0, -3.0, -np.inf)
    found = hisrd.probabilities(cov=covs, lower=lower, upper=upper, seed=0)
    exact = [stats.studentized_range.cdf(3, 3, np.inf), special.ndtr(1), special.ndtr(1), 0, 1, 1]
    assert (np.abs(found.probability - exact) <= 4 * found.stderr + 1e-15).all()
    assert found.log_complement[-1] == pytest.approx(special.log_ndtr(-50))


def test_a_large_shared_covariance_is_factored_once(monkeypatch):
    calls, factorize = [], event.factorize
    for module in (event, solver):
        monkeypatch.setattr(module, "factorize", lambda *given: calls.append(1) or factorize(*given))
    levels = [2.0, 3.0, 4.0]
    found = hisrd.probabilities(cov=0.5 * np.eye(80) + 0.5, upper=np.c_[levels], tol=1e-3, seed=0)
    exact = [cases.equicorrelated(80, 0.5, upper=level).inside for level in levels]
    assert len(calls) == 1 and (np.abs(found.probability - exact) < 4 * found.stderr).all()


def test_a_variance_that_is_mere_rounding_is_refused_near_a_bound_as_in_a_single_call():
    cov = np.diag([1.0, -1e-13])
    assert hisrd.probabilities(cov=cov, upper=[[0.0, 1.0]]).probability == pytest.approx(0.5)
    for matrices in (cov, [cov, cov]):
        with pytest.raises(hisrd.InputError, match="problem 1: not positive"):
            hisrd.probabilities(cov=matrices, upper=[[0.0, 1.0], [0.0, 0.0]])


def test_tables_are_matched_by_name():
    cov = pd.DataFrame(np.diag([1.0, 4.0]), list("ab"), list("ab"))
    upper = pd.DataFrame({"b": [2.0, np.inf], "a": [np.inf, 2.0]}, ["first", "second"])
    found = hisrd.probabilities(
        cov=cov, upper=upper, mean=pd.DataFrame({"a": [1, 0], "b": [0, 0]}, ["second", "first"])
    )
    assert found.problem_names == ("second", "first")
    np.testing.assert_allclose(found.probability, special.ndtr([1, 1]))


def _spoilt(shape, at, value, fill=0.0):
    array = np.full(shape, fill)
    array[at] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cov": _pairs(_spoilt(50_000, 40_000, 1.5))}, "cov: problem 40000: not positive semidefinite"),
        ({"cov": _pairs(_spoilt((3, 4), (2, 1), np.nan))}, r"cov: problem \(2, 1\): row 1, column 2 is NaN"),
        ({"cov": [np.eye(2), [[1, 0.5], [0.1, 1]]]}, "cov: problem 1: not symmetric"),
        ({"cov": [np.eye(2), -np.eye(2)]}, "cov: problem 1: not positive"),
        ({"mean": _spoilt((9, 2), (7, 1), np.inf)}, "mean: problem 7: entry 2 is infinite"),
        ({"lower": _spoilt((9, 2), (3, 0), 2.0)}, "lower: problem 3: entry 1 is 2, above"),
        ({"upper": _spoilt((9, 2), (3, 0), np.nan)}, "upper: problem 3: entry 1 is NaN"),
        ({"upper": np.ones(9)}, "last axis must run over the 2 variables"),
        ({"upper": np.ones((9, 2)), "mean": np.ones((8, 2))}, "do not broadcast"),
        ({"cov": np.ones((9, 2))}, "square"),
        ({"mean": "many"}, "real numbers"),
        ({"executor": 4}, "executor: must be"),
    ],
)
def test_a_bad_problem_is_named_by_its_index(change, message):
    with pytest.raises(hisrd.InputError, match=message):
        hisrd.probabilities(**{"cov": np.eye(2), "upper": 1.0} | change)


@pytest.mark.parametrize("budget", [{"max_samples": 300}, {"max_samples": 64}, {"max_time": 1e-6}])
def test_problems_that_fall_short_are_marked(budget):
    upper = [[1.0, np.inf, *[np.inf] * 4], [1.0] * 6]
    with pytest.warns(
        hisrd.ConvergenceWarning, match="1 of 2 problems fell short, the first being problem 1"
    ):
        found = hisrd.probabilities(cov=0.5 * np.eye(6) + 0.5, upper=upper, tol=1e-8, seed=0, **budget)
    assert found.converged.tolist() == [True, False]
    assert abs(found.probability[1] - cases.equicorrelated(6, 0.5, upper=1.0).inside) < 4 * found.stderr[1]

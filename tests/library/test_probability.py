import math
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import sparse, stats
from tinygp import GaussianProcess, kernels

import hisrd
from benchmarks import calibration, cases
from hisrd_experiments.problems.poisson import Poisson


def assert_meets(case, **options):
    result = hisrd.probability(**case.arguments, **options, seed=0)
    assert result.converged
    assert abs(case.miss(result)) <= 4 * math.hypot(result.stderr, case.error)
    return result


def test_gp_example(gp):
    assert assert_meets(gp, tol=1e-5).stderr <= 1e-5
    assert_meets(cases.known(0.8932, 3e-5, **gp.arguments, df=5))


@pytest.mark.parametrize("lower", [-0.2, -0.25, -0.35])
def test_rare_failures_keep_their_digits(lower):
    result = assert_meets(cases.gp_example(lower), rtol=0.01)
    assert result.stderr <= 0.01 * result.complement


def test_control_example():
    assert_meets(cases.control_example(), tol=1e-5)


@pytest.mark.parametrize(("modes", "value"), [(10, 0.65095), (15, 0.64987), (20, 0.64948)])
def test_control_example_with_truncated_noise(modes, value):
    mean, factor = Poisson().nominal_state()
    assert_meets(
        cases.known(value, 2e-5, mean=mean, factor=factor[:, :modes], lower=-0.3, upper=0.3), tol=2e-5
    )


@pytest.mark.parametrize(("n", "value"), [(64, 0.6280), (128, 0.6270)])
def test_second_order_scheme(n, value):
    mean, factor = Poisson(n, scheme="second-order").nominal_state()
    assert_meets(cases.known(value, 3e-5, mean=mean, factor=factor, lower=-0.3, upper=0.3), tol=2e-5)


@pytest.mark.parametrize(
    ("d", "rho", "event", "value"),
    [
        (1000, 0.5, {"upper": 3.0}, 0.8279649113),
        (200, 0.9, {"lower": -2.5, "upper": 2.5}, 0.9116591630),
        (20, 0.3, {"lower": 0.5}, 1.0642485e-3),
        (50, 0.5, {"upper": 3.0, "df": 5}, 0.8529813660),
        (2, 0.5, {"lower": 0.0}, 1 / 3),
        (3, 0.5, {"lower": 0.0}, 1 / 4),
        (100, 0.5, {"lower": 0.0}, 1 / 101),
    ],
)
def test_equicorrelated(d, rho, event, value):
    case = cases.equicorrelated(d, rho, **event)
    assert case.inside == pytest.approx(value, rel=1e-7)
    assert_meets(case, tol=1e-4, rtol=0.01)


@pytest.mark.parametrize("n", [4, 30, 100])
def test_random_walk_stays_positive(n):
    assert_meets(cases.known(math.comb(2 * n, n) / 4**n, factor=np.tri(n), lower=0), rtol=0.003)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_few_variables_need_no_samples(d):
    rng = np.random.default_rng(d)
    for _ in range(20):
        lower = rng.normal(-1, 1, d)
        case = cases.one_factor(rng.uniform(-0.6, 0.6, d), lower, lower + rng.uniform(1, 4, d))
        assert assert_meets(case._replace(error=1e-13), tol=1e-6).n_samples == 0


_SLICE = [
    "AR(1), d = 12",
    "AR(1), scales 10¹² apart",
    "far outside, φ = 1e-12",
    "Laplace",
    "two rare failure regions",
]


@pytest.mark.parametrize("family", _SLICE)
def test_two_standard_errors_cover_the_truth(family):
    scores, results = calibration.study(family, range(60))
    assert all(result.converged for result in results)
    assert np.sum(np.abs(scores) > 2) <= stats.binom.isf(1e-3, 60, 0.05)
    assert 0.2 < np.sqrt(np.mean(scores**2)) < 1.3  # nor may the bar be uselessly wide


def test_general_constraints_from_lists_or_a_sparse_matrix():
    for A in ([[1, 1, 1]], [1, 1, 1], sparse.csr_array(np.ones((1, 3)))):
        result = hisrd.probability(mean=[1, 0, 0], cov=np.eye(3).tolist(), A=A, upper=2)
        assert result.probability == pytest.approx(stats.norm.cdf(1 / math.sqrt(3)), rel=1e-12)


def test_constants_count_only_by_whether_they_hold():
    given = {"cov": np.diag([1.0, 0.0]), "upper": 1.0}
    assert hisrd.probability(mean=[0, 1], **given).probability == pytest.approx(stats.norm.cdf(1))
    broken = hisrd.probability(mean=[0, 1.1], **given)
    assert (broken.probability, broken.stderr, broken.converged) == (0, 0, True)


def test_a_possible_event_is_never_zero_with_zero_error():
    result = hisrd.probability(cov=np.eye(3) + 1, upper=90.0)
    assert result.complement == 0 < result.stderr
    with pytest.warns(hisrd.ConvergenceWarning, match="no sample"):
        result = hisrd.probability(cov=np.eye(8) + 1, upper=9.0, method="mc", seed=0)
    assert result.stderr > 0 and not result.converged


@pytest.mark.parametrize("budget", [{"max_samples": 2000}, {"max_time": 0.05}])
def test_a_spent_budget_is_reported(gp, budget):
    with pytest.warns(hisrd.ConvergenceWarning, match="above the target"):
        result = hisrd.probability(**gp.arguments, tol=1e-9, **budget, seed=0)
    assert not result.converged and result.n_samples <= budget.get("max_samples", math.inf)
    assert abs(gp.miss(result)) < 5 * result.stderr


def test_the_seed_alone_settles_the_result(gp, monkeypatch):
    results = []
    for threads, seed in (("1", 5), ("3", 5), ("3", 6)):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(hisrd.probability(**gp.arguments, seed=seed))
    assert results[0] == results[1] != results[2]


def test_a_conditioned_tinygp_process(gp):
    from hisrd_experiments.problems.regression import observations

    x, y = observations()
    with jax.enable_x64(True):
        prior = GaussianProcess(np.exp(-6) * kernels.ExpSquared(np.exp(-3)), x, diag=np.exp(-20))
        posterior = prior.condition(y, np.linspace(0, 1, 1024))
    assert_meets(gp._replace(arguments={"process": posterior, "lower": -0.12}))


def test_a_hundred_thousand_rows():
    assert_meets(cases.sinusoid(33_334, 2.5), tol=1e-3)


def test_importing_and_calling_leave_jax_alone():
    script = (
        "import sys, hisrd; hisrd.probability(cov=[[1]], upper=0); assert 'jax' not in sys.modules;"
        "hisrd.sampled_probability(cov=[[1]], upper=0); import jax; assert not jax.config.jax_enable_x64"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(lambda: cases.equicorrelated(60, 0.7, -0.35, 0.38, df=10), id="needs a small scale"),
        pytest.param(lambda: cases.equicorrelated(60, 0.7, 1.38, 1.85, law="laplace"), id="far and narrow"),
        pytest.param(lambda: cases.autoregressive(60, 0.9, -0.5, 0.6), id="a long narrow tube"),
    ],
)
def test_tiny_probabilities_keep_their_digits(case):
    assert assert_meets(case(), rtol=0.01).probability < 1e-7

import runpy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import hisrd
from benchmarks.random_cases import chain, one_factor
from hisrd._fixed_sample import boxes

GRID = np.linspace(0, 1, 40)
SMOOTH = np.exp(-(np.subtract.outer(GRID, GRID) ** 2) / 0.02)
SEEDS = range(8)


def _within_four_errors(values, truth, error=0.0):
    return abs(np.mean(values) - truth) < 4 * np.hypot(stats.sem(values), error)


def test_a_small_probability_of_a_singular_field():
    values = [float(hisrd.sampled_probability(cov=SMOOTH, upper=-3.0, seed=seed)) for seed in SEEDS]
    assert _within_four_errors(values, 1.05e-16, 0.01e-16) and np.std(values) < 0.1e-16


@pytest.mark.parametrize(
    "known",
    [
        chain(0.9, np.full(100, -np.inf), np.full(100, -1.0)),
        chain(0.9, np.full(300, -0.5), np.full(300, 0.5)),
        one_factor(np.array([[0.6, 30.0, np.inf]]), np.array([6])),
        one_factor(np.array([[0.6, 8.0, np.inf]]), np.array([5]), df=5.0),
    ],
    ids=["rough", "long", "below the floats", "t"],
)
def test_small_probabilities_have_their_logarithms(known):
    with jax.enable_x64(True):
        values = [float(hisrd.sampled_log_probability(**known.arguments, seed=seed)) for seed in SEEDS]
    assert _within_four_errors(values, known.log_inside) and np.std(values) < 0.1


@pytest.mark.parametrize(
    "law", [{"df": 0.5}, {"df": 5.0}, {"law": "laplace"}], ids=["t 0.5", "t 5", "Laplace"]
)
@pytest.mark.parametrize(("low", "high"), [(-0.2, 0.2), (8.0, 9.0), (6.0, np.inf)])
def test_a_box_that_needs_an_unusual_scale_has_its_logarithm_and_gradient(law, low, high):
    below, above = (
        one_factor(np.array([[0.7, stretch * low, stretch * high]]), np.array([40]), **law)
        for stretch in (0.999, 1.001)
    )
    cov = below.arguments["cov"]

    def value(by_bounds, by_cov, seed):
        bounds = {"lower": by_bounds * low, "upper": by_bounds * high if high < np.inf else high}
        return hisrd.sampled_log_probability(cov=cov / by_cov**2, **bounds, **law, N=256, seed=seed)

    with jax.enable_x64(True):
        found = [jax.value_and_grad(value, (0, 1))(1.0, 1.0, seed) for seed in SEEDS]
    values, slopes = (np.array(part) for part in zip(*found, strict=True))
    assert _within_four_errors(values, (below.log_inside + above.log_inside) / 2) and values.std() < 0.04
    assert _within_four_errors(slopes[:, 0], (above.log_inside - below.log_inside) / 0.002)
    np.testing.assert_allclose(slopes[:, 1], slopes[:, 0], rtol=1e-6)


@pytest.mark.parametrize("law", [{"df": 4.0}, {"law": "laplace"}])
def test_a_long_probit_under_heavy_tails_is_as_accurate_as_a_gaussian_one(law):
    """An orthant does not depend on the scale, so a Gaussian chain gives its answer."""
    yes = np.arange(80) // 5 % 2 == 0
    known = chain(0.8, np.where(yes, 0.0, -np.inf), np.where(yes, np.inf, 0.0))
    values = [float(hisrd.sampled_log_probability(**known.arguments, **law, N=256, seed=s)) for s in SEEDS]
    assert _within_four_errors(values, known.log_inside) and np.std(values) < 0.2


def test_the_gradient_of_a_small_singular_problem_is_good_to_a_percent():
    high, low = (hisrd.probability(cov=SMOOTH, upper=level, rtol=0.003, seed=0) for level in (-2.8, -3.2))
    slope, error = (
        (high.log_probability - low.log_probability) / 0.4,
        np.hypot(high.log_stderr, low.log_stderr) / 0.4,
    )
    with jax.enable_x64(True):
        found = float(jax.grad(lambda level: hisrd.sampled_log_probability(cov=SMOOTH, upper=level))(-3.0))
    assert abs(found - slope) < 0.01 * slope - 4 * error


def _box(u, spread):
    factor = jnp.array([[1.0, 0, 0], [u[0], 1, 0], [u[1], -0.4, 0.7]])
    matrix = {"cov": factor @ factor.T} if spread == "cov" else {"factor": factor}
    return matrix | {
        "mean": u[2],
        "lower": jnp.array([u[3], -jnp.inf, 1.0]),
        "upper": jnp.array([jnp.inf, u[4], 2.5]),
    }


@pytest.mark.parametrize("extra", [{}, {"df": 30}, {"A": np.eye(3)[::-1]}], ids=["plain", "t", "rows"])
@pytest.mark.parametrize("spread", ["cov", "factor"])
def test_grad_is_the_derivative_of_the_sampled_value_with_its_tilt(spread, extra):
    def value(u):
        return hisrd.sampled_log_probability(**_box(u, spread), N=300, **extra)

    with jax.enable_x64(True):
        u, steps = jnp.array([0.5, 0.3, 0.1, 0.5, -0.5]), 1e-5 * jnp.eye(5)
        differences = (jax.vmap(value)(u + steps) - jax.vmap(value)(u - steps)) / 2e-5
        np.testing.assert_allclose(jax.grad(value)(u), differences, rtol=1e-5)


def test_nested_vmaps_run_as_one_batch_in_single_precision(monkeypatch):
    sizes, tilted_logs = [], boxes.tilted_logs
    monkeypatch.setattr(
        boxes, "tilted_logs", lambda cov, *rest: sizes.append(len(cov)) or tilted_logs(cov, *rest)
    )

    def value(mean, upper):
        return hisrd.sampled_log_probability(mean=mean, cov=np.eye(3), upper=upper, N=16)

    means, uppers = np.arange(12.0).reshape(4, 3), np.array([-20.0, 0.0])
    values, gradients = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(value), (0, None)), (None, 0)))(
        means, uppers
    )
    slack = uppers[:, None, None] - means
    np.testing.assert_allclose(values, special.log_ndtr(slack).sum(axis=2), rtol=1e-6)
    np.testing.assert_allclose(
        gradients, -np.exp(stats.norm.logpdf(slack) - special.log_ndtr(slack)), rtol=1e-5
    )
    assert sizes == [8]


def test_odd_problems_in_a_batch_get_their_own_treatment():
    def value(rho, upper):
        return hisrd.sampled_log_probability(cov=jnp.array([[1, rho], [rho, 1]]), lower=-9.0, upper=upper)

    found = jax.vmap(value)(jnp.array([0.0, 1.0, 0.0]), jnp.array([0.0, 0.0, -10.0]))
    np.testing.assert_allclose(found, [np.log(0.25), np.log(0.5), -np.inf], rtol=1e-3)


def test_the_probit_example_recovers_its_parameters(root):
    example = runpy.run_path(root / "examples" / "probit.py")
    estimates, errors = example["fit"](*example["simulate"](2000, seed=0))
    scores = (estimates - example["TRUTH"]) / errors
    assert np.abs(scores).max() < 4 and errors.max() < 0.06 and np.sqrt(np.mean(scores**2)) > 0.3


def test_no_rare_draw_carries_a_singular_orthant():
    """A repeated variable rules out tilting. The orthant of independent ones has the probability 2⁻⁶."""
    cov = np.eye(6)[np.ix_(*[[0, *range(6)]] * 2)]
    found = [float(hisrd.sampled_probability(cov=cov, lower=0, N=512, seed=seed)) for seed in range(300)]
    assert abs(np.mean(found) - 2.0**-6) < 4 * np.std(found) / np.sqrt(300)
    assert max(found) < np.mean(found) + 6 * np.std(found)


def test_the_guide_of_the_lines_reaches_the_tail_of_a_smooth_field_above_a_high_level():
    points = np.linspace(0, 5, 200)
    given = {"cov": np.exp(-(np.subtract.outer(points, points) ** 2) / 2), "lower": 6.0}
    truth = hisrd.probability(**given, rtol=0.01, seed=0)
    values = np.array([hisrd.sampled_log_probability(**given, seed=seed) for seed in SEEDS])
    # A hundred effective samples have an error of 0.1.
    assert np.abs(values - truth.log_probability).max() < 4 * 0.1


@pytest.mark.parametrize("seed", SEEDS)
def test_a_logarithm_that_is_far_off_comes_with_a_warning(seed):
    in_order = {"cov": np.eye(25), "A": np.diff(np.eye(25), axis=0), "lower": 0.0, "df": 4}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hisrd.ConvergenceWarning)
        miss = hisrd.sampled_log_probability(**in_order, seed=seed) + special.gammaln(26)
    assert caught or abs(miss) < 4 / np.sqrt(50)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda total: jax.jit(jax.grad(total))])
def test_a_traced_batch_warns_if_one_of_its_logarithms_is_rough_and_only_then(transform):
    def value(width):
        simplex = {"A": np.vstack([np.eye(20), -np.ones(20)]), "lower": jnp.r_[jnp.zeros(20), -width]}
        return hisrd.sampled_log_probability(mean=jnp.full(20, 3.0), cov=np.eye(20), **simplex, N=256)

    total = transform(lambda widths: jax.vmap(value)(widths).sum())
    jax.block_until_ready(total(jnp.array([90.0, 80.0, np.nan])))  # Here a warning would be an error.
    with pytest.warns(hisrd.ConvergenceWarning, match="few samples"):
        jax.block_until_ready(total(jnp.array([90.0, 0.1, 80.0])))

"""Events that the t and Laplace laws meet only at an unusual scale."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import hisrd
from benchmarks.random_cases import Known, exchangeable, one_factor
from hisrd._estimators.scale_proposal import scale_proposal
from hisrd._numerics.laws import Laplace, StudentT

SEEDS = range(4)
# A fixed sample aims at a hundred effective samples, which have this relative error.
FIXED_SAMPLE_ERROR = 0.1


def assert_meets(known, rtol=0.02, **options):
    for seed in SEEDS:
        result = hisrd.probability(**known.arguments, rtol=rtol, max_samples=2**20, seed=seed, **options)
        assert result.converged and abs(known.score(result)) < 4


TINY_SCALES = {
    "a lesser second peak": (60, 0.3, -0.02, np.inf),
    "a slight one": (20, 0.0, -1e-4, np.inf),
    "two alike": (20, 0.0, -3e-3, np.inf),
    "a lesser first peak": (30, 0.0, -1e-4, np.inf),
    "a distant peak": (60, 0.0, -1e-4, np.inf),
    "a plateau": (2, 0.5, -1e-4, 1e-4),
}


@pytest.mark.parametrize("box", TINY_SCALES.values(), ids=TINY_SCALES)
def test_the_laplace_law_has_mass_at_tiny_scales(box):
    known = exchangeable(*box, law="laplace")
    assert_meets(known)
    for seed in SEEDS:
        in_a_batch = hisrd.probabilities(**known.arguments, rtol=0.02, seed=seed)
        assert in_a_batch.converged and abs(known.score(in_a_batch)) < 4
    assert abs(hisrd.sampled_log_probability(**known.arguments) - known.log_inside) < 4 * FIXED_SAMPLE_ERROR


def test_a_fixed_sample_finds_a_peak_of_the_scale_for_each_distance_of_the_bounds():
    kinds = np.array([[0.3, -1e-2, np.inf], [0.0, -1e-5, 1e-1], [-0.2, 0.0, np.inf]])
    known = one_factor(kinds, np.array([20, 22, 2]), law="laplace")
    for seed in SEEDS:
        miss = hisrd.sampled_log_probability(**known.arguments, seed=seed) - known.log_inside
        assert abs(miss) < 4 * FIXED_SAMPLE_ERROR


def test_a_fixed_sample_warns_of_scales_beyond_its_reach():
    with pytest.warns(hisrd.ConvergenceWarning, match="few samples"):
        hisrd.sampled_log_probability(cov=np.eye(5), lower=-1e-30, upper=1e-30, law="laplace")


@pytest.mark.parametrize("copies", [1, 2], ids=["tilting", "lines"])
def test_a_fixed_sample_has_the_derivatives_of_both_peaks(copies):
    """A repeated variable makes the covariance singular. The other problems have one peak, or no mass."""
    d, rho, lower = 15, 0.01, -0.01
    known, rows = exchangeable(d, rho, lower, np.inf, law="laplace"), np.array([0] * copies + [*range(1, d)])

    def log_probability(lower, rho):
        cov = (rho + (1 - rho) * np.eye(d))[rows][:, rows]
        return hisrd.sampled_log_probability(cov=cov, lower=lower, law="laplace", N=4096)

    with jax.enable_x64(True):
        of_batch = jax.vmap(jax.value_and_grad(log_probability, (0, 1)), (0, None))
        values, derivatives = of_batch(np.array([0.5, lower, np.inf]), rho)
        values, derivatives = np.array(values), np.array(derivatives)
    assert abs(values[1] - known.log_inside) < 4 * FIXED_SAMPLE_ERROR and values[2] == -np.inf
    step = 1e-5
    for found, moved in zip(derivatives[:, 1], [(rho, lower + step), (rho + step, lower)], strict=True):
        exact = (exchangeable(d, *moved, np.inf, law="laplace").log_inside - known.log_inside) / step
        assert found == pytest.approx(exact, rel=4 * FIXED_SAMPLE_ERROR)


@pytest.mark.parametrize(("d", "lower"), [(15, -1e-3), (20, -1e-4), (3, -1e-3)])
def test_tiny_scales_carry_more_of_the_gradient_than_of_the_value(d, lower):
    """Given the scale, independent variables have a derivative in closed form."""
    x = np.linspace(-3, 25, 2801)
    log_mass = special.log_ndtr(-lower * np.exp(x))
    posterior = special.softmax(-2 * x - np.exp(-2 * x) + d * log_mass)
    exact = -d * posterior @ np.exp(x + stats.norm.logpdf(lower * np.exp(x)) - log_mass)
    for seed in SEEDS:
        result = hisrd.probability(
            cov=np.eye(d), lower=lower, law="laplace", rtol=0.02, gradient=True, seed=seed
        )
        found, error = result.gradient_sum("lower", of="log_probability")
        assert abs(found - exact) < 4 * error < 0.25 * abs(exact)


def test_a_gradient_from_particles_sees_many_scales():
    """By Euler's theorem, that of a far tail of the t law is −df over the level."""
    cov = linalg.toeplitz(0.9 ** np.arange(260))
    result = hisrd.probability(cov=cov, lower=100.0, df=4.0, rtol=0.05, gradient=True, seed=0)
    found, error = result.gradient_sum("lower", of="log_probability")
    assert abs(found + 4 / 100) < 4 * error < 0.25 * 4 / 100


@pytest.mark.parametrize("df", [1e6, 1e14, 1e300])
def test_a_t_law_with_a_huge_df_is_gaussian(df):
    assert_meets(exchangeable(6, 0.5, 2.0, np.inf), rtol=0.002, df=df)


@pytest.mark.parametrize("d", [12, 140], ids=["tilting", "smc"])
def test_a_t_law_with_a_tiny_df_has_scales_beyond_the_floats(d):
    assert_meets(Known({"cov": np.eye(d), "lower": 1e-200, "df": 0.003}, -d * math.log(2)))


@pytest.mark.parametrize("level", [1e9, 1e30])
def test_the_far_tail_of_a_t_law_falls_as_a_power(level):
    near = exchangeable(6, 0.5, 100.0, np.inf, df=4.0)
    assert_meets(Known(near.arguments | {"lower": level}, near.log_inside - 4 * math.log(level / 100)))


@pytest.mark.parametrize("size", [1e8, 1e16, 1e40])
def test_a_far_and_narrow_box_under_a_t_law_has_the_density_times_its_volume(size):
    cov, centre = linalg.toeplitz(0.6 ** np.arange(6)), size * np.array([1, -2, 3, 1, 1, -1])
    width = 1e-4 * size
    log_inside = stats.multivariate_t.logpdf(centre, shape=cov, df=200) + 6 * math.log(width)
    given = {"cov": cov, "lower": centre - width / 2, "upper": centre + width / 2, "df": 200.0}
    assert_meets(Known(given, log_inside))


@pytest.mark.parametrize("law", [Laplace(), StudentT(0.5), StudentT(40.0)], ids=repr)
def test_the_proposal_of_the_scale_bounds_its_weights_tightly(law):
    def log_probability(x):
        return 20 * special.log_ndtr(3e-3 * np.exp(np.minimum(x, 300)))

    proposal = scale_proposal(law, log_probability)
    drawn = proposal.draw((np.arange(10_000) + 0.5) / 10_000)
    shares = np.exp(drawn.log_weights + log_probability(np.log(drawn.inverse_scale)) - proposal.log_mass)
    assert shares.max() < 1.001 and shares.mean() > 0.75


@pytest.mark.parametrize(
    ("d", "radius", "law"),
    [(20, 1.0, {}), (3, 0.01, {"df": 3.0}), (3, 1e-4, {"law": "laplace"}), (2, 0.01, {"law": "laplace"})],
    ids=["gaussian", "t", "laplace", "laplace on a plateau"],
)
def test_a_small_ball_around_the_mean_given_by_its_norm(d, radius, law):
    x, step = np.linspace(-12, 20, 3201, retstep=True)
    squares = stats.gamma(law["df"] / 2, scale=2 / law["df"]) if "df" in law else stats.invgamma(1)
    weights = squares.pdf(np.exp(2 * x)) * 2 * np.exp(2 * x) * step
    inside = weights @ stats.chi.cdf(radius * np.exp(x), d) if law else stats.chi.cdf(radius, d)
    given = {"cov": np.eye(d), "constraint": lambda z: jnp.linalg.norm(z) - radius}
    result = hisrd.probability(**given, **law, rtol=0.02, max_samples=2**17, seed=0)
    assert result.converged and abs(Known(given, math.log(inside)).score(result)) < 4


def test_a_small_disc_under_the_laplace_law():
    """Its distance from the mean has the tail x K₁(x), at x = √2 times the radius."""
    x = math.sqrt(2) * 0.01
    given = {"cov": np.eye(2), "constraint": lambda z: z @ z - 0.01**2, "law": "laplace"}
    known = Known(given, math.log(1 - x * special.k1(x)))
    scores = [known.score(hisrd.probability(**given, rtol=0.02, seed=seed)) for seed in range(4)]
    assert abs(np.mean(scores)) < 4 / math.sqrt(len(scores))

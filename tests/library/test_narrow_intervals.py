"""Intervals far narrower than a deviation, alone or so many that they leave a tiny cell."""

import math

import numpy as np
import pytest
from scipy import special, stats

import hisrd
from benchmarks.random_cases import Known
from benchmarks.random_cells import cell, volume_and_centroid
from hisrd._draws import hamiltonian
from hisrd._estimators.scale_proposal import scale_proposal
from hisrd._estimators.smc import factor_prior, sequential_monte_carlo
from hisrd._numerics.laws import Gaussian, StudentT
from hisrd._standard_form.polytope import Field

LAWS = pytest.mark.parametrize("law", [{}, {"df": 3.0}, {"law": "laplace"}], ids=["gaussian", "t", "laplace"])
# A curve of rank 4, at 200 points.
CURVE = np.cos(np.outer(np.linspace(0, np.pi, 200), np.arange(4))) / np.arange(1, 5)
CENTRE = np.array([2.0, -1.0, 3.0, 1.0])
# A fixed sample aims at a hundred effective samples, which have this relative error.
FIXED_SAMPLE_ERROR = 0.1


def rounded_curve(width, wide=0, **law):
    return cell(np.random.default_rng(0), CURVE, CENTRE, width, wide, **law)


@LAWS
@pytest.mark.parametrize(("width", "wide"), [(1e-3, 0), (1e-10, 0), (1e-9, 10)])
def test_a_cell_has_its_volume_times_the_density(width, wide, law):
    known = rounded_curve(width, wide, **law)
    result = hisrd.probability(**known.arguments, rtol=0.02, max_samples=2**20, seed=0)
    assert result.converged and abs(known.score(result)) < 4
    assert abs(hisrd.sampled_log_probability(**known.arguments) - known.log_inside) < 4 * FIXED_SAMPLE_ERROR


@LAWS
def test_the_probability_of_a_cell_grows_as_its_width_to_the_rank(law):
    given = rounded_curve(1e-6, **law).arguments
    result = hisrd.probability(**given, rtol=0.02, gradient=True, seed=0)
    parts = [
        result.gradient_sum(side, given[side] - CURVE @ CENTRE, "log_probability")
        for side in ("lower", "upper")
    ]
    found, error = np.sum(parts, axis=0)
    assert abs(found - len(CENTRE)) < 4 * error < len(CENTRE)


@LAWS
def test_draws_fill_a_tiny_cell_in_few_bounces(monkeypatch, law):
    """The density is flat there, so their mean is the centroid."""
    width, original = 1e-8, hamiltonian.travel
    given = rounded_curve(width, **law).arguments
    below = (CURVE @ CENTRE - given["lower"]) / width
    exact = CURVE @ (CENTRE + width * volume_and_centroid(CURVE, below, 1 - below)[1])

    def travel(*path):
        bounces = original(*path)
        assert bounces < 100_000
        return bounces

    monkeypatch.setattr(hamiltonian, "travel", travel)
    found = hisrd.sample(**given, n=300, seed=0)
    assert found.converged and found.method == "smc and hmc"
    assert (np.abs(found.mean - exact) < stats.t.isf(1e-3 / len(CURVE), 60) * found.mean_stderr).all()


def test_the_guide_finds_cells_far_from_the_mean():
    rng = np.random.default_rng(0)
    for _ in range(20):
        lower = CURVE @ rng.normal(0, 10, 4) - rng.random(200)
        field = Field(np.zeros(200), CURVE, lower, lower + 1, Gaussian())
        assert not sequential_monte_carlo(field.polytope()).sites.misses_the_set


def test_particles_withdraw_if_their_guide_misses_the_set_at_the_likely_scales(monkeypatch):
    field = Field(np.zeros(200), *rounded_curve(1e-6).arguments.values(), StudentT(3.0))
    assert sequential_monte_carlo(field.polytope())
    monkeypatch.setattr(factor_prior, "_MAX_SWEEPS", 1)
    assert not sequential_monte_carlo(field.polytope())


@pytest.mark.parametrize(
    ("first", "last", "stands"), [(-9, 3, True), (-9, -0.3, False), (-0.3, 3, False)], ids=str
)
def test_the_scale_has_no_proposal_if_the_approximation_fails_where_the_mass_is(first, last, stands):
    def log_probability(x):
        return 5 * special.log_ndtr(-math.exp(x)) if first <= x <= last else math.nan

    assert bool(scale_proposal(StudentT(10.0), log_probability)) == stands


@pytest.mark.parametrize("verb", [hisrd.probability, hisrd.probabilities])
@pytest.mark.parametrize("d", [1, 4])
def test_a_width_that_rounding_blurs_is_part_of_the_error(verb, d):
    cov, lower = 2 * np.eye(d) + 1, np.full(d, 1.3)
    upper = lower + 3e-15
    known = Known({}, stats.multivariate_normal.logpdf(lower, cov=cov) + np.log(upper - lower).sum())
    with pytest.warns(hisrd.ConvergenceWarning):
        result = verb(cov=cov, lower=lower, upper=upper, rtol=0.01, seed=0)
    assert not result.converged and abs(known.score(result)) < 2


@LAWS
@pytest.mark.parametrize("verb", [hisrd.probability, hisrd.probabilities])
@pytest.mark.parametrize("d", [1, 4])
def test_an_interval_that_rounding_closes_is_not_called_impossible(verb, d, law):
    width, others = 1e-17, np.full(d - 1, 50.0)
    given = {"mean": np.ones(d), "cov": np.eye(d), "lower": np.r_[0, -others], "upper": np.r_[width, others]}
    # Under each law, the density one deviation from the mean is about 0.2.
    result = verb(**given, **law, seed=0)
    assert result.converged and abs(result.probability - 0.2 * width) < result.stderr < 1e-14
    with pytest.warns(hisrd.ConvergenceWarning):
        assert not verb(**given, **law, rtol=0.01, seed=0).converged


@LAWS
@pytest.mark.parametrize("width", [1e-16, 1e-17])
def test_the_gradient_at_an_interval_that_rounding_closes_has_an_honest_error(width, law):
    def by_upper(width):
        given = {"mean": np.ones(4), "cov": (np.eye(4) + 1) / 2, "lower": 0.0, "upper": [width, 3, 3, 3]}
        result = hisrd.probability(**given, **law, gradient=True, seed=0)
        return result.gradient["upper"][0], result.gradient_stderr["upper"][0]

    (slope, error), (resolved, its_error) = by_upper(width), by_upper(1e-9)
    assert its_error < 0.01 * resolved and abs(slope - resolved) < error < 1

"""Derivatives on lines through the centre of a small set."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import hisrd
from benchmarks.random_cases import simplex
from benchmarks.random_groups import singles, together, wave
from hisrd._estimators.hybrid.within_set import log_ray_mass

LAWS = {"gaussian": {}, "t": {"df": 4.0}, "laplace": {"law": "laplace"}}


@pytest.mark.parametrize("rank", [1, 2, 9, 400])
def test_the_mass_of_a_ray(rank):
    ends = np.array([0.3, 1.0, 3.0]) * math.sqrt(rank)
    log_whole = (rank / 2 - 1) * math.log(2) + math.lgamma(rank / 2)
    found = log_ray_mass(np.append(ends, np.inf), np.zeros(4), rank) - log_whole
    np.testing.assert_allclose(found, [*stats.chi.logcdf(ends, rank), 0.0], atol=1e-8)
    for drift in (-30.0, 2.0, 30.0):
        found = log_ray_mass(np.array([25.0]), np.array([drift]), rank)[0]

        def density(r, drift=drift, found=found):
            return math.exp((rank - 1) * math.log(r) - r * (r / 2 + drift) - found)

        assert integrate.quad(density, 0, 25, points=[1, 10, 20])[0] == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("law", LAWS)
def test_a_curved_boundary(law):
    """Lines that graze it would leave most estimates too low."""
    known = together([singles(2.3, 2), wave(300, 0.01)], **LAWS[law])
    for seed in range(3):
        found = hisrd.probability(**known.arguments, rtol=0.02, gradient="upper", seed=seed)
        slope, error = found.gradient_sum("upper", known.arguments["upper"] < 1)
        assert abs(known.gradient_score(found, "upper")) < 4 and error < 0.02 * slope


def test_a_tiny_set_at_the_mean():
    """Scaling a simplex up is scaling its variables down."""
    sd = np.linspace(1, 5, 25)
    found = hisrd.probability(**simplex(sd, 0.1).arguments, rtol=0.02, gradient=("upper", "A"), seed=0)
    exact = (simplex(sd, 0.1001).log_inside - simplex(sd, 0.0999).log_inside) / 2e-3
    slope, error = found.gradient_sum("upper", 0.1, "log_probability")
    assert abs(slope - exact) < 4 * error < exact
    assert np.sum(found.log_gradient["A"] * simplex(sd, 0.1).arguments["A"]) == pytest.approx(-slope)


def test_a_smooth_field_in_a_narrow_band_agrees_with_a_difference_of_values():
    x = np.linspace(0, 1, 300)
    given = {"cov": np.exp(-2 * np.subtract.outer(x, x) ** 2), "lower": -0.1, "seed": 0}
    below, above = (hisrd.probability(**given, upper=0.1 + step, rtol=0.002) for step in (-0.01, 0.01))
    found = hisrd.probability(**given, upper=0.1, rtol=0.03, gradient="upper")
    slope, error = found.gradient_sum("upper", 1.0, "log_probability")
    difference = (above.log_probability - below.log_probability) / 0.02
    noise = math.hypot(error, below.log_stderr / 0.02, above.log_stderr / 0.02)
    assert found.method == "smc" and abs(slope - difference) < 4 * noise < 0.07 * slope

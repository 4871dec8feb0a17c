import numpy as np
import pytest
from scipy import special, stats

from hisrd._estimators.hybrid.estimator import Hybrid
from hisrd._estimators.hybrid.sphere import half_sphere
from hisrd._numerics.laws import Gaussian
from hisrd._numerics.normal import to_normal
from hisrd._numerics.sequences import sequence
from hisrd._standard_form.polytope import Polytope


@pytest.mark.parametrize("K", [2, 3, 4, 7, 16])
def test_every_projection_has_the_law_of_the_sphere(K):
    rng = np.random.default_rng(0)
    directions = half_sphere(rng.standard_normal((K - 1, 20_000)))
    assert np.abs(np.linalg.norm(directions, axis=0) - 1).max() < 1e-9
    assert directions[0].min() >= 0
    for axis in [*np.eye(K), *rng.standard_normal((4, K))]:
        squares = (axis @ directions) ** 2 / (axis @ axis)
        assert stats.kstest(squares, stats.beta(0.5, (K - 1) / 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(("real", "error"), [(np.float64, 1e-9), (np.float32, 3e-7)])
def test_tables_give_the_quantiles_out_to_the_furthest_sobol_point(real, error):
    scores = np.linspace(-6.4, 6.4, 1001).astype(real)
    directions, levels = half_sphere(np.array([scores, scores])), special.ndtr(scores.astype(float))
    radius = np.sqrt(special.ndtr(-scores.astype(float)) * (1 + levels))
    exact = [levels, radius * np.sin(2 * np.pi * levels), radius * np.cos(2 * np.pi * levels)]
    assert np.abs(directions - exact).max() < error


def test_scores_beyond_the_tables_stay_on_the_sphere():
    directions = half_sphere(np.array([[-40.0, 40.0, 7.0]] * 3))
    np.testing.assert_allclose(np.linalg.norm(directions, axis=0), 1.0)


def _fan(angles, rank):
    rows = np.pad(np.column_stack([np.cos(angles), np.sin(angles)]), ((0, 0), (0, rank - 2)))
    return Polytope(
        rows, np.full(len(rows), -np.inf), np.full(len(rows), 1.0), Gaussian(), np.arange(len(rows))
    )


def test_polar_coordinates_have_less_variance_than_normalised_points():
    hybrid, n = Hybrid(_fan(np.linspace(0, 4, 9), 4), 4, both=True), 1024
    polar, normalised = [], []
    for seed in range(30):
        uniforms = sequence("sobol", 4, seed)(0, n)
        polar.append(hybrid(uniforms[:3])[0].mean())
        chords = hybrid.trace(to_normal(uniforms), np.ones(n))[1]
        normalised.append(np.mean([stats.chi.cdf(np.abs(end), 4) for end in (chords.entry, chords.exit)]))
    assert abs(np.mean(polar) - np.mean(normalised)) < 4 * stats.sem(np.subtract(polar, normalised))
    assert np.var(polar) < np.var(normalised)


def test_parallel_lines_admit_to_a_face_that_they_run_along():
    crossed, grazed = (Hybrid(_fan([0.0, angle], 2), 1, both=True) for angle in (0.3, np.pi / 2))
    assert 0 < crossed.missed_mass(1e4) < 0.3 / 1e4
    assert grazed.missed_mass(1e4) == pytest.approx(special.ndtr(-1.0))

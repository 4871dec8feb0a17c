import numpy as np
import pytest
from scipy import stats

from hisrd._estimators.hybrid.estimator import Hybrid, masses
from hisrd._for_paper.nested_rays import nested_chords
from hisrd._numerics.laws import Gaussian
from hisrd._numerics.rays import Lines, intersect
from hisrd._standard_form.polytope import Polytope

SQUARE = Polytope(np.eye(2), np.full(2, -1.0), np.ones(2), Gaussian(), np.arange(2))
CHI = stats.chi(2).cdf


@pytest.mark.parametrize(
    ("start", "direction", "mass"),
    [
        pytest.param((0, 0), (0.6, 0.8), CHI(1.25), id="starts inside"),
        pytest.param((-3, 0), (1, 0), CHI(4) - CHI(2), id="enters and leaves"),
        pytest.param((-3, 0), (-1, 0), 0, id="points away"),
        pytest.param((-3, 0), (0.6, 0.8), 0, id="misses"),
        pytest.param((0, 2), (1, 0), 0, id="parallel to a face, outside"),
        pytest.param((0, 1), (1, 0), CHI(1), id="within a face"),
        pytest.param((1, 0), (-1, 0), CHI(2), id="from a face inwards"),
        pytest.param((1, 0), (1, 0), 0, id="from a face outwards"),
    ],
)
def test_mass_on_a_ray(start, direction, mass):
    start, direction = (np.array(vector, float)[:, None] for vector in (start, direction))
    chords = intersect(
        Lines(SQUARE.rows, direction, SQUARE.rows, start, np.ones(1)), SQUARE.lower, SQUARE.upper
    )
    inside, outside = masses(chords.entry, chords.exit, 2, both=False)
    assert (inside[0], outside[0]) == pytest.approx((mass, 1 - mass), abs=1e-14)


def _random_polytope(rng, rows):
    normals = rng.standard_normal((rows, 7))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return Polytope(normals, -rng.uniform(2, 5, rows), rng.uniform(2, 5, rows), Gaussian(), np.arange(rows))


@pytest.mark.parametrize(("rows", "n"), [(1, 1), (127, 129), (257, 300)])
def test_tiled_pass_equals_the_formula_for_ragged_tiles(rows, n):
    rng = np.random.default_rng(0)
    polytope = _random_polytope(rng, rows)
    lines, chords = Hybrid(polytope, 3, both=True).trace(rng.standard_normal((7, n)), np.ones(n))
    limits = np.array([polytope.lower, polytope.upper])[:, :, None]
    radii = (limits - lines.rest @ lines.remainder) / (lines.lead @ lines.directions)
    np.testing.assert_allclose(chords.entry, radii.min(axis=0).max(axis=0), rtol=1e-9)
    np.testing.assert_allclose(chords.exit, radii.max(axis=0).min(axis=0), rtol=1e-9)
    np.testing.assert_array_equal(chords.exit_row, radii.max(axis=0).argmin(axis=0))


def test_single_precision_stays_within_its_allowance():
    rng = np.random.default_rng(1)
    double, uniforms = Hybrid(_random_polytope(rng, 300), 4, both=True), rng.random((6, 4096))
    exact, rounded = (estimator(uniforms)[1].mean() for estimator in (double, double.in_single_precision()))
    assert 0 < abs(rounded - exact) < 4e-6 * min(exact, 1 - exact)


@pytest.mark.parametrize(("rows", "n"), [(1, 1), (257, 300)])
def test_one_pass_for_many_spheres_equals_a_pass_for_each(rows, n):
    rng = np.random.default_rng(2)
    polytope, z = _random_polytope(rng, rows), rng.standard_normal((7, n)).astype(np.float32)
    found = nested_chords(polytope.rows, polytope.lower, polytope.upper, z, [1, 2, 5])
    assert len(found) == 6
    for (K, remainder), chords in found.items():
        alone = Hybrid(polytope, K, both=False, remainder=remainder).trace(z.astype(float), np.ones(n))[1]
        np.testing.assert_allclose(masses(*chords[:2], K, True), masses(*alone[:2], K, True), atol=1e-4)
        np.testing.assert_array_equal(chords[2:], alone[2:])

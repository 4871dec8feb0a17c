"""Faces that nearly repeat each other change no probability, and must not mislead the particles."""

import math

import numpy as np
import pytest

import hisrd
from benchmarks.random_cases import exchangeable, simplex
from benchmarks.random_crowded import polygon, with_implied_faces
from hisrd._estimators.smc.estimator import sequential_monte_carlo
from hisrd._estimators.smc.repeats import repeats
from hisrd._numerics.laws import Gaussian
from hisrd._standard_form.polytope import Field


def particles_for(known):
    factor, upper = known.arguments["factor"], known.arguments["upper"]
    field = Field(np.zeros(len(upper)), factor, np.full(len(upper), -np.inf), upper, Gaussian())
    return sequential_monte_carlo(field.polytope())


def crowded_simplex(d, copies):
    """All faces but the first are there once."""
    rows = np.vstack([-np.eye(d), np.ones(d), np.tile(-np.eye(d)[0], (copies, 1))])
    given = {"factor": rows, "upper": 0.5 * (np.arange(len(rows)) == d)}
    return simplex(np.ones(d), 0.5)._replace(arguments=given)


def test_a_face_is_repeated_by_those_that_look_the_same_way_whichever_bound_they_are():
    rows = np.array([[1.0, 0], [1, 0], [-1, 0], [-1, 0], [0, 1]])
    lower = np.array([-np.inf, -np.inf, -1, -np.inf, -1])
    upper = np.array([1, 1, np.inf, 1, 1])
    np.testing.assert_allclose(repeats(rows, lower, upper), [3, 3, 3, 1, 1], rtol=1e-6)


def test_many_repeats_are_counted_from_a_sample():
    rows, bounds = np.repeat(np.eye(2), [3000, 1000], axis=0), np.ones(4000)
    np.testing.assert_allclose(
        repeats(rows, -bounds, bounds), np.repeat([3000, 1000], [3000, 1000]), rtol=0.04
    )


def test_the_guide_is_not_trapped_in_a_corner_of_a_polygon():
    rng = np.random.default_rng(0)
    for _ in range(12):
        known = polygon(rng, 100)
        found = particles_for(known)
        runs = found(rng.random((2, 16)))[0] / math.exp(known.log_inside)
        assert abs(found.log_guess - known.log_inside) < 0.5 and np.abs(runs - 1).max() < 0.1


def test_the_guide_is_the_same_however_often_a_face_is_given():
    once, often = (particles_for(crowded_simplex(8, copies)).sites for copies in (0, 100))
    np.testing.assert_allclose(often.mean[:9], once.mean, rtol=0.15)
    assert often.log_probability == pytest.approx(once.log_probability, abs=0.2)


@pytest.mark.parametrize("d", [4, 7, 14])
def test_a_simplex_with_interpolated_faces_keeps_its_probability(d):
    known = with_implied_faces(simplex(np.ones(d), 0.5), np.random.default_rng(0), 40 * d)
    result = hisrd.probability(**known.arguments, rtol=0.01, seed=0)
    assert result.converged and abs(known.score(result)) < 4


@pytest.mark.parametrize("law", [{"df": 3}, {"law": "laplace"}])
def test_so_does_a_box_under_a_random_scale(law):
    known = with_implied_faces(exchangeable(10, 0.5, 1.0, 1.1, **law), np.random.default_rng(0), 200)
    result = hisrd.probability(**known.arguments, rtol=0.02, seed=0)
    assert result.converged and abs(known.score(result)) < 4


def test_the_gradient_is_that_of_the_set_without_the_repeats():
    result = hisrd.probability(**crowded_simplex(8, 200).arguments, gradient="upper", rtol=0.01, seed=0)
    found, error = result.gradient_sum("upper", np.arange(209) == 8, "log_probability")
    exact = (simplex(np.ones(8), 0.5001).log_inside - simplex(np.ones(8), 0.4999).log_inside) / 2e-4
    assert result.converged and abs(found - exact) < 4 * error


def test_draws_do_not_shun_a_repeated_face():
    known = crowded_simplex(8, 200)
    draws = hisrd.sample(
        n=1000, cov=np.eye(8), A=known.arguments["factor"], upper=known.arguments["upper"], seed=0
    )
    assert draws.converged and abs(draws.mean[0] - draws.mean[1:].mean()) < 4 * math.hypot(
        *draws.mean_stderr[:2]
    )


def test_a_small_polygon_allows_for_the_rounding_of_vertices_between_nearly_parallel_faces():
    """Each side of a pentagon is bent in its middle. The set has the mass of a disc of the same area."""
    radius, bend = 1e-3, 3e-6
    exact = 5 * math.tan(np.pi / 5 - bend / 2) + 5 * math.tan(bend / 2)
    exact = -np.expm1(-0.5 * radius**2 * exact / np.pi)
    for turn in np.linspace(0, 1, 10):
        turns = turn + np.add.outer(np.arange(5) * 2 * np.pi / 5, [0, bend]).ravel()
        result = hisrd.probability(
            factor=np.column_stack([np.cos(turns), np.sin(turns)]), upper=radius, seed=0
        )
        assert abs(result.probability - exact) < 4 * result.stderr

"""The other verbs on fields that are never a matrix, against the exact values of a chain."""

import numpy as np
import pytest
from scipy import stats

import hisrd
from benchmarks.cases import chain_precision
from benchmarks.random_calibration import field_gradient_trial, field_trial
from benchmarks.random_cases import chain_log_probability

RHO = 0.8


def _on_a_grid(d):
    return {"kernel": "exponential", "points": (np.arange(d),), "length_scale": -1 / np.log(RHO)}


def _from_precision(d):
    return {"precision": chain_precision(d, RHO)}


def _exact(lower, upper):
    return np.exp(chain_log_probability(RHO, *np.broadcast_arrays(lower, upper)))


@pytest.mark.parametrize("field", [_on_a_grid, _from_precision])
def test_a_band_has_its_level(field):
    found = hisrd.band(**field(1600), mean=2.0, p=0.9, tol=1e-3, seed=0)
    assert abs(_exact(found.lower - 2, found.upper - 2) - 0.9) < 4 * found.stderr


@pytest.mark.parametrize("field", [_on_a_grid, _from_precision])
def test_the_excursion_function_is_that_of_the_chain(field):
    mean = np.linspace(4.2, 2.4, 3200)
    found = hisrd.excursions(**field(3200), mean=mean, level=0, tol=5e-3, seed=0)
    for count in (800, 2000):
        assert abs(found.function[count - 1] - _exact(-mean[:count], np.inf)) < 4 * found.stderr[count - 1]


@pytest.mark.parametrize(
    ("field", "d", "bound", "method"),
    [(_on_a_grid, 1600, 3.5, "rejection"), (_from_precision, 12_100, 1.0, "smc and gibbs")],
)
def test_draws_have_the_variance_of_the_bounded_chain(field, d, bound, method):
    x = np.linspace(-bound, bound, 801)[1::2]
    transfer = np.exp(
        -((1 + RHO**2) * (x**2 + x[:, None] ** 2) / 2 - 2 * RHO * x * x[:, None]) / (2 - 2 * RHO**2)
    )
    variance = np.linalg.eigh(transfer)[1][:, -1] ** 2 @ x**2  # far from the ends
    found = hisrd.sample(**field(d), lower=-bound, upper=bound, n=200, seed=0)
    each = np.square(found.draws[:, 20:-20]).mean(axis=1)
    assert found.method == method and np.abs(found.draws).max() <= bound
    assert abs(each.mean() - variance) < 4 * each.std() / np.sqrt(found.effective_size)


def test_arrays_come_back_in_the_grids_shape():
    grid = {"kernel": "matern32", "points": (np.arange(45), np.arange(40)), "length_scale": 3.0, "seed": 0}
    assert hisrd.sample(**grid, upper=4, n=3).draws.shape == (3, 45, 40)
    assert hisrd.band(**grid, tol=1e-2).upper.shape == (45, 40)
    assert hisrd.excursions(**grid, mean=6, level=0).region.shape == (45, 40)


def test_a_small_probability_on_a_large_grid_is_bounded_and_says_so():
    with pytest.warns(hisrd.ConvergenceWarning, match="only a bound"):
        found = hisrd.probability(**_on_a_grid(12_100), upper=2.0, tol=1e-2, seed=0)
    assert found.probability < found.stderr and "only known to be small" in found.notes[0]
    with pytest.raises(hisrd.InputError, match="too few plain draws"):
        hisrd.sample(**_on_a_grid(12_100), upper=0.0, max_time=0.1, seed=0)


@pytest.mark.parametrize("level", [200.0, 1e30])
def test_bounds_that_are_far_away_are_answered_at_once(level):
    found = hisrd.probability(**_on_a_grid(12_100), upper=level, gradient=True, seed=0)
    assert found.probability == 1 and found.n_samples == 0 and not found.gradient["upper"].any()
    assert found.log_complement == pytest.approx(stats.norm.logsf(level) + np.log(12_100))


def test_a_slice_of_the_calibration_on_random_fields():
    trials = [field_trial(number, most_points=2500) for number in range(12)]
    scores = np.abs([one.score for one in trials])
    assert all(one.converged for one in trials) and scores.max() < 4.5
    assert (scores > 2).sum() <= stats.binom.isf(1e-3, len(scores), 0.05)


def test_gradients_of_random_fields_lie_within_their_error_bars():
    trials = [field_gradient_trial(number, most_points=2500) for number in range(4)]
    assert all(one.converged and abs(one.score) < 4 for one in trials)

"""Each row's floor follows that row's own numbers, whatever the units of the others."""

import numpy as np
import pytest

from hisrd._numerics.laws import Gaussian
from hisrd._optimize.solver.floor import Floor
from hisrd._optimize.solver.noise import Linear

SD = np.array([1e6, 1e-9, 0.0])


def with_slack(*slack):
    return Linear(np.array([np.full(3, np.inf), slack]), np.diag(SD), SD, Gaussian())


START = with_slack(1e6, 1e-3, 0.0)


def floor_with_responses(*responses):
    return Floor(START, lambda scale: np.array(responses))


def test_a_row_starts_at_its_slack_or_at_its_response():
    assert floor_with_responses(1e6, 1e-5, 1e-2).values[1:] == pytest.approx([1e-3, 1e-2])


def test_a_row_that_a_trial_step_overrated_is_fitted_to_its_size():
    floor = floor_with_responses(1e6, np.inf, np.inf)
    floor.fit_to(with_slack(1e6, 0.0, 0.5))
    assert floor.values[1:] == pytest.approx([1e-3, 0.5])


def test_only_the_row_that_has_moved_far_rises():
    floor = floor_with_responses(1e6, 1e-5, 1e-2)
    before = floor.values
    assert floor.rise(START, with_slack(1e6, 30.0, 0.0), np.maximum(SD, before))
    assert (floor.values > before).tolist() == [False, True, False]
    assert 1 < floor.values[1] <= 30

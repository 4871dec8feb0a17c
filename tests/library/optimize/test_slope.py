"""The slope behind `price`."""

import numpy as np

import hisrd
from hisrd._engine.goal import checked_goal
from hisrd._numerics.laws import Laplace
from hisrd._optimize.general.slope import slope
from hisrd._problem.event import checked_problem


def test_the_slope_has_its_accuracy_where_one_round_of_replicates_is_noisy():
    t = np.linspace(0, 1, 150)
    cov, upper, step = np.exp(-np.abs(t[:, None] - t) / 0.03), 3.8, 0.1
    risks = [
        hisrd.probability(cov=cov, upper=bound, law="laplace", rtol=2e-3, seed=0).complement
        for bound in (upper - step, upper + step)
    ]
    event = checked_problem(Laplace(), cov=cov, upper=upper).dense
    found = [slope(event, np.ones(150), checked_goal(None, None), seed) for seed in range(8)]
    errors = np.array(found) / ((risks[0] - risks[1]) / (2 * step)) - 1
    # The slope aims at 2 %, and the difference has an error of 1 %.
    assert np.sqrt(np.mean(errors**2)) < 2 * np.hypot(0.02, 0.01)

import math

import numpy as np
import pytest

from hisrd._engine.goal import checked_goal
from hisrd._engine.race import _Race
from hisrd._estimators.protocol import Estimator, Findings, Offer
from hisrd._numerics.compiling import clock


class _Weights(Estimator):
    """Even values around `size`, as unbounded weights look until their rare large ones are met."""

    dimension, cost, particles, weight_bound = 1, 1e6, 256, math.inf

    def __init__(self, size):
        self.name, self._size = str(size), size

    def __call__(self, uniforms):
        inside = self._size * np.where(uniforms[0] < 0.5, 0.5, 1.5)
        return inside, 1 - inside


def test_a_pilot_does_not_win_by_finding_too_little():
    contest = _Race(checked_goal(None, 0.01))
    contest.pilots = [contest.pilot(_Weights(size), "random", 0) for size in (1e-10, 1e-9)]
    too_small, right = map(contest.work, contest.pilots)
    assert right < too_small


@pytest.mark.parametrize(("rtol", "tried"), [(1e-2, 1), (1e-4, 2)], ids=["one will do", "none will do"])
def test_the_race_has_overtime_only_if_no_pilot_can_finish_in_time(rtol, tried, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "now", lambda: now[0])

    def slowly_built():
        now[0] += 4
        return _Weights(1e-3)

    contest = _Race(checked_goal(None, rtol, max_time=10))
    contest.try_offers(Findings(), [Offer(at, slowly_built) for at in range(3)], "random", 0)
    assert len(contest.pilots) == tried

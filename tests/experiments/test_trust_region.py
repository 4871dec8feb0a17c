"""The solver of Table 1, on a problem whose objective is also lowest where no sample is inside."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from hisrd._for_paper.optimisation import Constraints
from hisrd_experiments.problems.bounded_gp import _trust_region


def score(x):
    """It is 0 at x = 2, and flat from x = 3 on."""
    value = 1 - (x[0] / 2) ** 6
    return (value, -3 * (x / 2) ** 5) if x[0] < 3 else (1 - 1.5**6, np.zeros(1))


@pytest.mark.parametrize("gain", [1.0, 10.0, 100.0])
def test_no_gain_in_the_objective_pays_for_a_step_that_is_too_long(gain):
    posterior = SimpleNamespace(
        objective=lambda x: (-gain * x[0], np.array([-gain])),
        close_fit=Constraints,
        bounds=optimize.Bounds([-10.0], [10.0]),
    )
    x, converged, _ = _trust_region(posterior, score, np.zeros(1))
    assert converged and x[0] == pytest.approx(2, abs=1e-3)

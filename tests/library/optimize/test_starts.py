"""Bounded fits whose likelihood has several local optima."""

import numpy as np
import pytest
from scipy import stats

import hisrd
from benchmarks.cases import gp_posterior
from hisrd._optimize.solver.stages import Stages

POINTS = np.linspace(0, 1, 50)
# The starts that look best here lead to a length scale of 1.6, which is far less likely.
DECAY = {
    "x": np.array([3, 107, 115, 179, 189, 231, 258, 350, 417, 454, 541, 670, 858, 896, 947]) / 1000,
    "y": np.array([1033, 583, 593, 441, 371, 291, 270, 144, 95, 89, 30, 73, -66, 52, -22]) / 1000,
    "lower": -0.05,
    "p": 0.95,
}
# Under pointwise bounds white noise is the likeliest fit here, but not under the joint one.
PEAK = {
    "x": np.array([85, 216, 216, 261, 293, 298, 345, 779, 906, 996]) / 1000,
    "y": np.array([-7, 136, 144, 312, 496, 530, 855, 14, 5, 5]) / 1000,
    "lower": -0.1,
    "p": 0.99,
}
DRAWS = 100_000

pytestmark = pytest.mark.filterwarnings("ignore:the bound has spoilt")


def by_hand(x, y, lower, length, sigma, noise):
    """The negative log-likelihood, the share of the posterior's draws above the bound, and the misfit."""

    def kernel(a, b):
        return sigma**2 * np.exp(-(((a[:, None] - b) / length) ** 2) / 2)

    cov, centred = kernel(x, x) + noise**2 * np.eye(len(x)), y - y.mean()
    posterior = gp_posterior(kernel, x, y, noise**2, POINTS, y.mean())
    draws = np.random.default_rng(0).multivariate_normal(*posterior, DRAWS, method="eigh")
    misfit = np.abs(noise**2 * np.linalg.solve(cov, centred)).max()
    return -stats.multivariate_normal(cov=cov).logpdf(centred), (draws >= lower).all(axis=1).mean(), misfit


@pytest.mark.parametrize(
    ("data", "known"), [(DECAY, (0.225, 0.35, 0.0185)), (PEAK, (0.0887, 0.1, 0.00275))], ids=["decay", "peak"]
)
def test_the_fit_is_as_likely_as_parameters_that_are_known_to_hold_the_bound(data, known):
    found = hisrd.fit_gp(**data, points=POINTS, seed=0)
    cost, held, misfit = by_hand(data["x"], data["y"], data["lower"], *known)
    assert held > data["p"] + 4 * np.sqrt(held * (1 - held) / DRAWS) and misfit < found.fit_tolerance
    assert found.converged and found.objective < cost


def test_ctrl_c_in_a_later_search_keeps_the_best_of_those_that_have_ended(monkeypatch):
    steps, improve = [], Stages.improve

    def interrupted_the_second_time(*arguments):
        steps.append(improve(*arguments))
        if len(steps) == 2:
            raise KeyboardInterrupt
        return steps[-1]

    monkeypatch.setattr(Stages, "improve", interrupted_the_second_time)
    with pytest.raises(KeyboardInterrupt) as stop:
        hisrd.fit_gp(**PEAK, points=POINTS, seed=0)
    first_length = np.ptp(PEAK["x"]) * np.exp(steps[0].x[0])
    assert stop.value.result.parameters["length_scales"] == pytest.approx([first_length], rel=1e-12)

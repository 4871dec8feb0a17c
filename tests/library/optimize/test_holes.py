"""An optimiser must find no hole in its draws: no risk that it can raise where none of them lies."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import hisrd
from benchmarks import random_designs
from hisrd._optimize.solver.turning import Turning

RARE = 1 - 1e-6
# The smoothing and the fixed sample may cost this share of the objective.
MAX_EXCESS = 0.005


@pytest.mark.parametrize(
    ("kind", "size", "law", "seed"),
    [
        ("windows", 40, "gaussian", 1009),
        ("budgets", 40, "gaussian", 227),
        ("tolerances", 40, "laplace", 1058),
        ("portfolios", 12, "t", 0),
    ],
)
def test_a_rare_risk_is_shared_out_as_at_the_exact_optimum(kind, size, law, seed):
    found = random_designs.solved(kind, size, law, RARE, seed)
    assert found.status == "optimal" and abs(found.excess) < MAX_EXCESS
    # The check aims at 0.98, and its standard error is 0.01.
    assert found.risk_ratio == pytest.approx(0.98, abs=0.06)
    assert found.price_ratio == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("law", "distribution", "p"),
    [
        ({}, stats.norm(), RARE),
        ({"df": 4}, stats.t(4), 0.9999),
        ({"law": "laplace"}, stats.laplace(scale=0.5**0.5), RARE),
    ],
)
def test_a_face_that_can_turn_in_twenty_dimensions(law, distribution, p):
    """The mix of independent assets with the least value at risk. Each share is inverse to its variance."""
    variances = np.geomspace(1, 100, 20)
    found = hisrd.minimize(
        objective=lambda x: x[-1],
        start=np.eye(21)[19],
        event=lambda x: {"A": x[None, :-1], "cov": variances, "upper": x[-1]} | law,
        p=p,
        constraints=optimize.LinearConstraint(np.append(np.ones(20), 0), 1, 1),
        seed=0,
    )
    least = distribution.ppf(found.probability) / np.sqrt(np.sum(1 / variances))
    assert found.converged and found.objective == pytest.approx(least, rel=MAX_EXCESS)


def test_noise_that_cannot_shrink_enough_is_infeasible():
    with pytest.warns(hisrd.ConvergenceWarning, match="infeasible"):
        found = hisrd.minimize(
            objective=lambda x: jnp.sum(1 / x),
            start=[9.0, 5.0],
            event=lambda x: {"factor": jnp.diag(x), "lower": -1.0, "upper": 1.0},
            p=0.999,
            bounds=[(0.5, 10), (0.4, 10)],
            seed=0,
        )
    assert found.status == "infeasible" and found.x == pytest.approx([0.5, 0.4], rel=1e-3)


def test_the_slack_that_a_turn_loses_has_the_slope_that_is_claimed():
    rng = np.random.default_rng(0)
    before, after, move = rng.standard_normal((3, 4, 6))
    before[0] = 0
    turning, step = Turning.away_from(before, 3.0), 1e-6
    change = turning.lost_slack(after + step * move) - turning.lost_slack(after - step * move)
    assert np.sum(turning.slopes(after) * move, axis=1) == pytest.approx(change / (2 * step))
    assert turning.lost_slack(after)[0] == 0 and turning.lost_slack(7 * before) == pytest.approx(0)


def test_a_small_probability_gets_enough_draws_inside_the_bounds():
    """Independent entries with equal costs get equal bounds. Only 8 of 8,192 draws would meet them."""
    found = hisrd.minimize(
        objective=jnp.sum,
        start=np.ones(12),
        event=lambda x: {"cov": np.eye(12), "lower": -x, "upper": x},
        p=0.001,
        seed=0,
    )
    least = 12 * stats.norm.ppf((1 + found.probability ** (1 / 12)) / 2)
    assert found.converged and found.objective == pytest.approx(least, rel=MAX_EXCESS)


@pytest.mark.parametrize("moves", ["bounds", "noise"])
def test_a_set_thinner_than_the_smoothing_has_its_optimum_and_its_price(moves):
    """Two independent entries get equal windows, about a tenth of a deviation wide."""
    events = {
        "bounds": lambda x: {"cov": np.eye(2), "lower": -x, "upper": x},
        "noise": lambda x: {"factor": jnp.diag(1 / x), "lower": -1.0, "upper": 1.0},
    }
    found = hisrd.minimize(
        objective=jnp.sum, start=np.ones(2), event=events[moves], bounds=[(1e-3, 10)] * 2, p=0.004, seed=0
    )
    each = np.sqrt(found.probability)
    width = stats.norm.ppf((1 + each) / 2)
    assert found.converged and found.objective == pytest.approx(2 * width, rel=MAX_EXCESS)
    assert found.price == pytest.approx(1 / (2 * each * stats.norm.pdf(width)), rel=0.1)

"""The optima here are known exactly, or come from a solver that has the exact probability."""

import runpy

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from tinygp import GaussianProcess, kernels

import hisrd

LAWS = {
    "gaussian": ({}, stats.norm()),
    "t": ({"df": 4}, stats.t(4)),
    "laplace": ({"law": "laplace"}, stats.laplace(scale=0.5**0.5)),
}
COSTS, SD = np.array([1.0, 2.0, 5.0, 0.5]), np.array([1.0, 0.3, 2.0, 4.0])
RETURNS, RISKS = np.array([1.02, 1.06, 1.10]), np.array([[1, 0, 0], [0, 25, 15], [0, 15, 100]]) * 1e-4


def capacities(p, unit=1.0, **given):
    """The cheapest capacities that cover independent demands. The design is in units of its own."""
    problem = {
        "objective": lambda x: COSTS @ (x / unit),
        "event": lambda x: {"cov": SD**2, "upper": x / unit},
    }
    return hisrd.minimize(**problem | {"start": np.zeros(4), "p": p, "seed": 0} | given)


def exact_capacities(p, *constraints, bounds=None):
    def score(x):
        return stats.norm.isf(
            np.clip(-np.expm1(stats.norm.logcdf(x / SD).sum()), 1e-15, 1 - 1e-15)
        ) - stats.norm.ppf(p)

    listed = [{"type": "ineq", "fun": score}, *constraints]
    found = optimize.minimize(
        lambda x: COSTS @ x / 20,
        stats.norm.isf((1 - p) / 4) * SD,
        constraints=listed,
        bounds=bounds,
        tol=1e-11,
    )
    assert found.success
    return optimize.OptimizeResult(x=found.x, fun=COSTS @ found.x)


@pytest.mark.parametrize("p", [0.5, 0.9, 1 - 1e-6])
def test_independent_variables_with_the_price_of_reliability(p):
    found, step = capacities(p), 1e-3 * (1 - p)
    price = (exact_capacities(p + step).fun - exact_capacities(p - step).fun) / (2 * step)
    assert found.converged and found.objective == pytest.approx(exact_capacities(p).fun, rel=2e-3)
    assert found.price == pytest.approx(price, rel=0.06)


def test_units_and_a_far_start_do_not_matter():
    unit = np.array([1e6, 1e-5, 1.0, 30.0])
    found = capacities(
        0.9, unit, start=unit * [-1e4, 1e3, 0, 5], objective=lambda x: 1e-9 * COSTS @ (x / unit)
    )
    assert found.converged and found.objective == pytest.approx(1e-9 * exact_capacities(0.9).fun, rel=2e-3)


@pytest.mark.parametrize(
    "constraint",
    [
        optimize.LinearConstraint([[1, -1, 0, 0]], 1.5, 1.5),
        optimize.NonlinearConstraint(lambda x: x[0] * x[3], 20, np.inf),
        {"type": "eq", "fun": lambda x, total: x[:2].sum() - total, "args": (5.0,)},
    ],
)
def test_scipys_bounds_and_constraints(constraint):
    limits = [(0.1, None), (0, 9), (None, None), (0.1, 8.0)]
    found = capacities(0.9, constraints=constraint, bounds=limits)
    exact = exact_capacities(0.9, constraint, bounds=limits)
    assert found.converged and found.objective == pytest.approx(exact.fun, rel=2e-3)
    assert found.x[3] <= 8


@pytest.mark.parametrize(
    ("form", "law", "p"),
    [("A", "gaussian", 0.95), ("A", "t", 0.9999), ("factor", "laplace", 0.99), ("cov", "t", 0.9)],
)
def test_one_row_whose_variance_depends_on_the_design(form, law, p):
    """The portfolio with the best return that is guaranteed with probability p. That return is the last
    variable.
    """
    options, distribution = LAWS[law]

    def event(x):
        w = x[:3]
        spread = {
            "A": {"A": w[None], "cov": RISKS, "mean": RETURNS},
            "factor": {"factor": (w @ np.linalg.cholesky(RISKS))[None], "mean": w @ RETURNS},
            "cov": {"cov": (w @ RISKS @ w)[None, None], "mean": w @ RETURNS},
        }
        return spread[form] | {"lower": x[3]} | options

    whole = optimize.LinearConstraint([1, 1, 1, 0], 1, 1)
    found = hisrd.minimize(
        objective=lambda x: -x[3],
        start=np.zeros(4),
        event=event,
        p=p,
        bounds=[(0, 1)] * 3 + [(None, None)],
        constraints=whole,
        seed=0,
    )
    exact = optimize.minimize(
        lambda w: distribution.ppf(p) * np.sqrt(w @ RISKS @ w) - w @ RETURNS,
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints=optimize.LinearConstraint(np.ones(3), 1, 1),
        tol=1e-14,
    )
    # That is 1 % of the return's own margin.
    assert found.converged and abs(found.objective - exact.fun) < 0.01 * (RETURNS @ exact.x + exact.fun)


def test_a_bound_on_a_constant_holds_exactly():
    found = hisrd.minimize(
        objective=lambda x: -x.sum(),
        start=[5.0, 5.0],
        event=lambda x: {"mean": x, "cov": np.array([1.0, 0.0]), "upper": 2.0},
        p=0.9,
        seed=0,
    )
    assert (
        found.converged
        and found.x == pytest.approx([2 - stats.norm.ppf(0.9), 2], abs=0.01)
        and found.x[1] <= 2
    )


def test_labelled_arguments_are_matched():
    cov = pd.DataFrame(np.diag(SD**2), list("abcd"), list("abcd"))
    found = capacities(0.9, event=lambda x: {"cov": cov, "upper": dict(zip("dcba", x[::-1], strict=True))})
    assert found.x == pytest.approx(exact_capacities(0.9).x, rel=0.05)


def test_a_process_whose_length_scale_is_the_design():
    """A longer scale is safer, so the shortest one has just the probability p."""
    t = np.linspace(0, 1, 20)

    def event(x):
        return {"process": GaussianProcess(kernels.Matern32(jnp.exp(x[0])), t), "upper": 2.0}

    found = hisrd.minimize(objective=lambda x: x[0], start=-3.0, event=event, p=0.9, bounds=[(-4, 2)], seed=0)
    again = hisrd.probability(kernel="matern32", length_scale=np.exp(found.x[0]), points=t, upper=2.0, seed=1)
    assert found.converged and abs(again.probability - 0.9) < 1e-3


def test_a_constraint_that_is_not_active_has_no_price():
    found = capacities(0.9, objective=lambda x: jnp.sum((x - 5 * SD) ** 2))
    assert found.converged and found.price == 0 and found.x == pytest.approx(5 * SD, abs=0.02)


@pytest.mark.parametrize("p", [0.9, 1 - 1e-6])
def test_an_infeasible_problem_gets_its_best_probability(p):
    with pytest.warns(hisrd.ConvergenceWarning, match="infeasible"):
        found = hisrd.minimize(
            objective=lambda x: x.sum(),
            start=[40.0, -3.0],
            event=lambda x: {"mean": x, "cov": np.ones(2), "lower": -1.0, "upper": 1.5},
            p=p,
            seed=0,
        )
    assert found.status == "infeasible" and np.isnan(found.price)
    assert found.probability == pytest.approx((2 * stats.norm.cdf(1.25) - 1) ** 2, abs=2e-3)


@pytest.mark.parametrize(
    ("spread", "law", "margin"), [(4.0, {}, stats.norm()), (1.0, {"df": 4}, stats.t(4))], ids=["normal", "t"]
)
def test_the_best_probability_is_not_given_up_for_less_noise(spread, law, margin):
    """Two ingredients of random strength must add up to 10. A blend of nothing has the least quantile."""

    def event(x):
        return {"mean": 3 * x.sum(keepdims=True), "factor": spread * x[None], "lower": 10.0} | law

    with pytest.warns(hisrd.ConvergenceWarning, match="infeasible"):
        found = hisrd.minimize(
            objective=jnp.sum, event=event, start=[0.5, 0.5], bounds=[(0, 5)] * 2, p=0.9999, N=2048, seed=0
        )
    assert found.probability == pytest.approx(margin.cdf(20 / (spread * np.hypot(5, 5))), abs=1e-3)


def test_an_optimum_that_leaves_a_face_neither_slack_nor_noise():
    """Two generators share a load and its error. The dear one should take none of either."""

    def event(x):
        return {
            "mean": jnp.array([100 - x[0], x[0]]),
            "factor": 5 * jnp.array([[1 - x[1]], [x[1]]]),
            "lower": 0,
        }

    def cost(x):
        return 1000 + 20 * x[0] + (1 - x[1]) ** 2 + x[1] ** 2

    found = hisrd.minimize(
        objective=cost, event=event, start=[50, 0.5], bounds=[(0, 100), (0, 1)], p=0.99, N=2048, seed=0
    )
    assert found.converged and found.x == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("given", "status"),
    [
        ({"bounds": [(0, 1)] * 4, "constraints": optimize.LinearConstraint(np.ones(4), 9, 9)}, "infeasible"),
        ({"objective": lambda x: -x.sum()}, "unconverged"),
    ],
    ids=["the other constraints cannot hold", "unbounded"],
)
def test_a_problem_without_a_solution_is_not_called_solved(given, status):
    with pytest.warns(hisrd.ConvergenceWarning):
        assert capacities(0.01, **given).status == status


@pytest.mark.parametrize("start", [0.0, 2.5])
def test_the_reservoir(root, start):
    found = runpy.run_path(root / "examples" / "reservoir.py")["plan"](0.9, start=start)
    assert found.converged and -found.objective == pytest.approx(1096.1, rel=1e-3)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"objective": lambda x: x}, "one number"),
        ({"objective": lambda x: np.sin(x).sum()}, "cannot be traced"),
        ({"objective": lambda x: jnp.log(x).sum()}, "not finite there"),
        ({"event": lambda x: x}, "dictionary"),
        ({"event": lambda x: {"cov": SD, "upper": x, "tol": 1}}, "`tol`"),
        ({"event": lambda x: {"cov": SD, "upper": x, "df": 3 + x[0]}}, "`df` cannot depend"),
        ({"event": lambda x: {"cov": SD[:3], "upper": x}}, "3 entries"),
        ({"event": lambda x: {"cov": SD, "upper": jnp.sqrt(x)}}, "gradient is not finite"),
        ({"bounds": [(0, 1)] * 3}, "bounds"),
        ({"constraints": lambda x: x}, "LinearConstraint"),
        ({"start": np.zeros((2, 2))}, "vector"),
    ],
)
def test_bad_input_names_its_cause(given, cause):
    with pytest.raises(hisrd.InputError, match=cause):
        capacities(0.9, **given)

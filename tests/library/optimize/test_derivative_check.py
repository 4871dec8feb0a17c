"""A design is not called optimal on the strength of a wrong derivative, and a right one is not blamed."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from scipy import optimize
from tinygp import GaussianProcess, kernels

import hisrd
from hisrd._optimize.solver.derivative_check import has_wrong_derivative

SLOPE, GRID = np.array([1.0, -2.0, 0.5]), np.linspace(-50, 50, 20_001)
TABLE = np.random.default_rng(0).normal(size=len(GRID)).cumsum()


def interpolated(x):
    return np.interp(x, GRID, TABLE).sum(), (np.diff(TABLE) / np.diff(GRID))[np.searchsorted(GRID, x) - 1]


RIGHT = {
    "kinks": lambda x: (SLOPE @ np.abs(x), SLOPE * np.sign(x)),
    "a jump": lambda x: (SLOPE @ x + (x[0] > 0.1), SLOPE),
    "a flat minimum": lambda x: (np.sum(x**8), 8 * x**7),
    "a ripple": lambda x: (np.sin(1e3 * SLOPE @ x), 1e3 * SLOPE * np.cos(1e3 * SLOPE @ x)),
    "a fine table": interpolated,
    "noise": lambda x: (SLOPE @ x + 0.01 * np.sin(1e15 * x.sum()), SLOPE),
    "a large offset": lambda x: (1e12 + SLOPE @ x, SLOPE),
    "a limited domain": lambda x: (np.sqrt(x).sum(), 0.5 / np.sqrt(x)),
    "rows of different sizes": lambda x: ([1e9 * x[0], 1e-9 * x[1], 3.0], np.diag([1e9, 1e-9, 0.0])),
}


@pytest.mark.parametrize("case", RIGHT)
def test_a_right_derivative_is_not_blamed(case):
    rng = np.random.default_rng(1)
    for _ in range(40):
        x, units = rng.choice([0, 0.1, 1]) * rng.normal(size=3), np.full(3, 10 ** rng.uniform(-6, -0.3))
        assert not has_wrong_derivative(RIGHT[case], x, units, optimize.Bounds())


WRONG = {
    "a fifth too large": lambda x: (SLOPE @ x, 1.2 * SLOPE),
    "none at all": lambda x: (SLOPE @ x, 0 * SLOPE),
    "in a small row": lambda x: ([1e9 * x[0], 1e-9 * x[1]], [[1e9, 0, 0], [0, -1e-9, 0]]),
    "under noise": lambda x: (SLOPE @ x + 0.1 * np.sin(1e15 * x.sum()), 2 * SLOPE),
}


@pytest.mark.parametrize("case", WRONG)
def test_a_wrong_one_is_found_without_leaving_the_limits(case):
    x = np.array([0.3, 1.0, 2.0])

    def function(at):
        assert (at >= x).all()
        return WRONG[case](at)

    assert has_wrong_derivative(function, x, np.ones(3), optimize.Bounds(x, np.inf))


def half_seen(x):
    """x, with half its derivative by the first variable."""
    return x.at[0].set((x[0] + stop_gradient(x[0])) / 2)


SUM = {"fun": lambda x: x.sum() - 5, "jac": lambda x: np.array([1.0, 3.0])}
SLIPS = {
    "the objective": {"objective": lambda x: half_seen(x) @ np.array([1.0, 2.0])},
    "the event, in its bounds": {"event": lambda x: {"cov": np.eye(2), "upper": half_seen(x), "df": 4}},
    "the event, in its spread": {"event": lambda x: {"cov": half_seen(x) ** -2, "upper": 1.0}},
    "a constraint, as a dictionary": {"constraints": SUM | {"type": "eq"}},
    "a constraint, as an object": {"constraints": optimize.NonlinearConstraint(**SUM, lb=0, ub=np.inf)},
}


@pytest.mark.parametrize("case", SLIPS)
def test_minimize_names_the_function(case):
    given = {
        "objective": lambda x: x @ np.array([1.0, 2.0]),
        "event": lambda x: {"cov": np.eye(2), "upper": x},
    }
    with pytest.warns(hisrd.ConvergenceWarning, match=f"derivative of {case.split(',')[0]} does not fit"):
        found = hisrd.minimize(
            **given | SLIPS[case], start=[3.0, 3.0], bounds=[(0.5, 9)] * 2, p=0.9, N=512, tol=2e-3, seed=0
        )
    assert found.status == "unconverged" and np.isnan(found.price)


def test_a_posterior_with_little_noise_that_is_given_by_its_moments():
    """JAX's derivative of the Cholesky factor is wrong here, and the search stops short of the optimum."""
    sites = np.sort(np.random.default_rng(1).random(25))
    points = np.linspace(sites[0], sites[-1], 30)
    y = np.sin(6 * sites) + 1e-5 * np.random.default_rng(1).normal(size=25)

    def event(u):
        prior = GaussianProcess(jnp.exp(2 * u[1]) * kernels.ExpSquared(jnp.exp(u[0])), sites, diag=1e-10)
        posterior = prior.condition(y, points, diag=1e-13).gp
        return {"mean": posterior.loc, "cov": posterior.covariance, "lower": np.sin(6 * points) - 12e-5}

    def objective(u):
        return (u[0] + 2.5) ** 2 + 0.3 * (u[1] - 1) ** 2

    with pytest.warns(hisrd.ConvergenceWarning, match="derivative of the event"):
        hisrd.minimize(objective=objective, event=event, start=[-1.2, 0], p=0.9, N=512, tol=2e-3, seed=0)


@pytest.mark.filterwarnings("ignore:the bound has spoilt")
@pytest.mark.parametrize(("method", "p"), [("condition", 0.5), ("parameters", 0.99)])
def test_fit_gp_names_the_model(method, p):
    x = np.linspace(0, 1, 9)

    def model(u):
        length, sigma = jnp.exp(half_seen(u))
        return GaussianProcess(sigma**2 * kernels.Matern52(length), x, diag=1e-3, mean=0.7)

    given = {"y": 0.7 + 0.5 * np.cos(7 * x), "points": np.linspace(0, 1.1, 20), "lower": 0.1, "N": 512}
    with pytest.warns(hisrd.ConvergenceWarning, match="derivative of the model"):
        found = hisrd.fit_gp(**given, model=model, start=np.array([-1.0, 0.0]), method=method, p=p, seed=0)
    assert found.status == found.unconstrained.status == "unconverged"

"""Problems whose slopes differ by orders of magnitude, between variables or along the way."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import hisrd
from hisrd._optimize.solver.minimum import Minimiser
from hisrd._optimize.solver.sqp import Constraints

# One standard normal variable stays below ONE with probability 0.9, and two independent ones below BOTH.
ONE, BOTH = stats.norm.ppf([0.9, 0.9**0.5])


def solved(objective, event, start, **given):
    found = hisrd.minimize(objective=objective, event=event, start=start, p=0.9, seed=0, **given)
    assert found.converged, found.message
    return found


def covers(x):
    return {"cov": np.ones(2), "upper": x}


def first_covers(x):
    return covers(x[0])


@pytest.mark.parametrize(
    ("weight", "holding", "options", "law"),
    [
        (1e3, {"bounds": [(0, None), (None, None)]}, {}, stats.norm()),
        (1e9, {"bounds": [(0, None), (None, None)]}, {"df": 4}, stats.t(4)),
        (
            1e6,
            {"constraints": optimize.LinearConstraint([1, 0], 0, 0)},
            {"law": "laplace"},
            stats.laplace(scale=0.5**0.5),
        ),
    ],
)
def test_a_large_penalty_hides_no_other_gain(weight, holding, options, law):
    def event(x):
        return {"cov": np.ones(1), "upper": x.sum(keepdims=True)} | options

    found = solved(lambda x: weight * x[0] + x[1], event, [0.0, 1000.0], **holding)
    assert found.x == pytest.approx([0, law.ppf(0.9)], abs=0.01)
    assert found.price == pytest.approx(1 / law.pdf(law.ppf(0.9)), rel=0.06)


def test_a_large_constant_hides_no_gain():
    found = solved(lambda x: 1e12 + x.sum(), covers, [-1e3, -1e3])
    assert found.x == pytest.approx(BOTH, abs=0.05) and found.price > 0


def test_a_large_cost_on_the_random_face_hides_no_other_gain():
    found = solved(
        lambda x: 1e5 * x[0] + (x[1] - 3) ** 2, lambda x: {"cov": np.ones(1), "upper": x[:1]}, [5.0, 50.0]
    )
    assert found.x == pytest.approx([ONE, 3], abs=0.02)


@pytest.mark.parametrize(
    ("cost", "effect", "start"),
    [
        (jnp.square, 0.0, 3.001),
        (jnp.square, 1e-4, 20.0),
        (jnp.cosh, 1e-10, 20.0),
        (lambda x: jnp.sqrt(1 + x**2), 1e-12, -40.0),
    ],
    ids=["none", "square", "cosh", "huber"],
)
def test_a_curved_cost_on_a_variable_that_hardly_moves_the_event(cost, effect, start):
    def event(x):
        return {"cov": np.ones(1), "upper": x[:1] + effect * (x[1] - 3)}

    found = solved(lambda x: x[0] + cost(x[1] - 3) + cost(x[1] + x[2] - 4), event, [5.0, start, 1.0])
    assert found.x == pytest.approx([ONE, 3, 1], abs=0.01)
    assert found.price == pytest.approx(1 / stats.norm.pdf(ONE), rel=0.06)


@pytest.mark.parametrize(
    ("cost", "limit"),
    [
        (lambda x: -x[1], {"constraints": optimize.LinearConstraint([0, 1], -2, 2)}),
        (lambda x: -x[1], {"constraints": optimize.NonlinearConstraint(lambda x: x[1] ** 2, -np.inf, 4)}),
        (lambda x: -x[1], {"bounds": [(None, None), (None, 2)]}),
        (lambda x: (x[1] - 0.5) ** 2, {"constraints": optimize.LinearConstraint([0, 1], 2, 2)}),
    ],
    ids=["linear", "curved", "bound", "equality"],
)
def test_a_limit_on_a_variable_that_hardly_moves_the_event(cost, limit):
    def event(x):
        return {"cov": np.ones(1), "upper": x[:1] + 1e-12 * x[1]}

    found = solved(lambda x: x[0] + cost(x), event, [5.0, 0.5], **limit)
    assert found.x == pytest.approx([ONE, 2], abs=0.01)


@pytest.mark.parametrize(("start", "most"), [(0.0, np.inf), (1e-5, np.inf), (1e-5, 0.5)])
def test_a_quadratic_penalty_hides_no_gain_along_its_valley(start, most):
    """Without a bound, the first two variables are 1 at the optimum."""

    def event(x):
        return covers(x[2] - (x[0] ** 2 + x[1] ** 2) / 2 - x[3] ** 2)

    def objective(x):
        return x[2] - x[0] - x[1] - x[3] + 1e6 * (x[0] - x[1]) ** 2

    found = solved(objective, event, [start, start, 0, 0], bounds=[(None, most)] + [(None, None)] * 3)
    assert found.x[[0, 1, 3]] == pytest.approx([min(most, 1), min(most, 1), 0.5], abs=0.02)


@pytest.mark.parametrize("best", [0.0, 7.0])
@pytest.mark.parametrize("power", [2, 4])
def test_an_objective_whose_slope_and_value_vanish_at_the_optimum(power, best):
    found = solved(lambda x: jnp.sum((x - best) ** power), lambda x: covers(x + 5), [1.0, -2.0])
    assert found.price == 0 and found.x == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(
    ("cost", "start", "best"),
    [
        (lambda x: jnp.cosh(x - 5), [100.0, 60.0], 5.0),
        (jnp.exp, [50.0, 10.0], BOTH),
        (lambda x: x**8, [300.0, 10.0], BOTH),
    ],
    ids=["cosh", "exp", "power"],
)
def test_a_steep_start_hides_no_later_gain(cost, start, best):
    found = solved(lambda x: cost(x).sum(), covers, start)
    assert found.objective == pytest.approx(2 * float(cost(best)), rel=0.01)


def test_the_search_stays_where_the_objective_is_defined():
    def event(x):
        return {"cov": np.ones(1), "upper": x[1:] - x[0] - 20}

    found = solved(lambda x: x[1] - jnp.log(x[0]), event, [0.1, 0.0])
    assert found.objective == pytest.approx(21 + ONE, abs=0.01)


@pytest.mark.parametrize(
    ("gain", "event"),
    [
        (jnp.exp, covers),
        (jnp.cosh, lambda x: {"cov": np.ones(1), "upper": x[:1] - 1 / (1 + x[1] ** 2)}),
        (lambda x: jnp.log1p(x**2) / 100, first_covers),
    ],
    ids=["exp", "cosh", "log"],
)
def test_an_objective_that_falls_until_it_overflows_is_not_called_solved(gain, event):
    with pytest.warns(hisrd.ConvergenceWarning, match="bounded below"):
        found = hisrd.minimize(
            objective=lambda x: x[0] - gain(x[1]), event=event, start=[3.0, 3.0], p=0.9, N=512, seed=0
        )
    assert found.status == "unconverged"


@pytest.mark.filterwarnings("ignore::hisrd.ConvergenceWarning")
def test_a_search_that_the_edge_of_a_constraints_domain_stops_is_not_called_solved():
    given = {"start": [30.0, 1.0], "constraints": {"type": "ineq", "fun": lambda x: 5 - jnp.sqrt(x[1])}}
    found = hisrd.minimize(objective=jnp.sum, event=first_covers, p=0.9, seed=0, **given)
    assert found.status == "unconverged" or found.x == pytest.approx([BOTH, 0], abs=0.01)


@np.errstate(all="ignore")
def test_steps_that_the_edge_of_the_objectives_domain_cuts_short_are_no_convergence():
    def objective(x):
        return x[0] + x[1] ** 1.5, np.array([1, 1.5 * x[1] ** 0.5])

    bounds = optimize.Bounds([0, -np.inf], [9, np.inf])
    minimiser = Minimiser(objective, Constraints(), bounds, np.inf, least_units=np.full(2, 1e-10))
    found = minimiser.minimum(np.array([5, 1e-13]), tolerance=1e-5, min_move=0.01)
    assert found.x[0] > 4 and not found.success


def test_an_optimum_on_a_bound_where_the_event_has_no_finite_slope():
    def event(x):
        return covers(x[0] - jnp.sqrt(x[1]) / 10)

    found = solved(lambda x: x.sum(), event, [9.0, 1.0], bounds=[(None, None), (0, None)])
    assert found.x == pytest.approx([BOTH, 0], abs=0.01)


@pytest.mark.parametrize(("cost", "start"), [(jnp.square, 1e9), (jnp.cosh, 60.0)])
def test_a_far_start_of_a_variable_that_moves_no_face(cost, start):
    found = solved(lambda x: x[0] + cost(x[1]), first_covers, [9.0, start])
    assert found.x == pytest.approx([BOTH, 0], abs=0.01)


@pytest.mark.parametrize("start", [[25.0, 20.0], [-20.0, 0.0]])
def test_a_mean_that_is_exponential_in_the_design(start):
    found = solved(lambda x: -x.sum(), lambda x: {"mean": jnp.exp(x), "cov": np.ones(2), "upper": 1e6}, start)
    assert np.exp(found.x) == pytest.approx(1e6 - BOTH, abs=2.0)


def test_a_trial_step_may_overflow_the_covariance():
    found = solved(lambda x: -x.sum(), lambda x: {"cov": jnp.exp(2 * x), "upper": 1e6}, [-40.0, -40.0])
    assert -found.objective == pytest.approx(2 * np.log(1e6 / BOTH), abs=0.01)


def test_a_weak_variable_can_make_the_problem_feasible():
    def event(x):
        return {"cov": np.ones(2), "upper": jnp.array([x[0] + x[1] / 1000, x[1] + 9])}

    found = solved(lambda x: x[1], event, [-5.0, 0.0], bounds=[(-9, 0), (None, None)])
    assert found.objective == pytest.approx(1000 * ONE, rel=2e-3)


@pytest.mark.parametrize(
    ("sd", "units"), [(1e-4, np.ones(30)), (1e-7, np.ones(30)), (1e-6, np.logspace(-3, 3, 30))]
)
def test_a_linear_programme_with_little_noise_from_a_feasible_start(sd, units):
    """The optimum is thousands of deviations away. It lies between that without noise and Bonferroni's."""
    rng = np.random.default_rng(0)
    rows, costs, box = rng.standard_normal((30, 10)), rng.standard_normal(10), [(-10, 10)] * 10
    plain, safe = (
        optimize.linprog(costs, rows, np.full(30, 1 - sd * margin), bounds=box).fun
        for margin in (0, stats.norm.isf(0.1 / 30))
    )

    def event(x):
        return {"mean": units * (rows @ x), "cov": (units * sd) ** 2, "upper": units}

    assert plain < solved(lambda x: costs @ x, event, np.zeros(10), bounds=box).objective < safe


def test_a_curved_constraint_that_is_billions_of_deviations_away():
    rng = np.random.default_rng(0)
    row, costs, start = rng.standard_normal((3, 20))

    def event(x):
        return {"mean": jnp.atleast_1d(row @ x), "cov": np.full(1, 1e-14), "upper": 1e6}

    ball = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    found = solved(lambda x: costs @ x, event, 100 * start, constraints=ball)
    assert found.objective == pytest.approx(-np.linalg.norm(costs), rel=1e-3)


@pytest.mark.parametrize("are_coupled", [True, False])
@pytest.mark.parametrize(
    ("law", "margin"), [({}, stats.norm()), ({"df": 4}, stats.t(4))], ids=["normal", "t"]
)
def test_entries_in_different_units_of_which_some_are_not_random(are_coupled, law, margin):
    """With one source of noise, the chance constraint is a set of linear ones."""
    rng, is_odd = np.random.default_rng(0), np.arange(18) % 2
    rows, target = rng.standard_normal((18, 6)), 3 * rng.standard_normal(6)
    rows *= are_coupled | (is_odd[:, None] == is_odd[:6])
    sd, units = np.resize([0.2, 0.1, 0.0], 18), np.where(is_odd, 1e7, 1e-3)

    def objective(x):
        return ((x - target) ** 2).sum()

    def event(x):
        noise = {"mean": units * (rows @ x), "factor": (units * sd)[:, None]}
        return noise | {"lower": -20 * units, "upper": units} | law

    found = solved(objective, event, np.full(6, 100.0), N=1024)
    faces = optimize.LinearConstraint(rows, -20, 1 - sd * margin.ppf(found.probability))
    exact = optimize.minimize(objective, np.zeros(6), method="SLSQP", constraints=faces)
    assert found.objective == pytest.approx(exact.fun, rel=2e-3)


def test_a_start_on_a_face_with_next_to_no_noise_does_not_hold_the_search_back():
    def event(x):
        return {"cov": np.array([1, 1, 1e-34]), "upper": jnp.append(x, x.sum() + 1e-16)}

    assert solved(jnp.sum, event, np.zeros(2)).objective == pytest.approx(2 * BOTH, abs=0.01)


def test_a_wall_whose_two_halves_are_in_different_units():
    t = np.linspace(0, 1, 40)
    hats = np.column_stack([np.interp(t, [0, 0.5, 1], height) for height in np.eye(3)])
    cov = np.exp(-np.abs(t[:, None] - t) / 0.3)

    def cost(units):
        def event(x):
            return {"cov": cov * np.outer(units, units), "upper": units * (hats @ x)}

        return solved(lambda x: jnp.sum((hats @ x) ** 2), event, np.ones(3), N=2048, tol=3e-4).objective

    assert cost(np.where(t < 0.5, 1e6, 1e-4)) == pytest.approx(cost(np.ones(40)), rel=0.02)

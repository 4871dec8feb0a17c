import runpy

import numpy as np
import pytest
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import aslinearoperator, splu

import hisrd
from benchmarks import design_problems
from hisrd_experiments.problems.poisson import Poisson

BOUNDS = {"lower": -0.3, "upper": 0.3}


def solve(n, **given):
    return hisrd.solve_control(**Poisson(n).control_problem() | given, seed=0)


@pytest.mark.parametrize(("p", "J"), [(0.5, 1.7896e-4), (0.60, 1.845e-4), (0.62, 1.996e-4), (0.64, 2.41e-4)])
def test_reference_optima(p, J):
    found = solve(64, p=p, **BOUNDS)
    assert found.converged and found.objective == pytest.approx(J, rel=0.01)
    assert found.probability > p - 2 * found.stderr and found.iterations <= 20
    assert found.noise_cost == pytest.approx(3.2967e-3, rel=1e-4)


def test_an_infeasible_level_gets_the_best_probability():
    with pytest.warns(hisrd.ConvergenceWarning, match="infeasible"):
        found = solve(64, p=0.9, **BOUNDS)
    assert (found.status, found.converged) == ("infeasible", False)
    assert abs(found.probability - 0.6490) < 4 * found.stderr + 5e-5


def test_iterations_do_not_grow_with_the_grid():
    coarse, fine = (solve(n, p=0.6, **BOUNDS) for n in (48, 128))
    assert fine.converged and fine.iterations <= coarse.iterations + 2


def test_a_bound_that_touches_quiet_nodes():
    found = solve(32, p=0.99, upper=0.15)
    # The reference comes from a solve on hiSRD's own lines through all nodes, with no smoothing.
    assert found.converged and found.objective == pytest.approx(9.265e-3, rel=0.01) and found.iterations < 30


@pytest.mark.parametrize("limit", [np.inf, 2.2])
def test_independent_nodes_match_a_dense_solver(limit):
    target, eye = np.array([3.0, 1.0, 0.0, 4.0, 2.0]), np.eye(5)
    given = {"A": eye, "B": 0.5 * eye, "C": -eye, "target": target, "alpha": 0.1, "upper": 3.0}
    found = hisrd.solve_control(**given, control_upper=limit, p=0.9, seed=0)
    exact = optimize.minimize(
        lambda u: 0.5 * np.sum((u - target) ** 2 + 0.1 * u**2),
        np.zeros(5),
        bounds=[(None, limit)] * 5,
        constraints={"type": "ineq", "fun": lambda u: stats.norm.logcdf(6 - 2 * u).sum() - np.log(0.9)},
        tol=1e-12,
    )
    assert found.converged and found.objective == pytest.approx(exact.fun, rel=2e-3)
    np.testing.assert_allclose(found.control, exact.x, atol=0.03)


@pytest.mark.parametrize(
    ("problem", "J"),
    [
        (lambda: design_problems.plume(0.99), 43.54),
        (lambda: design_problems.plume(1 - 1e-6), 66.80),
        (lambda: design_problems.paper(32, 0.5, 5) | {"control_lower": -12, "control_upper": 12}, 1.188e-2),
        (design_problems.heated_rod, 0.08855),
    ],
)
def test_optima_of_an_independent_prototype(problem, J):
    found = hisrd.solve_control(**problem(), seed=0)
    assert found.converged and found.objective == pytest.approx(J, rel=3e-3)


@pytest.mark.parametrize("form", ["B", "precision", "operator"])
def test_noise_at_every_node_needs_no_matrix(form):
    """The noise is the same in each form, with a variance that differs from node to node."""
    given, n = design_problems.white_noise(40), 4000
    sd, B = np.linspace(0.5, 1.5, 1600), given["B"]
    forms = {
        "B": {"B": B @ sparse.diags_array(sd)},
        "precision": {"precision": sparse.diags_array(sd**-2)},
        "operator": {"factor": aslinearoperator(sparse.diags_array(sd))},
    }
    found = hisrd.solve_control(**given | forms[form], tol=2e-3, N=1024, seed=0)
    factor = splu(given["A"].tocsc()).solve(B.toarray() * sd)
    states = found.mean_state + np.random.default_rng(0).standard_normal((n, 1600)) @ factor.T
    assert found.converged and "estimated" in found.notes[0]
    assert abs((states <= 0.3).all(axis=1).mean() - found.probability) < 4 * np.hypot(
        0.3 / n**0.5, found.stderr
    )
    np.testing.assert_allclose(found.sd, np.linalg.norm(factor, axis=1), rtol=5 * 0.044)
    assert found.noise_cost == pytest.approx(0.5 * np.sum(factor**2) * given["state_mass"], rel=0.01)


def test_states_in_very_different_units_and_a_fixed_control():
    unit, eye = np.array([1e5, 1.0, 1e-4, 1.0]), np.eye(4)
    given = {"B": 0.5 * eye, "C": -eye, "alpha": 0.1, "p": 0.9, "seed": 0}
    given |= {"control_lower": [-9, -9, -9, 1], "control_upper": [9, 9, 9, 1]}
    plain = hisrd.solve_control(A=eye, target=4.0, upper=3.0, **given)
    scaled = hisrd.solve_control(A=eye / unit, target=4 * unit, upper=3 * unit, state_mass=unit**-2, **given)
    assert scaled.converged and scaled.objective == pytest.approx(plain.objective, rel=1e-3)
    assert scaled.control[3] == 1


def two_fields(coupling, of_states=(1.0, 1.0), of_equations=(1.0, 1.0)):
    """Two equations on an interval, with four controls each. Only the first has noise of its own."""
    n, t = 100, np.arange(1, 101) / 101
    units, weights = np.repeat(of_states, n), np.repeat(of_equations, n)[:, None]
    laplacian = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    A = np.kron(np.eye(2), laplacian) - coupling * np.eye(2 * n, k=-n)
    B = np.kron([[1], [0]], np.sin(np.pi * np.outer(t, np.arange(1, 7))))
    C = np.repeat(np.eye(8), n // 4, axis=0)
    return hisrd.solve_control(
        A=weights * A / units,
        B=weights * B,
        C=weights * C,
        target=units * np.sin(np.pi * np.append(t, 2 * t)),
        upper=0.6 * units,
        state_mass=units**-2,
        alpha=0.01,
        p=0.9,
        seed=0,
    )


@pytest.mark.parametrize("coupling", [0.0, 3.0])
def test_two_fields_in_different_units(coupling):
    plain = two_fields(coupling)
    for units in ({"of_states": (1e8, 1e-3)}, {"of_states": (1e-3, 1e8)}, {"of_equations": (1e-6, 1e7)}):
        scaled = two_fields(coupling, **units)
        assert scaled.converged and scaled.objective == pytest.approx(plain.objective, rel=2e-3), units


def test_a_start_with_no_probability_and_no_slope():
    found = solve(10, p=0.5, target=1.0, **BOUNDS, tol=1e-3)
    assert found.converged and abs(found.probability - 0.5) < 5e-3


def test_a_singular_operator_is_refused():
    with pytest.raises(hisrd.InputError, match="singular"):
        hisrd.solve_control(A=np.ones((2, 2)), B=np.eye(2), C=np.eye(2), target=0, alpha=1, p=0.5, upper=1)


def test_the_l_shaped_plate_holds_under_plain_sampling(root):
    example = runpy.run_path(root / "examples" / "l_shape.py")
    found, n = example["solution"], 20_000
    noise = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(found.control)), example["cov"], n, method="eigh"
    )
    states = splu(example["K"].tocsc()).solve(example["M"] @ (found.control + noise).T)
    assert found.converged and found.iterations
    assert abs((states <= 1.3).all(axis=0).mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / n)

"""Constraints that come without a Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import hisrd
from hisrd._optimize.general.jacobian import by_differences, jacobian_of

FREE = optimize.Bounds(np.full(2, -np.inf), np.full(2, np.inf))


def curved(y):
    return np.array([y[0] ** 3 + y[1], 1 / y[1], np.exp(y[0]) * np.sqrt(y[1]), np.tanh(y[0]), np.hypot(*y)])


# This is its Jacobian at (1, 4).
SLOPES = np.array(
    [[3, 1], [0, -1 / 16], [2 * np.e, np.e / 4], [np.cosh(1) ** -2, 0], [17**-0.5, 4 * 17**-0.5]]
)


@pytest.mark.parametrize("unit", [1e-10, 1e-8, 1e-6, 1e-3, 1.0, 1e9])
@pytest.mark.parametrize("origin", [0.0, 1e6])
@pytest.mark.parametrize(("below", "above"), [(np.inf, np.inf), (0.0, np.inf), (0.5, 0.5)])
def test_differences_are_right_in_any_unit_and_keep_within_the_limits(unit, origin, below, above):
    x = unit * (origin + np.array([1.0, 4.0]))
    box = optimize.Bounds(x - unit * below, x + unit * above)

    def function(at):
        assert (box.lb <= at).all() and (at <= box.ub).all()
        return curved(at / unit - origin)

    assert unit * by_differences(function, x, box) == pytest.approx(SLOPES, rel=1e-3)


def test_differences_see_a_variable_at_zero_beside_a_huge_one():
    found = by_differences(lambda x: np.log(x @ [1e-12, 3e-12]), np.array([1e12, 0.0]), FREE)
    assert 1e12 * found[0] == pytest.approx([1, 3], rel=1e-3)


def test_differences_of_a_function_in_single_precision_keep_their_first_step():
    found = by_differences(lambda x: np.float32(curved(x)), np.array([1.0, 4.0]), FREE)
    assert found == pytest.approx(SLOPES, rel=0.1)


def test_a_jax_function_is_not_evaluated_for_its_jacobian():
    calls = []

    def function(x):
        calls.append(x)
        return jnp.prod(x)

    with jax.enable_x64():
        jacobian = jacobian_of(function, np.ones(2), FREE)
        calls.clear()
        assert jacobian(np.array([1e-30, 3.0])).tolist() == [[3.0, 1e-30]]
    assert not calls


def forgiving(x):
    try:
        return float(x[0]) ** 2
    except TypeError:
        return 1e9


@pytest.mark.parametrize(
    ("function", "slopes"), [(forgiving, [2, 0]), (lambda x: x[0] + jnp.sqrt(x[1] ** 4), [1, 0])]
)
def test_differences_serve_where_jax_does_not(function, slopes):
    x = np.array([1.0, 0.0])
    with jax.enable_x64():
        assert jacobian_of(function, x, FREE)(x)[0] == pytest.approx(slopes)


def with_a_limit(unit, function):
    return hisrd.minimize(
        objective=lambda x: x @ np.array([1.0, 2.0]) / unit,
        event=lambda x: {"cov": np.ones(1), "upper": x.sum(keepdims=True) / unit},
        start=np.full(2, unit),
        bounds=optimize.Bounds(0, np.inf),
        constraints=optimize.NonlinearConstraint(lambda x: function(x / unit), -np.inf, 1),
        p=0.9,
        seed=0,
    )


@pytest.mark.parametrize("library", [np, jnp])
def test_a_constraint_on_variables_in_tiny_units(library):
    found = with_a_limit(1e-9, lambda y: np.sum(library.asarray(y) ** 3))
    needed = stats.norm.ppf(found.probability)
    cheap = optimize.brentq(lambda y: y**3 + (needed - y) ** 3 - 1, needed / 2, needed)
    assert found.converged
    assert found.x / 1e-9 == pytest.approx([cheap, needed - cheap], abs=1e-3)


@pytest.mark.parametrize(
    ("unit", "function"),
    [
        (1.0, lambda y: y[0] ** 3 + jax.lax.stop_gradient(y[1]) ** 3),
        (1e-13, lambda y: np.linalg.norm(np.asarray(y))),
    ],
    ids=["jax", "differences"],
)
def test_a_jacobian_that_the_user_did_not_write_is_checked_too(unit, function):
    with pytest.warns(hisrd.ConvergenceWarning, match="derivative of a constraint"):
        with_a_limit(unit, function)

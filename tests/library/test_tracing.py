"""The fixed-sample estimate under JAX's transformations, and with values that a sampler may step to."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler
from scipy import special, stats

import hisrd

BOUNDS = np.array([0.0, 0.5, 1.0])
BALL = {"constraint": lambda x: x @ x - 9}
LOOPS = {
    "map": lambda f: jax.lax.map(f, jnp.array(BOUNDS)).sum(),
    "scan": lambda f: jax.lax.scan(lambda total, u: (total + f(u), None), 0.0, jnp.array(BOUNDS))[0],
    "fori_loop": lambda f: jax.lax.fori_loop(0, 3, lambda k, total: total + f(k / 2), 0.0),
    "checkpoint": lambda f: jax.checkpoint(lambda: sum(map(f, BOUNDS)))(),
    "vmap over NumPy data": lambda f: jax.vmap(f)(BOUNDS).sum(),
}


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_has_a_first_derivative_and_refuses_a_second(loop):
    def total(mean):
        return LOOPS[loop](lambda u: hisrd.sampled_log_probability(mean=mean, cov=np.eye(3), upper=u, N=64))

    value, slope = jax.jit(jax.value_and_grad(total))(0.1)
    logs = special.log_ndtr(BOUNDS - 0.1)
    assert value == pytest.approx(3 * logs.sum(), rel=1e-5)
    assert slope == pytest.approx(-3 * np.exp(stats.norm.logpdf(BOUNDS - 0.1) - logs).sum(), rel=1e-5)
    for second in (jax.hessian(total), jax.jit(jax.grad(jax.grad(total)))):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            second(0.1)


def test_a_loop_over_a_convex_constraint_refuses_a_second_derivative():
    def total(mean):
        return LOOPS["map"](
            lambda u: hisrd.sampled_probability(mean=mean, cov=np.eye(2), upper=u, N=8, **BALL)
        )

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.make_jaxpr(jax.hessian(total))(0.1)


def test_a_mixed_derivative_that_passes_through_it_once_is_right():
    def total(weight, mean):
        return LOOPS["map"](lambda u: weight * hisrd.sampled_probability(mean=mean, cov=[[1.0]], upper=u))

    found = jax.grad(jax.grad(total), 1)(2.0, 0.1)
    assert found == pytest.approx(-stats.norm.pdf(BOUNDS - 0.1).sum(), rel=1e-5)


@pytest.mark.parametrize("extra", [{}, {"A": np.eye(2)}], ids=["in a batch", "alone"])
@pytest.mark.parametrize("rho", [-0.999999, -0.999, 0.3, 0.999])
@pytest.mark.parametrize("upper", [[0.5, -0.3], [-30.0, -31.0], [-12.0, 12.1]])
def test_two_variables_have_the_exact_derivative_by_their_correlation(rho, upper, extra):
    def log_value(rho):
        return hisrd.sampled_log_probability(
            cov=jnp.array([[1, rho], [rho, 1]]), upper=np.array(upper), N=1, **extra
        )

    with jax.enable_x64(True):
        value, slope = map(float, jax.value_and_grad(log_value)(rho))
    # The integrand in the first variable, on a grid that is finest at its bound.
    depth, step = np.linspace(-40, 4, 400_001, retstep=True)
    x = upper[0] - np.exp(depth)
    exact = special.logsumexp(
        stats.norm.logpdf(x) + special.log_ndtr((upper[1] - rho * x) / np.sqrt(1 - rho**2)) + depth
    ) + np.log(step)
    density = stats.norm.logpdf(upper[0]) + stats.norm.logpdf(upper[1], rho * upper[0], np.sqrt(1 - rho**2))
    assert value == pytest.approx(exact, rel=1e-9)
    assert slope == pytest.approx(np.exp(density - value), rel=1e-6 - 1e-9 * value, abs=1e-12)


@pytest.mark.parametrize("extra", [{}, {"df": 4}, BALL], ids=["plain", "t", "convex"])
@pytest.mark.parametrize("d", [2, 3])
def test_a_traced_value_that_is_no_problem_gives_nan_and_spares_the_others(d, extra):
    def value(variance, rho, mean, upper):
        cov = jnp.where(jnp.eye(d), variance, rho)
        return hisrd.sampled_probability(mean=mean, cov=cov, upper=upper, N=64, **extra)

    steps = [
        (1, 0.5, 0, 1),
        (np.inf, 0, 0, 1),
        (-1, 0, 0, 1),
        (1, 2, 0, 1),
        (1, 0, np.inf, 1),
        (1, 0, 0, np.nan),
    ]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value, 2)))(*np.array(steps, float).T)
    assert 0.3 < values[0] < 1 and np.isfinite(slopes[0]) and np.isnan(values[1:]).all()


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
@pytest.mark.parametrize(
    ("given", "cause"), [({"cov": -np.eye(2)}, "cov: not positive"), ({"cov": np.eye(3)}, "mean: has shape")]
)
def test_a_fault_in_a_constant_or_a_shape_is_still_an_error(transform, given, cause):
    with pytest.raises(hisrd.InputError, match=cause):
        transform(lambda mean: hisrd.sampled_probability(mean=mean, upper=1, **given))(jnp.zeros(2))


@pytest.mark.parametrize("extra", [{}, {"constraint": lambda x: x[0] - 30}], ids=["plain", "convex"])
def test_a_dictionary_of_traced_values_is_matched_by_name(extra):
    def value(u):
        return hisrd.sampled_probability(cov={"a": 1.0, "b": 4.0}, upper={"b": u, "a": 30.0}, **extra)

    found = jax.jit(jax.value_and_grad(value))(1.0)
    np.testing.assert_allclose(
        found, [stats.norm.cdf(0.5), stats.norm.pdf(0.5) / 2], atol=4 * 0.5 / 8192**0.5
    )


def test_an_unjitted_loop_compiles_nothing_and_so_does_not_grow(monkeypatch):
    def total(mean):
        return jax.vmap(lambda u: hisrd.sampled_log_probability(mean=mean, cov=np.eye(3), upper=u))(
            BOUNDS
        ).sum()

    jax.grad(total)(0.1)
    monkeypatch.setattr(compiler, "compile_or_get_cached", None)
    assert float(jax.grad(total)(0.2)) < 0


_WITHOUT_THE_HOOK = """
import jax._src.dtypes as dtypes, hisrd
hook = dtypes.canonicalize_value
del dtypes.canonicalize_value
import hisrd._numerics.tracing
dtypes.canonicalize_value = hook
held = hisrd.chance_constraint(function=lambda x: hisrd.sampled_probability(cov=[[1.0]], upper=x[0]), p=0.5)
assert held.fun([0.0]) == 0.5
"""


def test_it_works_without_the_private_hook_of_jax():
    subprocess.run([sys.executable, "-c", _WITHOUT_THE_HOOK], check=True)

"""The fixed-sample estimate as a JAX function, and as a SciPy constraint."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from scipy.optimize import NonlinearConstraint

from ._convex import sampled_convex
from ._errors import check_choice, check_count, check_level
from ._inputs import check_some_bound, checked_problem
from ._laws import Law, choose_law
from ._probability import moments_of
from ._sampled import Plan, sampled_value
from ._sampling import SAMPLERS


def sampled_probability(
    *,
    mean: Any = None,
    cov: Any = None,
    factor: Any = None,
    process: Any = None,
    lower: Any = None,
    upper: Any = None,
    A: Any = None,
    constraint: Callable[[Any], Any] | None = None,
    df: float | None = None,
    law: str | None = None,
    N: int = 8192,
    K: int | None = None,
    sampler: str = "sobol",
    seed: int = 0,
) -> jax.Array:
    """The estimate from N fixed samples, for use under `jax.jit`, `grad` and `vmap`.

    The event is described as for `probability`. First derivatives exist by `mean`, `cov`, `factor`,
    `lower`, `upper` and `A`, and by whatever `process` and `constraint` were built from. For a singular
    `cov` they hold along changes that keep its rank. `K` is the dimension of hiSRD's sphere: by default
    10, or with `constraint` all coordinates but one. Without `K`, a well-conditioned problem of up to 256
    rows is solved by sequential conditioning, whose gradient is far more accurate there.

    There is no error bar, and rare events are not sought out. Check an optimum with `probability`.
    """
    check_count("N", N, 1)
    check_count("K", K, 1)
    check_count("seed", seed, 0)
    check_choice("sampler", sampler, SAMPLERS)
    check_some_bound(lower, upper, constraint)
    if process is not None:
        mean, cov = moments_of(process, mean, cov, factor)
    given = {"mean": mean, "cov": cov, "factor": factor, "lower": lower, "upper": upper, "A": A}
    plan = Plan(N, sampler, seed, K)
    if constraint is not None:
        return sampled_convex(given, constraint, choose_law(law, df), plan)
    return _on_host(given, choose_law(law, df), plan)


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _on_host(given: dict[str, Any], law: Law, plan: Plan) -> jax.Array:
    """Run the compiled ray pass in float64, whatever the caller's precision."""
    dtype = jnp.result_type(float)
    traced = {name: jnp.asarray(value, dtype) for name, value in given.items() if _is_traced(value)}
    constants = {name: value for name, value in given.items() if name not in traced}
    shapes = {name: value.shape for name, value in traced.items()}

    def evaluate(arrays: dict[str, Any], names: tuple[str, ...]) -> list[np.ndarray]:
        problem = checked_problem(law, **constants, **arrays)
        value, derivative = sampled_value(problem.field, plan)
        gradients = problem.gradients(derivative, names)
        shaped = [gradients[n].reshape(shapes[n]) if shapes[n] else gradients[n].sum() for n in names]
        return [np.asarray(array, dtype) for array in (value, *shaped)]

    def call(arrays: dict[str, Any], names: tuple[str, ...]) -> list[Any]:
        if not _is_traced(arrays):
            return [jnp.asarray(array) for array in evaluate(arrays, names)]
        # Floats cross as raw words: a callback can run on a thread where `jax.enable_x64` is off.
        words = dtype.itemsize // 4

        def callback(raw: dict[str, Any]) -> list[np.ndarray]:
            floats = {n: np.asarray(raw[n]).ravel().view(dtype).reshape(shapes[n]) for n in raw}
            return [a.ravel().view(np.uint32).reshape(a.shape + tail) for a in evaluate(floats, names)]

        tail = (words,) if words > 1 else ()
        results = [
            jax.ShapeDtypeStruct(shape + tail, np.uint32) for shape in ((), *(shapes[n] for n in names))
        ]
        raw = {name: jax.lax.bitcast_convert_type(array, np.uint32) for name, array in arrays.items()}
        out = jax.pure_callback(callback, results, raw, vmap_method="sequential")
        return [jax.lax.bitcast_convert_type(array, dtype) for array in out]

    @jax.custom_jvp
    def function(arrays: dict[str, Any]) -> jax.Array:
        return call(arrays, ())[0]

    def derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moving = {name: t for name, t in tangents[0].items() if not isinstance(t, SymbolicZero)}
        value, *gradients = call(primals[0], tuple(moving))
        changes = (jnp.sum(g * t) for g, t in zip(gradients, moving.values(), strict=True))
        return value, sum(changes, jnp.zeros((), dtype))

    function.defjvp(derivative, symbolic_zeros=True)
    return function(traced)


def chance_constraint(*, function: Callable[[jax.Array], jax.Array], p: float) -> NonlinearConstraint:
    """The SciPy constraint function(x) ≥ p, with its Jacobian, in float64.

    `function` is a JAX function of the design vector that ends in `sampled_probability`.
    """
    check_level(p)
    compiled = jax.jit(jax.value_and_grad(function))

    @lru_cache(maxsize=1)  # SciPy asks for the value and the Jacobian in two calls
    def at(x: bytes) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            value, gradient = compiled(np.frombuffer(x))
            return float(value), np.array(gradient)[None]

    def part(index: int) -> Callable[[Any], Any]:
        return lambda x: at(np.asarray(x, np.float64).tobytes())[index]

    return NonlinearConstraint(part(0), p, np.inf, jac=part(1))

"""The fixed-sample estimate as a JAX function, and as a SciPy constraint."""

from collections.abc import Callable
from copy import deepcopy
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

from ._engine.goal import checked_seed
from ._errors import check_choice, check_count, check_level
from ._fixed_sample.constraint import sampled_convex
from ._fixed_sample.plain_lines import Plan
from ._fixed_sample.primitive import on_host
from ._inputs.arrays import check_some_bound
from ._numerics.laws import choose_law
from ._numerics.sequences import SAMPLERS
from ._numerics.tracing import double_precision, tracing
from ._problem.event import process_arguments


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
    seed: int | np.random.Generator = 0,
    sd: Any = None,
) -> jax.Array:
    """The estimate from N fixed samples, for use under `jax.jit`, `grad` and `vmap`.

    The event is described as for `probability`. First derivatives exist by `mean`, `cov`, `factor`, `sd`,
    `lower`, `upper` and `A`, and by whatever `process` and `constraint` were built from. For a singular
    `cov` they hold along changes that keep its rank. Second derivatives raise NotImplementedError. Traced
    bounds that cross give 0. A traced argument that is not finite, or not positive semidefinite, gives NaN.
    Either way an optimiser or a sampler can step back.

    There is no error bar, so check an optimum with `probability`. A small probability is sought out, except
    with `constraint`. A small complement is not.

    Args:
        N: The number of samples.
        K: The dimension of hiSRD's sphere: by default 10, or with `constraint` all coordinates but one.
            Without it, a well-conditioned problem of up to 256 rows is solved by tilted sequential
            conditioning, which is far more accurate there, and one of two Gaussian rows by a closed form.
        seed: Fixes the sample. A Generator is not advanced, since the sample must stay the same from call to
            call.
    """
    plan = _plan(N, sampler, seed, K)
    check_some_bound(lower, upper, constraint)
    given = {"mean": mean, "cov": cov, "factor": factor, "sd": sd, "lower": lower, "upper": upper, "A": A}
    if process is not None:
        given |= process_arguments(process, given)
    if constraint is not None:
        return sampled_convex(given, constraint, choose_law(law, df), plan)
    return on_host(given, choose_law(law, df), plan, logarithm=False)


def sampled_log_probability(
    *,
    mean: Any = None,
    cov: Any = None,
    factor: Any = None,
    process: Any = None,
    sd: Any = None,
    lower: Any = None,
    upper: Any = None,
    A: Any = None,
    df: float | None = None,
    law: str | None = None,
    N: int = 8192,
    sampler: str = "sobol",
    seed: int | np.random.Generator = 0,
) -> jax.Array:
    """The logarithm of `sampled_probability`, for likelihoods. It keeps its digits where that underflows.

    Under `jax.vmap` the problems are solved as one batch. That is quickest with `cov` or `factor` alone, of
    full rank. For a few variables, N = 256 is ample. The arguments are those of `sampled_probability`.
    """
    check_some_bound(lower, upper)
    given = {"mean": mean, "cov": cov, "factor": factor, "sd": sd, "lower": lower, "upper": upper, "A": A}
    if process is not None:
        given |= process_arguments(process, given)
    return on_host(given, choose_law(law, df), _plan(N, sampler, seed, None), logarithm=True)


def _plan(N: int, sampler: str, seed: Any, K: int | None) -> Plan:
    check_count("N", N, 1)
    check_count("K", K, 1)
    check_choice("sampler", sampler, SAMPLERS)
    return Plan(N, sampler, checked_seed(0 if seed is None else deepcopy(seed)), K)


def chance_constraint(*, function: Callable[[jax.Array], jax.Array], p: float) -> NonlinearConstraint:
    """The SciPy constraint function(x) ≥ p, with its Jacobian, in float64.

    Args:
        function: A JAX function of the design vector that ends in `sampled_probability`.
        p: The probability that it must reach.
    """
    check_level(p)
    with tracing("function", function):
        compiled = jax.jit(jax.value_and_grad(function))

    @lru_cache(maxsize=1)  # SciPy asks for the value and the Jacobian in two calls
    def at(x: bytes) -> tuple[float, np.ndarray]:
        with double_precision(), tracing("function", function):
            value, gradient = compiled(np.frombuffer(x))
            if np.isnan(value):
                with jax.disable_jit():
                    function(jnp.asarray(np.frombuffer(x)))  # This raises the cause, if there is one.
            return float(value), np.array(gradient)[None]

    def part(index: int) -> Callable[[Any], Any]:
        return lambda x: at(np.asarray(x, np.float64).tobytes())[index]

    return NonlinearConstraint(part(0), p, np.inf, jac=part(1))

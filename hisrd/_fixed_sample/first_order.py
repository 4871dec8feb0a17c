"""The identity as a JAX primitive that can be differentiated once, and refuses a second time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .primitive import refuse_second_derivative

_identity = Primitive("hisrd_first_order")


def first_derivative_only(value: jax.Array) -> jax.Array:
    """For a value whose second derivative JAX would get silently wrong."""
    return _identity.bind(value, differentiated=False)


def _derivative(primals: Any, tangents: Any, *, differentiated: bool) -> Any:
    if differentiated:
        refuse_second_derivative()
    value = _identity.bind(*primals, differentiated=True)
    # The tangent must depend on the marked value, or JAX could drop the mark as unused.
    return value, tangents[0] * jnp.where(jnp.isnan(value), jnp.nan, 1.0)


def _unchanged(value: Any, differentiated: bool) -> Any:
    return value


_identity.def_impl(_unchanged)
_identity.def_abstract_eval(_unchanged)
mlir.register_lowering(_identity, mlir.lower_fun(_unchanged, multiple_results=False))
ad.primitive_jvps[_identity] = _derivative
batching.defvectorized(_identity)

"""The fixed-sample estimate as a JAX function. It is computed on the host, in float64, a batch at a time."""

from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._numerics.laws import Law
from .._numerics.tracing import is_traced, not_differentiable
from .._problem.event import labels_of
from .fixed_sample import Plan
from .sampled_batch import SampledBatch

# An error in a compiled callback reaches the caller wrapped in pages of traceback. While this is set, the
# callbacks that are traced return NaN instead, and `chance_constraint` then finds the cause without them.
nan_for_errors = ContextVar("nan_for_errors", default=False)


def on_host(given: dict[str, Any], law: Law, plan: Plan, logarithm: bool) -> jax.Array:
    dtype, tolerant = jnp.result_type(float), nan_for_errors.get()
    given = labels_of(**given).values
    traced = {name: jnp.asarray(value, dtype) for name, value in given.items() if is_traced(value)}
    shapes = {name: value.shape for name, value in traced.items()}
    batch = SampledBatch({name: given[name] for name in given if name not in traced}, shapes, law, plan)
    # Floats cross as raw words: a callback can run on a thread where `jax.enable_x64` is off.
    tail = (dtype.itemsize // 4,) if dtype.itemsize > 4 else ()

    def evaluate(arrays: dict[str, np.ndarray], names: tuple[str, ...], tolerant: bool) -> list[np.ndarray]:
        values, *gradients = batch.evaluate(arrays, names, tolerant)
        if not logarithm:
            values = np.exp(values)
            gradients = [(gradient.T * values.T).T for gradient in gradients]
        return [np.asarray(array, dtype) for array in (values, *gradients)]

    def call(arrays: dict[str, Any], names: tuple[str, ...]) -> list[Any]:
        if not is_traced(arrays):
            return [jnp.asarray(array) for array in evaluate(jax.tree.map(np.asarray, arrays), names, False)]

        def callback(raw: dict[str, Any]) -> list[np.ndarray]:
            floats = {
                n: np.ravel(words).view(dtype).reshape(words.shape[: words.ndim - len(tail)])
                for n, words in jax.tree.map(np.asarray, raw).items()
            }
            return [
                array.ravel().view(np.uint32).reshape(array.shape + tail)
                for array in evaluate(floats, names, tolerant)
            ]

        results = [
            jax.ShapeDtypeStruct(shape + tail, np.uint32) for shape in [(), *map(shapes.__getitem__, names)]
        ]
        raw = {name: jax.lax.bitcast_convert_type(array, np.uint32) for name, array in arrays.items()}
        out = jax.pure_callback(callback, results, raw, vmap_method="expand_dims")
        return [jax.lax.bitcast_convert_type(array, dtype) for array in out]

    @jax.custom_jvp
    def function(arrays: dict[str, Any]) -> jax.Array:
        return call(arrays, ())[0]

    def derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moving = {name: t for name, t in tangents[0].items() if not isinstance(t, SymbolicZero)}
        moving.pop("entry_error", None)
        value, *gradients = call(not_differentiable(primals[0]), tuple(moving))
        changes = (jnp.sum(g * t) for g, t in zip(gradients, moving.values(), strict=True))
        return value, sum(changes, jnp.zeros((), dtype))

    function.defjvp(derivative, symbolic_zeros=True)
    return function(traced)

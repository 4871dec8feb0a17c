"""The fixed-sample estimate as a JAX primitive. It is computed on the host in float64, a batch at a time.

A `custom_jvp` would not do: JAX drops such rules from the body of a loop once it has differentiated that, and
a second derivative would then be silently zero. A primitive keeps its rules wherever it stands.
"""

import math
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._numerics.laws import Law
from .._numerics.tracing import is_traced
from .._problem.event import labels_of
from .cached_law import with_kept_scales
from .call import SampledBatch
from .plain_lines import Plan

# Its operands are the traced arguments of a `batch`, with a leading axis for each `vmap`. Its results are the
# value, and the gradients by the arguments that `wrt` names.
_estimate = Primitive("hisrd_estimate")
_estimate.multiple_results = True


def refuse_second_derivative() -> NoReturn:
    raise NotImplementedError(
        "sampled_probability has first derivatives only. For a Hessian take differences of jax.grad, with "
        "steps of about 1 % of a standard deviation; in an optimiser use BFGS or SR1 updates."
    )


def unlabelled(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments in matching order. The traced entries of a dictionary become a list."""
    return {
        name: value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value
        for name, value in labels_of(**given).values.items()
    }


def on_host(given: dict[str, Any], law: Law, plan: Plan, logarithm: bool) -> jax.Array:
    dtype, given = jnp.result_type(float), unlabelled(given)
    traced = {name: jnp.asarray(value, dtype) for name, value in given.items() if is_traced(value)}
    constants = {name: value for name, value in given.items() if name not in traced}
    shapes = {name: value.shape for name, value in traced.items()}
    batch = SampledBatch(constants, shapes, with_kept_scales(law), plan, logarithm)
    if not traced:
        return jnp.asarray(batch([], (), dtype)[0])
    return _estimate.bind(*traced.values(), batch=batch, wrt=())[0]


def _at_once(*arrays: Any, batch: SampledBatch, wrt: tuple[str, ...]) -> list[jax.Array]:
    """Outside `jit` nothing is compiled, so nothing piles up in JAX's caches."""
    return [jnp.asarray(array) for array in batch(list(map(np.asarray, arrays)), wrt, arrays[0].dtype)]


def _shapes(*arrays: Any, batch: SampledBatch, wrt: tuple[str, ...]) -> list[Any]:
    batch.check_constants()  # In a compiled callback, an error would bring pages of traceback.
    return [jax.core.ShapedArray(shape, arrays[0].dtype) for shape in batch.result_shapes(arrays, wrt)]


def _split(flat: Any, shapes: list[tuple[int, ...]]) -> list[Any]:
    """The arrays of these shapes that lie end to end in `flat`."""
    found, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        found.append(flat[start:stop].reshape(shape))
        start = stop
    return found


def _through_callback(*arrays: Any, batch: SampledBatch, wrt: tuple[str, ...]) -> list[jax.Array]:
    """One array crosses each way, since JAX takes as long over each as a small problem takes.

    Floats cross as 32-bit words, since a callback can run on a thread where `jax.enable_x64` is off.
    """
    dtype, shapes = arrays[0].dtype, [array.shape for array in arrays]
    result_shapes = batch.result_shapes(arrays, wrt)
    words = (sum(map(math.prod, result_shapes)), *((2,) if dtype == np.float64 else ()))

    def callback(raw: Any) -> np.ndarray:
        found = batch(_split(np.ravel(raw).view(dtype), shapes), wrt, dtype)
        return np.concatenate(found, axis=None).view(np.uint32).reshape(words)

    raw = jax.lax.bitcast_convert_type(jnp.concatenate(arrays, axis=None), np.uint32)
    answer = jax.pure_callback(callback, jax.ShapeDtypeStruct(words, np.uint32), raw)
    return _split(jax.lax.bitcast_convert_type(answer, dtype), result_shapes)


def _derivative(primals: Any, tangents: Any, *, batch: SampledBatch, wrt: tuple[str, ...]) -> Any:
    if wrt:
        refuse_second_derivative()
    moving = {
        name: tangent
        for name, tangent in zip(batch.shapes, tangents, strict=True)
        if not isinstance(tangent, ad.Zero) and name != "entry_error"
    }
    value, *gradients = _estimate.bind(*primals, batch=batch, wrt=tuple(moving))
    changes = (
        jnp.sum(gradient * tangent, range(value.ndim, gradient.ndim))
        for gradient, tangent in zip(gradients, moving.values(), strict=True)
    )
    return [value], [sum(changes, jnp.zeros_like(value))]


def _batched(arrays: Any, axes: Any, **parameters: Any) -> Any:
    leading = [
        jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    found = _estimate.bind(*leading, **parameters)
    return found, [0] * len(found)


_estimate.def_impl(_at_once)
_estimate.def_abstract_eval(_shapes)
mlir.register_lowering(_estimate, mlir.lower_fun(_through_callback, multiple_results=True), cacheable=False)
ad.primitive_jvps[_estimate] = _derivative
batching.primitive_batchers[_estimate] = _batched

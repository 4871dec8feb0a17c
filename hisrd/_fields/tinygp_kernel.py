"""A tinygp kernel as a float64 function of NumPy arrays, and what its structure says about it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tinygp import kernels, transforms
from tinygp.kernels import quasisep

from .._errors import InputError
from .._numerics.tracing import double_precision

# A kernel is stationary if all its parts are of just these types. A subclass could do anything.
_STATIONARY_PARTS = {
    *(kernels.L1Distance, kernels.L2Distance, kernels.Constant, kernels.Sum, kernels.Product),
    *(kernels.Exp, kernels.ExpSquared, kernels.Matern32, kernels.Matern52),
    *(kernels.Cosine, kernels.ExpSineSquared, kernels.RationalQuadratic),
    *(transforms.Linear, transforms.Cholesky, transforms.Subspace),
    *(quasisep.Sum, quasisep.Product, quasisep.Scale, quasisep.Celerite, quasisep.SHO, quasisep.CARMA),
    *(quasisep.Exp, quasisep.Matern32, quasisep.Matern52, quasisep.Cosine),
}
# Under a shift, a covariance may change by this share of the variance. That allows for the rounding of the
# lag.
_SHIFT_TOLERANCE = 1e-7

L1_ADVICE = "it uses tinygp's default L1 distance; for the usual one give distance=L2Distance()"


def widened(leaf: Any) -> Any:
    """A posterior from a single-precision Cholesky factor, computed in double precision, is the exact one
    for a noise that differs by rounding. So it is semidefinite, which tinygp's own need not be."""
    return jnp.asarray(leaf, np.float64) if getattr(leaf, "dtype", None) == np.float32 else leaf


def _children(part: Any) -> list[Any]:
    return [one for one in vars(part).values() if isinstance(one, kernels.Kernel | kernels.Distance)]


def _parts(kernel: Any) -> Iterator[Any]:
    yield kernel
    for child in _children(kernel):
        yield from _parts(child)


def uses_l1_distance(kernel: Any) -> bool:
    return any(isinstance(part, kernels.L1Distance) for part in _parts(kernel))


def _check_subspaces(part: Any, inputs: int) -> None:
    """JAX would silently take the last input for one that does not exist."""
    if isinstance(part, transforms.Subspace):
        chosen = np.ravel(part.axis)
        if chosen.dtype.kind not in "iu":
            return
        if chosen.max() >= inputs or chosen.min() < -inputs:
            raise InputError(
                "kernel", f"its Subspace takes the axis {part.axis}, but there are {inputs} inputs"
            )
        inputs = len(chosen)
    elif isinstance(part, transforms.Linear) and np.ndim(part.scale):
        inputs = max(len(part.scale), inputs if np.ndim(part.scale) == 1 else 1)
    elif type(part) not in _STATIONARY_PARTS:
        return
    for child in _children(part):
        _check_subspaces(child, inputs)


class TinygpKernel:
    def __init__(self, kernel: Any, inputs: int) -> None:
        if not isinstance(kernel, kernels.Kernel):
            raise InputError("kernel", f"must be a name or a tinygp kernel, not {type(kernel).__name__}")
        _check_subspaces(kernel, inputs)
        self._kernel, self._inputs = kernel, inputs
        self.hint = L1_ADVICE if inputs > 1 and uses_l1_distance(kernel) else ""
        self.has_stationary_parts_only = all(type(part) in _STATIONARY_PARTS for part in _parts(kernel))
        # A single input goes in as a number, unless the kernel indexes it.
        self._takes_numbers = inputs == 1
        try:
            self.between(np.zeros((1, inputs)), np.zeros((1, inputs)))
        except InputError:
            self._takes_numbers = False

    @contextmanager
    def _evaluating(self) -> Iterator[Any]:
        try:
            with double_precision(), jax.ensure_compile_time_eval():
                yield jax.tree.map(widened, self._kernel)
        except (TypeError, ValueError, IndexError) as error:
            cause = f"cannot be evaluated at points with {self._inputs} inputs ({str(error).splitlines()[0]})"
            raise InputError("kernel", cause) from None

    def _taken(self, points: np.ndarray) -> jax.Array:
        return jnp.asarray(points[:, 0] if self._takes_numbers else points)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        with self._evaluating() as kernel:
            return np.asarray(kernel(self._taken(first), self._taken(second)))

    def variances(self, points: np.ndarray) -> np.ndarray:
        with self._evaluating() as kernel:
            return np.asarray(kernel(self._taken(points)))

    def depends_on_lag_alone(self, points: np.ndarray, shifts: np.ndarray) -> bool:
        """Between each point and the one that is a shift further on, for each of the shifts."""
        with self._evaluating() as kernel:
            pairwise, taken = jax.vmap(kernel.evaluate), self._taken(points)

            @jax.jit
            def agrees(x: jax.Array, shift: int) -> jax.Array:
                other, origin = jnp.roll(x, shift, axis=0), jnp.zeros_like(x)
                change = jnp.abs(pairwise(x, other) - pairwise(origin, other - x)).max()
                return change <= _SHIFT_TOLERANCE * jnp.abs(kernel.evaluate(x[0], x[0]))

            return all(agrees(taken, shift) for shift in shifts.tolist())

"""The mean and covariance of a tinygp process, and the values of a tinygp kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tinygp import GaussianProcess, kernels, noise, solvers

from .._errors import InputError
from .._numerics.tracing import double_precision, is_traced

_CANCELLATION = 16  # rounding errors, of the size of the prior's variance, in an entry of a posterior


class Moments(NamedTuple):
    mean: Any
    cov: Any
    entry_error: Any  # the absolute error that rounding can have left in `cov`


def moments_of(process: Any) -> Moments:
    """Without the jitter that tinygp adds unasked; in float64, unless JAX is tracing the process."""
    process = getattr(process, "gp", process)  # what `condition` returns
    if not isinstance(process, GaussianProcess):
        raise InputError("process", f"must be a tinygp process, not {type(process).__name__}")
    precision = _precision(process)
    if is_traced(process):
        return _moments(process, precision)
    with double_precision(), jax.ensure_compile_time_eval():
        found = Moments(*map(np.asarray, _moments(jax.tree.map(_widened, process), precision)))
    if not (np.isfinite(found.mean).all() and np.isfinite(found.cov).all()):
        raise InputError("process", "is not finite; it may need a larger diag, or float64")
    return found


def kernel_function(kernel: Any, inputs: int) -> tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], str]:
    """A tinygp kernel as a function of two NumPy arrays of points, in float64; and any cause for care."""
    if not isinstance(kernel, kernels.Kernel):
        raise InputError("kernel", f"must be a name or a tinygp kernel, not {type(kernel).__name__}")

    def between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        points = (first[:, 0], second[:, 0]) if inputs == 1 else (first, second)
        try:
            with double_precision(), jax.ensure_compile_time_eval():
                return np.asarray(jax.tree.map(_widened, kernel)(*map(jnp.asarray, points)))
        except (TypeError, ValueError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                "kernel", f"cannot be evaluated at points with {inputs} inputs ({cause})"
            ) from None

    def is_l1(node: Any) -> bool:
        return isinstance(node, kernels.L1Distance)

    by_l1 = inputs > 1 and any(map(is_l1, jax.tree.leaves(kernel, is_leaf=is_l1)))
    return (
        between,
        "it uses tinygp's default L1 distance; for the usual one give distance=L2Distance()" * by_l1,
    )


def _precision(process: GaussianProcess) -> np.dtype:
    """In which tinygp computed it. The mean alone does not tell: it can be a whole number."""
    arrays = [leaf for leaf in jax.tree.leaves(process.solver) if isinstance(leaf, jax.Array)]
    return np.dtype(np.float64 if any(array.dtype == np.float64 for array in arrays) else np.float32)


def _widened(leaf: Any) -> Any:
    """A posterior from a single-precision Cholesky factor, computed in double precision, is the exact one
    for a noise that differs by rounding. So it is semidefinite, which tinygp's own need not be."""
    return jnp.asarray(leaf, np.float64) if getattr(leaf, "dtype", None) == np.float32 else leaf


def _moments(process: GaussianProcess, precision: np.dtype) -> Moments:
    """From the kernel and the noise, since the solvers differ in whether their covariance includes it."""
    kernel, X = process.kernel, process.X
    signal = kernel(X, X)
    cov = noisy = process.noise + signal
    eps = np.finfo(precision).eps
    if isinstance(process.noise, noise.Diagonal):
        cov = jnp.where(jnp.all(jnp.abs(process.noise.diag / np.sqrt(eps) - 1) < 1e-6), signal, noisy)

    prior = kernel
    while isinstance(prior, kernels.Conditioned):
        prior = prior.kernel
    entry_error = jax.lax.stop_gradient(_CANCELLATION * eps * jnp.max(prior(X)))
    if prior is kernel and _may_have_own_covariance(process):
        own = process.covariance
        differs = jnp.max(jnp.abs(own - noisy)) > np.sqrt(eps) / 10 * jnp.max(noisy)
        cov = jnp.where(differs, own, cov)
    return Moments(jnp.asarray(process.loc, cov.dtype), cov, entry_error)


def _may_have_own_covariance(process: GaussianProcess) -> bool:
    """Whether `covariance_value` can have replaced the kernel's."""
    if isinstance(process.solver, solvers.QuasisepSolver):
        return not isinstance(process.kernel, kernels.quasisep.Quasisep)
    return isinstance(process.solver, solvers.DirectSolver)

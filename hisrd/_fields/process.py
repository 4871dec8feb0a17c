"""The mean and covariance of a tinygp process."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tinygp import GaussianProcess, kernels, noise, solvers

from .._errors import InputError
from .._numerics.tracing import double_precision, is_traced
from .gp_derivatives import stable_posterior
from .tinygp_kernel import L1_ADVICE, uses_l1_distance, widened

# An entry of a posterior is taken to be off by this many roundings of the prior's variance.
_CANCELLATION = 16


class Moments(NamedTuple):
    mean: Any
    cov: Any
    entry_error: Any  # the absolute error that rounding can have left in `cov`


def moments_of(process: Any) -> Moments:
    """Without the jitter that tinygp adds unasked; in float64, unless JAX is tracing the process."""
    process = getattr(process, "gp", process)  # This is what `condition` returns.
    if not isinstance(process, GaussianProcess):
        raise InputError("process", f"must be a tinygp process, not {type(process).__name__}")
    precision = _precision(process)
    if is_traced(process):
        return _moments(process, precision)
    with double_precision(), jax.ensure_compile_time_eval():
        found = Moments(*map(np.asarray, _moments(jax.tree.map(widened, process), precision)))
    if not (np.isfinite(found.mean).all() and np.isfinite(found.cov).all()):
        raise InputError("process", f"is not finite; {likely_cause(process)}")
    return found


def likely_cause(process: Any) -> str:
    """Advice for a process whose covariance is not one."""
    process = getattr(process, "gp", process)
    several_inputs = any(math.prod(np.shape(leaf)[1:]) > 1 for leaf in jax.tree.leaves(process.X))
    if several_inputs and uses_l1_distance(process.kernel):
        return L1_ADVICE
    return "it may need a larger diag" + ", or float64" * (_precision(process) == np.float32)


def _precision(process: GaussianProcess) -> np.dtype:
    """In which tinygp computed it. The mean alone does not tell: it can be a whole number."""
    arrays = [leaf for leaf in jax.tree.leaves(process.solver) if isinstance(leaf, jax.Array)]
    return np.dtype(np.float64 if any(array.dtype == np.float64 for array in arrays) else np.float32)


def _moments(process: GaussianProcess, precision: np.dtype) -> Moments:
    """From the kernel and the noise, since the solvers differ in whether their covariance includes it."""
    mean, kernel = stable_posterior(process) if is_traced(process) else (process.loc, process.kernel)
    X = process.X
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
        given_cov = process.covariance
        differs = jnp.max(jnp.abs(given_cov - noisy)) > np.sqrt(eps) / 10 * jnp.max(noisy)
        cov = jnp.where(differs, given_cov, cov)
    return Moments(jnp.asarray(mean, cov.dtype), cov, entry_error)


def _may_have_own_covariance(process: GaussianProcess) -> bool:
    """Whether `covariance_value` can have replaced the kernel's."""
    if isinstance(process.solver, solvers.QuasisepSolver):
        return not isinstance(process.kernel, kernels.quasisep.Quasisep)
    return isinstance(process.solver, solvers.DirectSolver)

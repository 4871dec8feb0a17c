"""Stable first derivatives of a dense tinygp process.

JAX's derivative of the Cholesky factor L loses all digits if the covariance K is badly conditioned, as it is
for a smooth kernel with little noise. But the likelihood and the posterior are the same for every L with
L Lᵀ = K, so any dL with dL Lᵀ + L dLᵀ = dK will do. We take dL = ½ dK L⁻ᵀ, and never form it: it is only
applied to the columns at hand. That keeps about as many digits as the values have.

Of a posterior, only the last step of conditioning can be treated so. An earlier step keeps JAX's derivative,
and warns when that is not to be trusted.
"""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import linalg
from tinygp import GaussianProcess, kernels, means
from tinygp.solvers import DirectSolver

from .._errors import InputWarning

# If the least pivot of K is the share r of its largest variance, JAX's derivative of the factor can leave a
# posterior's with a relative error of about eps / r², as measured. An error above this gets a warning.
_MAX_ERROR = 0.01
_UNSTABLE = (
    "the GP has so little noise that its gradient may be wholly wrong; "
    "condition it once, on all observations, or raise its diag"
)


def stable_prior(process: GaussianProcess) -> GaussianProcess:
    """The same process, to be conditioned. One of another class or with another solver is left as it is,
    since its likelihood may depend on which L it has.
    """
    if type(process) is not GaussianProcess or not _is_plain_solver(process.solver):
        return process
    return GaussianProcess(
        process.kernel,
        process.X,
        noise=process.noise,
        mean=process.mean_function,
        mean_value=process.loc,
        solver=lambda *_, **__: _StableSolver(process.solver),
    )


def stable_posterior(process: GaussianProcess) -> tuple[Any, kernels.Kernel]:
    """The mean and the kernel of a process that the user may have conditioned already."""
    kernel = process.kernel
    mean: Any = process.mean_function
    if not isinstance(kernel, kernels.Conditioned) or not _is_plain_solver(kernel.solver):
        return process.loc, _with_warnings(kernel)
    solver = _StableSolver(kernel.solver)
    kernel = kernels.Conditioned(kernel.X, solver, _with_warnings(kernel.kernel))
    root = solver.scale_tril
    is_conditioned_too = isinstance(mean, means.Conditioned) and len(mean.alpha) == len(root)
    # At its own sites, tinygp finds the mean from the observations, which is stable.
    if not is_conditioned_too or process.X is mean.X:
        return process.loc, kernel

    # tinygp keeps α = K⁻¹ y, but not y. Undoing its solve cancels the error in the factor's derivative.
    y = root @ (root.T @ mean.alpha)
    correction = solver.solve_triangular(solver.solve_triangular(y), transpose=True) - mean.alpha
    # Only the derivative needs correcting, so the value is taken off again.
    correction -= jax.lax.stop_gradient(correction)
    return process.loc + mean.kernel.matmul(process.X, mean.X, correction), kernel


def _is_plain_solver(part: Any) -> bool:
    return type(part) is DirectSolver


def _with_warnings(kernel: kernels.Kernel) -> kernels.Kernel:
    """The same kernel. Each Cholesky factor in it is checked whenever it is differentiated."""
    for part in jax.tree.leaves(kernel, is_leaf=_is_plain_solver):
        if _is_plain_solver(part):
            _checked_factor(part.scale_tril)
    return kernel


@jax.custom_jvp
def _checked_factor(root: Any) -> Any:
    return root


@_checked_factor.defjvp
def _checked_factor_derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (root,) = primals
    least_pivot = root.diagonal().min() ** 2 / jnp.square(root).sum(axis=1).max()
    jax.debug.callback(_warn_if, jnp.finfo(root.dtype).eps > _MAX_ERROR * least_pivot**2)
    return root, tangents[0]


def _warn_if(is_unstable: Any) -> None:
    if is_unstable:
        warnings.warn(_UNSTABLE, InputWarning, stacklevel=1)


class _StableSolver(DirectSolver):
    def __init__(self, solver: Any) -> None:
        self.X = solver.X
        self.variance_value = solver.variance_value
        self.covariance_value = solver.covariance_value
        self.scale_tril = solver.scale_tril

    def solve_triangular(self, y: Any, *, transpose: bool = False) -> Any:
        return _solution(transpose, self.covariance_value, self.scale_tril, y)

    def normalization(self) -> Any:
        return _normalization(self.covariance_value, self.scale_tril)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(transpose: bool, cov: Any, root: Any, y: Any) -> Any:
    """x with L x = y, or with Lᵀ x = y. The covariance is passed for the sake of its derivative."""
    return linalg.solve_triangular(root, y, lower=True, trans=int(transpose))


@_solution.defjvp
def _solution_derivative(transpose: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """L dx = dy − dL x, or the same with transposes."""
    _, root, y = primals
    d_cov, _, d_y = tangents
    solve = partial(linalg.solve_triangular, root, lower=True)
    x = solve(y, trans=int(transpose))
    change = solve(d_cov @ x) if transpose else d_cov @ solve(x, trans=1)
    return x, solve(d_y - change / 2, trans=int(transpose))


@jax.custom_jvp
def _normalization(cov: Any, root: Any) -> Any:
    """½ log det(2π K)"""
    return jnp.log(root.diagonal()).sum() + len(root) * jnp.log(2 * jnp.pi) / 2


@_normalization.defjvp
def _normalization_derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """½ tr(K⁻¹ dK)"""
    cov, root = primals
    precision = linalg.cho_solve((root, True), jnp.eye(len(root), dtype=root.dtype))
    return _normalization(cov, root), jnp.vdot(precision, tangents[0]) / 2

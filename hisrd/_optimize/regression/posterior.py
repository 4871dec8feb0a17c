"""The GP posterior as a function of the kernel's parameters, and the parameters of maximum likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from ..._errors import InputError
from ..._fields.covariance import factorize
from ..._fields.gp_derivatives import stable_prior
from ..._numerics.laws import Gaussian
from ..._problem.event import checked_problem
from ..._problem.problem import Problem
from ..._standard_form.polytope import Field
from ..solver.search import Search
from ..solver.sqp import Constraints, Smooth, descend, remembered, shifted

# A step changes no parameter by more than this. They are usually logarithms.
RADIUS = 1.0
# Where the likelihood is not finite, its cost is taken to be this.
FAILED_COST = 1e30
# The fit under the tolerance on the residuals is found to this accuracy, near that of the likelihood itself.
_FIT_TOLERANCE = 1e-7
# A point keeps at least this share of the prior's variance, which is its rounding.
_MIN_VARIANCE = 1e-14
# An entry of the posterior's covariance can be off by this share of the prior's variance.
_CANCELLATION = 1e-13


def smooth(compiled: Callable[..., Any], fallback: float, search: Search) -> Smooth:
    """A failed Cholesky factorisation gives NaN, and the line search needs a number to back away from.

    A point without a derivative has failed too, or it would pass for an optimum.
    """

    def function(x: np.ndarray) -> tuple[Any, np.ndarray]:
        search.checkpoint()
        value, derivative = map(np.array, compiled(x))
        if np.isfinite(value).all() and np.isfinite(derivative).all():
            return value[()], derivative
        return np.full(value.shape, fallback)[()], np.zeros(derivative.shape)

    return remembered(function)


def no_derivative(of: str) -> InputError:
    return InputError("model", f"the gradient of {of} is not finite; does the kernel take a root of 0?")


class Posterior:
    """`model` maps a parameter vector to the prior process at the sites. Use under `jax.enable_x64`."""

    def __init__(
        self,
        model: Callable[[Any], Any],
        y: np.ndarray,
        points: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray],
        bounds: optimize.Bounds,
        search: Search | None = None,
    ) -> None:
        self.search = search = search or Search()
        self.points, (self.lower, self.upper) = points, limits
        self.bounds = bounds
        self.size = len(y)  # the number of observations
        self.fit_tolerance = np.inf

        def build(u: Any) -> Any:
            return stable_prior(model(u))

        def moments(u: Any, where: Any) -> tuple[Any, Any]:
            process = build(u).condition(y, where, diag=0.0).gp
            return process.loc, process.covariance

        def marginals(u: Any) -> tuple[Any, Any]:
            prior = build(u)
            whitened = prior.solver.solve_triangular(prior.kernel(prior.X, points))
            before = prior.kernel(points)
            variance = jnp.maximum(before - jnp.sum(whitened**2, axis=0), _MIN_VARIANCE * before + 1e-300)
            return prior.condition(y, points, diag=0.0).gp.loc, jnp.sqrt(variance)

        def residuals(u: Any) -> Any:
            return y - build(u).condition(y).gp.loc

        def cost(u: Any) -> Any:
            return -build(u).log_probability(y)

        def leave_one_out_terms(u: Any) -> tuple[Any, Any, Any]:
            prior = build(u)
            whitening = prior.solver.solve_triangular(jnp.eye(len(y)))
            precision = whitening.T @ whitening
            return (
                precision.diagonal(),
                precision @ (y - prior.loc),
                prior.kernel(points, prior.X) @ precision,
            )

        self._leave_one_out_terms = jax.jit(leave_one_out_terms)
        self._prior_variance = jax.jit(lambda u: build(u).kernel(points).max())
        self._largest_residual = jax.jit(lambda u: jnp.abs(residuals(u)).max())
        self.moments = jax.jit(moments)
        self.marginals = jax.jit(marginals)
        self._plain_cost = jax.jit(cost)
        # The cost is the negative log-likelihood.
        self.cost = smooth(jax.jit(jax.value_and_grad(cost)), FAILED_COST, search)
        self.residuals = smooth(
            jax.jit(lambda u: (residuals(u), jax.jacfwd(residuals)(u))), FAILED_COST, search
        )
        self._least_cost = 0.0

    def fit_freely(self, starts: list[np.ndarray]) -> tuple[np.ndarray, bool]:
        """The maximum-likelihood parameters that meet the data-fit tolerance, and whether they were found."""
        self._least_cost = min(self.cost(u)[0] for u in starts)
        if self._least_cost >= FAILED_COST:
            if np.isfinite(self._plain_cost(starts[0])):
                raise no_derivative("the likelihood")
            raise InputError(
                "start", "the likelihood is not finite there; the process may need a larger diag"
            )
        per_datum, close_fit = shifted(self.cost, 1 / self.size, 0), self.close_fit()

        def offer(u: np.ndarray) -> None:
            self.search.offer(u, 0.0, self.cost(u)[0])

        fits = [
            optimize.minimize(per_datum, u, jac=True, method="L-BFGS-B", bounds=self.bounds, callback=offer)
            for u in starts
        ]
        best = min(fits, key=lambda fit: fit.fun)
        self._least_cost = self.cost(best.x)[0]
        if not close_fit.violation(best.x):
            return best.x, best.status != 1
        if self.residuals(best.x)[0].max() >= FAILED_COST:
            raise no_derivative("the residuals")
        fits = [
            descend(self.objective, close_fit, u, self.bounds, _FIT_TOLERANCE, RADIUS)
            for u in (best.x, *starts)
        ]
        best = min(fits, key=lambda fit: (close_fit.violation(fit.x) > 0, self.cost(fit.x)[0]))
        if close_fit.violation(best.x):
            raise InputError("fit_tolerance", "no parameters bring the posterior mean this close to the data")
        return best.x, best.success

    def objective(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost on a log scale: a tight bound can raise it a thousandfold."""
        cost, gradient = self.cost(u)
        excess = (cost - self._least_cost) / self.size
        return float(np.arcsinh(excess)), gradient / (self.size * np.hypot(1, excess))

    def close_fit(self) -> Constraints:
        """Every residual lies within the data-fit tolerance."""

        def room(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            residuals, jacobian = (part / self.fit_tolerance for part in self.residuals(u))
            return 1 + np.concatenate([residuals, -residuals]), np.vstack([jacobian, -jacobian])

        return Constraints([room] if np.isfinite(self.fit_tolerance) else [])

    def event(self, u: np.ndarray) -> Problem:
        mean, cov = map(np.asarray, self.moments(u, self.points))
        given: dict[str, Any] = {"mean": mean, "lower": self.lower, "upper": self.upper}
        try:
            return checked_problem(Gaussian(), cov=cov, **given)
        except InputError:
            # Conditioning can cancel nearly all of the prior variance, and leave its rounding behind.
            cov = (cov + cov.T) / 2
            nugget = -2 * np.linalg.eigvalsh(cov)[0] if np.isfinite(cov).all() else 0.0
            return checked_problem(Gaussian(), cov=cov + abs(nugget) * np.eye(len(cov)), **given)

    def field(self, u: np.ndarray) -> Field:
        return self.event(u).dense

    def factored(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and a factor at all points. It has no nugget, which would swamp the differences of
        neighbours.
        """
        mean, cov = map(np.asarray, self.moments(u, self.points))
        entry_error = _CANCELLATION * float(self._prior_variance(u))
        try:
            return mean, factorize((cov + cov.T) / 2, entry_error).factor
        except InputError as error:
            raise InputError("noise", f"is too small: the posterior's covariance is {error.cause}") from None

    def leave_one_out_terms(self, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """The diagonal of the observations' precision, its product with them, and the mean's derivative by
        them.
        """
        return tuple(map(np.asarray, self._leave_one_out_terms(u)))

    def largest_residual(self, u: np.ndarray) -> float:
        return float(self._largest_residual(u))

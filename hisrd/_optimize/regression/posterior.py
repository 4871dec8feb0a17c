"""Kernel parameters under a joint bound on the posterior, as a problem for `certify`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

from ..._errors import InputError
from ..._fields.covariance import factorize
from ..._fixed_sample.plain_lines import Plan, sampled_value
from ..._numerics.laws import Gaussian
from ..._numerics.sequences import sequence
from ..._problem.event import checked_problem
from ..._problem.problem import Problem
from ..._standard_form.polytope import Field
from ..solver.chance_step import (
    FLAT,
    MARGIN_SHARPNESS,
    MISS,
    Model,
    Solver,
    Step,
    minimize,
    remembered,
    score_of,
    shifted,
)
from ..solver.search import Search
from ..solver.sqp import Smooth, descend, meets

_SCANNED, _SCAN_REACH, _RESTARTS = 32, 3, 2  # trial starts; their reach; those solved from
_POINTWISE_RISK = 0.25  # of 1 − p, that each point may take in the search for a start
_NEARLY_FITS, _NEARLY_HOLDS = 1.001, 0.01  # starts tie up to this misfit and this shortfall
_FIT_TOLERANCE, _START_TOLERANCE, _TOLERANCE = 1e-7, 1e-3, 1e-4  # of the solver
_START_ITERATIONS = 50
_FAILED_COST, _FAILED_MARGIN = 1e30, -1e3  # in place of NaN
_LEAST_VARIANCE = 1e-14  # of the prior's, at one point
_RISK_POWER = 0.25  # a point's chance of being kept grows as this power of its risk
_GOLDEN = (5**0.5 - 1) / 2
_CANCELLATION = 1e-13  # of the prior's variance, as the error of a posterior covariance
_RADIUS = 1.0  # of a step, in parameters that are usually logarithms


@dataclass(frozen=True)
class Strategy:
    """How the inner problem is sampled and solved."""

    solver: Solver | None = None
    sampler: str = "sobol"
    K: int = 10
    both: bool = True
    most_points: int = 512  # that the optimiser sees; the check on fresh samples uses all


def _smooth(compiled: Callable[..., Any], fallback: float, search: Search) -> Smooth:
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


def _no_derivative(of: str) -> InputError:
    return InputError("model", f"the gradient of {of} is not finite; does the kernel take a root of 0?")


class Posterior:
    """`build` maps a parameter vector to the prior process at the sites. Use under `jax.enable_x64`."""

    def __init__(
        self,
        build: Callable[[Any], Any],
        y: np.ndarray,
        points: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray],
        bounds: optimize.Bounds,
        strategy: Strategy,
        search: Search | None = None,
    ) -> None:
        self.search = search = search or Search()
        self._points, (self._lower, self._upper) = points, limits
        self.bounds, self.strategy = bounds, strategy
        self.fit_tolerance = np.inf

        def moments(u: Any, where: Any) -> tuple[Any, Any]:
            process = build(u).condition(y, where, diag=0.0).gp
            return process.loc, process.covariance

        def marginals(u: Any) -> tuple[Any, Any]:
            prior = build(u)
            whitened = prior.solver.solve_triangular(prior.kernel(prior.X, points))
            before = prior.kernel(points)
            variance = jnp.maximum(before - jnp.sum(whitened**2, axis=0), _LEAST_VARIANCE * before + 1e-300)
            return prior.condition(y, points, diag=0.0).gp.loc, jnp.sqrt(variance)

        def margin(u: Any) -> Any:
            mean, sd = marginals(u)
            slack = []
            for sign, bound in ((1, self._lower), (-1, self._upper)):
                at = np.flatnonzero(np.isfinite(bound))
                slack.append(jnp.arcsinh(sign * (mean[at] - bound[at]) / sd[at]))
            return -jax.nn.logsumexp(-MARGIN_SHARPNESS * jnp.concatenate(slack)) / MARGIN_SHARPNESS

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
        self._moments = jax.jit(moments)
        self._moments_adjoint = jax.jit(
            lambda u, where, by: jax.vjp(lambda u: moments(u, where), u)[1](by)[0]
        )
        self.marginals = jax.jit(marginals)
        self._glance = jax.jit(lambda u: (cost(u), margin(u), jnp.abs(residuals(u)).max()))
        self.cost = _smooth(
            jax.jit(jax.value_and_grad(cost)), _FAILED_COST, search
        )  # the negative log-likelihood
        self.residuals = _smooth(
            jax.jit(lambda u: (residuals(u), jax.jacfwd(residuals)(u))), _FAILED_COST, search
        )
        self._margin = _smooth(jax.jit(jax.value_and_grad(margin)), _FAILED_MARGIN, search)
        self._least_cost, self._size = 0.0, len(y)

    def fit_freely(self, starts: list[np.ndarray]) -> tuple[np.ndarray, bool]:
        """The maximum-likelihood parameters that meet the data-fit tolerance, and whether they were found."""
        self._least_cost = min(self.cost(u)[0] for u in starts)
        if self._least_cost >= _FAILED_COST:
            if np.isfinite(self._glance(starts[0])[0]):
                raise _no_derivative("the likelihood")
            raise InputError(
                "start", "the likelihood is not finite there; the process may need a larger diag"
            )
        per_datum = shifted(self.cost, 1 / self._size, 0)

        def offer(u: np.ndarray) -> None:
            self.search.offer(u, 0.0, self.cost(u)[0])

        fits = [
            optimize.minimize(per_datum, u, jac=True, method="L-BFGS-B", bounds=self.bounds, callback=offer)
            for u in starts
        ]
        best = min(fits, key=lambda fit: fit.fun)
        self._least_cost = self.cost(best.x)[0]
        if meets(self._side(), best.x):
            return best.x, best.status != 1
        if self.residuals(best.x)[0].max() >= _FAILED_COST:
            raise _no_derivative("the residuals")
        fits = [
            descend(self._objective, [self._side()], u, self.bounds, _FIT_TOLERANCE, _RADIUS)
            for u in (best.x, *starts)
        ]
        best = min(fits, key=lambda fit: (not meets(self._side(), fit.x), self.cost(fit.x)[0]))
        if not meets(self._side(), best.x):
            raise InputError("fit_tolerance", "no parameters bring the posterior mean this close to the data")
        return best.x, bool(best.success)

    def _objective(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost on a log scale: a tight bound can raise it a thousandfold."""
        cost, gradient = self.cost(u)
        excess = (cost - self._least_cost) / self._size
        return float(np.arcsinh(excess)), gradient / (self._size * np.hypot(1, excess))

    def _side(self) -> Smooth | None:
        def fit(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            residuals, jacobian = (part / self.fit_tolerance for part in self.residuals(u))
            return 1 + np.concatenate([residuals, -residuals]), np.vstack([jacobian, -jacobian])

        return fit if np.isfinite(self.fit_tolerance) else None

    def start(self, free: np.ndarray, p: float) -> np.ndarray:
        """Solve with pointwise bounds in place of the joint one, from several starts.

        That needs no samples and is never flat. The likelihood has other local optima, and the free
        optimum can lie where a wider posterior is the only way to raise the probability.
        """
        if self._side() and self.residuals(free)[0].max() >= _FAILED_COST:
            raise _no_derivative("the residuals")
        if self._margin(free)[0] == _FAILED_MARGIN:
            raise _no_derivative("the posterior at the points")
        level = np.arcsinh(special.ndtri(1 - _POINTWISE_RISK * (1 - p)))
        cloud = free + _SCAN_REACH * (2 * sequence("sobol", len(free), 0)(0, _SCANNED).T - 1)

        def rank(u: np.ndarray) -> tuple[float, ...]:
            self.search.checkpoint()
            cost, margin, misfit = np.nan_to_num(np.array(self._glance(u)), nan=np.inf)
            short = level - margin if np.isfinite(margin) else np.inf
            return max(misfit / self.fit_tolerance, _NEARLY_FITS), max(short, _NEARLY_HOLDS), cost

        def solved(u: np.ndarray) -> np.ndarray:
            pointwise = [shifted(self._margin, 1, level), self._side()]
            return descend(
                self._objective,
                pointwise,
                u,
                self.bounds,
                _START_TOLERANCE,
                _RADIUS,
                iterations=_START_ITERATIONS,
            ).x

        starts = [free, *sorted(np.clip(cloud, self.bounds.lb, self.bounds.ub), key=rank)[:_RESTARTS]]
        return min([*map(solved, starts), *starts], key=rank)

    def _event(self, u: np.ndarray, at: np.ndarray) -> Problem:
        mean, cov = map(np.asarray, self._moments(u, self._points[at]))
        limits = {"lower": self._lower[at], "upper": self._upper[at], "factor": None, "A": None}
        try:
            return checked_problem(Gaussian(), mean=mean, cov=cov, **limits)
        except InputError:
            # Conditioning can cancel nearly all of the prior variance, and leave its rounding behind.
            cov = (cov + cov.T) / 2
            nugget = -2 * np.linalg.eigvalsh(cov)[0] if np.isfinite(cov).all() else 0.0
            return checked_problem(Gaussian(), mean=mean, cov=cov + abs(nugget) * np.eye(len(at)), **limits)

    def factored(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and a factor at all points. It has no nugget, which would swamp the differences of
        neighbours."""
        mean, cov = map(np.asarray, self._moments(u, self._points))
        entry_error = _CANCELLATION * float(self._prior_variance(u))
        try:
            return mean, factorize((cov + cov.T) / 2, entry_error).factor
        except InputError as error:
            raise InputError("noise", f"is too small: the posterior's covariance is {error.cause}") from None

    def leave_one_out_terms(self, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """The diagonal of the observations' precision, its product with them, and the mean's derivative by
        them."""
        return tuple(map(np.asarray, self._leave_one_out_terms(u)))

    def largest_residual(self, u: np.ndarray) -> float:
        return float(self._largest_residual(u))

    def _risks(self, u: np.ndarray) -> np.ndarray:
        mean, sd = map(np.asarray, self.marginals(u))
        return special.ndtr((self._lower - mean) / sd) + special.ndtr((mean - self._upper) / sd)

    def field(self, x: np.ndarray) -> Field:
        return self._event(x, np.arange(len(self._points))).dense

    def improve(
        self, x: np.ndarray, fresh: float, target: Callable[[float], float], N: int, seed: tuple[int, int]
    ) -> Step:
        strategy = self.strategy
        plan = Plan(N, strategy.sampler, seed, strategy.K, strategy.both)
        # Thin the points evenly, by the golden-ratio sequence, and least where the risk is high.
        spread = (np.arange(len(self._points)) * _GOLDEN + 0.01) % 1 + 1e-3
        at = np.sort(np.argsort(-((self._risks(x) + 1e-40) ** _RISK_POWER) / spread)[: strategy.most_points])

        @remembered
        def of_those(u: np.ndarray) -> tuple[float, np.ndarray]:
            if self.cost(u)[0] >= _FAILED_COST:
                return 0.0, np.zeros(len(u))
            event = self._event(u, at)
            value, derivative = sampled_value(event.dense, plan)
            by = tuple(event.gradients(derivative, ("mean", "cov")).values())
            gradient = np.array(self._moments_adjoint(u, self._points[at], by))
            if not np.isfinite(gradient).all():
                raise _no_derivative("the posterior at the points")
            return value, gradient

        # The points that were left out add failures in about the same proportion at every design.
        power, sampled = 1.0, of_those(x)[0]
        if len(at) < len(self._points) and FLAT < fresh < sampled < 1 - FLAT:
            power = min(np.log(fresh) / np.log(sampled), len(self._points) / len(at))

        def probability(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = of_those(u)
            return value**power, power * value ** (power - 1) * gradient

        def offered(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = probability(u)
            if meets(self._side(), u):
                self.search.offer(u, level - MISS - score_of(value), self.cost(u)[0])
            return value, gradient

        level = target(probability(x)[0])
        model = Model(self._objective, offered, self._margin, self._side(), self.bounds, _RADIUS)
        return minimize(model, x, level, strategy.solver, _TOLERANCE)

"""`fit_gp`: a Gaussian process whose posterior respects bounds, by its parameters or by conditioning."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ._engine.estimate import shortfall
from ._engine.goal import checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._errors import InputError, InputWarning, check_choice, check_count, check_level, check_positive
from ._estimators.result import INSIDE
from ._inputs.arrays import check_size
from ._inputs.frames import frame
from ._inputs.labels import Names
from ._numerics.tracing import double_precision, tracing
from ._optimize.regression.bounded_fit import BoundedFit
from ._optimize.regression.conditioned import SHAPES, Conditioned, conditioned
from ._optimize.regression.free_fit import Data, checked_data, fit_freely
from ._optimize.regression.posterior import Posterior
from ._optimize.regression.validation import LeaveOneOut, harm, leave_one_out
from ._optimize.solver.certify import Certified, Certifier, Outcome, default_tol
from ._optimize.solver.search import Search

if TYPE_CHECKING:
    from pandas import DataFrame

METHODS = ("parameters", "condition")
# These levels give the median and the central intervals of 50, 90 and 95 %.
_QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
# The parameters of a GP are themselves so uncertain that three decimals of its probability will do.
_MAX_DEFAULT_TOL = 1e-3


@dataclass(frozen=True)
class GPFit(Certified):
    """`objective` is the negative log-likelihood; `mean` and `sd` are the posterior at the points.

    `parameters` has the form of `start` for your own model. For a built-in kernel it is a dictionary
    of length_scales, sigma, noise, mean and, for the rational quadratic, alpha.

    `quantiles` maps the levels 0.025, 0.05, 0.25, 0.5, 0.75, 0.95 and 0.975 to pointwise quantiles.
    `loo_rmse` and `loo_coverage` say how well each observation is predicted from the others, the second by
    the share within their 90 % intervals. `unconstrained` is the free fit. With the method "condition",
    `probability` is that of the bounds beforehand, and `draws` holds draws of the posterior given them, of
    which `effective_size` are effective.
    """

    parameters: Any
    fit_tolerance: float
    mean: np.ndarray = field(repr=False, compare=False)
    sd: np.ndarray = field(repr=False, compare=False)
    unconstrained: "GPFit | None" = field(default=None, repr=False)
    log_probability: float = math.nan
    loo_rmse: float = math.nan
    loo_coverage: float = math.nan
    effective_size: float | None = None
    notes: tuple[str, ...] = ()
    quantiles: dict[float, np.ndarray] = field(default_factory=dict, repr=False, compare=False)
    draws: np.ndarray | None = field(default=None, repr=False, compare=False)
    names: Names | None = field(default=None, repr=False)

    def to_frame(self) -> "DataFrame":
        """A row for each point, indexed by the names. The quantiles are the columns q2.5 to q97.5."""
        quantiles = {f"q{100 * level:02g}": values for level, values in self.quantiles.items()}
        return frame({"mean": self.mean, "sd": self.sd} | quantiles, self.names)


def fit_gp(
    *,
    y: Any,
    points: Any,
    x: Any = None,
    lower: Any = None,
    upper: Any = None,
    p: float = 0.95,
    kernel: str = "squared-exponential",
    noise: float | None = None,
    model: Callable[[Any], Any] | None = None,
    start: Any = None,
    fit_tolerance: float | None = None,
    tol: float | None = None,
    N: int = 4096,
    seed: int | np.random.Generator | None = None,
    progress: Progress | bool | None = None,
    method: str = "parameters",
    monotone: str | None = None,
    curvature: str | None = None,
    n_draws: int = 1000,
    max_time: float | None = None,
) -> GPFit:
    """Fit a GP whose noise-free posterior stays within the bounds at all points.

    Args:
        x, y: The sites, (n,) or (n, inputs), and the n observations, in any units.
        points: Where the bounds hold, shaped like `x`.
        lower, upper: Numbers, or one for each point.
        method: "parameters" is the paper's: it changes the kernel's parameters until the bounds hold with
            probability `p`. "condition" keeps those of maximum likelihood, and gives the posterior given the
            bounds.
        p: With "parameters": the probability with which the bounds must hold.
        monotone: With "condition" and a single input: "increasing" or "decreasing", from point to point.
        curvature: Likewise "convex" or "concave".
        n_draws: With "condition": how many draws to make.
        kernel: "squared-exponential", "matern32", "matern52" or "rational-quadratic". Each input has
            its own length scale, and the prior mean is the mean of `y`.
        noise: The standard deviation of the observations. Default: fitted.
        model, start: In place of `x`, `kernel` and `noise`: a function from parameters (any pytree of
            unbounded reals, such as logs) to a tinygp process at the sites, and where to start.
        fit_tolerance: The most that the posterior mean may differ from an observation, so that the
            bound is not met by calling the data noise. Default: 1.5 times the largest residual of the
            unconstrained fit, and at least 2 % of the spread of `y`. May be infinite.
        tol: The standard error of the final check. Default: 1 % of the smaller of p and 1 − p, at most 1e-3.
        N: The draws that the optimiser works on.
        progress: Called with a line of text at each stage, and twice a second; True prints it on stderr.
        max_time: The most seconds to search and sample for. The result is then the best fit so far,
            unconverged. Ctrl-C raises a KeyboardInterrupt whose `result` attribute holds the same.

    Warns:
        ConvergenceWarning: Whenever the result has `converged` false.
        UserWarning: If the bound has made the fit clearly worse; `notes` says the same.
    """
    check_level(p)
    check_choice("method", method, METHODS)
    check_positive("tol", tol)
    check_count("N", N, 32)
    check_count("n_draws", n_draws, 2)
    check_positive("fit_tolerance", None if fit_tolerance == np.inf else fit_tolerance)
    shape = _checked_shape(method, monotone=monotone, curvature=curvature)
    seed, tol = checked_seed(seed), tol or default_tol(p, _MAX_DEFAULT_TOL)
    goal = checked_goal(tol, None, None, max_time, Watch(progress, catches_interrupt=True))
    search = Search(goal)

    with (
        double_precision(),
        nullcontext() if model is None else tracing("model", model),
        goal.watch.winding_down_at_ctrl_c(),
    ):
        data = checked_data(kernel, noise, model, start, x=x, y=y, points=points, lower=lower, upper=upper)
        if not (shape or np.isfinite([data.lower, data.upper]).any()):
            raise InputError("lower", "give a finite `lower` or `upper`, or a shape")
        check_size("n_draws", (n_draws, len(data.points)))
        problem, free, free_failure = fit_freely(data, fit_tolerance, search)
        if method == "condition":
            search.begin("conditioning")
            given = conditioned(problem, free, data, shape, n_draws, goal, seed)
            before = Outcome(free, given.beforehand, "optimal", "the optimum without the bounds")
            failure = given.draws.failure or shortfall(given.beforehand, goal)
            failure = search.reason if goal.watch.interrupted else failure
            message = f"unconverged: {failure}" if failure else "the posterior given the bounds"
            after = Outcome(free, given.beforehand, "unconverged" if failure else "optimal", message)
        else:
            bounded = BoundedFit(problem, N, seed)
            wrong_derivative = None if model is None else bounded.wrong_derivative
            certifier = Certifier(bounded, p, tol, seed, search, wrong_derivative)
            before, after = certifier.from_unconstrained(free)
        if free_failure:
            before = before._replace(status="unconverged", message=f"unconverged: {free_failure}")
            after = before if after.x is free else after
        after.warn(search)

        at_free = _described(problem, data, free)
        at_end = deepcopy(at_free) if np.array_equal(after.x, free) else _described(problem, data, after.x)
        found = _result(data, after, **at_end, unconstrained=_result(data, before, **at_free))
    conflicts = []
    if method == "condition":
        found, conflicts = _with_draws(found, data, given), given.conflicts
    spacings = data.form.spacing(free), data.form.spacing(after.x)
    return goal.watch.finished(_judged(found, method, spacings, conflicts))


def _checked_shape(method: str, **asked: str | None) -> dict[str, str]:
    shape = {name: choice for name, choice in asked.items() if choice is not None}
    for name, choice in shape.items():
        check_choice(name, choice, tuple(SHAPES[name]))
        if method != "condition":
            raise InputError(name, 'needs `method="condition"`')
    return shape


def _described(problem: Posterior, data: Data, u: np.ndarray) -> dict[str, Any]:
    """The costly parts of a result, which follow from the parameters alone. They are in the user's units."""
    form = data.form
    mean, sd = (np.asarray(part) * form.unit for part in problem.marginals(u))
    held_out = leave_one_out(*problem.leave_one_out_terms(u)[:2])
    return {
        "objective": float(problem.cost(u)[0] + len(data.y) * np.log(form.unit)),
        "fit_tolerance": float(problem.fit_tolerance * form.unit),
        "mean": mean + form.level,
        "sd": sd,
        "loo_rmse": held_out.rmse * form.unit,
        "loo_coverage": held_out.coverage,
        "quantiles": {level: mean + form.level + special.ndtri(level) * sd for level in _QUANTILES},
    }


def _result(data: Data, outcome: Outcome, objective: float, **described: Any) -> GPFit:
    return GPFit(
        **outcome.summary(objective),
        **described,
        parameters=data.form.parameters(outcome.x),
        log_probability=outcome.fresh.log_of(INSIDE),
        names=data.names,
    )


def _with_draws(found: GPFit, data: Data, given: Conditioned) -> GPFit:
    draws = data.form.level + data.form.unit * given.draws.values
    return replace(
        found,
        mean=draws.mean(axis=0),
        sd=draws.std(axis=0, ddof=1),
        loo_rmse=given.leave_one_out.rmse * data.form.unit,
        loo_coverage=given.leave_one_out.coverage,
        effective_size=given.draws.effective_size,
        quantiles=dict(zip(_QUANTILES, np.quantile(draws, _QUANTILES, axis=0), strict=True)),
        draws=draws,
    )


def _judged(found: GPFit, method: str, spacings: tuple[float, float], conflicts: list[str]) -> GPFit:
    """With a note and a warning if the bound has spoilt the fit."""
    assert found.unconstrained
    free, bounded = (LeaveOneOut(fit.loo_rmse, fit.loo_coverage) for fit in (found.unconstrained, found))
    advice = 'try `method="condition"`, which keeps the fit and conditions it on the bounds'
    if method == "condition":
        advice = "the data speak against the bounds or the shape"
    if faults := conflicts + harm(free, bounded, spacings):
        note = f"the bound has spoilt the fit: {'; '.join(faults)}. {advice[0].upper()}{advice[1:]}"
        warnings.warn(note, InputWarning, stacklevel=3)
        return replace(found, notes=(note,))
    return replace(found, notes=(advice,)) if found.status == "infeasible" else found

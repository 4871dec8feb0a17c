"""`probability`: the value to a tolerance, with an error bar."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ._engine.automatic import best_of
from ._engine.bound import note_on
from ._engine.estimate import cross_checked, run_to_goal, shortfall
from ._engine.goal import Goal, checked_goal, checked_seed
from ._engine.over_scales import over_scales
from ._engine.watch import Progress, Watch
from ._engine.without_matrix import estimate_of, large_notes
from ._engine.workers import check_executor
from ._errors import InputError, check_choice, check_count
from ._estimators.hybrid.estimator import Hybrid, MonteCarlo
from ._estimators.result import CERTAIN, IMPOSSIBLE, INSIDE, OUTSIDE, Estimate
from ._fields.linear_operator import is_operator
from ._gradients.error_bars import gradients
from ._gradients.sums import MAX_KEPT, Spread
from ._inputs.arrays import check_some_bound, numbers, vector
from ._inputs.frames import frame, gradient_columns
from ._inputs.labels import Labels, Names
from ._numerics.laws import Gaussian, Law, choose_law
from ._numerics.sequences import SAMPLERS
from ._problem.any_field import checked_field, field_arguments
from ._problem.problem import KERNEL_PARAMETERS, Problem
from ._standard_form.polytope import Field

if TYPE_CHECKING:
    from pandas import DataFrame

METHODS = ("auto", "hisrd", "srd", "mc")
_GRADIENTS = {
    "probability": "gradient",
    "log_probability": "log_gradient",
    "log_complement": "log_complement_gradient",
}


@dataclass(frozen=True)
class Result:
    """What `probability` found.

    `stderr` belongs to both `probability` and `complement`. If `converged` is false, `notes` says why;
    it also lists repairs to the input. `gradient` and `gradient_stderr` are keyed by argument name.
    The natural logarithms keep their digits where the values underflow. `log_stderr` is the standard error of
    the smaller side's, which is also that side's relative error. Both have gradients too.
    With labelled input, `names` holds the variables' names and `row_names` those of the bounded rows (the
    same, unless there is an `A`). The gradients are in that order.
    """

    probability: float
    complement: float
    stderr: float
    n_samples: int
    method: str
    converged: bool
    notes: tuple[str, ...] = ()
    gradient: dict[str, np.ndarray] = field(default_factory=dict, repr=False, compare=False)
    gradient_stderr: dict[str, np.ndarray] = field(default_factory=dict, repr=False, compare=False)
    names: Names | None = field(default=None, repr=False)
    row_names: Names | None = field(default=None, repr=False)
    log_probability: float = math.nan
    log_complement: float = math.nan
    log_stderr: float = math.nan
    log_gradient: dict[str, np.ndarray] = field(default_factory=dict, repr=False, compare=False)
    log_gradient_stderr: dict[str, np.ndarray] = field(default_factory=dict, repr=False, compare=False)
    log_complement_gradient: dict[str, np.ndarray] = field(default_factory=dict, repr=False, compare=False)
    log_complement_gradient_stderr: dict[str, np.ndarray] = field(
        default_factory=dict, repr=False, compare=False
    )
    _spreads: dict[tuple[str, str], Spread] = field(default_factory=dict, repr=False, compare=False)
    _labels: Labels | None = field(default=None, repr=False, compare=False)
    _has_A: bool = field(default=False, repr=False, compare=False)

    def gradient_sum(self, by: str, weights: Any = 1.0, of: str = "probability") -> tuple[float, float]:
        """The sum of weights × the gradient's entries, and its standard error.

        It is the derivative along a change of the argument `by` in the direction `weights`. The entries'
        errors are correlated, so this error cannot be had from `gradient_stderr`.

        Args:
            by: The name of a gradient that was asked for.
            weights: A number, or an array of that gradient's shape. Labelled weights are matched by name.
            of: "probability", "log_probability" or "log_complement".
        """
        check_choice("of", of, tuple(_GRADIENTS))
        gradients = getattr(self, _GRADIENTS[of])
        if by not in gradients:
            raise InputError("by", f"the result has no gradient by {by!r}; ask for it with `gradient`")
        if (_GRADIENTS[of], by) not in self._spreads:
            raise InputError("by", f"the error of a sum is limited to gradients of {MAX_KEPT:,} entries")
        assert self._labels
        weights = numbers(
            "weights", self._labels.like(by, "weights", weights) if gradients[by].ndim else weights
        )
        if weights.ndim and weights.shape != gradients[by].shape:
            raise InputError(
                "weights", f"has shape {weights.shape}, but the gradient has {gradients[by].shape}"
            )
        total = float(np.sum(weights * gradients[by]))
        return total, self._spreads[_GRADIENTS[of], by].error(weights, total)

    def to_frame(self, of: str = "rows") -> "DataFrame":
        """The gradients by `mean`, `sd` and the bounds, with their errors, indexed by the names.

        Args:
            of: With `A`: "rows" for the gradients by the bounds, or "variables" for the others.
        """
        check_choice("of", of, ("rows", "variables"))
        wanted = ("lower", "upper") if of == "rows" else ("mean", "sd")
        columns = gradient_columns(self, wanted if self._has_A else ("mean", "sd", "lower", "upper"))
        if not columns:
            raise InputError("of", f"the result has no gradient along its {of}; ask for one with `gradient`")
        return frame(columns, self.row_names if of == "rows" else self.names)


def probability(
    *,
    mean: Any = None,
    cov: Any = None,
    factor: Any = None,
    process: Any = None,
    lower: Any = None,
    upper: Any = None,
    A: Any = None,
    constraint: Callable[[Any], Any] | None = None,
    df: float | None = None,
    law: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int | None = None,
    max_time: float | None = None,
    gradient: bool | str | Sequence[str] = False,
    method: str = "auto",
    K: int | None = None,
    sampler: str = "sobol",
    seed: int | np.random.Generator | None = None,
    sd: Any = None,
    progress: Progress | bool | None = None,
    precision: Any = None,
    kernel: Any = None,
    points: Any = None,
    length_scale: Any = None,
    sigma: float | None = None,
    nugget: float | None = None,
    executor: Executor | None = None,
    smoothness: float | None = None,
    geographic: bool = False,
    observations: tuple[Any, ...] | None = None,
    noncentrality: Any = None,
) -> Result:
    """P(lower ≤ X ≤ upper), or P(lower ≤ A X ≤ upper), for an elliptical random vector X.

    Arguments with labels (pandas, xarray, dictionaries) are matched by name. Ctrl-C raises a
    KeyboardInterrupt whose message and `result` attribute hold the estimate so far.

    Args:
        mean: The centre of X: a number or d numbers. Default 0.
        cov: Its (d, d) covariance, which may be singular; with `df`, the scale matrix. A vector
            holds the variances of independent variables.
        sd: Standard deviations, if `cov` is a correlation matrix.
        factor: In place of `cov`, any (d, r) matrix with cov = factor factorᵀ, or a SciPy LinearOperator
            that has both `matvec` and `rmatvec`.
        process: In place of `mean` and `cov`, a tinygp process. tinygp's default jitter is left out.
        precision: In place of `cov`, its inverse: a SciPy sparse matrix, or a dense one.
        kernel: In place of `cov`, a tinygp kernel, or "squared-exponential", "matern32", "matern52",
            "rational-quadratic" (with α = 1), "exponential", "spherical" or "matern". On a large grid it must
            be stationary.
        smoothness: The ν of the "matern" kernel, up to 30.
        geographic: The points are latitudes and longitudes in degrees, in that order unless their names say
            otherwise. `length_scale` is then in km, and distances are chords.
        observations: A tuple (sites, values) or (sites, values, noise), on which the kernel's field is
            conditioned. `noise` holds standard deviations. `mean` is then the prior mean, and one number. A
            gradient by "mean" is by the conditional mean at each point.
        points: Where the kernel's field is taken: a (d, inputs) array, or a tuple of one to three evenly
            spaced axes. On such a grid, entry (i, j) lies at (points[0][i], points[1][j]); the mean and
            bounds may have the grid's shape, and the arrays of the result do.
        length_scale: The kernel's, as a number or one for each input. Default 1. Along dates it can be a
            timedelta, and a number counts days.
        sigma: The kernel's standard deviation. Default 1.
        nugget: The standard deviation of independent noise that is added to the kernel's field. Default 0.
        lower, upper: Numbers or vectors; entries may be infinite. Default: no bound.
        A: An (m, d) matrix. The bounds then apply to A X.
        constraint: A convex JAX function of one vector x. The event also needs constraint(x) ≤ 0.
        df: Degrees of freedom: X is the mean plus a central multivariate t, Z / s.
        noncentrality: With `df`: the δ in X = mean + (Z + δ) / s, as power calculations need. There
            is no gradient.
        law: "gaussian" (default), "t" (implied by `df`) or "laplace".
        tol: The target standard error. Default 1e-4, unless `rtol` is given.
        rtol: The target relative to the smaller of the probability and its complement. If both
            are given, both must be met.
        max_samples: The most samples to take.
        max_time: The most seconds to sample for. Without a budget of either kind, sampling ends after a fixed
            amount of work, a few minutes on two cores.
        gradient: True for the derivatives by mean, lower and upper; or names among those and, if they were
            given, "cov", "factor", "sd" and "A"; or a kernel's "length_scale", "sigma" and "nugget". Their
            samples follow the value's, so a smaller `tol` sharpens them too.
        method: "auto", or the paper's "hisrd", "srd" (truncated, hence biased) or "mc".
        K: For "hisrd" and "srd", the number of leading KL modes (columns of `factor`). Default 10.
        sampler: "sobol", "halton" (both scrambled) or "random".
        seed: A whole number or a NumPy Generator. The same seed gives the same result, unless `max_time`
            ends the run. Default: fresh randomness.
        progress: True to print the estimate, its error and the time left on stderr, twice a second; or a
            function to call with that line.
        executor: Any `concurrent.futures` executor, or a Dask client, to compute the samples on. The result
            does not depend on it. The set-up, most pilot runs and any gradient stay in this process.

    Raises:
        InputError: An argument is unusable; the message names it.

    Warns:
        ConvergenceWarning: Whenever the result has `converged` false.
    """
    given = field_arguments(locals())
    goal = checked_goal(tol, rtol, max_samples, max_time, Watch(progress, catches_interrupt=True))
    check_executor(executor)
    if executor is not None and constraint is not None:
        raise InputError("executor", "does not go with `constraint`, whose JAX code stays in this process")
    goal, seed = replace(goal, executor=executor), checked_seed(seed)
    check_choice("method", method, METHODS)
    check_choice("sampler", sampler, SAMPLERS)
    check_count("K", K, 1)
    if K is not None and method in ("auto", "mc") and constraint is None:
        raise InputError("K", f"applies to the methods hisrd and srd, not to {method}")
    check_some_bound(lower, upper, constraint)
    names = _gradient_names(gradient, given)
    if constraint is not None and (names or method not in ("auto", "hisrd")):
        raise InputError("constraint", "works with hiSRD only; for its gradient use sampled_probability")
    dense_for = "constraint" if constraint is not None else "method" if method != "auto" else ""
    dense_for = dense_for or ("gradient" if set(names) & set(KERNEL_PARAMETERS) else "")
    if noncentrality is not None:
        if df is None or dense_for or names:
            raise InputError(
                "noncentrality", "needs `df`, and goes with no `gradient`, `constraint` or `method`"
            )
        return _noncentral(checked_field(Gaussian(), given), choose_law(law, df), goal, sampler, seed)
    problem = checked_field(choose_law(law, df), given, dense_for)

    if constraint is not None:
        from ._estimators.convex.chords import ConvexEvent, hybrids
        from ._estimators.convex.line_sampling import AroundLikeliestPoint

        event = ConvexEvent(problem, constraint)
        if_small = partial(AroundLikeliestPoint, event) if method == "auto" and K is None else None
        found = best_of(hybrids(event, K), if_small, goal, sampler, seed)
        return goal.watch.finished(_reported(found, goal, problem, problem.notes()))
    if method == "auto":
        found, faces = estimate_of(problem.field, goal, sampler, seed)
    else:
        faces = problem.dense.polytope()
        modes = _in_kl_modes(problem) if factor is None else problem.dense
        found = _as_in_the_paper(modes, method, K or 10, goal, sampler, seed)
    derivatives: dict[str, Any] = {}
    if names and not goal.watch.interrupted:
        with goal.watch.interruptible():
            derivatives = gradients(problem, faces, found, names, goal, sampler, seed)
    result = _reported(found, goal, problem, problem.notes(problem.field) + large_notes(found, faces))
    return goal.watch.finished(
        replace(result, **derivatives, _labels=problem.labels.without_values(), _has_A=A is not None)
    )


def _noncentral(problem: Problem, law: Law, goal: Goal, sampler: str, seed: int) -> Result:
    with problem.labels.in_errors():
        shift = vector("noncentrality", problem.labels.values["noncentrality"], len(problem.mean))
    found = over_scales(
        problem.field, shift if problem.A is None else problem.A @ shift, law, goal, sampler, seed
    )
    return goal.watch.finished(_reported(found, goal, problem, problem.notes()))


def _reported(found: Estimate, goal: Goal, problem: Problem, notes: tuple[str, ...]) -> Result:
    failure = shortfall(found, goal)
    return Result(
        probability=found.inside,
        complement=found.outside,
        stderr=found.error,
        n_samples=found.n,
        method=found.method,
        converged=not failure,
        notes=notes + note_on(found) + goal.watch.warned(failure, stacklevel=4),
        names=problem.names,
        row_names=problem.row_names,
        log_probability=found.log_of(INSIDE),
        log_complement=found.log_of(OUTSIDE),
        log_stderr=found.relative_error,
    )


def _as_in_the_paper(modes: Field, method: str, K: int, goal: Goal, sampler: str, seed: int) -> Estimate:
    """One of the paper's estimators as it stands: all rows, no rotation, one ray per sample."""
    polytope = modes.polytope()
    if modes.impossible or not len(polytope.rows):
        return IMPOSSIBLE if modes.impossible else CERTAIN
    chosen = (
        MonteCarlo(polytope)
        if method == "mc"
        else Hybrid(polytope, K, both=False, remainder=method == "hisrd")
    )
    return cross_checked(run_to_goal(chosen, goal, sampler, seed), polytope)


def _in_kl_modes(problem: Problem) -> Field:
    factor = problem.root.factor
    axes = np.linalg.eigh(factor.T @ factor)[1][:, ::-1]
    return replace(problem.dense, factor=problem.dense.factor @ axes)


def _gradient_names(gradient: bool | str | Sequence[str], given: dict[str, Any]) -> tuple[str, ...]:
    if isinstance(gradient, bool | np.bool_):
        return ("mean", "lower", "upper") if gradient else ()
    names = (gradient,) if isinstance(gradient, str) else tuple(gradient)
    matrices = [n for n in ("cov", "factor", "sd", "A") if given[n] is not None and not is_operator(given[n])]
    matrices += ["cov"] * (given["process"] is not None) + [*KERNEL_PARAMETERS] * (
        given["kernel"] is not None
    )
    for name in names:
        check_choice("gradient", name, ("mean", "lower", "upper", *matrices))
    return names

"""`band`: the multiple c for which mean ± c · sd holds everywhere at once with probability p."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ._engine.estimate import shortfall
from ._engine.goal import Goal, checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._engine.without_matrix import estimate_of
from ._errors import InputError, check_choice, check_level
from ._estimators.result import Estimate, exp
from ._excursion_sets.largest_entry import tails_of_largest
from ._gradients.schemes import replicates
from ._inputs.frames import frame_of
from ._inputs.labels import Names
from ._numerics.laws import choose_law
from ._numerics.threads import serial_blas
from ._problem.any_field import checked_field, field_arguments
from ._standard_form.box import Box, LargeField
from ._standard_form.polytope import Field, Polytope

if TYPE_CHECKING:
    from pandas import DataFrame

SIDES = ("both", "lower", "upper")
# The search gives up after this many steps. Bisection alone would have 12 digits by then.
_MAX_STEPS = 40
# By default the level is also met to this share of the smaller of p and 1 − p.
_DEFAULT_RTOL = 0.01
# The first step needs only this relative error, since it starts far from the answer.
_FIRST_RTOL = 0.03
# Newton's method converges fast, so each step may ask for this many times less error than the last.
_TIGHTENING = 30
# The slope only steers the search, so it gets this share of the work of a gradient.
_SLOPE_SHARE = 1 / 8
# An estimate narrows the bracket only if it misses p by this many standard errors, which chance all but rules
# out.
_SURELY_APART = 5
# The error of the last step may take this share of the tolerance. In quadrature that adds under 5 %.
_STEP_SHARE = 0.3
# A step may pass the bracket by this much, since the answer can lie on its end.
_ROUNDING = 1e-6
# The p-values get this share of the work of the last step, so that they add little to the time.
_P_VALUE_SHARE = 0.2


@dataclass(frozen=True)
class Band:
    """What `band` found. The band is `lower` to `upper`, that is mean ± critical_value · sd.

    `probability` is the level that was asked for, and `stderr` the standard error with which the band
    attains it. An open side is infinite. Under the t law, `sd` is the scale. With labelled input,
    `names` holds the names of the entries.

    `p_values` holds each entry's p-value against zero, adjusted for all entries in a single step. It is below
    1 − p just where the band excludes zero. `tol` does not apply to them; `p_values_stderr` holds their
    errors. A one-sided band of a mean that is zero everywhere has none, and gives NaN.
    """

    critical_value: float
    critical_value_stderr: float
    probability: float
    complement: float
    stderr: float
    n_samples: int
    method: str
    converged: bool
    notes: tuple[str, ...]
    mean: np.ndarray = field(repr=False, compare=False)
    sd: np.ndarray = field(repr=False, compare=False)
    lower: np.ndarray = field(repr=False, compare=False)
    upper: np.ndarray = field(repr=False, compare=False)
    names: Names | None = field(default=None, repr=False)
    p_values: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    p_values_stderr: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False, compare=False)

    def to_frame(self) -> "DataFrame":
        """A row for each entry, indexed by the names."""
        return frame_of(self, "mean sd lower upper p_values p_values_stderr", self.names)


def band(
    *,
    p: float = 0.95,
    side: str = "both",
    mean: Any = None,
    cov: Any = None,
    factor: Any = None,
    process: Any = None,
    A: Any = None,
    df: float | None = None,
    law: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int | None = None,
    max_time: float | None = None,
    seed: int | np.random.Generator | None = None,
    sd: Any = None,
    progress: Progress | bool | None = None,
    precision: Any = None,
    kernel: Any = None,
    points: Any = None,
    length_scale: Any = None,
    sigma: float | None = None,
    nugget: float | None = None,
    smoothness: float | None = None,
    geographic: bool = False,
    observations: tuple[Any, ...] | None = None,
) -> Band:
    """The simultaneous band of X, or of A X, with joint probability `p`.

    The band is mean ± c · sd. By default its level is met to a standard error of 1e-4, and of 1 % of the
    smaller of p and 1 − p. The arguments that are not listed are those of `probability`.

    Args:
        p: The joint probability.
        side: "both", or "lower" or "upper" for a band that is bounded on that side alone.
        max_samples: The budget of samples for each step of the search.
    """
    arguments = field_arguments(locals())
    check_level(p)
    check_choice("side", side, SIDES)
    goal = checked_goal(tol, rtol, max_samples, max_time, Watch(progress, catches_interrupt=True))
    if tol is None and rtol is None:
        goal = replace(goal, rtol=_DEFAULT_RTOL)
    goal = replace(goal, tol=goal.target(min(p, 1 - p)), rtol=None)
    problem = checked_field(choose_law(law, df), arguments)
    given = problem.field
    varies = given.sd**2 > problem.noise_floor
    if not varies.any():
        raise InputError("factor" if cov is None else "cov", "every variance is zero, so there is no band")

    unit, seed = given.standardised(varies), checked_seed(seed)
    # The entries that lie furthest from zero, on the side that the band can exclude it, have the least
    # p-values.
    distances = {"both": np.abs(given.mean), "lower": given.mean, "upper": -given.mean}[side]
    p_values, p_errors = (distances <= 0).astype(float), np.zeros(len(varies))
    with goal.watch.winding_down_at_ctrl_c():
        c, slope, found, failure = _search(unit, side, p, goal, seed)
        if given.mean.any():
            levels, work = distances[varies] / given.sd[varies], _P_VALUE_SHARE * found.work
            p_values[varies], p_errors[varies] = tails_of_largest(
                unit, levels, side == "both", work, goal, seed
            )
        elif side != "both":
            p_values[varies] = p_errors[varies] = np.nan
    unbounded = np.full(len(given.sd), np.inf)
    lower = -unbounded if side == "upper" else given.mean - c * given.sd
    upper = unbounded if side == "lower" else given.mean + c * given.sd
    notes = problem.notes(replace(given, lower=lower, upper=upper))
    result = Band(
        critical_value=c,
        critical_value_stderr=found.error / slope if slope > 0 else math.inf,
        probability=p,
        complement=1 - p,
        stderr=found.error,
        n_samples=found.n,
        method=found.method,
        converged=not failure,
        notes=notes + problem.note_on_sd() + goal.watch.warned(failure, stacklevel=3),
        mean=problem.shaped_as_rows(given.mean),
        sd=problem.shaped_as_rows(given.sd),
        lower=problem.shaped_as_rows(lower),
        upper=problem.shaped_as_rows(upper),
        names=problem.row_names,
        p_values=problem.shaped_as_rows(p_values),
        p_values_stderr=problem.shaped_as_rows(p_errors),
    )
    return goal.watch.finished(result)


def _slopes(faces: Polytope | Box, found: Estimate, goal: Goal, seed: int) -> np.ndarray:
    """Independent estimates of the derivative by c."""
    with serial_blas():
        parts = replicates(faces, replace(found, work=found.work * _SLOPE_SHARE), False, goal, "sobol", seed)
        slopes = [part.upper.sum() - part.lower.sum() for _, part in parts.estimates]
    return exp(parts.log_unit) * np.array(slopes)


def _search(
    unit: Field | LargeField, side: str, p: float, goal: Goal, seed: int
) -> tuple[float, float, Estimate, str]:
    """Newton's method inside a bracket, asking for accuracy only as it closes in.

    It works on the c that one variable alone would need, which is nearly linear in the joint c.
    Returns c, the slope of the probability there, the last estimate, and why it failed, if it did.
    """
    assert goal.tol is not None
    law = unit.law
    d = len(unit.mean)
    sides = 2 if side == "both" else 1

    def pointwise(outside: float) -> float:
        return float(law.inverse_tail(np.clip(outside, 1e-300, 1 - 1e-15) / sides))

    wanted = pointwise(1 - p)
    low, high = wanted, pointwise((1 - p) / d)  # These are the values for one variable, and Bonferroni's.
    c, tol = (low + high) / 2, max(goal.tol, _FIRST_RTOL * min(p, 1 - p))
    for step in range(_MAX_STEPS):
        lower, upper = (
            np.full(d, -np.inf if side == "upper" else -c),
            np.full(d, np.inf if side == "lower" else c),
        )
        trial = replace(unit, lower=lower, upper=upper)
        goal.watch.prefix = f"step {step + 1}, c = {c:.4f}: "
        found, faces = estimate_of(trial, replace(goal, tol=tol), "sobol", seed + step)
        slopes = _slopes(faces, found, goal, seed + step)
        slope, miss = float(slopes.mean()), found.outside - (1 - p)
        if abs(miss) > _SURELY_APART * found.error:
            low, high = (c, high) if miss > 0 else (low, c)
        here = pointwise(found.outside)
        move = (wanted - here) * sides * float(law.density(np.array(here))) / slope if slope > 0 else math.inf
        c = (
            min(max(c + move, low), high)
            if low - _ROUNDING <= c + move <= high + _ROUNDING
            else (low + high) / 2
        )
        # What the step itself may be off by: through the noise of the slope, and through curvature.
        relative = slopes.std(ddof=1) / math.sqrt(len(slopes)) / slope if slope > 0 else 1.0
        residue = abs(miss) * min(relative + abs(miss) / min(p, 1 - p), 1.0)
        settled = residue < _STEP_SHARE * goal.tol and (
            tol == goal.tol or found.error <= (1 - _STEP_SHARE) * goal.tol
        )
        if settled or goal.late or found.error > tol:
            failure = shortfall(found, goal) or ("" if settled else "the search ran out of time")
            return (
                c,
                slope,
                replace(found, spread=math.hypot(found.spread, residue * exp(-found.log_scale))),
                failure,
            )
        if residue < tol:
            tol = max(goal.tol, tol / _TIGHTENING)
    return c, slope, found, f"the search did not settle in {_MAX_STEPS} steps"

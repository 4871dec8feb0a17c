"""`band`: the multiple c for which mean ± c · sd holds everywhere at once with probability p."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ._engine.goal import checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._errors import InputError, check_choice, check_level
from ._excursion_sets.critical_value import critical_value
from ._excursion_sets.largest_entry import tails_of_largest
from ._inputs.frames import frame_of
from ._inputs.labels import Names
from ._numerics.laws import choose_law
from ._problem.any_field import checked_field, field_arguments

if TYPE_CHECKING:
    from pandas import DataFrame

SIDES = ("both", "lower", "upper")
# By default the level is also met to this share of the smaller of p and 1 − p.
_DEFAULT_RTOL = 0.01
# The p-values get this share of the work of the last step, so that they add little to the time.
_P_VALUE_SHARE = 0.2
# A p-value that is moved across 1 − p passes it by this share, which outlasts the rounding of 1 − p itself.
_MARGIN = 1e-6


@dataclass(frozen=True)
class Band:
    """What `band` found. The band is `lower` to `upper`, that is mean ± critical_value · sd.

    `probability` is the level that was asked for, and `stderr` the standard error with which the band
    attains it. An open side is infinite. Under the t law, `sd` is the scale. With labelled input,
    `names` holds the names of the entries.

    `p_values` holds each entry's p-value against zero, adjusted for all entries in a single step. It is below
    1 − p just where a converged band excludes zero. `tol` does not apply to them; `p_values_stderr` holds
    their errors. Those too small for the samples to resolve err towards Bonferroni's bound. A one-sided band
    of a mean that is zero everywhere has none, and gives NaN.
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


def _agreeing_with_band(p_values: np.ndarray, excludes_zero: np.ndarray, alpha: float) -> np.ndarray:
    """A converged band has more samples, so it decides on which side of α a p-value near it lies."""
    just_below, just_above = alpha * (1 - _MARGIN), min(alpha * (1 + _MARGIN), 1.0)
    return np.where(excludes_zero, np.minimum(p_values, just_below), np.maximum(p_values, just_above))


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
        c, c_error, level_error, found, failure = critical_value(unit, side, p, goal, seed)
        if given.mean.any():
            levels, work = distances[varies] / given.sd[varies], _P_VALUE_SHARE * found.work
            tails, errors = tails_of_largest(unit, levels, side == "both", work, goal, seed)
            excludes_zero = (distances > c * given.sd)[varies]
            p_values[varies] = tails if failure else _agreeing_with_band(tails, excludes_zero, 1 - p)
            p_errors[varies] = np.where(p_values[varies] == tails, errors, np.hypot(errors, level_error))
        elif side != "both":
            p_values[varies] = p_errors[varies] = np.nan
    unbounded = np.full(len(given.sd), np.inf)
    lower = -unbounded if side == "upper" else given.mean - c * given.sd
    upper = unbounded if side == "lower" else given.mean + c * given.sd
    notes = problem.notes(replace(given, lower=lower, upper=upper))
    result = Band(
        critical_value=c,
        critical_value_stderr=c_error,
        probability=p,
        complement=1 - p,
        stderr=level_error,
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

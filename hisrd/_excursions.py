"""`excursions`: where the field exceeds a level, everywhere at once."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ._engine.goal import checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._errors import InputError, check_choice, check_level
from ._excursion_sets.function import excursion_function
from ._inputs.frames import frame_of
from ._inputs.labels import Names
from ._numerics.laws import choose_law
from ._problem.any_field import checked_field, field_arguments

if TYPE_CHECKING:
    from pandas import DataFrame

_SIDES = {"above": "lower", "below": "upper"}
# The tolerance holds for the worst of many points, and a map needs no more than three decimals.
_DEFAULT_TOL = 1e-3


@dataclass(frozen=True)
class Excursions:
    """What `excursions` found. Each array has an entry for each point, in the given order.

    `marginal` is a point's own probability of lying beyond the level. `function` is the probability that it
    and all points with a larger marginal do so at once, and `stderr` its error. `region` is where `function`
    is at least p, and `probability` is that of the whole region. `mean` and `sd` are the
    field's, given any observations.
    """

    probability: float
    n_samples: int
    method: str
    converged: bool
    notes: tuple[str, ...]
    function: np.ndarray = field(repr=False, compare=False)
    stderr: np.ndarray = field(repr=False, compare=False)
    region: np.ndarray = field(repr=False, compare=False)
    marginal: np.ndarray = field(repr=False, compare=False)
    names: Names | None = field(default=None, repr=False)
    mean: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    sd: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False, compare=False)

    def to_frame(self) -> "DataFrame":
        """A row for each point, indexed by the names."""
        return frame_of(self, "mean sd marginal function stderr region", self.names)


def excursions(
    *,
    level: Any,
    p: float = 0.95,
    side: str = "above",
    mean: Any = None,
    cov: Any = None,
    factor: Any = None,
    process: Any = None,
    sd: Any = None,
    A: Any = None,
    df: float | None = None,
    law: str | None = None,
    tol: float | None = None,
    max_samples: int | None = None,
    max_time: float | None = None,
    seed: int | np.random.Generator | None = None,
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
) -> Excursions:
    """The largest region in which X, or A X, lies beyond the level everywhere at once, with probability p.

    The points are taken in the order of their own probabilities (Bolin and Lindgren, 2015). The arguments
    that are not listed are those of `probability`.

    Args:
        level: A number, or one for each point.
        p: The joint probability. The region for any other p is `function >= p`.
        side: "above" or "below" the level.
        tol: The target for the largest standard error of `function`. Default 1e-3.

    Warns:
        ConvergenceWarning: Whenever the result has `converged` false.
    """
    given = field_arguments(locals())
    check_level(p)
    check_choice("side", side, tuple(_SIDES))
    goal = checked_goal(_DEFAULT_TOL if tol is None else tol, None, max_samples, max_time, Watch(progress))
    if level is None:
        raise InputError("level", "must be a number, or one for each point")
    problem = checked_field(choose_law(law, df), given, level_is=_SIDES[side], exact_sd=True)
    found = excursion_function(problem.field, goal, checked_seed(seed))
    region = found.function >= p
    return Excursions(
        probability=float(found.function.min(where=region, initial=1.0)),
        n_samples=found.n,
        method="hisrd(K=1)" if found.n else "exact",
        converged=not found.failure,
        notes=problem.notes() + goal.watch.warned(found.failure, stacklevel=3),
        function=problem.shaped_as_rows(found.function),
        stderr=problem.shaped_as_rows(found.stderr),
        region=problem.shaped_as_rows(region),
        marginal=problem.shaped_as_rows(found.marginal),
        names=problem.row_names,
        mean=problem.shaped_as_rows(problem.field.mean),
        sd=problem.shaped_as_rows(problem.field.sd),
    )

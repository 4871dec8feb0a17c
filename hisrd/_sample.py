"""`sample`: draws of the vector, given that it stays within its bounds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ._draws.equalities import given_equalities
from ._draws.given_event import draw
from ._draws.of_large_field import draw_large
from ._engine.goal import checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._errors import check_count
from ._inputs.arrays import check_size, check_some_bound
from ._inputs.frames import frame_of
from ._inputs.labels import Names
from ._numerics.laws import choose_law
from ._problem.any_field import checked_field, field_arguments
from ._problem.field_call import check_fits_matrix
from ._standard_form.box import LargeField
from ._standard_form.polytope import Field

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Sample:
    """What `sample` drew. `draws` is (n, d), or (n, *shape) on a grid. `mean` and `sd` are taken over the
    draws.

    `effective_size` is n for exact draws. Otherwise it is measured between independent runs, for the worst
    coordinate, and so is `mean_stderr`. If `converged` is false, `notes` says why.
    """

    effective_size: float
    method: str
    converged: bool
    notes: tuple[str, ...]
    draws: np.ndarray = field(repr=False, compare=False)
    mean: np.ndarray = field(repr=False, compare=False)
    sd: np.ndarray = field(repr=False, compare=False)
    mean_stderr: np.ndarray = field(repr=False, compare=False)
    names: Names | None = field(default=None, repr=False)

    def to_frame(self) -> "DataFrame":
        """A row for each entry, indexed by the names. The draws themselves are not in it."""
        return frame_of(self, "mean mean_stderr sd", self.names)


def sample(
    *,
    n: int = 1000,
    mean: Any = None,
    cov: Any = None,
    factor: Any = None,
    process: Any = None,
    sd: Any = None,
    lower: Any = None,
    upper: Any = None,
    A: Any = None,
    df: float | None = None,
    law: str | None = None,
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
) -> Sample:
    """n draws of X, given that lower ≤ X ≤ upper, or that lower ≤ A X ≤ upper.

    Every draw meets the bounds. Two equal bounds are a condition, which holds to rounding. The draws are
    exact and independent if `method` ends in "rejection"; otherwise they are particles, moved until they have
    mixed. The arguments that are not listed are those of `probability`.

    Args:
        n: How many draws to make.

    Raises:
        InputError: An argument is unusable, or no vector meets the bounds.

    Warns:
        ConvergenceWarning: Whenever the result has `converged` false.
    """
    given = field_arguments(locals())
    goal, seed = checked_goal(None, None, None, max_time, Watch(progress)), checked_seed(seed)
    n = int(n) if isinstance(n, float) and n % 1 == 0 else n
    check_count("n", 0 if n is None else n, 1)
    check_some_bound(lower, upper)
    problem = checked_field(choose_law(law, df), given, exact_sd=True)
    event, A = problem.field, problem.A
    centre, root = problem.mean, problem.root.factor
    if has_equalities := ((event.lower == event.upper) & (event.sd > 0)).any():
        if isinstance(event, LargeField):
            check_fits_matrix("lower", len(event.mean))
            event = event.as_matrix()
            root = event.factor
        with problem.labels.in_errors():
            event, fixed, basis = given_equalities(event)
        centre, root = centre + root @ fixed, root @ basis

    def holds(draws: np.ndarray) -> np.ndarray:
        values, random = draws if A is None else draws @ A.T, event.sd > 0
        return np.asarray(((event.lower <= values) & (values <= event.upper))[:, random].all(axis=1))

    if isinstance(event, Field):
        check_size("n", (n, max(*root.shape, len(event.mean))))
        found = draw(event, lambda x: centre + x @ root.T, holds, n, goal, seed)
    else:
        check_size("n", (n, len(event.mean)))
        found = draw_large(event, holds, n, goal, seed)
    if has_equalities and A is None:  # This takes off the rounding.
        np.clip(found.values, problem.field.lower, problem.field.upper, out=found.values)
    return Sample(
        effective_size=found.effective_size,
        method=found.method,
        converged=not found.failure,
        notes=problem.notes() + goal.watch.warned(found.failure, stacklevel=3),
        draws=problem.shaped_as_variables(found.values),
        mean=problem.shaped_as_variables(found.values.mean(axis=0)),
        sd=problem.shaped_as_variables(found.values.std(axis=0, ddof=min(len(found.values) - 1, 1))),
        mean_stderr=problem.shaped_as_variables(found.mean_stderr),
        names=problem.names,
    )

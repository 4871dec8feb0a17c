"""`probabilities`: many problems at once, each to its tolerance."""

from collections.abc import Generator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ._batch.arguments import MAX_COMPILED, Batch, Chunk
from ._batch.solver import Solved, Solver, unsolved
from ._engine.goal import Goal, checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._engine.workers import Workers, check_executor
from ._errors import InputError
from ._inputs.arrays import check_some_bound
from ._inputs.frames import frame_of
from ._inputs.labels import Names
from ._numerics.compiling import clock
from ._numerics.laws import Law, choose_law
from ._numerics.sequences import chunks
from ._numerics.threads import in_parallel, serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame

# A task has this many problems if they have closed forms, a few milliseconds.
_CLOSED_FORMS = 8192
# Otherwise it has this many problems times variables, so that NumPy's overhead in each round is small.
_SAMPLED_VARIABLES = 4096


@dataclass(frozen=True)
class Results:
    """What `probabilities` found: the fields of `Result`, as arrays in the shape of the batch.

    `notes` and `names` belong to the whole batch. With labelled tables as input, `problem_names` holds the
    labels of their rows, in the order of the arrays.
    """

    probability: np.ndarray
    complement: np.ndarray = field(repr=False)
    stderr: np.ndarray
    n_samples: np.ndarray = field(repr=False)
    method: np.ndarray = field(repr=False)
    converged: np.ndarray
    log_probability: np.ndarray = field(repr=False)
    log_complement: np.ndarray = field(repr=False)
    log_stderr: np.ndarray = field(repr=False)
    notes: tuple[str, ...] = ()
    names: Names | None = field(default=None, repr=False)
    problem_names: Names | None = field(default=None, repr=False)

    def to_frame(self) -> "DataFrame":
        """A row for each problem, indexed by `problem_names`."""
        return frame_of(self, " ".join(Solved._fields), self.problem_names)


def probabilities(
    *,
    mean: Any = None,
    cov: Any = None,
    lower: Any = None,
    upper: Any = None,
    df: Any = None,
    law: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int | None = None,
    max_time: float | None = None,
    seed: int | np.random.Generator | None = None,
    progress: Progress | bool | None = None,
    executor: Executor | None = None,
    A: Any = None,
) -> Results:
    """P(lower ≤ X ≤ upper) for many problems with the same number of variables d.

    The leading axes of `mean`, `cov`, `lower` and `upper` run over the problems, and broadcast as in NumPy.
    The tolerances and `max_samples` hold for each problem, and `max_time` for the whole call. The other
    arguments are those of `probability`.

    Args:
        mean: A number, or an array of shape (..., d). Default 0.
        cov: An array of shape (..., d, d). A single matrix is shared, and is checked and factored once.
        lower, upper: Numbers, or arrays of shape (..., d); entries may be infinite. For one bound on all
            variables of each problem, give the shape (..., 1).
        A: An array of shape (..., m, d). The bounds then apply to A X, and have m entries.
        df: A number, or an array with one for each problem. An infinite one gives the Gaussian law.

    Raises:
        InputError: An argument is unusable. The message gives the index of the first bad problem.

    Warns:
        ConvergenceWarning: Once, if any entry of `converged` is false.
    """
    goal, seed = checked_goal(tol, rtol, max_samples, max_time, Watch(progress)), checked_seed(seed)
    own_df = np.ndim(df) > 0 or isinstance(df, Mapping)
    chosen_law = choose_law(law, 1.0 if own_df else df)  # Each problem then replaces that 1 by its own.
    check_some_bound(lower, upper)
    check_executor(executor)
    if cov is None:
        raise InputError("cov", "is needed: one matrix for all problems, or one for each")
    batch = Batch(
        {"cov": cov, "mean": mean, "A": A, "lower": lower, "upper": upper, "df": df if own_df else None}
    )
    batch.check()

    found, done = unsolved(batch.size), 0
    with closing(_solved(batch, chosen_law, goal, seed, executor)) as chunks_solved:
        for solved in chunks_solved:
            for whole, part in zip(found, solved, strict=True):
                whole[done : done + len(part)] = part
            done += len(solved.converged)
            goal.watch.report(f"{done:,} of {batch.size:,} problems")
    return Results(
        **{name: array.reshape(batch.shape) for name, array in found._asdict().items()},
        notes=batch.notes + goal.watch.warned(_failure(batch, found.converged), stacklevel=3),
        names=batch.labels.names("variable"),
        problem_names=batch.labels.names("problem"),
    )


def _solved(
    batch: Batch, law: Law, goal: Goal, seed: int, executor: Executor | None
) -> Generator[Solved, None, None]:
    solver = Solver(law, replace(goal, watch=Watch()), seed, batch.shared_root and batch.shared_root.factor)
    size = _SAMPLED_VARIABLES // batch.d if batch.d <= MAX_COMPILED else 1
    parts = chunks(0, batch.size, _CLOSED_FORMS if batch.d <= 2 and not law.n_scales else size)

    def task(part: tuple[int, int]) -> tuple[Chunk, float]:
        return batch.chunk(*part), goal.deadline - clock.now()

    if executor is None:
        with serial_blas():
            yield from in_parallel(lambda part: solver(task(part)), parts, abandon=solver.abandon)
    else:
        with Workers(executor, solver) as workers:
            try:
                yield from workers.map(map(task, parts))
            finally:
                solver.abandon()


def _failure(batch: Batch, converged: np.ndarray) -> str:
    if converged.all():
        return ""
    return (
        f"{np.count_nonzero(~converged):,} of {batch.size:,} problems fell short, the first being "
        f"{batch.name_of(int(converged.argmin()))}; raise `max_samples` or `max_time`, or ask for less"
    )

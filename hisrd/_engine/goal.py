"""When a run may stop: tolerances and budgets."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import check_count, check_positive
from .._estimators.result import log
from .._numerics.compiling import clock
from .watch import Watch

# The error bar is the spread of this many independent scrambles. More would cost quasi-random points their
# gain.
REPLICATES = 16
# This relative error is worth having even where `tol` does not ask for it.
DIGITS = 0.01
# This much work, about a fifth of a second, may go to digits that the tolerance does not ask for.
EXTRA_WORK = 4e8
# By default, a probability has about four correct decimals.
_DEFAULT_TOL = 1e-4
# Without a budget of the caller's, a run ends after this much work, about two minutes on two cores.
_DEFAULT_WORK = 2.4e11


@dataclass(frozen=True)
class Goal:
    """Stop when the standard error meets `tol` and `rtol` (None: no such target), or at a budget."""

    tol: float | None
    rtol: float | None
    max_samples: float
    max_work: float  # nanoseconds of the cost model
    deadline: float  # on `clock`
    watch: Watch = field(default_factory=Watch, compare=False)
    executor: Any = field(default=None, compare=False)  # the caller's, for the samples of the final run
    ample_rtol: float = 0.0  # a relative error that is enough, whatever the tolerances say
    digits: float = DIGITS  # the relative error by which estimators are chosen, if the target is looser

    def target(self, smaller: float) -> float:
        asked = min(self.tol or math.inf, self.rtol * smaller if self.rtol else math.inf)
        return max(asked, self.ample_rtol * smaller)

    def log_target(self, log_smaller: float) -> float:
        asked = min(log(self.tol or math.inf), log(self.rtol) + log_smaller if self.rtol else math.inf)
        return max(asked, log(self.ample_rtol) + log_smaller)

    def log_aim(self, log_smaller: float) -> float:
        """The target, or the digits worth having if that is less."""
        return min(self.log_target(log_smaller), log(self.digits) + log_smaller)

    def within(self, share: float) -> "Goal":
        """The same goal with a share of the time that is left."""
        now = clock.now()
        return replace(self, deadline=now + share * (self.deadline - now))

    @property
    def late(self) -> bool:
        return self.watch.interrupted or clock.now() > self.deadline


def checked_goal(
    tol: float | None,
    rtol: float | None,
    max_samples: int | None = None,
    max_time: float | None = None,
    watch: Watch | None = None,
) -> Goal:
    for name, value in (("tol", tol), ("rtol", rtol), ("max_time", max_time)):
        check_positive(name, value)
    if isinstance(max_samples, float) and max_samples.is_integer():  # It may be written as 1e6.
        max_samples = int(max_samples)
    check_count("max_samples", max_samples, 2 * REPLICATES)
    return Goal(
        _DEFAULT_TOL if tol is None and rtol is None else tol,
        rtol,
        max_samples or math.inf,
        math.inf if max_samples or max_time else _DEFAULT_WORK,
        clock.now() + (max_time or math.inf),
        watch or Watch(),
    )


def checked_seed(seed: Any) -> int:
    """A generator gives up one number, as it would to any other draw."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**63, dtype=np.int64))
    check_count("seed", seed, 0)
    return int(seed)

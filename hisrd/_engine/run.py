"""A growing sample of one estimator, and an error bar that errs on the large side.

    stderr² = (1.2 · spread)² + missed² + rounding²

The spread is the standard error between independent scrambles of the points (Owen, 1997). The second term is
the mass that n samples could have missed altogether, and the third what no number of samples removes.
"""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import numpy as np

from .._estimators.protocol import MISSED_SAMPLES, Estimator
from .._estimators.result import INSIDE, OUTSIDE, Estimate, exp, log
from .._numerics.compiling import clock
from .._numerics.sequences import Seed, chunks
from .goal import REPLICATES, Goal
from .samples import Samples
from .workers import Workers

# With 16 replicates ±2 standard errors cover 93.6 %, and a rule that stops at a small estimate covers
# less. This factor brings the coverage back to 95 % or more.
INFLATION = 1.2
# With fewer effective samples, the spread of skewed values cannot be trusted. This is the usual rule of
# thumb.
FEW_EFFECTIVE_SAMPLES = 100
# Values with a smaller relative variance are even. The mean of only a few such is close to normal.
_EVEN_VARIANCE = 0.5
# The share of effective samples is extrapolated to a run that is at most this many times as long. That is
# merely safe.
_TRUSTED_GROWTH = 5
# A task has at most this many uniform numbers, which is 4 MB.
_TASK_NUMBERS = 2**19
# It takes at most this much work, about 50 ms, so that a deadline or Ctrl-C is soon noticed.
_TASK_WORK = 5e7
# It has at least the first number of samples, to fill a tile, and at most the second, to stay in the cache.
_TASK_SAMPLES = (128, 8192)
# Forecasts take the error to fall as n^(−½ − gain). Quasi-random points gain this much in any dimension.
_MIN_GAIN = 0.05
# They gain this much more, divided by the effective dimension. The figure only steers the forecasts.
_GAIN_PER_DIMENSION = 1.2
# That part is capped here, which gives the rate of about 1/n that smooth integrands reach.
_MAX_GAIN = 0.5
# A report of progress shows a smaller side below this by its logarithm.
_NEARLY_CERTAIN = 1e-3
# From this many points on, a run may also end halfway between two powers of 2. Its points are then balanced
# enough.
_FINER_STEPS_FROM = 512


def chunk_size(estimator: Estimator, replicates: int) -> int:
    """Points per replicate in one task."""
    if estimator.particles > 1:
        return max(1, int(_TASK_WORK / estimator.cost / replicates))
    samples = min(_TASK_NUMBERS / estimator.dimension, _TASK_WORK / estimator.cost, _TASK_SAMPLES[1])
    return max(_TASK_SAMPLES[0], 2 ** int(math.log2(max(samples, 1)))) // replicates


class Run:
    def __init__(self, estimator: Estimator, sampler: str, seed: Seed, is_pilot: bool = True) -> None:
        self.is_pilot, self._began = is_pilot, clock.now()
        self._samples = Samples(estimator, sampler, seed)
        self._workers: Workers | None = None
        self.points = 0  # Each replicate has this many.
        self._sums = np.zeros((2, REPLICATES))  # The rows are inside and outside.
        self._norms = np.zeros(2)  # These are root sums of squares.
        self._side, self._value, self._spread, self._effective_share = INSIDE, 0.0, 0.0, 0.0

    @property
    def estimator(self) -> Estimator:
        return self._samples.estimator

    def go_on_with(self, changed: Estimator) -> None:
        """One that has the same values, but for rounding."""
        self._samples.estimator = changed

    @contextmanager
    def on_workers(self, executor: Any) -> Iterator[None]:
        """Within it, the samples are taken by the caller's executor, if there is one."""
        with nullcontext() if executor is None else Workers(executor, self._samples) as self._workers:
            yield
        self._workers = None

    @property
    def n(self) -> int:
        return self.points * REPLICATES

    @property
    def work(self) -> float:
        return self.n * self.estimator.cost

    def extend(self, points: int, goal: Goal) -> None:
        """Sample up to `points` per replicate; at the deadline stop early. A pilot never ends empty."""
        with goal.watch.interruptible():
            self._add_chunks(points, goal)
        if not self.points and self.is_pilot:
            self._add_chunks(1, goal)
        if self.points:
            self._summarise()

    def _add_chunks(self, points: int, goal: Goal) -> None:
        todo = chunks(self.points, points, chunk_size(self.estimator, REPLICATES))
        with closing(self._samples.sums(todo, self._workers)) as results:
            for (_, count), (sums, norms) in zip(todo, results, strict=True):
                # One statement, so that Ctrl-C cannot come between the sums and their count.
                totals = self._sums + sums, np.hypot(self._norms, norms), self.points + count
                self._sums, self._norms, self.points = totals
                goal.watch.report(lambda: self._progress(goal))
                if goal.late:
                    break

    def _progress(self, goal: Goal) -> str:
        self._summarise()
        found = self.estimate()
        text = f"probability {found.inside:.6g} ± {found.error:.2g}"
        if found.smaller < _NEARLY_CERTAIN and found.value:
            side = ("probability", "complement")[found.side]
            text = f"log {side} {found.log_smaller:.4f} ± {found.relative_error:.2g}"
        if self.is_pilot:
            return f"{text}, choosing an estimator"
        needed = self.points_for(goal.log_target(found.log_smaller)) * REPLICATES
        n = min(needed, goal.max_samples / self.estimator.particles, goal.max_work / self.estimator.cost)
        seconds = min((n / self.n - 1) * (clock.now() - self._began), goal.deadline - clock.now())
        return f"{text}, about {max(seconds, 0):.0f} s left"

    def _summarise(self) -> None:
        totals = self._sums.sum(axis=1)
        self._side = OUTSIDE if totals[OUTSIDE] < totals[INSIDE] else INSIDE  # The smaller has the digits.
        if self.estimator.log_scale:
            self._side = self.estimator.scaled_side
        side, total = self._side, float(totals[self._side])
        self._value = max(total / self.n, 0.0)
        deviations = self._sums[side] - total / REPLICATES
        self._spread = (
            math.hypot(*deviations.tolist()) / self.points / math.sqrt(REPLICATES * (REPLICATES - 1))
        )
        self._effective_share = (total / float(self._norms[side])) ** 2 / self.n if total > 0 else 0.0

    @property
    def has_seen_both_sides(self) -> bool:
        return self._value > 0

    @property
    def relative_variance(self) -> float:
        """Of one sample."""
        return 1 / self._effective_share - 1 if self._effective_share else math.inf

    @property
    def uneven(self) -> bool:
        """Whether values without a bound are so uneven that their spread cannot be trusted yet."""
        few = self._effective_share * self.n < FEW_EFFECTIVE_SAMPLES
        return self.estimator.weight_bound == math.inf and few and self.relative_variance > _EVEN_VARIANCE

    def _error(self, n: float) -> float:
        """The spread of replicates cannot show what no sample has seen, so the mass that could hide
        is added: never 0 ± 0, and never a small spread around one of two failure regions."""
        estimator = self.estimator
        missed = MISSED_SAMPLES * estimator.weight_bound / n
        if estimator.weight_bound == 1 and not estimator.log_scale:
            missed *= 1 - self._value  # A value from 0 to 1 can lie no further than this from their mean.
        if estimator.weight_bound == math.inf:
            share = 1 / estimator.particles + estimator.scale_slack
            size = share * self._value if self._value else exp(-estimator.log_scale)
            missed = MISSED_SAMPLES * size / n
        # A handful of dominant samples says nothing of how many would count in a longer run.
        elif self._effective_share * min(n, _TRUSTED_GROWTH * self.n) >= FEW_EFFECTIVE_SAMPLES:
            missed = min(missed, estimator.missed_mass(n))
        gain = _MIN_GAIN + min(_GAIN_PER_DIMENSION / estimator.effective_dimension, _MAX_GAIN)
        rate = 0.5 + estimator.quasi_random_gain * gain * (estimator.particles == 1)
        spread = INFLATION * self._spread * (self.n / n) ** rate
        return math.hypot(
            spread, missed, (estimator.rounding - 1e-15 * estimator.log_scale) * self._value + 1e-300
        )

    def log_error(self, n: float | None = None) -> float:
        """Of the standard error now, or as forecast for n samples."""
        return log(self._error(n or self.n)) + self.estimator.log_scale

    def estimate(self) -> Estimate:
        estimator, caveat = self.estimator, self.estimator.caveat
        if not self._value:
            side = ("inside", "outside")[self._side]
            caveat = caveat or f"no sample fell {side} the set, so stderr is only a bound"
        elif self.uneven:
            caveat = caveat or "a few samples carry all the weight, so the value may be far too small"
        return Estimate(
            self._side,
            self._value,
            self._error(self.n),
            estimator.log_scale,
            method=estimator.name,
            n=self.n * estimator.particles,
            work=self.work,
            caveat=caveat,
            estimator=estimator,
        )

    def points_for(self, log_target: float) -> int:
        """The forecast number of points per replicate that meets the target, as 2^k or 1.5 · 2^k."""
        target, points = exp(log_target - self.estimator.log_scale), 2 ** (self.points.bit_length() - 1)
        while points < 2**60 and self._error(points * REPLICATES) > target:
            many = points >= _FINER_STEPS_FROM or (self.estimator.particles > 1 and points > 1)
            if many and self._error(1.5 * points * REPLICATES) <= target:
                return points * 3 // 2
            points *= 2
        return points

    def work_for(self, log_target: float) -> float:
        return self.points_for(log_target) * REPLICATES * self.estimator.cost

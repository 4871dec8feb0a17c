"""What an optimiser shares with the person who waits for it: progress, the deadline, and the best design."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..._engine.goal import Goal, checked_goal


class _OutOfTime(Exception):
    pass


class Search:
    """`goal` has the deadline and the watch. `best` is the design to return if the search is cut short."""

    def __init__(self, goal: Goal | None = None) -> None:
        self.goal = goal or checked_goal(None, None)
        self.best = np.empty(0)
        self._rank = (math.inf, math.inf)
        self._may_stop = False

    def restart(self, design: np.ndarray) -> None:
        """The problem has changed, so its designs are ranked afresh."""
        self.best, self._rank = design, (math.inf, math.inf)

    def begin(self, stage: str, design: np.ndarray | None = None) -> None:
        if design is not None:
            self.restart(design)
        self.goal.watch.announce(stage)
        self.checkpoint()

    def offer(self, design: np.ndarray, shortfall: float, objective: float) -> None:
        """The best design is the one that misses its constraints least, and then the one that costs least."""
        if (rank := (max(shortfall, 0.0), objective)) < self._rank:
            self.best, self._rank = design.copy(), rank

    def checkpoint(self, news: str = "working") -> None:
        """Every loop of an optimiser calls this."""
        self.goal.watch.report(news)
        if self._may_stop and self.goal.late:
            raise _OutOfTime

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """The block ends at Ctrl-C, or at its first checkpoint past the deadline."""
        self._may_stop = True
        try:
            with self.goal.watch.interruptible(), suppress(_OutOfTime):
                yield
        finally:
            self._may_stop = False

    @property
    def reason(self) -> str:
        """Why it was cut short."""
        return "interrupted" if self.goal.watch.interrupted else "the time ran out; raise `max_time`"

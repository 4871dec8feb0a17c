"""Reports of progress, and Ctrl-C."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar
from weakref import WeakSet

from numba.core import event

from .._errors import ConvergenceWarning, InputError
from .._numerics.compiling import clock
from .._numerics.ctrl_c import diverting_ctrl_c

Progress = Callable[[str], None]
R = TypeVar("R")

# Reports come about as fast as they can be read.
_SECONDS_BETWEEN_REPORTS = 0.5
COMPILING = "compiling, which is needed only once; `hisrd compile` does it ahead of time"
# The calls that print their progress, and have not yet said that they compile.
_PRINTING: "WeakSet[Watch]" = WeakSet()


class _CompilerListener(event.Listener):
    """Numba tells it of each function that was not in the cache."""

    def on_start(self, _: event.Event) -> None:
        if clock.is_stopped and _PRINTING:
            _PRINTING.clear()
            print(COMPILING, file=sys.stderr, flush=True)

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _CompilerListener())


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, raised again once the samples so far have been made into an unconverged `result`."""

    def __init__(self, result: Any) -> None:
        super().__init__(f"the estimate so far is {result}")
        self.result = result


def checked_progress(progress: Progress | bool | None) -> Progress:
    if progress is True:
        return lambda text: print(text, file=sys.stderr, flush=True)
    if progress and not callable(progress):
        raise InputError("progress", f"must be True or a function of one line of text, not {progress!r}")
    return progress or (lambda _: None)


class Watch:
    """What the stages of one call share with the person who waits for it."""

    def __init__(self, progress: Progress | bool | None = None, catches_interrupt: bool = False) -> None:
        self._progress, self._catches_interrupt = checked_progress(progress), catches_interrupt
        self._next_report = 0.0 if progress else math.inf
        self.prefix = ""  # It heads every report.
        self.interrupted = False
        if progress is True:
            _PRINTING.add(self)

    def report(self, text: str | Callable[[], str]) -> None:
        """A function is only called when a report is due."""
        if time.monotonic() >= self._next_report:
            self._next_report = time.monotonic() + _SECONDS_BETWEEN_REPORTS
            self._say(self.prefix + (text() if callable(text) else text))

    def announce(self, stage: str) -> None:
        """It is reported at once, and heads the reports that follow."""
        self.prefix = f"{stage}: "
        self._say(stage)

    def _say(self, line: str) -> None:
        """The caller's function may raise a KeyboardInterrupt to stop the call, as Ctrl-C would."""
        self._noting_interrupt(lambda: self._progress(line))

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """The first Ctrl-C in here ends the block, and the call winds down as at its deadline."""
        try:
            yield
        except KeyboardInterrupt:
            if self.interrupted or not self._catches_interrupt:
                raise
            self.interrupted = True

    @contextmanager
    def winding_down_at_ctrl_c(self) -> Iterator[None]:
        """The first Ctrl-C in here raises nothing, but acts as the deadline. The second is raised at once.

        A search has many stages, and an exception between two of them would lose its result.
        """
        try:
            with diverting_ctrl_c(self._noting_interrupt):
                yield
        except Exception as error:
            if self.interrupted:
                raise KeyboardInterrupt from error  # A caller that handles the error must still stop.
            raise

    def _noting_interrupt(self, action: Callable[[], object]) -> None:
        with self.interruptible():
            action()

    def warned(self, failure: str, stacklevel: int) -> tuple[str, ...]:
        """The note and the warning for a result that has not converged."""
        if failure and not self.interrupted:
            warnings.warn(f"not converged: {failure}", ConvergenceWarning, stacklevel=stacklevel)
        return (f"not converged: {failure}",) if failure else ()

    def finished(self, result: R) -> R:
        _PRINTING.discard(self)
        if self.interrupted:
            raise Interrupted(result)
        return result

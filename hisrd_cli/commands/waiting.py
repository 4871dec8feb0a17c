"""Signs of life during one long call of the library."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from hisrd._for_commands import COMPILING, Interrupted, clock

from .job import Job

# The first line comes after this many seconds, so that a short call prints none.
_QUIET_SECONDS = 2.0
# Lines follow quickly on a terminal, where each replaces the last, and slowly in a log.
_SECONDS_BETWEEN_LINES = {True: 0.25, False: 5.0}


@contextmanager
def progress_line(before_a_line: Callable[[], None]) -> Iterator[Callable[[str], None]]:
    """Yields a function that takes the news. A thread shows it, so even a factorisation has a line."""
    terminal, began, done = sys.stderr.isatty(), time.monotonic(), threading.Event()
    news = ["setting up"]

    def show() -> None:
        width, wait = 0, _QUIET_SECONDS
        while not done.wait(wait):
            before_a_line()
            line = f"{time.monotonic() - began:.0f} s: {COMPILING if clock.is_stopped else news[0]}"
            print(f"\r{line:{width}}" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True)
            width, wait = max(width, len(line)), _SECONDS_BETWEEN_LINES[terminal]
        if terminal and width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)

    def take(text: str) -> None:
        news[0] = text

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield take
    finally:
        done.set()
        thread.join()


def computed(job: Job, verb: Callable[..., Any], heading: str = "", **arguments: Any) -> Any:
    """With progress on stderr, under the heading. After Ctrl-C, the result so far."""
    try:
        with progress_line(job.say_what_was_read) as progress:
            return verb(**arguments, progress=lambda text: progress(heading + text))
    except Interrupted as stop:
        job.interrupted = True
        return stop.result

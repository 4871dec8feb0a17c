"""Taking Ctrl-C over for the length of a block."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

# The caller's own response to one Ctrl-C. As a rule it raises a KeyboardInterrupt.
Press = Callable[[], object]


@contextmanager
def diverting_ctrl_c(take: Callable[[Press], None]) -> Iterator[None]:
    """Each Ctrl-C goes to `take`, which decides when the caller's handler runs."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield  # No Python handler can run here.
        return
    try:
        signal.signal(signal.SIGINT, lambda *arguments: take(partial(handler, *arguments)))
        yield
    finally:
        signal.signal(signal.SIGINT, handler)

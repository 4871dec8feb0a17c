"""Work on the caller's executor. A worker keeps what all tasks share, so that it seldom has to travel."""

import hashlib
import pickle
import tempfile
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import InputError
from .._numerics.threads import serial_blas

# At most this many tasks are out at once, which bounds the memory for their inputs and results.
_IN_FLIGHT = 128
# A worker keeps this many shared parts, so that two callers do not evict each other's.
_KEPT = 2
_kept: dict[str, Any] = {}
_lock = threading.Lock()


class _Task(NamedTuple):
    item: Any
    future: Any


class _Missing:
    """The answer of a worker that could not get at the shared part."""


def _checksum(content: bytes) -> str:
    return hashlib.blake2b(content).hexdigest()


def _shared(key: str, source: bytes | str) -> Any:
    """`source` is the pickle, or a file of it. Only the caller's own bytes are ever unpickled."""
    with _lock:
        if key not in _kept:
            with suppress(OSError):
                content = Path(source).read_bytes() if isinstance(source, str) else source
                if _checksum(content) == key:
                    for old in list(_kept)[: 1 - _KEPT]:
                        del _kept[old]
                    _kept[key] = pickle.loads(content)
        return _kept.get(key)


def _on_worker(key: str, source: bytes | str, item: Any) -> Any:
    if (function := _shared(key, source)) is None:
        return _Missing()
    with serial_blas():
        return function(item)


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError("executor", f"must be a concurrent.futures executor, not {type(executor).__name__}")


class Workers:
    """Runs one function, which can hold a large field, on many items. Use it in a `with` block."""

    def __init__(self, executor: Any, function: Callable[[Any], Any]) -> None:
        self._executor = executor
        self._function = function
        self._stack = ExitStack()
        self._in_process = isinstance(executor, ThreadPoolExecutor)
        self._copies = 1  # So many tasks carry the shared part, the next time that a worker lacks it.

    def __enter__(self) -> "Workers":
        if self._in_process:
            self._stack.enter_context(serial_blas())
            return self
        import cloudpickle

        self._content = cloudpickle.dumps(self._function)
        self._key = _checksum(self._content)
        client = getattr(self._executor, "_client", self._executor)
        if hasattr(client, "scatter"):
            # Dask moves a task's result to each worker that needs it, and makes it anew if all copies die.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._source = client.submit(bytes, self._content, pure=False)
        else:
            file = Path(self._stack.enter_context(tempfile.TemporaryDirectory()), "shared")
            file.write_bytes(self._content)
            self._source = str(file)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _submit(self, item: Any, with_content: bool = False) -> _Task:
        if self._in_process:
            return _Task(item, self._executor.submit(self._function, item))
        source = self._content if with_content else self._source
        return _Task(item, self._executor.submit(_on_worker, self._key, source, item))

    def _submit_again(self, pending: deque[_Task]) -> None:
        """A worker on another machine cannot read our file, so some of the failed tasks carry its content.

        An executor does not tell how many workers it has, nor let us choose one. So the number of copies
        doubles until none is left without.
        """
        failed = [
            at
            for at, task in enumerate(pending)
            if task.future.done() and isinstance(task.future.result(), _Missing)
        ]
        for count, at in enumerate(failed):
            pending[at] = self._submit(pending[at].item, with_content=count < self._copies)
        self._copies *= 2

    def _first_result(self, pending: deque[_Task]) -> Any:
        if isinstance(pending[0].future.result(), _Missing):
            self._submit_again(pending)
        return pending.popleft().future.result()

    def map(self, items: Iterable[Any]) -> Generator[Any, None, None]:
        """The results in order, so that nothing depends on the number of workers."""
        pending: deque[_Task] = deque()
        try:
            for item in items:
                pending.append(self._submit(item))
                if len(pending) == _IN_FLIGHT:
                    yield self._first_result(pending)
            while pending:
                yield self._first_result(pending)
        finally:
            for task in pending:
                task.future.cancel()

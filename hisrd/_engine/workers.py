"""Work on the caller's executor. What all tasks share reaches each worker once, and is kept there."""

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
from typing import Any

from .._errors import InputError
from .._numerics.threads import serial_blas

# At most this many tasks are out at once, which bounds the memory for their inputs and results.
_IN_FLIGHT = 128
# A worker keeps this many shared parts, so that two callers do not evict each other's.
_KEPT = 2
_kept: dict[str, Any] = {}
_lock = threading.Lock()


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


def _task(key: str, source: bytes | str, item: Any) -> Any:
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

    def _submit(self, item: Any) -> Any:
        if self._in_process:
            return self._executor.submit(self._function, item)
        return self._executor.submit(_task, self._key, self._source, item)

    def _result(self, item: Any, future: Any) -> Any:
        """A worker on another machine cannot read our file. It is sent the content, one task at a time."""
        if isinstance(found := future.result(), _Missing) and isinstance(
            found := self._submit(item).result(), _Missing
        ):
            return self._executor.submit(_task, self._key, self._content, item).result()
        return found

    def map(self, items: Iterable[Any]) -> Generator[Any, None, None]:
        """The results in order, so that nothing depends on the number of workers."""
        pending: deque[tuple[Any, Any]] = deque()
        try:
            for item in items:
                pending.append((item, self._submit(item)))
                if len(pending) == _IN_FLIGHT:
                    yield self._result(*pending.popleft())
            while pending:
                yield self._result(*pending.popleft())
        finally:
            for _, future in pending:
                future.cancel()

"""Our threads, and those of BLAS."""

import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, which the controller must see)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# For a matrix of fewer rows, waking the threads of BLAS costs more than it saves.
_THREADED_SIZE = 1200
# Past the first two, threads are only added while all their tasks fit in this much memory.
_BYTES_FOR_THREADS = 2e9
# At most this many results are held for each thread. Waiting for the last of them wastes about 3 %.
_RESULTS_PER_THREAD = 16


def thread_count() -> int:
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    if wanted.isdecimal() and int(wanted) > 0:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Blas:
    """The BLAS libraries, by whether a limit holds for the calling thread or for the whole process.

    Concurrent callers share the second kind, and the last one out lifts it. threadpoolctl gives that limit to
    the first thread that sets it, and ignores all others until that thread leaves a `with` block. So each
    change is made inside an empty block, which hands the limit back at once.
    """

    def __init__(self) -> None:
        controller = ThreadpoolController().select(user_api="blas")
        local = [
            library["filepath"]
            for library in controller.info()
            if library["internal_api"] == "mkl" or library.get("threading_layer") == "openmp"
        ]
        self._local, self._none = controller.select(filepath=local), controller.select(filepath=[])
        self._shared = [one for one in controller.lib_controllers if one.filepath not in local]
        self._lock = threading.Lock()
        self._users = 0
        self._limited: list[tuple[Any, int]] = []  # Each comes with the number of threads that it had.
        self.this_thread = threading.local()  # `limits` lists those of the first kind that are in force

    def limit_this_thread(self) -> Any:
        return self._local.limit(limits=1) if self._local.lib_controllers else nullcontext()

    def join(self) -> None:
        with self._lock:
            if not self._users:
                self._limited = [(one, n) for one in self._shared if (n := one.num_threads) != 1]
                with self._none.limit():
                    for library, _ in self._limited:
                        library.set_num_threads(1)
                # If another thread holds the limit, nothing has changed and nothing is ours to restore.
                self._limited = [(one, n) for one, n in self._limited if one.num_threads == 1]
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users = max(self._users - 1, 0)  # A forked child can leave what its parent joined.
            if not self._users:
                with self._none.limit():
                    for library, threads in self._limited:
                        library.set_num_threads(threads)
                self._limited = []

    def lift_after_fork(self) -> None:
        """A process pool forks at its first task. Its workers outlive our call, and must not keep our
        limit."""
        self._lock, self._users = threading.Lock(), 0
        self.leave()
        for limit in reversed(getattr(self.this_thread, "limits", [])):
            limit.__exit__(None, None, None)


_BLAS = _Blas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.lift_after_fork)


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread. Idle BLAS threads spin, and would take the cores from `in_parallel`."""
    _BLAS.join()
    outer = getattr(_BLAS.this_thread, "limits", [])
    try:
        with (limit := _BLAS.limit_this_thread()):
            _BLAS.this_thread.limits = [*outer, limit]
            yield
    finally:
        _BLAS.this_thread.limits = outer
        _BLAS.leave()


@contextmanager
def blas_threads_for(size: int) -> Iterator[None]:
    """Lifts `serial_blas` for the factorisation of a large matrix. Other callers' limits stay in force."""
    if size < _THREADED_SIZE:
        yield
        return
    _BLAS.leave()
    try:
        yield
    finally:
        _BLAS.join()


def in_parallel(
    function: Callable[[T], R],
    items: Sequence[T],
    bytes_each: float = 1.0,
    abandon: Callable[[], None] = lambda: None,
) -> Generator[R, None, None]:
    """`map` on all cores, or on fewer if each call needs so much memory. Results come in order, so sums do
    not depend on the number of threads.

    A caller that leaves early, as at Ctrl-C, waits for the calls that have begun. If those can be long,
    `abandon` must tell them to end.
    """
    threads = min(thread_count(), len(items), max(int(_BYTES_FOR_THREADS / bytes_each), 2))
    if threads <= 1:
        yield from map(function, items)
        return
    window = _RESULTS_PER_THREAD * threads
    with serial_blas(), ThreadPoolExecutor(threads, initializer=_BLAS.limit_this_thread) as pool:
        try:
            for start in range(0, len(items), window):
                yield from pool.map(function, items[start : start + window])
        finally:
            abandon()

"""Compiled kernels and the threads that run them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, which the controller must see)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile once for all shapes. Division by zero gives ±inf, on which the ray pass relies."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder for the compiled code is writable
        return numba.njit(**options)(function)


def thread_count() -> int:
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    if wanted.isdecimal() and int(wanted) > 0:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _BlasLimit:
    """The limit is process-wide, so concurrent callers share it and the last one out lifts it."""

    def __init__(self) -> None:
        self.controller = ThreadpoolController().select(user_api="blas")
        self.lock = threading.Lock()
        self.users = 0
        self.limit: Any = None


_blas_limit = cache(_BlasLimit)


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread. Idle BLAS threads spin, and would take the cores from `in_parallel`."""
    shared = _blas_limit()
    with shared.lock:
        if not shared.users:
            shared.limit = shared.controller.limit(limits=1)
        shared.users += 1
    try:
        yield
    finally:
        with shared.lock:
            shared.users -= 1
            if not shared.users:
                shared.limit.restore_original_limits()


def in_parallel(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`map` on all cores. Results come in order, so sums do not depend on the number of threads."""
    threads = min(thread_count(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    window = 16 * threads  # bounds the results held at once
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        for start in range(0, len(items), window):
            yield from pool.map(function, items[start : start + window])

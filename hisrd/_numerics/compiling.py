"""Compiled kernels, and a clock that does not count their compilation."""

import gc
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba

from .ctrl_c import Press, diverting_ctrl_c
from .linking import HelperCompiler
from .source_stamp import source_stamp

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


class _WorkingClock:
    """Monotonic seconds that stand still while any thread compiles."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stops = 0
        self._stopped_at = self._lost = 0.0

    def now(self) -> float:
        with self._lock:
            return (self._stopped_at if self._stops else time.monotonic()) - self._lost

    @property
    def is_stopped(self) -> bool:
        return bool(self._stops)

    @contextmanager
    def stopped(self) -> Iterator[None]:
        with self._lock:
            if not self._stops:
                self._stopped_at = time.monotonic()
            self._stops += 1
        try:
            yield
        finally:
            with self._lock:
                self._stops -= 1
                if not self._stops:
                    self._lost += time.monotonic() - self._stopped_at


clock = _WorkingClock()


class _Helper:
    """Kernels see a compiled function. Python sees the plain one, since it has no wrapper to call."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function = function
        only_for_linking = {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}
        self._compiled = numba.njit(**_OPTIONS | only_for_linking | options)(function)

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._compiled)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels to call. A wrapper for Python would double the time to compile it."""
    return _Helper(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that must not keep its callers' loops from running in SIMD lanes."""
    return _Helper(function, forceinline=True)


def in_any_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper whose sums may be regrouped, so that they can run in SIMD lanes."""
    return _Helper(function, fastmath={"contract", "reassoc"})


def _cached(function: Callable[..., Any]) -> Any:
    """A dispatcher that keeps its code on disk, if it can be told when that code is out of date."""
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        index = dispatcher._cache._cache_file
        # Numba compares the version before it unpickles the index, which can name classes that are gone.
        index._version = index._version, source_stamp(Path(function.__code__.co_filename))
    except (RuntimeError, OSError, AttributeError):
        # No folder is writable, the source is not in files, or Numba's private index has changed.
        dispatcher = numba.njit(**_OPTIONS)(function)
    return dispatcher


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of objects, and collecting garbage meanwhile would add a fifth to its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def _deferring_ctrl_c() -> Iterator[None]:
    """LLVM calls back into Python, and a KeyboardInterrupt raised there is lost with the machine code."""
    presses: list[Press] = []
    try:
        with diverting_ctrl_c(presses.append):
            yield
    finally:
        if presses:
            presses[0]()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile once for all shapes. Division by zero gives ±inf, on which the ray pass relies."""
    dispatcher = _cached(function)
    if not hasattr(dispatcher, "compile"):  # NUMBA_DISABLE_JIT
        return dispatcher
    compile = dispatcher.compile

    def compile_off_the_clock(signature: Any) -> Any:
        with _deferring_ctrl_c(), clock.stopped(), _without_collecting():
            try:
                return compile(signature)
            except (OSError, EOFError, pickle.UnpicklingError):  # The cache is full or damaged.
                dispatcher._cache.disable()
                return compile(signature)

    dispatcher.compile = compile_off_the_clock
    return dispatcher

"""Running users' JAX functions: in float64 without a trace of it afterwards, and with clear failures."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import numpy as np

from .._errors import InputError


class _PrivateConversions:
    """Keeps the NumPy arrays that our float64 code meets out of JAX's table of converted arrays.

    That table is keyed by an array's identity and ignores the precision, so an array in the user's closure
    would stay float32 for us, or float64 for them. No public call clears it. While any thread is inside,
    JAX's conversion is therefore wrapped, and on those threads it is shown a view, which is another object.
    """

    def __init__(self, dtypes: Any) -> None:
        self._dtypes = dtypes
        self._lock = threading.Lock()
        self._users = 0
        self._thread = threading.local()
        self._original = dtypes.canonicalize_value

    def _convert(self, value: Any) -> Any:
        if type(value) is np.ndarray and getattr(self._thread, "inside", False):
            value = value.view()
        return self._original(value)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            self._dtypes.canonicalize_value = self._convert
        outer, self._thread.inside = getattr(self._thread, "inside", False), True
        try:
            yield
        finally:
            self._thread.inside = outer
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._dtypes.canonicalize_value = self._original


# The hook is private to JAX. Without it all still works, except for sharing an array between precisions.
_dtypes = sys.modules.get("jax._src.dtypes")
_private_conversions = _PrivateConversions(_dtypes) if hasattr(_dtypes, "canonicalize_value") else nullcontext


@contextmanager
def double_precision() -> Iterator[None]:
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        yield
        return
    with _private_conversions(), jax.enable_x64(True):
        yield


@contextmanager
def tracing(argument: str, function: Any) -> Iterator[None]:
    """Blame the user's function if JAX cannot trace it."""
    if not callable(function):
        raise InputError(argument, f"must be a function, not {type(function).__name__}")
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            argument,
            "cannot be traced by JAX: write it with jax.numpy in place of numpy or math, and with jnp.where "
            f"in place of if ({type(error).__name__})",
        ) from error


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))

"""A maximum for kernels that stays quick in SIMD lanes."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic


def _emit(context: Any, builder: Any, signature: Any, values: tuple[Any, Any]) -> Any:
    real = values[0].type
    function = builder.module.declare_intrinsic("llvm.maxnum", [real], ir.FunctionType(real, [real, real]))
    return builder.call(function, values)


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> tuple[Any, Callable[..., Any]]:
    """The larger of two floats. It ignores a NaN, and only kernels can call it.

    With `max` or a comparison, LLVM would keep a running maximum in an array by a masked store. On AMD's
    Zen 3 that takes five times as long.
    """
    real = typing.unify_types(a, b)
    return real(real, real), _emit

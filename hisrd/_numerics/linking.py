"""A way to compile a function that only other compiled functions call.

Numba optimises every function and gives it machine code, and then does both again inside each caller. Leaving
out the first time saves about a quarter of a first call's compilation. The methods that are replaced here are
private. If Numba renames them, its own run instead, and all that is lost is this saving.
"""

from collections.abc import Callable
from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForLinking(JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        """This is left to the kernel into which the code is linked."""

    def _finalize_final_module(self) -> None:
        """The JIT engine gets no functions. It does need the exported variables, to which Numba writes."""
        whole, hidden = self._final_module, (Linkage.internal, Linkage.private)
        exported = [str(variable) for variable in whole.global_variables if variable.linkage not in hidden]
        self._final_module = parse_assembly("\n".join(exported))
        super()._finalize_final_module()
        self._final_module = whole


class HelperCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

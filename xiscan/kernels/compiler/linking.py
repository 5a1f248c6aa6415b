"""Compile a helper only as far as the kernels that link it need.

Numba optimises every function and turns it into machine code, and does both again inside each
caller. A helper is never called on its own, so here it stops at unoptimised LLVM code.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This leans on Numba's internals. Later releases take the ordinary, slower way until tested.
_NEWEST_TESTED = (0, 68)


class _Unoptimised(JITCodeLibrary):
    codegen = SimpleNamespace(set_env=lambda *_: None)  # there is no loaded code to write into

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _LinkOnlyCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


HELPER_COMPILER = _LinkOnlyCompiler if numba.version_info.short <= _NEWEST_TESTED else Compiler

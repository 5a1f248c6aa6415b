"""Compile with less work than Numba usually does.

Numba optimises every function twice and turns it into machine code, and does all that again
inside each caller. A helper is never called on its own, so here it stops at tidied LLVM code. A
kernel is optimised once, without unrolling its loops, which would make much code for no speed.
`lowering` has the shortcuts before that.

This leans on Numba's internals. Whatever is missing or fails is compiled the ordinary way.
"""

from __future__ import annotations

import gc
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from xiscan.kernels.compiler.lowering import RememberedTyping, lean_pipeline

# Other releases take the ordinary way until they are tested.
IS_TESTED = numba.version_info.short == (0, 68)
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # at Python's 700, collecting is a tenth of the time


class _Library(JITCodeLibrary):
    def _pass_builder(self) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        return llvm.create_pass_builder(self._codegen._tm, options)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self._pass_builder())

    def _optimize_final_module(self) -> None:
        # Then LLVM may drop the arguments that a helper does not use: an array is seven or more.
        # Not `internal`, which keeps a name: the loader would bind other code's calls to it.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = llvm.Linkage.private
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Unoptimised(_Library):
    codegen = SimpleNamespace(set_env=lambda *_: None)  # there is no loaded code to write into

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()  # now, while a failure can still be made good
        return 0


class KernelCompiler(Compiler):
    library: type[_Library] = _Library

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._ordinary = lambda: Compiler(*arguments, **keywords)

    def define_pipelines(self) -> list[Any]:
        return [lean_pipeline(self.state)]

    def compile_extra(self, func: Any) -> Any:
        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0] and max(thresholds[0], _OBJECTS_BETWEEN_COLLECTIONS))
        try:
            self.state.library = self.library(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.enable_object_caching()
            self.state.typingctx = RememberedTyping(self.state.typingctx)
            return super().compile_extra(func)
        except numba.TypingError:
            raise  # a mistake in the kernel, or Numba trying out argument types
        except Exception:
            return self._ordinary().compile_extra(func)
        finally:
            gc.set_threshold(*thresholds)


class HelperCompiler(KernelCompiler):
    library = _Unoptimised

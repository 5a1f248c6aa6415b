"""Compile with less work than Numba usually does.

Numba optimises every function twice and turns it into machine code, and does all that again
inside each caller. A helper is never called on its own, so here it stops at tidied LLVM code. A
kernel is optimised once, without unrolling its loops, which would make much code for no speed.
Passes for features that no kernel uses are left out, and each kind of call is typed only once.

This leans on Numba's internals. Whatever is missing or fails is compiled the ordinary way.
"""

from __future__ import annotations

import gc
from types import SimpleNamespace
from typing import Any, ClassVar

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.extending import intrinsic

# Other releases take the ordinary way until they are tested.
IS_TESTED = numba.version_info.short == (0, 68)
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # at Python's 700, collecting is a tenth of the time
_UNUSED_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
    *("InlineOverloads", "NopythonRewrites", "NoPythonSupportedFeatureValidation"),
}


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


@intrinsic
def _empty(_: Any, shape: Any, dtype: Any) -> Any:
    """`np.empty`, which Numba would compile as a function of its own for each type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.np import arrayobj  # slow to import, and only needed for compiling

        sizes = arrayobj._parse_shape(context, builder, shape, arguments[0])[1]
        return arrayobj._empty_nd_impl(context, builder, signature.return_type, sizes)._getvalue()

    n_dimensions = len(shape) if isinstance(shape, types.BaseTuple) else 1
    return types.Array(dtype.dtype, n_dimensions, "C")(shape, dtype), emit


class _Typing:
    """Numba's typing context, with a memory. Numba asks about every call in every round."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_getattr(self, owner: Any, name: str) -> Any:
        if name == "empty" and getattr(owner, "pymod", None) is np:
            return self._context.resolve_value_type(_empty)
        return self._context.resolve_getattr(owner, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if isinstance(function, types.Dispatcher):  # or each constant compiles the helper again
            arguments = tuple(map(types.unliteral, arguments))
        call = (function, tuple(arguments), tuple(dict(keywords).items()))
        if (signature := self._signatures.get(call)) is None:
            signature = self._context.resolve_function_type(function, arguments, keywords)
            self._signatures[call] = signature
        return signature


class KernelCompiler(Compiler):
    library: type[_Library] = _Library

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._ordinary = lambda: Compiler(*arguments, **keywords)

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [x for x in pipeline.passes if x[0].__name__ not in _UNUSED_PASSES]
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0] and max(thresholds[0], _OBJECTS_BETWEEN_COLLECTIONS))
        try:
            self.state.library = self.library(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.enable_object_caching()
            self.state.typingctx = _Typing(self.state.typingctx)
            return super().compile_extra(func)
        except numba.TypingError:
            raise  # a mistake in the kernel, or Numba trying out argument types
        except Exception:
            return self._ordinary().compile_extra(func)
        finally:
            gc.set_threshold(*thresholds)


class HelperCompiler(KernelCompiler):
    library = _Unoptimised

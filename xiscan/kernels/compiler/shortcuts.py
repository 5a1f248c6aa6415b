"""Compile with less work than Numba usually does, which halves the time of a first run.

Lowering, from Python to LLVM code, takes shortcuts for what kernels do most. Each gives what
Numba's own way would.

Numba then optimises every function twice and turns it into machine code, and does all that again
inside each caller. A helper is never called on its own, so here it stops at tidied LLVM code. A
kernel is optimised once, without unrolling its loops, which would make much code for no speed.

This leans on Numba's internals. Whatever is missing or fails is compiled the ordinary way.
"""

from __future__ import annotations

import gc
import operator
from types import SimpleNamespace
from typing import Any, ClassVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core import cgutils, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.extending import intrinsic

from xiscan.kernels.compiler.lanes import address_of, field_of

_UNUSED_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
    *("InlineOverloads", "NopythonRewrites", "NoPythonSupportedFeatureValidation"),
}


def lean_pipeline(state: Any) -> Any:
    """Numba's, without the passes for features that no kernel uses."""
    pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
    pipeline.passes = [
        (_LeanLowering if step is NativeLowering else step, title)
        for step, title in pipeline.passes
        if step.__name__ not in _UNUSED_PASSES
    ]
    return pipeline


@intrinsic
def _empty(_: Any, shape: Any, dtype: Any) -> Any:
    """`np.empty`, which Numba would compile as a function of its own for each type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.np import arrayobj  # slow to import, and only needed for compiling

        sizes = arrayobj._parse_shape(context, builder, shape, arguments[0])
        return arrayobj._empty_nd_impl(context, builder, signature.return_type, sizes)._getvalue()

    n_dimensions = len(shape) if isinstance(shape, types.BaseTuple) else 1
    return types.Array(dtype.dtype, n_dimensions, "C")(shape, dtype), emit


class RememberedTyping:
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


class _Lower(Lower):
    def lower_inst(self, inst: Any) -> None:
        if self.context.enable_nrt or not isinstance(inst, ir.Del):  # no reference to give back
            super().lower_inst(inst)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        is_in_register = name in self._singly_assigned_vars and not self._disable_sroa_like_opt
        if self.context.enable_nrt or is_in_register:
            super().storevar(value, name, argidx)
        else:
            self._alloca_var(name, self.typeof(name))
            self.builder.store(value, self.getvar(name))

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        if any(isinstance(kind, types.Array | types.Literal) for kind in signature.args):
            return super().lower_binop(resty, expr, op)
        left, right = map(self._cast_var, (expr.lhs, expr.rhs), signature.args)
        is_small_power = op is operator.pow and expr.static_rhs in (2, 3, 4, 5)
        if is_small_power and signature.args == (types.float64, types.int64):
            result = self._power(left, expr.static_rhs)
        else:
            result = self.context.get_function(op, signature)(self.builder, (left, right))
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def _power(self, base: Any, exponent: int) -> Any:
        """With Numba's own order of products, but without its loop."""
        result = base.type(1)
        while exponent:
            result = self.builder.fmul(result, base) if exponent & 1 else result
            base, exponent = self.builder.fmul(base, base), exponent >> 1
        return result

    def lower_call(self, resty: Any, expr: Any) -> Any:
        is_len = getattr(self.typeof(expr.func.name), "typing_key", None) is len
        if is_len and isinstance(self.typeof(expr.args[0].name), types.Array):
            return self.builder.extract_value(self._field(expr.args[0], "shape"), 0)
        return super().lower_call(resty, expr)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (place := self._place(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        kind = self.typeof(value.name).dtype
        item = self.context.unpack_value(self.builder, kind, place)
        return self.context.cast(self.builder, item, kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        if (place := self._place(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        kind, given = self.typeof(target_var.name).dtype, signature.args[2]
        item = self.context.cast(self.builder, self._cast_var(value_var, given), given, kind)
        return self.context.pack_value(self.builder, kind, item, place)

    def _place(self, array: Any, index: Any) -> Any:
        """The address of one item of a contiguous array; None for any other kind of indexing."""
        kind, given, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        axes = list(cast(Any, given)) if isinstance(given, types.BaseTuple) else [given]
        is_plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned
        is_item = (
            is_plain and len(axes) == kind.ndim and all(isinstance(x, types.Integer) for x in axes)
        )
        if not is_item or self.context.enable_boundscheck:
            return None
        indices, flat = self.loadvar(index.name), None
        indices = [indices] if axes == [given] else cgutils.unpack_tuple(builder, indices)
        sizes = cgutils.unpack_tuple(builder, self._field(array, "shape"))
        for at, axis, size in zip(indices, axes, sizes, strict=True):
            at = self.context.cast(builder, at, axis, types.intp if axis.signed else types.uintp)
            if axis.signed:
                at = builder.select(
                    builder.icmp_signed("<", at, at.type(0)), builder.add(at, size), at
                )
            flat = at if flat is None else builder.add(builder.mul(flat, size), at)
        return address_of(self.context, builder, kind, self.loadvar(array.name), flat)

    def _field(self, array: Any, name: str) -> Any:
        kind, fields = self.typeof(array.name), self.loadvar(array.name)
        return field_of(self.context, self.builder, kind, fields, name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(NativeLowering):
    _name = "xiscan_lowering"
    lowering_class = _Lower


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

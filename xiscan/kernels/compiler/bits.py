"""Machine-level primitives: the bits of a float, prefetching, and random numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import address_of

GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)
instruction: Any = intrinsic
# Widens an index, or keeps Numba from compiling a helper again for a literal. It gives an int.
int64: Any = np.int64


@instruction
def float_bits(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), emit


@instruction
def bits_float(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), emit


@instruction
def leading_zeros(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), emit


@instruction
def bit_count(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), emit


@instruction
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache. The index may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = address_of(context, builder, signature.args[0], *arguments)
        address = builder.bitcast(item, cgutils.voidptr_t)
        flags = [cgutils.int32_t(flag) for flag in (0, 2, 1)]  # read, keep a while, data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind),
            [address, *flags],
        )
        return context.get_dummy_value()

    return types.void(array, types.int64), emit


@helper
def bit_length(bits: int) -> int:
    return 64 - leading_zeros(bits)


@helper
def trailing_zeros(bits: int) -> int:
    return bit_count(~bits & bits - 1)


@helper
def scramble(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014); step by GOLDEN_STEP."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@helper
def uniform(state: np.uint64) -> float:
    """A number in [0, 1)."""
    return float(np.int64(scramble(state) >> np.uint64(11))) * 2.0**-53

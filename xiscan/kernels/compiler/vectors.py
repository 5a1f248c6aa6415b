"""Arithmetic in explicit vectors. Unlike fastmath, it adds in the same order on every CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from xiscan.kernels.compiler.bits import instruction
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.registers import by_column, vector_at

LANES = 8
SQUARE = 8  # of a square that is turned in registers: one cache line of the output
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _row_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return vector_at(context, builder, kind, array, builder.mul(index, index.type(LANES)), LANES)


@instruction
def turn_square(_: Any, memory: Any, source: Any, out: Any, target: Any) -> Any:
    """`source` and `target` are each the flat index of a corner, and the step between rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows(kind: Any, array: Any, corner_and_step: Any) -> list[Any]:
            corner, step = (builder.extract_value(corner_and_step, i) for i in range(2))
            starts = (builder.add(corner, builder.mul(step, step.type(i))) for i in range(SQUARE))
            return [vector_at(context, builder, kind, array, start, SQUARE) for start in starts]

        vectors = [builder.load(row, align=4) for row in rows(memory, *arguments[:2])]
        widen = builder.sitofp if isinstance(memory.dtype, types.Integer) else builder.fpext
        vectors = [widen(vector, ir.VectorType(ir.DoubleType(), SQUARE)) for vector in vectors]
        for row, vector in zip(rows(out, *arguments[2:]), by_column(builder, vectors), strict=True):
            builder.store(vector, row, align=8)
        return context.get_dummy_value()

    return types.void(memory, source, out, target), emit


@instruction
def _dot_of_vectors(_: Any, first: Any, second: Any, n_vectors: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [0.0] * LANES))
        with cgutils.for_range(builder, arguments[2]) as loop:
            a, b = (
                builder.load(_row_at(context, builder, kind, array, loop.index), align=8)
                for kind, array in zip(signature.args[:2], arguments[:2], strict=True)
            )
            builder.store(builder.fadd(builder.load(sums), builder.fmul(a, b)), sums)
        parts = [
            builder.extract_element(builder.load(sums), cgutils.int32_t(i)) for i in range(LANES)
        ]
        while len(parts) > 1:
            parts = [builder.fadd(*parts[i : i + 2]) for i in range(0, len(parts), 2)]
        return parts[0]

    contiguous = types.float64[::1]
    return types.float64(contiguous, contiguous, types.int64), emit


@helper
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of `first`."""
    total = _dot_of_vectors(first, second, len(first) // LANES)
    for i in range(len(first) // LANES * LANES, len(first)):
        total += first[np.uint64(i)] * second[np.uint64(i)]
    return total

"""The width of a vector, and turning a square of values in registers."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types

from xiscan.kernels.compiler.bits import instruction
from xiscan.kernels.compiler.registers import by_column, vector_at

LANES = 8
SQUARE = 8  # of a square that is turned in registers: one cache line of the output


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

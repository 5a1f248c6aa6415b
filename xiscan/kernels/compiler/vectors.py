"""The width of a vector, and turning a square of values in registers."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from xiscan.kernels.compiler.bits import instruction
from xiscan.kernels.compiler.memory import checked_place
from xiscan.kernels.compiler.registers import turned, value_at, vector_at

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
        columns = turned(builder, vectors, 128 // memory.dtype.bitwidth)
        for row, column in zip(rows(out, *arguments[2:]), columns, strict=True):
            builder.store(widen(column, ir.VectorType(ir.DoubleType(), SQUARE)), row, align=8)
        return context.get_dummy_value()

    return types.void(memory, source, out, target), emit


@instruction
def turn_differences(_: Any, rows: Any, source: Any, out: Any, target: Any) -> Any:
    """Turn a square of 32-bit integers, whose rows are `rows[high] − rows[low]`.

    `source` is the arrays of lows and of highs, the first place in them, and the number that
    stands for row 0. `target` is as in `turn_square`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *ends, first, origin = cgutils.unpack_tuple(builder, arguments[1])
        place, index = partial(checked_place, context, builder), cgutils.intp_t

        def rows_at(side: int) -> Iterator[Any]:
            place(source[side], ends[side], first, SQUARE)
            for at in (builder.add(first, index(lane)) for lane in range(SQUARE)):
                row = builder.zext(value_at(context, builder, source[side], ends[side], at), index)
                start = builder.mul(builder.sub(row, origin), index(SQUARE))
                yield builder.load(place(rows, arguments[0], start, SQUARE), align=4)

        corner, step = cgutils.unpack_tuple(builder, arguments[3])
        for column in turned(builder, list(map(builder.sub, rows_at(1), rows_at(0))), 4):
            builder.store(column, place(out, arguments[2], corner, SQUARE), align=4)
            corner = builder.add(corner, step)
        return context.get_dummy_value()

    return types.void(rows, source, out, target), emit

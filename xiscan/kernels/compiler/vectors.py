"""Arithmetic in explicit vectors. Unlike fastmath, it adds in the same order on every CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from xiscan.kernels.compiler.bits import instruction
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.registers import broadcast, by_column, value_at, vector_at

LANES = 8
SEARCH_STEP = 16
SQUARE = 8  # of a square that is turned in registers: one cache line of the output
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _row_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return vector_at(context, builder, kind, array, builder.mul(index, index.type(LANES)), LANES)


@instruction
def add_scaled_row(_: Any, out: Any, target: Any, rows: Any, source: Any, weight: Any) -> Any:
    """`out[target] += weight * rows[source]`, for contiguous rows of LANES floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = _row_at(context, builder, signature.args[0], *arguments[:2])
        row = _row_at(context, builder, signature.args[2], *arguments[2:4])
        term = builder.fmul(broadcast(builder, arguments[4], LANES), builder.load(row, align=8))
        builder.store(builder.fadd(builder.load(total, align=8), term), total, align=8)
        return context.get_dummy_value()

    return types.void(out, types.int64, rows, types.int64, types.float64), emit


@instruction
def weigh_ranges(_: Any, out: Any, target: Any, totals: Any, bounds: Any, weight: Any) -> Any:
    """`totals` are running totals of rows, and `bounds[target]` four places in them. Set
    `out[target]` to the rows between the inner two, plus `weight` times the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out_array, row, total_array, bound_array, edge_weight = arguments
        first = builder.mul(row, row.type(4))
        ends = []
        for side in range(4):
            index = builder.add(first, row.type(side))
            place = builder.zext(value_at(context, builder, bounds, bound_array, index), row.type)
            ends.append(
                builder.load(_row_at(context, builder, totals, total_array, place), align=8)
            )
        inner, outer = builder.fsub(ends[2], ends[1]), builder.fsub(ends[3], ends[0])
        edges = builder.fmul(broadcast(builder, edge_weight, LANES), builder.fsub(outer, inner))
        builder.store(
            builder.fadd(inner, edges), _row_at(context, builder, out, out_array, row), align=8
        )
        return context.get_dummy_value()

    return types.void(out, types.int64, totals, bounds, types.float64), emit


@instruction
def add_ranks(_: Any, others: Any, start: Any, values: Any, first: Any, ranks: Any) -> Any:
    """For the LANES rising values from `first`, add to `ranks` how many of the SEARCH_STEP `others`
    from `start` are less. Return the last one's count."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        other_array, other_index, value_array, index, rank_array = arguments
        own = builder.load(vector_at(context, builder, values, value_array, index, LANES), align=8)
        place = vector_at(context, builder, ranks, rank_array, index, LANES)
        counts = builder.load(place, align=4)
        for step in range(SEARCH_STEP):
            at = builder.add(other_index, index.type(step))
            other = broadcast(builder, value_at(context, builder, others, other_array, at), LANES)
            is_less = builder.fcmp_ordered("<", other, own)
            counts = builder.add(counts, builder.zext(is_less, counts.type))
        builder.store(counts, place, align=4)
        # Counted afresh, so that the next call need not wait for the sums above.
        last = builder.extract_element(own, cgutils.int32_t(LANES - 1))
        stretch = vector_at(context, builder, others, other_array, other_index, SEARCH_STEP)
        are_less = builder.fcmp_ordered(
            "<", builder.load(stretch, align=8), broadcast(builder, last, SEARCH_STEP)
        )
        bits = builder.bitcast(are_less, ir.IntType(SEARCH_STEP))
        return builder.ctpop(builder.zext(bits, index.type))

    floats = types.float64[::1]
    return types.int64(floats, types.int64, floats, types.int64, types.uint32[::1]), emit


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

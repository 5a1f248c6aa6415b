"""Sums in explicit vectors of eight. Unlike fastmath, they add in the same order on every CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from xiscan.kernels.bits import instruction
from xiscan.kernels.jit import helper

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


@instruction
def add_scaled_row(_: Any, out: Any, target: Any, rows: Any, source: Any, weight: Any) -> Any:
    """`out[target] += weight * rows[source]`, for arrays with LANES columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = _vector_at(context, builder, signature.args[0], *arguments[:2])
        row = _vector_at(context, builder, signature.args[2], *arguments[2:4])
        weights = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            weights = builder.insert_element(weights, arguments[4], cgutils.int32_t(lane))
        term = builder.fmul(weights, builder.load(row, align=8))
        builder.store(builder.fadd(builder.load(total, align=8), term), total, align=8)
        return context.get_dummy_value()

    matrix = types.float64[:, ::1]
    return types.void(matrix, types.int64, matrix, types.int64, types.float64), emit


@instruction
def _dot_of_vectors(_: Any, first: Any, second: Any, n_vectors: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [0.0] * LANES))
        with cgutils.for_range(builder, arguments[2]) as loop:
            a, b = (
                builder.load(_vector_at(context, builder, kind, array, loop.index), align=8)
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

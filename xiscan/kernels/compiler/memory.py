"""Move vectors between arrays and lanes: loads, stores, gathers and transposes.

Unless a function says otherwise, its array must have capacity for the last whole vector.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from xiscan.kernels.compiler.bits import bit_count, instruction
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import (
    LANES,
    Lanes,
    Vector,
    address_of,
    advance,
    as_bits,
    broadcast,
    call_llvm,
    converted,
    field_of,
    filled,
    load_from,
    transposed,
    value_at,
    vector_at,
    vector_instruction,
    with_count,
)

_INDEX = ir.IntType(64)
_ANY_ALIGNMENT = cgutils.int32_t(1)


def checked_place(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    if context.enable_boundscheck:
        size = field_of(context, builder, kind, array, "nitems")
        for end in (index, builder.add(index, _INDEX(count - 1))):
            cgutils.do_boundscheck(context, builder, end, size)
    return vector_at(context, builder, kind, array, index, count)


def _within(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int
) -> Iterator[tuple[Any, Any]]:
    """Two branches, each with the vector's place. The one for a vector that passes the end of the
    array has a mask of the lanes that do not. Masks are slow without AVX-512."""
    checked_place(context, builder, kind, array, index, 1)
    place = vector_at(context, builder, kind, array, index, count)
    left = builder.sub(field_of(context, builder, kind, array, "nitems"), index)
    with builder.if_else(builder.icmp_signed(">=", left, _INDEX(count))) as (whole, last):
        with whole:
            yield place, None
        with last:
            lanes = ir.Constant(ir.VectorType(cgutils.int32_t, count), list(range(count)))
            left = broadcast(builder, builder.trunc(left, cgutils.int32_t), count)
            yield place, builder.icmp_signed("<", lanes, left)


@vector_instruction
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`count` values from a flat index of a contiguous array. The count must be a constant."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = checked_place(
            context, builder, array, arguments[0], arguments[1], count.literal_value
        )
        vector = context.get_value_type(signature.return_type)
        return load_from(builder, place, vector, array.dtype.bitwidth // 8)

    return with_count(count, lambda n: (Lanes(array.dtype, n)(array, types.int64, count), emit))


@vector_instruction
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = checked_place(context, builder, array, arguments[0], arguments[1], vector.count)
        value = converted(context, builder, arguments[2], vector, Lanes(array.dtype, vector.count))
        builder.store(value, place, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(array, types.int64, vector), emit


@vector_instruction
def load_within(_: Any, array: Any, index: Any, count: Any) -> Any:
    """As `load`, with zeros past the end of the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = ir.Constant(context.get_value_type(signature.return_type), None)
        found = cgutils.alloca_once(builder, zeros.type)
        for place, inside in _within(
            context, builder, array, arguments[0], arguments[1], zeros.type.count
        ):
            if inside is None:
                vector = load_from(builder, place, zeros.type, 1)
            else:
                given = [place, _ANY_ALIGNMENT, inside, zeros]
                vector = call_llvm(builder, "masked.load", zeros.type, given)
            builder.store(vector, found)
        return load_from(builder, found, zeros.type)

    return with_count(count, lambda n: (Lanes(array.dtype, n)(array, types.int64, count), emit))


@vector_instruction
def store_within(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """As `store`, without the lanes that lie past the end of the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = converted(context, builder, arguments[2], vector, Lanes(array.dtype, vector.count))
        for place, inside in _within(
            context, builder, array, arguments[0], arguments[1], vector.count
        ):
            if inside is None:
                builder.store(value, place, align=1)
            else:
                given = [value, place, _ANY_ALIGNMENT, inside]
                call_llvm(builder, "masked.store", ir.VoidType(), given)
        return context.get_dummy_value()

    return types.void(array, types.int64, vector), emit


@vector_instruction
def load_field(_: Any, records: Any, index: Any, name: Any, count: Any) -> Any:
    """One float64 field of `count` records from `index`. Past the end, the last is repeated."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        n_records = field_of(context, builder, records, arguments[0], "nitems")
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, arguments[1], n_records)
        last = builder.sub(n_records, _INDEX(1))
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for lane in range(count.literal_value):
            at = call_llvm(builder, "smin", _INDEX, [builder.add(arguments[1], _INDEX(lane)), last])
            record = address_of(context, builder, records, arguments[0], at)
            offset = records.dtype.offset(name.literal_value)
            field = cgutils.get_record_member(builder, record, offset, ir.DoubleType())
            value = load_from(builder, field, ir.DoubleType(), 1)
            vector = builder.insert_element(vector, value, _INDEX(lane))
        return vector

    kinds = (records, types.int64, name, count)
    if not isinstance(name, types.StringLiteral):
        return None
    return with_count(count, lambda n: (Lanes(types.float64, n)(*kinds), emit))


@vector_instruction
def look_up(_: Any, array: Any, places: Any) -> Any:
    """`array[place]` for a vector of places, which may be floats that hold whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        whole = converted(context, builder, arguments[1], places, Lanes(types.int32, places.count))
        for lane in range(places.count):
            place = builder.zext(builder.extract_element(whole, _INDEX(lane)), _INDEX)
            checked_place(context, builder, array, arguments[0], place, 1)
            value = value_at(context, builder, array, arguments[0], place)
            vector = builder.insert_element(vector, value, _INDEX(lane))
        return vector

    return Lanes(array.dtype, places.count)(array, places), emit


@vector_instruction
def gather(_: Any, array: Any, offset: Any, places: Any, first: Any, count: Any) -> Any:
    """`array[offset + places[first + lane]]`, by plain loads, which beat most CPUs' own gather."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, shift, indices, start, _ = arguments
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        checked_place(context, builder, places, indices, start, count.literal_value)
        origin = address_of(context, builder, array, values, shift)
        for lane in range(count.literal_value):
            at = builder.add(start, _INDEX(lane))
            place = builder.zext(value_at(context, builder, places, indices, at), _INDEX)
            if context.enable_boundscheck:
                checked_place(context, builder, array, values, builder.add(shift, place), 1)
            item_type = vector.type.element
            value = load_from(builder, advance(builder, origin, item_type, place), item_type)
            vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
        return vector

    kinds = (array, types.int64, places, types.int64, count)
    return with_count(count, lambda n: (Lanes(array.dtype, n)(*kinds), emit))


@vector_instruction
def count_less(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """For each lane, how many of the `count` float32 from `array[index]` are less than it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, start, _, own = arguments
        checked_place(context, builder, array, values, start, count.literal_value)
        counts = ir.Constant(ir.VectorType(cgutils.int32_t, vector.count), None)
        for step in range(count.literal_value):
            other = value_at(context, builder, array, values, builder.add(start, _INDEX(step)))
            is_less = builder.fcmp_ordered("<", broadcast(builder, other, vector.count), own)
            counts = builder.sub(counts, builder.sext(is_less, counts.type))
        return counts

    result = Lanes(types.int32, vector.count)
    return with_count(count, lambda _: (result(array, types.int64, count, vector), emit))


SQUARE = 8  # of a square that is transposed in registers: one cache line of the output


@instruction
def transpose_square(_: Any, memory: Any, source: Any, out: Any, target: Any) -> Any:
    """`source` and `target` are each the flat index of a corner, and the step between rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows(kind: Any, array: Any, corner_and_step: Any) -> list[Any]:
            corner, step = (builder.extract_value(corner_and_step, i) for i in range(2))
            starts = (builder.add(corner, builder.mul(step, step.type(i))) for i in range(SQUARE))
            return [vector_at(context, builder, kind, array, start, SQUARE) for start in starts]

        row_type = ir.VectorType(context.get_data_type(memory.dtype), SQUARE)
        vectors = [load_from(builder, row, row_type, 4) for row in rows(memory, *arguments[:2])]
        widen = builder.sitofp if isinstance(memory.dtype, types.Integer) else builder.fpext
        columns = transposed(builder, vectors, 128 // memory.dtype.bitwidth)
        for row, column in zip(rows(out, *arguments[2:]), columns, strict=True):
            builder.store(widen(column, ir.VectorType(ir.DoubleType(), SQUARE)), row, align=8)
        return context.get_dummy_value()

    return types.void(memory, source, out, target), emit


@instruction
def transpose_differences(_: Any, rows: Any, source: Any, out: Any, target: Any) -> Any:
    """Transpose a square of 32-bit integers, whose rows are `rows[high] − rows[low]`.

    `source` is the arrays of lows and of highs, the first place in them, and the number that
    stands for row 0. `target` is as in `transpose_square`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *ends, first, origin = cgutils.unpack_tuple(builder, arguments[1])
        place, index = partial(checked_place, context, builder), cgutils.intp_t
        row_type = ir.VectorType(cgutils.int32_t, SQUARE)

        def rows_at(side: int) -> Iterator[Any]:
            place(source[side], ends[side], first, SQUARE)
            for at in (builder.add(first, index(lane)) for lane in range(SQUARE)):
                row = builder.zext(value_at(context, builder, source[side], ends[side], at), index)
                start = builder.mul(builder.sub(row, origin), index(SQUARE))
                yield load_from(builder, place(rows, arguments[0], start, SQUARE), row_type, 4)

        corner, step = cgutils.unpack_tuple(builder, arguments[3])
        for column in transposed(builder, list(map(builder.sub, rows_at(1), rows_at(0))), 4):
            builder.store(column, place(out, arguments[2], corner, SQUARE), align=4)
            corner = builder.add(corner, step)
        return context.get_dummy_value()

    return types.void(rows, source, out, target), emit


# For each byte in turn, a row of eight: how many bits are set below each bit, and where the set
# bits are, followed by zeros.
_BITS = np.arange(256)[:, None] >> np.arange(LANES) & 1
_SET_FIRST = np.argsort(1 - _BITS, axis=1, kind="stable")
SET_BELOW = (_BITS.cumsum(axis=1) - _BITS).astype(np.uint8).ravel()
SET_PLACES = (_SET_FIRST * np.take_along_axis(_BITS, _SET_FIRST, 1)).astype(np.uint8).ravel()


@helper
def list_lanes(wanted: Vector, first: int, out: np.ndarray, count: int) -> int:
    """Append the wanted lanes' numbers, counted from `first`. Return the new `count` of `out`."""
    byte = as_bits(wanted)
    store(out, count, filled(np.int32(first), LANES) + load(SET_PLACES, byte * LANES, LANES))
    return count + bit_count(byte)

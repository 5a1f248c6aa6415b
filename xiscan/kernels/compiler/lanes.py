"""Short vectors as values in kernels, with the usual operators. Each place in one is a lane.

LLVM turns them into whatever instructions the CPU has, and every CPU gives the same numbers. They
suit loops that the compiler would vectorise badly, or not at all. An array that is read this way
needs room for its last whole vector.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from xiscan.kernels.compiler.registers import broadcast, shuffle, value_at, vector_at

Vector = Any  # in annotations
_instruction: Any = intrinsic(prefer_literal=True)
_INDEX = ir.IntType(64)


class Lanes(types.Type):
    """Of floats, of booleans, or of integers, which compare as signed and shift as unsigned."""

    def __init__(self, dtype: Any, count: int) -> None:
        if isinstance(dtype, types.Integer):
            dtype = getattr(types, dtype.name.removeprefix("u"))
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    """A number in every lane, or lanes at another width. Widened integers must not be negative."""
    if not isinstance(kind, Lanes):
        return broadcast(builder, context.cast(builder, value, kind, wanted.dtype), wanted.count)
    if kind == wanted:
        return value
    target = context.get_value_type(wanted)
    if wanted.dtype == types.float32:
        return builder.fptrunc(value, target)
    resize = builder.zext if value.type.element.width < target.element.width else builder.trunc
    return resize(value, target)


def _common(a: Any, b: Any) -> Lanes | None:
    return a if isinstance(a, Lanes) else b if isinstance(b, Lanes) else None


def _define(operations: tuple[Any, ...], on_integers: str, on_floats: str = "") -> None:
    """Each way is a method of LLVM's builder, or else a comparison's sign."""
    compares = not on_integers[0].isalpha()

    def typer(a: Any, b: Any) -> Any:
        kind = _common(a, b)
        return Lanes(types.boolean, kind.count) if kind is not None and compares else kind

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind: Any = _common(*signature.args)
        given = zip(arguments, signature.args, strict=True)
        a, b = (_converted(context, builder, *each, kind) for each in given)
        is_float = isinstance(kind.dtype, types.Float)
        if compares:
            return (builder.fcmp_ordered if is_float else builder.icmp_signed)(on_integers, a, b)
        return getattr(builder, on_floats if is_float else on_integers)(a, b)

    for operation in operations:
        type_callable(operation)(lambda _: typer)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(operation, *kinds)(emit)


_define((operator.add, operator.iadd), "add", "fadd")
_define((operator.sub, operator.isub), "sub", "fsub")
_define((operator.mul,), "mul", "fmul")
_define((operator.truediv,), "sdiv", "fdiv")
_define((operator.and_,), "and_")
_define((operator.or_,), "or_")
_define((operator.rshift,), "lshr")
_define((operator.lt,), "<")
_define((operator.le,), "<=")
_define((operator.ne,), "!=")


def _place(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    if context.enable_boundscheck:
        size = context.make_array(kind)(context, builder, array).nitems
        for end in (index, builder.add(index, _INDEX(count - 1))):
            cgutils.do_boundscheck(context, builder, end, size)
    return vector_at(context, builder, kind, array, index, count)


def _with_count(count: Any, declare: Callable[[int], Any]) -> Any:
    return declare(count.literal_value) if isinstance(count, types.IntegerLiteral) else None


@_instruction
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`count` values from a flat index of a contiguous array. The count must be a constant."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, array, arguments[0], arguments[1], count.literal_value)
        return builder.load(place, align=array.dtype.bitwidth // 8)

    return _with_count(count, lambda n: (Lanes(array.dtype, n)(array, types.int64, count), emit))


@_instruction
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, array, arguments[0], arguments[1], vector.count)
        value = _converted(context, builder, arguments[2], vector, Lanes(array.dtype, vector.count))
        builder.store(value, place, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(array, types.int64, vector), emit


@_instruction
def gather(_: Any, array: Any, offset: Any, places: Any, first: Any, count: Any) -> Any:
    """`array[offset + places[first + lane]]`, by plain loads, which beat most CPUs' own gather."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, shift, indices, start, _ = arguments
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        listed = _place(context, builder, places, indices, start, count.literal_value)
        listed = builder.bitcast(listed, listed.type.pointee.element.as_pointer())
        origin = builder.gep(context.make_array(array)(context, builder, values).data, [shift])
        for lane in range(count.literal_value):
            place = builder.zext(builder.load(builder.gep(listed, [_INDEX(lane)])), _INDEX)
            if context.enable_boundscheck:
                _place(context, builder, array, values, builder.add(shift, place), 1)
            value = builder.load(builder.gep(origin, [place]))
            vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
        return vector

    kinds = (array, types.int64, places, types.int64, count)
    return _with_count(count, lambda n: (Lanes(array.dtype, n)(*kinds), emit))


@_instruction
def count_less(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """For each lane, how many of the `count` float32 from `array[index]` are less than it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, start, _, own = arguments
        _place(context, builder, array, values, start, count.literal_value)
        counts = ir.Constant(ir.VectorType(cgutils.int32_t, vector.count), None)
        for step in range(count.literal_value):
            other = value_at(context, builder, array, values, builder.add(start, _INDEX(step)))
            is_less = builder.fcmp_ordered("<", broadcast(builder, other, vector.count), own)
            counts = builder.sub(counts, builder.sext(is_less, counts.type))
        return counts

    result = Lanes(types.int32, vector.count)
    return _with_count(count, lambda _: (result(array, types.int64, count, vector), emit))


@_instruction
def filled(_: Any, value: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return broadcast(builder, arguments[0], count.literal_value)

    lane = types.unliteral(value)
    return _with_count(count, lambda n: (Lanes(lane, n)(lane, count), emit))


@_instruction
def lane_numbers(_: Any, count: Any) -> Any:
    """0, 1, 2, ... as int32."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return ir.Constant(kind, list(range(kind.count)))

    return _with_count(count, lambda n: (Lanes(types.int32, n)(count), emit))


@_instruction
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        other = _converted(context, builder, arguments[2], otherwise, chosen)
        return builder.select(arguments[0], arguments[1], other)

    return chosen(condition, chosen, otherwise), emit


@_instruction
def as_floats(_: Any, vector: Any) -> Any:
    """Of int32 lanes, or of int64 lanes from 0 to 2^52."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats, (whole,) = context.get_value_type(signature.return_type), arguments
        if vector.dtype.bitwidth < 64:
            return builder.sitofp(whole, floats)
        # AVX2 cannot convert int64. Written into the last bits of 2^52, the number is added to it.
        large = ir.Constant(floats, [2.0**52] * vector.count)
        added = builder.or_(whole, builder.bitcast(large, whole.type))
        return builder.fsub(builder.bitcast(added, floats), large)

    return Lanes(types.float64, vector.count)(vector), emit


@_instruction
def as_bits(_: Any, condition: Any) -> Any:
    """A bit for each lane, from the lowest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(condition.count)), _INDEX)

    return types.int64(condition), emit


@_instruction
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes: of neighbours first, and so on up a tree."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (sums,) = arguments
        add = builder.fadd if vector.dtype == types.float64 else builder.add
        while (count := sums.type.count) > 1:
            sums = add(*(shuffle(builder, sums, sums, range(side, count, 2)) for side in (0, 1)))
        return builder.extract_element(sums, cgutils.int32_t(0))

    return vector.dtype(vector), emit

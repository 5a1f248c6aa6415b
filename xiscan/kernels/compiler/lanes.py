"""Short vectors as values in kernels, with the usual operators. Each place in one is a lane.

LLVM turns them into whatever instructions the CPU has, and every CPU gives the same numbers. They
suit loops that the compiler would vectorise badly, or not at all.

Functions that take a `builder` write LLVM code, and run while a kernel is compiled.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vectors = list[Any]
_TAKES_TYPES = hasattr(ir.PointerType, "is_opaque")  # from llvmlite 0.44


def vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    """A pointer to the vector that starts at this flat index of an array of the Numba `kind`."""
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(address_of(context, builder, kind, array, index), vector.as_pointer())


def value_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    place = address_of(context, builder, kind, array, index)
    return load_from(builder, place, context.get_data_type(kind.dtype))


def address_of(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = field_of(context, builder, kind, array, "data")
    return advance(builder, data, context.get_data_type(kind.dtype), index)


def load_from(builder: Any, pointer: Any, item_type: Any, align: int | None = None) -> Any:
    """Load one item. Its LLVM type is given, because an opaque pointer does not know it."""
    return builder.load(pointer, align=align, **({"typ": item_type} if _TAKES_TYPES else {}))


def advance(builder: Any, pointer: Any, item_type: Any, count: Any) -> Any:
    """The pointer `count` items of that LLVM type further on."""
    return builder.gep(pointer, [count], **({"source_etype": item_type} if _TAKES_TYPES else {}))


def field_of(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    return context.data_model_manager[kind].get(builder, array, name)


def call_llvm(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    """One of LLVM's own functions, which is named for the type of its values."""
    values = arguments[0].type if result == ir.VoidType() else result
    lane = getattr(values, "element", values).intrinsic_name
    suffix = f"v{values.count}{lane}" if isinstance(values, ir.VectorType) else lane
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments)


def halves(items: list[Any]) -> tuple[list[Any], list[Any]]:
    return items[: len(items) // 2], items[len(items) // 2 :]


def shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    """Pick from the lanes of `a`, followed by those of `b`."""
    mask = ir.Constant(ir.VectorType(cgutils.int32_t, len(lanes)), list(lanes))
    return builder.shuffle_vector(a, b, mask)


def deal(builder: Any, pair: Sequence[Any], lanes: list[int]) -> Vectors:
    """Two vectors with their lanes in a new order."""
    return [shuffle(builder, pair[0], pair[1], half) for half in halves(lanes)]


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return shuffle(builder, first, empty, [0] * lanes)


def reverse(builder: Any, vectors: Vectors) -> Vectors:
    return [shuffle(builder, v, v, range(v.type.count)[::-1]) for v in reversed(vectors)]


def interleave(builder: Any, vectors: Vectors) -> Vectors:
    """A perfect shuffle: values from the two halves in turn."""
    count = vectors[0].type.count
    lanes = [side * count + lane for lane in range(count) for side in range(2)]
    pairs = zip(*halves(vectors), strict=True)
    return [vector for pair in pairs for vector in deal(builder, pair, lanes)]


def by_column(builder: Any, vectors: Vectors) -> Vectors:
    """The values of every first lane, then of every second, and so on."""
    for _ in range(len(vectors).bit_length() - 1):
        vectors = interleave(builder, vectors)
    return vectors


def transposed(builder: Any, rows: Vectors, part: int) -> Vectors:
    """The columns of a square. x86 moves values most cheaply within each `part` of 128 bits."""
    count, vectors = len(rows), list(rows)
    both = range(2 * count)
    in_parts = sorted(both, key=lambda i: (i & part // 2, i % count // part, i % part, i))
    for start in range(0, count, part):
        for _ in range(part.bit_length() - 1):
            pairs = zip(*halves(vectors[start : start + part]), strict=True)
            vectors[start : start + part] = [v for p in pairs for v in deal(builder, p, in_parts)]
    for distance in (part << power for power in range((count // part).bit_length() - 1)):
        lanes = sorted(both, key=lambda i: (i & distance, i % count // (2 * distance), i))
        for a, b in ((i, i + distance) for i in range(count) if not i & distance):
            vectors[a], vectors[b] = deal(builder, (vectors[a], vectors[b]), lanes)
    return vectors


LANES = 8  # the usual width of a vector
Vector = Any  # in annotations
vector_instruction: Any = intrinsic(prefer_literal=True)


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


def converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    """A number in every lane, or lanes of another type. Widened integers must not be negative."""
    if not isinstance(kind, Lanes):
        return broadcast(builder, context.cast(builder, value, kind, wanted.dtype), wanted.count)
    if kind == wanted:
        return value
    target = context.get_value_type(wanted)
    if wanted.dtype == types.float32:
        return builder.fptrunc(value, target)
    if isinstance(kind.dtype, types.Float):
        return builder.fptosi(value, target)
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
        a, b = (converted(context, builder, *each, kind) for each in given)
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
_define((operator.xor,), "xor")
_define((operator.lshift,), "shl")
_define((operator.rshift,), "lshr")
_define((operator.lt,), "<")
_define((operator.le,), "<=")
_define((operator.gt,), ">")
_define((operator.ge,), ">=")
_define((operator.eq,), "==")
_define((operator.ne,), "!=")


def with_count(count: Any, declare: Callable[[int], Any]) -> Any:
    return declare(count.literal_value) if isinstance(count, types.IntegerLiteral) else None


@vector_instruction
def filled(_: Any, value: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return broadcast(builder, arguments[0], count.literal_value)

    lane = types.unliteral(value)
    return with_count(count, lambda n: (Lanes(lane, n)(lane, count), emit))


@vector_instruction
def lane_numbers(_: Any, count: Any) -> Any:
    """0, 1, 2, ... as int32."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return ir.Constant(kind, list(range(kind.count)))

    return with_count(count, lambda n: (Lanes(types.int32, n)(count), emit))


@vector_instruction
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        other = converted(context, builder, arguments[2], otherwise, chosen)
        return builder.select(arguments[0], arguments[1], other)

    return chosen(condition, chosen, otherwise), emit


@vector_instruction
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


@vector_instruction
def as_bits(_: Any, condition: Any) -> Any:
    """A bit for each lane, from the lowest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(
            builder.bitcast(arguments[0], ir.IntType(condition.count)), cgutils.intp_t
        )

    return types.int64(condition), emit


def _reducing(join: Callable[[Any, Any, Any], Any]) -> Any:
    """Of neighbours first, and so on up a tree."""

    def declare(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (left,) = arguments
            while (count := left.type.count) > 1:
                pair = (shuffle(builder, left, left, range(side, count, 2)) for side in (0, 1))
                left = join(builder, *pair)
            return builder.extract_element(left, cgutils.int32_t(0))

        return vector.dtype(vector), emit

    return vector_instruction(declare)


def _sum(builder: Any, a: Any, b: Any) -> Any:
    return builder.add(a, b) if isinstance(a.type.element, ir.IntType) else builder.fadd(a, b)


total = _reducing(_sum)
union = _reducing(lambda builder, a, b: builder.or_(a, b))
highest = _reducing(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _running(join: Callable[[Any, Any, Any], Any], neutral: int) -> Any:
    """Each lane joined with all those before it."""

    def declare(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (joined,), count = arguments, vector.count
            nothing = ir.Constant(joined.type, [neutral] * count)
            for power in range(count.bit_length() - 1):
                earlier = range(count - 2**power, 2 * count - 2**power)
                joined = join(builder, joined, shuffle(builder, nothing, joined, earlier))
            return joined

        return vector(vector), emit

    return vector_instruction(declare)


running_sum = _running(_sum, 0)
running_product = _running(lambda builder, a, b: builder.fmul(a, b), 1)


@vector_instruction
def lane(_: Any, vector: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.dtype(vector, types.int64), emit


@vector_instruction
def reinterpret(_: Any, vector: Any) -> Any:
    """The bits of float64 lanes as int64, or the other way."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    other = types.int64 if vector.dtype == types.float64 else types.float64
    return Lanes(other, vector.count)(vector), emit


def _in_each_lane(name: str) -> Any:
    def declare(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return call_llvm(builder, name, arguments[0].type, list(arguments))

        return vector(vector), emit

    return vector_instruction(declare)


def _choosing(comparison: str) -> Any:
    """As Python's `min` or `max`. The second may be a number."""

    def declare(_: Any, vector: Any, other: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments[0], converted(context, builder, arguments[1], other, vector)
            return builder.select(builder.fcmp_ordered(comparison, second, first), second, first)

        return vector(vector, other), emit

    return vector_instruction(declare)


# For lanes of floats.
sqrt, floor, ceil, magnitude = map(_in_each_lane, ("sqrt", "floor", "ceil", "fabs"))
lesser, greater = _choosing("<"), _choosing(">")

"""Write LLVM code that moves values between vectors. These run while a kernel is compiled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

Vectors = list[Any]


def vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    """A pointer to the vector that starts at this flat index of an array of the Numba `kind`."""
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(address_of(context, builder, kind, array, index), vector.as_pointer())


def value_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.load(address_of(context, builder, kind, array, index))


def address_of(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(field_of(context, builder, kind, array, "data"), [index])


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


def turned(builder: Any, rows: Vectors, part: int) -> Vectors:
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

"""A bitonic sorting network (Batcher 1968) in explicit vectors.

It makes more comparisons than other sorts, but up to sixteen in an instruction and none with a
branch, and takes the same time whatever the values are.

Every exchange moves the lesser item forwards. So the blocks that would fill the array up to a
power of two need not exist: exchanges with them are left out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from xiscan.kernels.compiler.bits import instruction, int64
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import (
    Vectors,
    advance,
    by_column,
    deal,
    halves,
    load_from,
    reverse,
    shuffle,
    vector_at,
)

ITEM_BITS = 32
_LANES = 16
_PADDING = 2**ITEM_BITS - 1
_BLOCK_VECTORS = 8
BLOCK = _BLOCK_VECTORS * _LANES  # items that are sorted in registers


def _exchange(builder: Any, vectors: Vectors) -> Vectors:
    """Put each item of the first half in order with its like in the second."""
    pairs = list(zip(*halves(vectors), strict=True))
    return [
        builder.select(builder.icmp_unsigned(way, a, b), a, b) for way in "<>" for a, b in pairs
    ]


def _exchange_mirrored(builder: Any, vectors: Vectors) -> Vectors:
    first, second = halves(vectors)
    first, second = halves(_exchange(builder, first + reverse(builder, second)))
    return first + reverse(builder, second)


def _merge_columns(builder: Any, vectors: Vectors) -> Vectors:
    if len(vectors) == 1:
        return vectors
    first, second = halves(_exchange(builder, vectors))
    return _merge_columns(builder, first) + _merge_columns(builder, second)


def _sort_columns(builder: Any, vectors: Vectors) -> Vectors:
    if len(vectors) == 1:
        return vectors
    first, second = (_sort_columns(builder, half) for half in halves(vectors))
    return _merge_columns(builder, first + second[::-1])


def _merge(builder: Any, vectors: Vectors) -> Vectors:
    """Sort a bitonic sequence."""
    if len(vectors) > 2:
        first, second = halves(_exchange(builder, vectors))
        return _merge(builder, first) + _merge(builder, second)
    return _merge_lanes(builder, _exchange(builder, vectors))


def _merge_lanes(builder: Any, pair: Vectors) -> Vectors:
    """Sort each of two bitonic vectors, by dealing out the items to compare between the two."""
    origins = list(range(2 * _LANES))
    # These moves are single instructions on x86, where a vector is made of parts of four lanes.
    for distance, part in ((8, _LANES), (4, _LANES), (2, 4), (1, 4)):
        lanes = sorted(range(2 * _LANES), key=lambda i: (i & distance, i % _LANES // part, i))
        pair = _exchange(builder, deal(builder, pair, lanes))
        origins = [origins[lane] for lane in lanes]
    return deal(builder, pair, np.argsort(origins).tolist())


def _merge_rows(builder: Any, vectors: Vectors) -> Vectors:
    """Sort vectors that are each sorted."""
    if len(vectors) == 1:
        return vectors
    first, second = (_merge_rows(builder, half) for half in halves(vectors))
    return _merge(builder, first + reverse(builder, second))


def _sort(builder: Any, vectors: Vectors) -> Vectors:
    vectors = by_column(builder, _sort_columns(builder, vectors))  # two columns in each vector
    rising, falling = halves(list(range(_LANES)))
    vectors = [shuffle(builder, v, v, rising + falling[::-1]) for v in vectors]
    pairs = zip(*halves(vectors), strict=True)
    return _merge_rows(builder, [v for pair in pairs for v in _merge_lanes(builder, list(pair))])


def _on_blocks(rearrange: Callable[[Any, Vectors], Vectors]) -> Any:
    """An instruction that rearranges the items of a tuple of blocks."""

    def declare(_: Any, items: Any, blocks: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            places, kind = [], ir.VectorType(cgutils.int32_t, _LANES)
            for block in cgutils.unpack_tuple(builder, arguments[1]):
                index = builder.mul(block, block.type(BLOCK))
                first = vector_at(context, builder, items, arguments[0], index, _LANES)
                places += [
                    advance(builder, first, kind, block.type(i)) for i in range(_BLOCK_VECTORS)
                ]
            vectors = rearrange(builder, [load_from(builder, place, kind, 4) for place in places])
            for place, vector in zip(places, vectors, strict=True):
                builder.store(vector, place, align=4)
            return context.get_dummy_value()

        return types.void(items, blocks), emit

    return instruction(declare)


_sort_block, _merge_block = _on_blocks(_sort), _on_blocks(_merge)
_exchange_blocks, _exchange_mirrored_blocks = _on_blocks(_exchange), _on_blocks(_exchange_mirrored)


@helper
def sort_items(items: np.ndarray, n: int) -> None:
    """Sort the first n items. There must be capacity to fill their last BLOCK."""
    n_blocks = (n + BLOCK - 1) // BLOCK
    for i in range(n, n_blocks * BLOCK):
        items[np.uint64(i)] = _PADDING
    # Depth first, so that most of the work on a long gene is done in the cache.
    for block in range(n_blocks):
        _sort_block(items, (block,))
        width = int64(1)
        while width <= block and (block & width or block == n_blocks - 1):
            if block & width:
                _merge_runs(items, block & -width, width, block + 1)
            width *= 2


@helper
def _merge_runs(items: np.ndarray, middle: int, width: int, stop: int) -> None:
    """Merge the `width` sorted blocks before `middle` with those from there to `stop`."""
    for block in range(middle, stop):
        _exchange_mirrored_blocks(items, (2 * middle - 1 - block, block))
    for first in range(middle - width, stop):
        distance = ((first | width) & -(first | width)) // 2
        while distance:
            for block in range(first, min(first + distance, stop - distance)):
                _exchange_blocks(items, (block, block + distance))
            distance //= 2
        _merge_block(items, (first,))

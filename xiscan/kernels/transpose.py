"""Turn sample-major values into gene-major ones."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from xiscan.kernels.bits import instruction, int64, prefetch
from xiscan.kernels.jit import kernel
from xiscan.kernels.registers import by_column, vector_at

SQUARE = 8  # of a square that is turned in registers: one cache line of the output
_ROWS_AHEAD = 16


@instruction
def _turn_square(_: Any, memory: Any, source: Any, out: Any, target: Any) -> Any:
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


@kernel
def transpose(memory: np.ndarray, row_stride: int, out: np.ndarray) -> None:
    """Set `out[gene, sample] = memory[sample * row_stride + gene]`. Needs one whole square."""
    n_genes, n_samples = out.shape
    for top in range(0, n_samples, SQUARE):
        # Rows lie too far apart for the CPU to foresee them.
        for row in range(top + _ROWS_AHEAD, top + _ROWS_AHEAD + SQUARE):
            for gene in range(0, n_genes + 7, 64 // memory.itemsize):
                prefetch(memory, row * row_stride + gene)
        for left in range(0, n_genes, SQUARE):
            # The last square overlaps the one before.
            row, gene = min(top, n_samples - SQUARE), min(left, n_genes - SQUARE)
            source = (row * row_stride + gene, row_stride)
            _turn_square(memory, source, out, (gene * n_samples + row, n_samples))


@kernel
def count_by_gene(genes: np.ndarray, counts: np.ndarray) -> None:
    for i in range(len(genes)):
        counts[genes[i]] += 1


@kernel
def deal_to_genes(
    offsets: np.ndarray,
    genes: np.ndarray,
    values: np.ndarray,
    first_sample: int,
    next_free: np.ndarray,
    step: int,
    out_samples: np.ndarray,
    out_values: np.ndarray,
) -> None:
    """Append the entries of some rows of a CSR matrix, each at its gene's `next_free` place."""
    for row in range(len(offsets) - 1):
        for i in range(offsets[row], offsets[row + 1]):
            gene = genes[np.uint64(i)]
            place = next_free[gene]
            next_free[gene] = place + np.uint64(step)
            out_samples[place], out_values[place] = first_sample + row, values[np.uint64(i)]
            prefetch(out_samples, int64(place) + 8)
            prefetch(out_values, int64(place) + 8)

"""Transpose sample-major values into gene-major ones."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import int64, prefetch
from xiscan.kernels.compiler.jit import plain_kernel
from xiscan.kernels.compiler.memory import SQUARE, transpose_square

_ROWS_AHEAD = 16


@plain_kernel
def load_genes(
    block: np.ndarray, strides: tuple[int, int], first_gene: int, n_samples: int, out: np.ndarray
) -> None:
    """Fill `out` (float64) with whole genes, one after another.

    `block` is the memory from a block's first value to its last. `strides` are how many values lie
    from one gene to the next, and from one sample to the next.
    """
    gene_stride, row_stride = strides
    memory, n_genes = block[first_gene * gene_stride :], len(out) // n_samples
    if gene_stride != 1 or min(n_genes, n_samples) < SQUARE:
        for gene in range(n_genes):
            given, own = memory[gene * gene_stride :], out[gene * n_samples :]
            for sample in range(n_samples if row_stride == 1 else 0):
                own[sample] = given[sample]
            for sample in range(0 if row_stride == 1 else n_samples):
                own[sample] = given[sample * row_stride]
        return
    for top in range(0, n_samples, SQUARE):
        # Rows lie too far apart for the CPU to foresee them.
        for row in range(top + _ROWS_AHEAD, top + _ROWS_AHEAD + SQUARE):
            for gene in range(0, n_genes + 7, 64 // memory.itemsize):
                prefetch(memory, row * row_stride + gene)
        for left in range(0, n_genes, SQUARE):
            # The last square overlaps the one before.
            row, gene = min(top, n_samples - SQUARE), min(left, n_genes - SQUARE)
            corner = (row * row_stride + gene, row_stride)
            transpose_square(memory, corner, out, (gene * n_samples + row, n_samples))


@plain_kernel
def count_by_gene(genes: np.ndarray, counts: np.ndarray) -> None:
    """Add to `counts[gene]` how often it is in `genes`."""
    for i in range(len(genes)):
        counts[genes[i]] += 1


@plain_kernel
def deal_to_genes(
    offsets: np.ndarray,
    genes: np.ndarray,
    values: np.ndarray,
    first_sample: int,
    next_free: np.ndarray,
    out: np.ndarray,
    out_values: np.ndarray | None,
) -> None:
    """Append the entries of some rows of a CSR matrix, each at its gene's `next_free` place.

    `offsets` bound those rows in `genes` and `values`, and the first is sample `first_sample`.
    `out` gets the samples. Without `out_values` it has 64 bits, and a value is its upper half:
    nearly every store misses the cache, so one is twice as quick as two.
    """
    for row in range(len(offsets) - 1):
        for i in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            place = next_free[genes[i]]
            next_free[genes[i]] = place + 1
            prefetch(out, int64(place) + 8)
            if out_values is None:
                out[place] = int64(values[i]) << 32 | first_sample + row
            else:
                out[place], out_values[place] = first_sample + row, values[i]
                prefetch(out_values, int64(place) + 8)

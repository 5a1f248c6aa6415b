"""Turn sample-major values into gene-major ones."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.bits import int64, prefetch
from xiscan.kernels.jit import kernel

_ROWS_AT_ONCE = 8  # one cache line of the output
_ROWS_AHEAD = 16


@kernel
def transpose(memory: np.ndarray, row_stride: int, out: np.ndarray) -> None:
    """Set `out[gene, sample] = memory[sample * row_stride + gene]`."""
    n_genes, n_samples = out.shape
    whole = n_samples - n_samples % _ROWS_AT_ONCE
    for first in range(0, whole, _ROWS_AT_ONCE):
        # Rows lie too far apart for the CPU to foresee them.
        for row in range(first + _ROWS_AHEAD, first + _ROWS_AHEAD + _ROWS_AT_ONCE):
            for gene in range(0, n_genes + 7, 8):
                prefetch(memory, row * row_stride + gene)
        for gene in range(n_genes):
            for row in range(_ROWS_AT_ONCE):
                source = np.uint64((first + row) * row_stride + gene)
                out[gene, np.uint64(first + row)] = memory[source]
    for row in range(whole, n_samples):
        for gene in range(n_genes):
            out[gene, row] = memory[row * row_stride + gene]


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
    out_samples: np.ndarray,
    out_values: np.ndarray,
) -> None:
    """Append the entries of some rows of a CSR matrix, each at its gene's `next_free` place."""
    for row in range(len(offsets) - 1):
        for i in range(offsets[row], offsets[row + 1]):
            gene = genes[np.uint64(i)]
            place = next_free[gene]
            next_free[gene] = place + np.uint64(1)
            out_samples[place], out_values[place] = first_sample + row, values[np.uint64(i)]
            prefetch(out_samples, int64(place) + 8)
            prefetch(out_values, int64(place) + 8)

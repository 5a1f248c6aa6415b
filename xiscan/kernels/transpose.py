"""Turn sample-major values into gene-major ones."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.jit import kernel

_ROWS_AT_ONCE = 16


@kernel
def transpose(memory: np.ndarray, row_stride: int, out: np.ndarray) -> None:
    """Set `out[gene, sample] = memory[sample * row_stride + gene]`."""
    n_genes, n_samples = out.shape
    for first in range(0, n_samples, _ROWS_AT_ONCE):
        n_rows = min(_ROWS_AT_ONCE, n_samples - first)
        for gene in range(n_genes):
            for row in range(first, first + n_rows):
                out[gene, np.uint64(row)] = memory[np.uint64(row * row_stride + gene)]

"""Turn a sparse matrix stored by sample into one stored by gene."""

from __future__ import annotations

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from xiscan.blocks import SparseBlock

_VALUES_PER_THREAD = 1_000_000


def transposed(block: SparseBlock, threads: int = 1) -> SparseBlock:
    """Swap the roles of genes and samples, into new arrays with rising int32 indices."""
    threads = min(threads, len(block.values) // max(_VALUES_PER_THREAD, 4 * block.n_samples))
    if threads and block.values.itemsize in (4, 8) and len(block.values) < 2**32:
        return transposed_in_threads(block, threads)
    from scipy.sparse import csr_array

    offsets = block.offsets.astype(np.int32) if block.offsets[-1] < 2**31 else block.offsets
    shape = (len(block), block.n_samples)
    turned = csr_array((block.values, block.samples, offsets), shape=shape).tocsc()
    indices = turned.indices.astype(np.int32, copy=False)
    return SparseBlock(turned.indptr, indices, turned.data, len(block))


def transposed_in_threads(block: SparseBlock, threads: int) -> SparseBlock:
    """Each thread takes some rows, and fills its own stretch of every gene."""
    from xiscan.kernels.sorting.transpose import count_by_gene, deal_to_genes

    offsets, genes, bits = block.offsets, _as_bits(block.samples), _as_bits(block.values)
    rows = np.searchsorted(offsets, np.linspace(0, offsets[-1], threads + 1))
    counts = np.zeros((threads, block.n_samples), np.uint32)
    is_packed = bits.itemsize == 4 and sys.byteorder == "little"
    out = np.empty(len(bits), np.int64 if is_packed else np.int32)
    out_values = None if is_packed else np.empty(len(bits), bits.dtype)

    def count(part: int) -> None:
        count_by_gene(genes[offsets[rows[part]] : offsets[rows[part + 1]]], counts[part])

    def deal(part: int) -> None:
        own = offsets[rows[part] : rows[part + 1] + 1]
        deal_to_genes(own, genes, bits, rows[part], next_free[part], out, out_values)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(count, range(threads)))
        starts = np.append(0, counts.sum(axis=0, dtype=np.int64).cumsum())
        next_free = (starts[:-1] + counts.cumsum(axis=0, dtype=np.int64) - counts).astype(np.uint32)
        list(pool.map(deal, range(threads)))
    samples, values = (
        out.view(np.int32).reshape(-1, 2).T if out_values is None else (out, out_values)
    )
    return SparseBlock(starts, samples, values.view(block.values.dtype), len(block))


def _as_bits(array: np.ndarray) -> np.ndarray:
    """Unsigned and read-only, so that one compiled kernel serves every type of that width."""
    bits = np.ascontiguousarray(array).view(f"u{array.itemsize}")
    bits.flags.writeable = False
    return bits

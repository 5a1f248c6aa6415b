"""Turn a sparse matrix stored by sample into one stored by gene."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from xiscan.blocks import SparseBlock

_VALUES_PER_THREAD = 1_000_000


def transposed(block: SparseBlock, threads: int = 1) -> SparseBlock:
    """Swap the roles of genes and samples, into new arrays with rising int32 indices."""
    threads = min(threads, len(block.values) // max(_VALUES_PER_THREAD, 4 * block.n_samples))
    if threads and block.values.itemsize in (4, 8):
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
    counts = np.zeros((threads, block.n_samples), np.uint64)
    # Where they are equally wide, a value lies beside its sample: one cache miss in place of two.
    step = 2 if bits.itemsize == 4 else 1
    samples = np.empty(step * len(bits), np.int32)
    values = samples[1:].view(bits.dtype) if step == 2 else np.empty(len(bits), bits.dtype)

    def count(part: int) -> None:
        count_by_gene(genes[offsets[rows[part]] : offsets[rows[part + 1]]], counts[part])

    def deal(part: int) -> None:
        own = offsets[rows[part] : rows[part + 1] + 1]
        deal_to_genes(own, genes, bits, rows[part], next_free[part], step, samples, values)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(count, range(threads)))
        starts = np.append(np.uint64(0), counts.sum(axis=0).cumsum())
        next_free = step * (starts[:-1] + counts.cumsum(axis=0) - counts)
        list(pool.map(deal, range(threads)))
    return SparseBlock(
        starts.astype(np.int64),
        samples[::step],
        values.view(block.values.dtype)[::step],
        len(block),
    )


def _as_bits(array: np.ndarray) -> np.ndarray:
    """Unsigned and read-only, so that one compiled kernel serves every type of that width."""
    bits = np.ascontiguousarray(array).view(f"u{array.itemsize}")
    bits.flags.writeable = False
    return bits

"""Parts of a matrix in the order its file gives them, held in memory until genes are asked for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xiscan.blocks import Block, SparseBlock


class Piece(NamedTuple):
    """A block whose first value belongs to this gene and sample.

    A sparse piece has all the genes being prepared, and numbers its samples as the matrix does.
    """

    gene: int
    sample: int
    block: Block
    share_done: float


class Retype(Exception):
    """The values read so far need another type: start again with it."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)


class HeldDense:
    def __init__(self, genes: range, n_samples: int, dtype: np.dtype, pieces: Iterable[Piece]):
        self.genes = genes
        self.n_bytes = len(genes) * n_samples * dtype.itemsize
        self._values: Any = None
        for gene, sample, block, _ in pieces:
            assert isinstance(block, np.ndarray)
            if block.shape == (len(genes), n_samples):
                self._values = block
                continue
            if self._values is None:
                # The pieces' own order makes each copy a plain one.
                self._values = np.empty_like(block, shape=(len(genes), n_samples))
            first = gene - genes.start
            self._values[first : first + len(block), sample : sample + block.shape[1]] = block

    def read(self, start: int, stop: int) -> Block:
        return self._values[start - self.genes.start : stop - self.genes.start]

    def pieces(self) -> Iterator[Piece]:
        yield Piece(self.genes.start, 0, self._values, 1)


class HeldSparse:
    def __init__(self, genes: range, n_samples: int, dtype: np.dtype, pieces: Iterable[Piece]):
        self.genes, self._n_samples, self._dtype = genes, n_samples, dtype
        self._blocks = [piece.block for piece in pieces if isinstance(piece.block, SparseBlock)]
        self.n_bytes = sum(b.values.nbytes + b.samples.nbytes for b in self._blocks)

    def read(self, start: int, stop: int) -> Block:
        first, last = start - self.genes.start, stop - self.genes.start
        parts = [block[first:last] for block in self._blocks]
        return join_sparse(parts, stop - start, self._n_samples, self._dtype)

    def stored_in(self, start: int, stop: int) -> int:
        first, last = start - self.genes.start, stop - self.genes.start
        return sum(int(block.offsets[last] - block.offsets[first]) for block in self._blocks)

    def pieces(self) -> Iterator[Piece]:
        return (Piece(self.genes.start, 0, block, 1) for block in self._blocks)


def sparse_piece(
    genes: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    wanted: range,
    n_samples: int,
    share_done: float,
) -> Piece:
    """From entries in any order, those of the wanted genes."""
    from scipy.sparse import coo_array

    kept = (genes >= wanted.start) & (genes < wanted.stop)
    places = (genes[kept] - wanted.start, samples[kept])
    part = coo_array((values[kept], places), (len(wanted), n_samples)).tocsr()
    block = SparseBlock(
        part.indptr, part.indices.astype(np.int32, copy=False), part.data, n_samples
    )
    return Piece(wanted.start, 0, block, share_done)


def join_sparse(
    parts: Sequence[SparseBlock], n_genes: int, n_samples: int, dtype: np.dtype
) -> SparseBlock:
    """One block from several that hold the same genes in other samples."""
    if len(parts) == 1:
        return parts[0]
    offsets = sum((part.offsets for part in parts), np.zeros(n_genes + 1, np.int64))
    samples, values = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], dtype)
    free = offsets[:-1].copy()
    for part in parts:
        counts = np.diff(part.offsets)
        places = np.repeat(free - part.offsets[:-1], counts)
        places += np.arange(len(places))
        samples[places], values[places] = part.samples, part.values
        free += counts
    return SparseBlock(offsets, samples, values, n_samples)


def is_in_order(block: SparseBlock) -> bool:
    """Whether each gene's samples rise, so that none can come twice."""
    rises = block.samples[1:] > block.samples[:-1]
    gene_starts = block.offsets[1:-1]
    rises[gene_starts[(gene_starts > 0) & (gene_starts <= len(rises))] - 1] = True
    return bool(rises.all())


def without_repeats(block: SparseBlock) -> SparseBlock:
    """Entries given twice are added up, as SciPy does. The block itself is left alone."""
    if is_in_order(block):
        return block
    from scipy.sparse import csr_array

    arrays = (block.values, block.samples, block.offsets)
    summed = csr_array(arrays, shape=(len(block), block.n_samples), copy=True)
    summed.sum_duplicates()
    samples = summed.indices.astype(np.int32, copy=False)
    return SparseBlock(summed.indptr.astype(np.int64), samples, summed.data, block.n_samples)

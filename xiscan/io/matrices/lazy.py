"""Arrays whose values are fetched or computed on demand. None of their libraries is imported."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.matrices.arrays import ArrayMatrix, CompressedMatrix, array_matrix
from xiscan.io.matrices.pieces import Piece, sparse_piece, without_repeats
from xiscan.io.workspace import Workspace

_BYTES_PER_ENTRY = 16  # its gene, its sample and its value


def matrix_of_values(name: str, values: Any, workspace: Workspace) -> ArrayMatrix:
    """From samples × genes in any kind of array, lazy or not."""
    if hasattr(values, "__dask_graph__") and hasattr(values, "blocks"):
        return DaskMatrix(name, values, workspace)
    if hasattr(values, "to_memory") and hasattr(values, "group"):  # anndata's sparse_dataset
        group = values.group
        arrays = (group["data"], group["indices"], group["indptr"][...])
        return CompressedMatrix(name, arrays, values.shape, values.format == "csc", workspace)
    return array_matrix(name, values, workspace)


class DaskMatrix(ArrayMatrix):
    """Dense or sparse. Its chunks are computed one at a time, so one must fit in memory."""

    def __init__(self, name: str, values: Any, workspace: Workspace) -> None:
        if np.isnan(values.shape).any():
            raise XiscanError(
                f"{name} is a Dask array of unknown shape. Call compute_chunk_sizes() on it."
            )
        super().__init__(name, values.shape, values.dtype, workspace)
        self._values = values
        self._sample_edges, self._gene_edges = (
            np.cumsum([0, *sizes]).tolist() for sizes in values.chunks
        )
        self.in_memory = True
        # What a Dask array says of its chunks' type is often a guess, so look at one.
        first = self._chunk(0, 0)
        self.sparse = hasattr(first, "tocsr")
        self._density = first.nnz / max(np.prod(first.shape), 1) if self.sparse else 1

    @property
    def stored_per_gene(self) -> float:
        """An estimate, which only sets the size of the first blocks."""
        return max(self.n_samples * float(self._density), 1)

    def read(self, start: int, stop: int) -> Block:
        block = super().read(start, stop)
        return without_repeats(block) if isinstance(block, SparseBlock) else block

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        return (self._sparse_pieces if self.sparse else self._dense_pieces)(start, stop)

    def _chunk(self, row: int, column: int) -> Any:
        chunk = self._values.blocks[row, column].compute()
        if not np.can_cast(chunk.dtype, self.dtype):
            raise XiscanError(
                f"{self.name} is a Dask array that declares {self._values.dtype}, but its chunks "
                f"hold {chunk.dtype}. Give the right dtype where it is made."
            )
        return chunk

    def _chunks(self, start: int, stop: int) -> Iterator[tuple[int, int, Any, float]]:
        """Those with any of these genes, after their first gene and their first sample."""
        for row, (sample, end) in enumerate(pairwise(self._sample_edges)):
            for column, (gene, last) in enumerate(pairwise(self._gene_edges)):
                if sample < end and max(gene, start) < min(last, stop):
                    done = sample + (end - sample) * (min(last, stop) - start) / (stop - start)
                    yield gene, sample, self._chunk(row, column), done / self.n_samples

    def _dense_pieces(self, start: int, stop: int) -> Iterator[Piece]:
        for gene, sample, chunk, done in self._chunks(start, stop):
            if np.ma.is_masked(chunk):
                raise XiscanError(f"{self.name} has masked values. Fill them with NaN.")
            chunk = chunk.toarray() if hasattr(chunk, "toarray") else chunk
            values = np.asarray(chunk, self.dtype)[:, max(start - gene, 0) : stop - gene]
            yield Piece(max(gene, start), sample, values.T, done)

    def _sparse_pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """Small chunks are gathered, since every piece has an offset for every gene."""
        from scipy.sparse import coo_array

        gathered: list[tuple[np.ndarray, ...]] = []
        size = 0
        for gene, sample, chunk, done in self._chunks(start, stop):
            entries = coo_array(chunk.tocsr() if hasattr(chunk, "tocsr") else chunk)
            values = entries.data.astype(self.dtype, copy=False)
            gathered.append((entries.col + gene, entries.row + sample, values))
            size += entries.nnz * _BYTES_PER_ENTRY
            if size >= self.workspace.piece_bytes // 2 or done == 1:
                genes, samples, values = map(np.concatenate, zip(*gathered, strict=True))
                gathered, size = [], 0
                yield sparse_piece(genes, samples, values, range(start, stop), self.n_samples, done)

"""Matrices that are arrays: dense or compressed; in memory, sliced from a file, or lazy.

The libraries of lazy arrays, such as Dask, are never imported.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.factor import Factor, numbered
from xiscan.io.limits import check_shape
from xiscan.io.matrices.base import OnProgress
from xiscan.io.matrices.staging import (
    Piece,
    StagedMatrix,
    is_in_order,
    sparse_piece,
    without_repeats,
)
from xiscan.io.tables.base import common_type
from xiscan.io.workspace import MIB, Workspace

_TRANSPOSING_BYTES = 128 * MIB


class ArrayMatrix(StagedMatrix):
    """Genes are named by position until a reader says otherwise."""

    def __init__(self, name: str, shape: tuple[int, ...], dtype: Any, workspace: Workspace):
        super().__init__(name, workspace)
        if len(shape) != 2:
            raise XiscanError(
                f"{name} must have two dimensions, samples × genes; it has the shape {shape}."
            )
        self.n_samples, self.n_genes = map(int, shape)
        check_shape(name, self.n_genes, self.n_samples)
        if np.dtype(dtype).kind not in "biuf" or np.dtype(dtype).itemsize > 8:
            raise XiscanError(
                f"{name} must hold integers or floats of at most 64 bits, not {dtype}. "
                "Convert it, such as with astype(float)."
            )
        self.dtype = common_type([np.dtype(dtype)])
        self.sample_facts: Mapping[str, Callable[[], Factor]] = {}
        self.location = ""  # within its file

    @cached_property
    def gene_ids(self) -> list[str]:  # type: ignore[override]
        return numbered(self.n_genes)

    def selection(self) -> object:
        return self.location

    def annotation(self, name: str) -> Factor:
        return self.sample_facts[name]()


class DenseMatrix(ArrayMatrix):
    """Samples × genes: a NumPy array, or anything that gives one when sliced."""

    def __init__(self, name: str, values: Any, workspace: Workspace) -> None:
        super().__init__(name, tuple(values.shape), values.dtype, workspace)
        self._values = values
        self.in_memory = self._direct = isinstance(values, np.ndarray)

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        if not self._direct:
            super().prepare(start, stop, progress)

    def read(self, start: int, stop: int) -> Block:
        if not self._direct:
            return super().read(start, stop)
        return np.asarray(self._values[:, start:stop], self.dtype).T

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        # Whole chunks, so that none is decompressed twice.
        chunks = getattr(self._values, "chunks", None) or (1, 1)
        rows, columns = (size if isinstance(size, int) else 1 for size in chunks)
        budget = self.workspace.piece_bytes // self.dtype.itemsize
        height = max(1, budget // (stop - start) // rows) * rows
        width = max(1, budget // height // columns) * columns
        for sample in range(0, self.n_samples, height):
            for gene in range(start, stop, width):
                values = self._values[sample : sample + height, gene : min(gene + width, stop)]
                done = min(1, (sample + height) / self.n_samples)
                yield Piece(gene, sample, np.asarray(values, self.dtype).T, done)


class CompressedMatrix(ArrayMatrix):
    """CSR or CSC. `values` and `indices` need only give arrays when sliced."""

    sparse = True

    def __init__(
        self,
        name: str,
        arrays: tuple[Any, Any, np.ndarray],
        shape: tuple[int, ...],
        by_gene: bool,
        workspace: Workspace,
    ) -> None:
        self._values, self._indices, self._offsets = arrays
        super().__init__(name, shape, self._values.dtype, workspace)
        self.by_gene = by_gene
        self.in_memory = self._trusted = isinstance(self._values, np.ndarray)
        if not (self.in_memory or by_gene) and workspace.memory <= Workspace().memory:
            # Transposing to disk is as quick, so only more than the default budget keeps it here.
            self.workspace = replace(workspace, memory=min(workspace.memory, _TRANSPOSING_BYTES))
        self._may_repeat = True  # until every sample is seen to list its genes in order
        offsets = self._offsets
        if not (
            offsets.shape == ((self.n_genes if by_gene else self.n_samples) + 1,)
            and {offsets.dtype.kind, self._indices.dtype.kind} <= {"i", "u"}
            and offsets[0] == 0
            and (offsets[1:] >= offsets[:-1]).all()
            and offsets[-1] <= min(self._values.shape[0], self._indices.shape[0])
        ):
            raise self._damaged("its offsets do not fit its shape and its values")

    @property
    def stored_per_gene(self) -> float:
        return int(self._offsets[-1]) / max(self.n_genes, 1)

    def stored_in(self, start: int, stop: int) -> int:
        if self.by_gene:
            return int(self._offsets[stop] - self._offsets[start])
        return super().stored_in(start, stop)

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        if not self.by_gene:
            super().prepare(start, stop, progress)

    def read(self, start: int, stop: int) -> Block:
        block = self._slice(start, stop) if self.by_gene else super().read(start, stop)
        assert isinstance(block, SparseBlock)
        return without_repeats(block) if self._may_repeat else block

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        total = int(self._offsets[-1])
        per_value = self.dtype.itemsize + 4
        at_once = self._trusted and self.workspace.holds(total * per_value)
        budget = total if at_once else self.workspace.piece_bytes // (per_value + 4)
        first, all_in_order = 0, True
        while first < self.n_samples:
            reach = min(int(self._offsets[first]) + budget, total)
            last = max(first + 1, int(np.searchsorted(self._offsets, reach, "right")) - 1)
            rows = self._slice(first, last)
            all_in_order &= is_in_order(rows)
            block = transposed(rows, self.workspace.threads)[start:stop]
            del rows
            samples, values = block.samples, block.values
            if stop - start < self.n_genes:  # a view would keep all the other genes alive
                samples, values = samples.copy(), values.copy()
            if first:
                samples += first
            block = SparseBlock(block.offsets, samples, values, self.n_samples)
            yield Piece(start, 0, block, last / self.n_samples)
            first = last
        self._may_repeat = not all_in_order

    def _slice(self, start: int, stop: int) -> SparseBlock:
        """These genes, or if it is stored by sample these samples, as the block's 'genes'."""
        offsets = self._offsets[start : stop + 1].astype(np.int64)
        stored = slice(int(offsets[0]), int(offsets[-1]))
        indices, size = self._indices[stored], self.n_samples if self.by_gene else self.n_genes
        # Compiled code trusts these, and would write outside its arrays.
        if len(indices) and not 0 <= indices.min() <= indices.max() < size:
            raise self._damaged("an entry lies outside its shape")
        values = np.asarray(self._values[stored], self.dtype)
        return SparseBlock(offsets - offsets[0], np.asarray(indices, np.int32), values, size)

    def _damaged(self, cause: str) -> XiscanError:
        return XiscanError(f"{self.name}: the sparse matrix is damaged: {cause}. Export it again.")


def array_matrix(name: str, values: Any, workspace: Workspace) -> ArrayMatrix:
    """From samples × genes, dense or sparse."""
    if hasattr(values, "tocsc") and len(values.shape) == 2:
        values = values if values.format in ("csr", "csc") else values.tocsc()
        arrays = (values.data, values.indices, values.indptr)
        return CompressedMatrix(name, arrays, values.shape, values.format == "csc", workspace)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    if isinstance(values, np.ndarray) and values.dtype == object:
        try:
            values = values.astype(float)
        except (TypeError, ValueError) as error:
            raise XiscanError(f"{name} must hold only numbers: {error}.") from error
    return DenseMatrix(name, values, workspace)


_VALUES_PER_THREAD = 1_000_000


def transposed(block: SparseBlock, threads: int = 1) -> SparseBlock:
    """Swap the roles of genes and samples, into new arrays with rising int32 indices."""
    threads = min(threads, len(block.values) // max(_VALUES_PER_THREAD, 4 * block.n_samples))
    if threads and block.values.itemsize in (4, 8) and len(block.values) < 2**32:
        return transposed_in_threads(block, threads)
    from scipy.sparse import csr_array

    offsets = block.offsets.astype(np.int32) if block.offsets[-1] < 2**31 else block.offsets
    shape = (len(block), block.n_samples)
    by_gene = csr_array((block.values, block.samples, offsets), shape=shape).tocsc()
    indices = by_gene.indices.astype(np.int32, copy=False)
    return SparseBlock(by_gene.indptr, indices, by_gene.data, len(block))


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

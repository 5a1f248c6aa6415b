"""Matrices that are arrays, dense or compressed, in memory or sliced from a file."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.factor import Factor, numbered
from xiscan.io.limits import check_shape
from xiscan.io.matrices.base import OnProgress
from xiscan.io.matrices.pieces import Piece, is_in_order, without_repeats
from xiscan.io.matrices.sparse_transpose import transposed
from xiscan.io.matrices.staging import StagedMatrix
from xiscan.io.tables.base import common_type
from xiscan.io.workspace import Workspace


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

"""Several labels' samples in one matrix, where each label needs its own values or strata."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.design import ValueChange
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.io.matrices.pieces import join_sparse
from xiscan.study.wrapped import Wrapped, values_of


class SideBySide(Wrapped):
    """The samples of one matrix after those of another. All have the same genes."""

    def __init__(self, parts: Sequence[Matrix]) -> None:
        super().__init__(parts[0])
        self._parts = parts
        self.n_samples, self.sample_ids = sum(part.n_samples for part in parts), None
        self.annotation_names = ()

    @property
    def stored_per_gene(self) -> float:
        return sum(part.stored_per_gene for part in self._parts)

    def stored_in(self, start: int, stop: int) -> int:
        return sum(part.stored_in(start, stop) for part in self._parts)

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        for part in self._parts:
            part.prepare(start, stop, progress)
        self.dtype = np.result_type(*(part.dtype for part in self._parts))

    def read(self, start: int, stop: int) -> Block:
        read = {part: part.read(start, stop) for part in set(self._parts)}
        blocks = [read[part] for part in self._parts]
        if not self.sparse:
            return np.concatenate([values_of(block) for block in blocks], axis=1)
        shifted, first = [], 0
        for block in blocks:
            assert isinstance(block, SparseBlock)
            own = block[:]
            shifted.append(
                SparseBlock(own.offsets, own.samples + first, own.values, self.n_samples)
            )
            first += own.n_samples
        dtype = np.result_type(*(block.values for block in shifted))
        return join_sparse(shifted, stop - start, self.n_samples, dtype)

    def read_bytes(self, n_genes: int) -> int:
        return 2 * sum(part.read_bytes(n_genes) for part in self._parts)

    def close(self) -> None:
        for part in self._parts:
            part.close()


class Changed(Wrapped):
    """The source's values, scaled or thinned as they are read."""

    def __init__(self, source: Matrix, changes: Sequence[ValueChange]) -> None:
        super().__init__(source)
        self.changes, self.dtype = changes, np.dtype(float)

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        self.source.prepare(start, stop, progress)

    def read(self, start: int, stop: int) -> Block:
        block = self.source.read(start, stop)
        for change in self.changes:
            block = change(block, self.gene_ids[start:stop])
        return block

    def read_bytes(self, n_genes: int) -> int:
        return self.source.read_bytes(n_genes) + int(40 * n_genes * self.stored_per_gene)

"""Matrices that stand in front of another one, and operations on dense and sparse blocks alike.

The sums are exact, and so the same in any order of samples, genes or blocks.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.design import UNUSED, Label
from xiscan.io.factor import Factor
from xiscan.io.matrices.base import Matrix, OnProgress

VALUES_AT_ONCE = 500_000  # of a source, read to make a block or to measure its samples

SAMPLED_FROM = 5_000  # the first genes, so that a text file need not be parsed to its end
_RUNS = 8
_SHARE_SAMPLED = 1 / 64
_FEWEST_GENES, _FEWEST_VALUES = 64, 100_000

_DESCRIPTION = (
    *("name", "files", "notes", "warnings", "layer", "layer_of_counts", "in_memory", "sparse"),
    *("dtype", "other_layers", "log_base"),
    *("gene_ids", "gene_names", "numbered_genes"),
    *("n_samples", "sample_ids", "numbered_samples", "annotation_names"),
)

_GRAIN = 2.0**16  # fractions of a count are rounded to this; sums are then exact up to 10^11


def describe_as(matrix: Matrix, source: Matrix) -> None:
    """The lists are shared, so that what the source remarks while it is read is seen."""
    for name in _DESCRIPTION:
        setattr(matrix, name, getattr(source, name))


class Wrapped(Matrix):
    """The source as it is, until a subclass says otherwise."""

    def __init__(self, source: Matrix) -> None:
        super().__init__(source.name)
        describe_as(self, source)
        self.source = source

    @property
    def stored_per_gene(self) -> float:
        return self.source.stored_per_gene if self.sparse else self.n_samples

    def stored_in(self, start: int, stop: int) -> int:
        if self.source.sparse and not self.sparse:
            return (stop - start) * self.n_samples
        return self.source.stored_in(start, stop)  # all of it is read, even to take a few samples

    def annotation(self, name: str) -> Factor:
        return self.source.annotation(name)

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        self.source.prepare(start, stop, progress)
        self.dtype = self.source.dtype

    def read(self, start: int, stop: int) -> Block:
        return self.source.read(start, stop)

    def read_bytes(self, n_genes: int) -> int:
        return self.source.read_bytes(n_genes)

    def close(self) -> None:
        self.source.close()


def small_runs(matrix: Matrix, genes: range) -> Iterator[range]:
    """These prepared genes in runs that are small, even where a sparse matrix is dense."""
    too_large = matrix.stored_in(genes.start, genes.stop) > 2 * VALUES_AT_ONCE
    if too_large and len(genes) > 1:
        yield from small_runs(matrix, genes[: len(genes) // 2])
        yield from small_runs(matrix, genes[len(genes) // 2 :])
    elif genes:
        yield genes


class EveryGene:
    """The blocks of the whole matrix, as often as they are gone through."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix

    def __iter__(self) -> Iterator[Block]:
        matrix, genes = self._matrix, range(len(self._matrix.gene_ids))
        matrix.prepare(genes.start, genes.stop)
        return (matrix.read(run.start, run.stop) for run in small_runs(matrix, genes))


class GeneSample:
    """The blocks of a few genes. Which genes depends on the matrix's shape alone."""

    def __init__(self, matrix: Matrix, hold: bool = True) -> None:
        """With `hold`, a small sample is read once and kept."""
        n_genes = len(matrix.gene_ids)
        span = min(n_genes, SAMPLED_FROM)
        wanted = max(n_genes * _SHARE_SAMPLED, _FEWEST_GENES, _FEWEST_VALUES / matrix.n_samples)
        length = math.ceil(min(wanted, SAMPLED_FROM / 5) / _RUNS)
        if length * _RUNS >= span:
            runs = [range(span)]
        else:
            starts = ((span - length) * (2 * run + 1) // (2 * _RUNS) for run in range(_RUNS))
            runs = [range(start, start + length) for start in starts]
            if span - length < length * _RUNS:  # they would overlap
                runs = [range(length * _RUNS)]
        matrix.prepare(0, span)
        self._matrix, self.n_genes = matrix, sum(map(len, runs))
        self._runs = [small for run in runs for small in small_runs(matrix, run)]
        self._held: Block | None = None
        n_stored = sum(matrix.stored_in(run.start, run.stop) for run in self._runs)
        if hold and n_stored <= 2 * VALUES_AT_ONCE:
            self._held = stack_genes(list(self))

    def __iter__(self) -> Iterator[Block]:
        if self._held is not None:
            return iter([self._held])
        return (self._matrix.read(run.start, run.stop) for run in self._runs)


def values_of(block: Block) -> np.ndarray:
    """All of a dense block, or what a sparse one stores."""
    return block[:].values if isinstance(block, SparseBlock) else block


def with_values(block: Block, values: np.ndarray) -> Block:
    """The block with others in place of `values_of(block)`."""
    if not isinstance(block, SparseBlock):
        return values
    block = block[:]
    return SparseBlock(block.offsets, block.samples, values, block.n_samples)


def at_samples(block: Block, per_sample: np.ndarray) -> np.ndarray:
    """A number for each sample, lined up with `values_of(block)`."""
    return per_sample[block[:].samples] if isinstance(block, SparseBlock) else per_sample


def at_genes(block: Block, per_gene: np.ndarray) -> np.ndarray:
    """A number for each gene, lined up with `values_of(block)`."""
    if isinstance(block, SparseBlock):
        return np.repeat(per_gene, np.diff(block.offsets))
    return per_gene[:, np.newaxis]


def take_genes(block: Block, rows: np.ndarray) -> Block:
    """`rows` rise."""
    if len(rows) == len(block):
        return block
    if not isinstance(block, SparseBlock):
        return block[rows]
    block, sizes = block[:], np.diff(block.offsets)
    stored = np.repeat(np.isin(np.arange(len(block)), rows), sizes)
    offsets = np.append(0, np.cumsum(sizes[rows], dtype=np.int64))
    return SparseBlock(offsets, block.samples[stored], block.values[stored], block.n_samples)


def stack_genes(blocks: Sequence[Block]) -> Block:
    """One block from several that hold other genes in the same samples."""
    if len(blocks) == 1:
        return blocks[0]
    sparse = [block[:] for block in blocks if isinstance(block, SparseBlock)]
    if not sparse:
        return np.concatenate([values_of(block) for block in blocks])
    sizes = np.concatenate([np.diff(block.offsets) for block in sparse])
    return SparseBlock(
        np.append(0, np.cumsum(sizes, dtype=np.int64)),
        np.concatenate([block.samples for block in sparse]),
        np.concatenate([block.values for block in sparse]),
        sparse[0].n_samples,
    )


def dense_pieces(blocks: Iterable[Block]) -> Iterator[np.ndarray]:
    """Yield the blocks as dense arrays, a sparse one in pieces that stay small."""
    for block in blocks:
        if not isinstance(block, SparseBlock):
            yield block
            continue
        step = max(VALUES_AT_ONCE // block.n_samples, 1)
        yield from (block[first : first + step].toarray() for first in range(0, len(block), step))


def summable(values: np.ndarray) -> np.ndarray:
    """As float64, with a missing value as zero."""
    if values.dtype.kind != "f":
        return values.astype(float)
    grains = np.multiply(values, _GRAIN, dtype=float)
    np.rint(grains, out=grains)
    grains[np.isnan(grains)] = 0
    grains /= _GRAIN
    return grains


def sums_by_sample(block: Block) -> np.ndarray:
    values = summable(values_of(block))
    if isinstance(block, SparseBlock):
        return np.bincount(block[:].samples, values, block.n_samples)
    return values.sum(axis=0)


def sums_by_group(block: Block, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Genes × groups. `groups` has a code for each sample, and each group has a sample."""
    if isinstance(block, SparseBlock):
        cells = at_genes(block, np.arange(len(block)) * (n_groups + 1))
        cells += at_samples(block, groups - UNUSED)
        sums = np.bincount(cells, summable(values_of(block)), len(block) * (n_groups + 1))
        return sums.reshape(len(block), -1)[:, 1:].astype(float)
    order = np.argsort(groups, kind="stable")[np.count_nonzero(groups == UNUSED) :]
    starts = np.searchsorted(groups[order], np.arange(n_groups))
    return np.add.reduceat(summable(block[:, order]), starts, axis=1)


class Groupings:
    """Sums by the classes of many labels, for which a block is gone through only once.

    Samples that no label tells apart are summed first. Labels of separate subsets, or labels that
    belong to donors, then cost little more than one label does.
    """

    def __init__(self, labels: Sequence[Label]) -> None:
        self._labels = labels
        cells, n_cells = np.full(len(labels[0].codes), UNUSED, np.int64), 0
        for label in labels:
            used = np.flatnonzero(label.codes != UNUSED)
            keys = (cells[used] + 1) * len(label.classes) + label.codes[used]
            found, finer = np.unique(keys, return_inverse=True)
            cells[used], n_cells = n_cells + finer, n_cells + len(found)
        used = np.flatnonzero(cells != UNUSED)
        _, first, cells[used] = np.unique(cells[used], return_index=True, return_inverse=True)
        self._cells, self.n_cells = cells, len(first)
        # For each label, the class of each cell.
        self.classes_of_cells = [label.codes[used[first]] for label in labels]

    def sums(self, block: Block) -> Iterator[np.ndarray]:
        """Yield genes × classes for each label."""
        by_cell = sums_by_group(block, self._cells, self.n_cells)
        for label, classes in zip(self._labels, self.classes_of_cells, strict=True):
            yield sums_by_group(by_cell, classes, len(label.classes))

    def small_blocks(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Cut these blocks so that their sums are small, though sums of sparse values are dense."""
        n_sums = max(self.n_cells, sum(len(label.classes) for label in self._labels) // 4)
        step = max(VALUES_AT_ONCE // n_sums, 1)
        for block in blocks:
            yield from (block[first : first + step] for first in range(0, len(block), step))


def missing_values(block: Block) -> Block | None:
    """Return the block as 1 where a value is missing and 0 elsewhere; None if none is."""
    values = values_of(block)
    if values.dtype.kind != "f" or not (missing := np.isnan(values)).any():
        return None
    return with_values(block, missing.astype(float))

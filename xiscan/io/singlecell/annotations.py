"""The ids and columns that describe a matrix's cells and genes, as AnnData's obs and var do.

A pipeline's list of features may also mix genomes, or genes with antibodies and guides.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.factor import MISSING, Factor, factor_of_texts, trim_all
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.matrices.staging import Piece, without_repeats
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.vocabulary import SYMBOL_COLUMNS, plain
from xiscan.phrases import as_option, unknown_name

ReadColumn = Callable[[], Factor]


class Annotations(NamedTuple):
    ids: list[str]
    columns: Mapping[str, ReadColumn]
    index_name: str = ""  # what the ids' own column is called

    def ids_in(self, column: str | None) -> list[str] | None:
        """None if there is no such column."""
        if column is not None and column in self.columns:
            return self.columns[column]().texts()
        return self.ids if column in (None, self.index_name) else None


def annotate(
    matrix: ArrayMatrix, samples: Annotations, genes: Annotations, options: InputOptions
) -> ArrayMatrix:
    check_id_counts(matrix.name, (matrix.n_samples, matrix.n_genes), samples, genes)
    gene_ids = genes.ids_in(options.gene_column)
    if gene_ids is None:
        raise unknown_name(matrix.name, "gene column", options.gene_column or "", genes.columns)
    symbols = [name for name in genes.columns if plain(name) in SYMBOL_COLUMNS]
    if symbols and symbols[0] != options.gene_column:
        matrix.gene_names = genes.columns[symbols[0]]().texts()
    # --sample-column may instead name a column of the labels.
    matrix.sample_ids = samples.ids_in(options.sample_column) or samples.ids
    matrix.gene_ids = list(map(str.strip, gene_ids))
    matrix.ids_may_repeat = True
    matrix.sample_facts = samples.columns
    matrix.annotation_names = list(samples.columns)
    matrix.id_column_names = [*samples.columns, *filter(None, [samples.index_name])]
    return matrix


def check_id_counts(
    name: str, shape: tuple[int, ...], samples: Annotations, genes: Annotations
) -> None:
    if len(shape) == 2 and (len(samples.ids), len(genes.ids)) != shape:
        raise XiscanError(
            f"{name} has ids for {len(samples.ids):,} samples and {len(genes.ids):,} genes, "
            f"but a matrix of {shape[0]:,} by {shape[1]:,}. Export it again."
        )


def check_orientation(name: str, options: InputOptions, genes_in: str) -> None:
    if options.genes_in not in ("auto", genes_in):
        raise XiscanError(
            f"{name}: this format always has its genes in {genes_in}. Leave out --genes-in."
        )


def with_shared_columns(
    place: str, modality: str, own: Annotations, shared: Annotations
) -> Annotations:
    """A modality's obs, and the columns that its MuData has for the cells of all modalities."""
    if own.ids == shared.ids:
        rows = np.arange(len(own.ids))
    else:
        row_of = {cell: row for row, cell in enumerate(shared.ids)}
        if len(row_of) < len(shared.ids):
            return own
        rows = np.array([row_of.get(cell, MISSING) for cell in own.ids], np.int64)
    theirs: dict[str, ReadColumn] = {
        name: partial(_taken, read, rows) for name, read in shared.columns.items()
    }
    columns = {**own.columns, **theirs}
    for name in (name for name in own.columns if name in theirs):
        rivals = {f"{modality}:{name}": own.columns[name], f"mudata:{name}": theirs[name]}
        columns |= {name: partial(_agreed, place, name, rivals), **rivals}
    return own._replace(columns=columns)


def _taken(read: ReadColumn, rows: np.ndarray) -> Factor:
    return read().take(rows)


def _agreed(place: str, name: str, rivals: Mapping[str, ReadColumn]) -> Factor:
    candidates = [Candidate(rival, read()) for rival, read in rivals.items()]
    return choose(Question(place, repr(name), "--label"), candidates, outcome=Factor.texts).value


class ObsTable(Table):
    """The cells' columns on their own, to serve as the labels of another matrix."""

    def __init__(self, name: str, obs: Annotations) -> None:
        super().__init__(name)
        self._ids = obs.ids
        is_unnamed = obs.index_name == "_index" or obs.index_name in obs.columns
        self.columns = ["" if is_unnamed else obs.index_name, *obs.columns]
        self._readers: list[ReadColumn] = [partial(factor_of_texts, obs.ids), *obs.columns.values()]
        self.index_column, self.not_numeric = 0, set(range(len(self.columns)))

    @property
    def n_rows(self) -> int:
        return len(self._ids)

    def texts(self, column: int) -> list[str]:
        return trim_all(self.factor(column).texts() if column else self._ids)

    def head(self, column: int) -> list[str]:
        try:
            return self.texts(column)
        except XiscanError:  # a column that cannot be read matters only if it is asked for
            return [""] * self.n_rows

    def factor(self, column: int) -> Factor:
        return self._readers[column]()

    def value_type(self, columns: Sequence[int]) -> np.dtype:
        raise XiscanError(f"{self.name}: the columns of obs describe cells, and are not scanned.")


_MOST_GROUPS = 20  # a column with more values than this is about something else


class Features(NamedTuple):
    ids: list[str]
    names: list[str] | None = None
    kinds: list[str] | None = None
    genomes: list[str] | None = None


def with_features(
    matrix: ArrayMatrix,
    cells: Annotations,
    features: Features,
    given: str | None,
    options: InputOptions,
) -> ArrayMatrix:
    """The annotated matrix, of only the genome or the kind of feature that `given` names."""
    if given is not None and len(features.ids) == matrix.n_genes:
        rows = _rows_of(matrix.name, features, given)
        note = f"{matrix.name}: {len(rows):,} of {matrix.n_genes:,} features are of {given!r}."
        matrix = ChosenFeatures(matrix, np.array(rows))
        matrix.notes.append(note)
        features = Features(*(column and [column[row] for row in rows] for column in features))  # type: ignore[arg-type]
    for what, column in (("kind of feature", features.kinds), ("genome", features.genomes)):
        if len(groups := _groups(column)) > 1:
            listed = ", ".join(f"{count:,} {group}" for group, count in groups.items())
            matrix.warnings.append(
                f"{matrix.name}: every {what} is scanned ({listed}). To scan one, give it as in "
                f"{as_option('--layer', next(iter(groups)))}."
            )
    named = {"id": features.ids, "gene_name": features.names}
    columns = {name: partial(factor_of_texts, c) for name, c in named.items() if c is not None}
    return annotate(matrix, cells, Annotations(features.ids, columns, "gene_id"), options)


def _groups(column: list[str] | None) -> Counter[str]:
    groups = Counter(filter(None, column or ()))
    return groups if len(groups) < _MOST_GROUPS else Counter()


def _rows_of(name: str, features: Features, given: str) -> list[int]:
    columns = [column for column in (features.genomes, features.kinds) if column]
    candidates = [Candidate(group, column) for column in columns for group in _groups(column)]
    if not candidates:
        raise XiscanError(f"{name} holds only one matrix. Leave out --layer.")
    question = Question(name, "the matrix", "--layer", "genome or kind of feature")
    column = choose(question, candidates, given).value
    return [row for row, group in enumerate(column) if group == given]


class ChosenFeatures(ArrayMatrix):
    """Some rows, in rising order, of a sparse matrix that is stored by sample."""

    sparse = True

    def __init__(self, whole: ArrayMatrix, rows: np.ndarray) -> None:
        super().__init__(whole.name, (whole.n_samples, len(rows)), whole.dtype, whole.workspace)
        self._whole, self._rows = whole, rows

    @property
    def stored_per_gene(self) -> float:
        return self._whole.stored_per_gene

    def selection(self) -> object:
        return self._whole.selection(), self._rows.tolist()

    def read(self, start: int, stop: int) -> Block:
        block = super().read(start, stop)
        assert isinstance(block, SparseBlock)
        return without_repeats(block)

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        rows = self._rows[start:stop]
        first, last = int(rows[0]), int(rows[-1]) + 1
        is_chosen = np.isin(np.arange(first, last), rows)
        for _, _, block, share_done in self._whole.pieces(first, last):
            assert isinstance(block, SparseBlock)
            counts = np.diff(block.offsets)
            kept = np.repeat(is_chosen, counts)
            offsets = np.append(0, np.cumsum(counts[is_chosen], dtype=np.int64))
            chosen = SparseBlock(offsets, block.samples[kept], block.values[kept], self.n_samples)
            yield Piece(start, 0, chosen, share_done)

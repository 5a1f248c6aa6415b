"""The ids and columns that describe a matrix's cells and genes, as AnnData's obs and var do."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.factor import MISSING, Factor, factor_of_texts, trim_all
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.vocabulary import SYMBOL_COLUMNS, plain
from xiscan.phrases import unknown_name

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
    if (len(samples.ids), len(genes.ids)) != (matrix.n_samples, matrix.n_genes):
        raise XiscanError(
            f"{matrix.name} has ids for {len(samples.ids):,} samples and {len(genes.ids):,} genes, "
            f"but a matrix of {matrix.n_samples:,} by {matrix.n_genes:,}. Export it again."
        )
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

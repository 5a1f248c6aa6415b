"""A table, read as a matrix once its layout is known."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from xiscan.blocks import Block
from xiscan.errors import XiscanError
from xiscan.io.factor import Factor, factor_of_texts, numbered
from xiscan.io.labels.matching import Join
from xiscan.io.matrices.base import OnProgress
from xiscan.io.matrices.staging import Piece, Retype, StagedMatrix
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table, TableTile
from xiscan.io.tables.layout import Layout
from xiscan.io.vocabulary import FLAG_COLUMNS, SYMBOL_COLUMNS, plain
from xiscan.io.workspace import Workspace


def matrix_of_table(
    table: Table, layout: Layout, options: InputOptions, workspace: Workspace
) -> TableMatrix:
    kind = GenesInRows if layout.genes_in == "rows" else GenesInColumns
    return kind(table, layout, options, workspace)


class TableMatrix(StagedMatrix):
    id_name: str | None = None  # the column of sample ids; None for a header

    def __init__(
        self, table: Table, layout: Layout, options: InputOptions, workspace: Workspace
    ) -> None:
        super().__init__(table.name, workspace)
        self.table, self.layout = table, layout
        self.notes, self.warnings = table.notes, table.warnings
        self.in_memory = table.in_memory
        self.dtype = table.value_type(layout.values)
        self.layer = table.layer
        self._types_tried: set[np.dtype] = set()
        self._parsed_with = (options.decimal, options.encoding, options.layer)

    def take_join(self) -> Join | None:
        """Hand over the join by which the samples were found. Workers need no copy of it."""
        join, self.layout = self.layout.join, replace(self.layout, join=None)
        return join

    def selection(self) -> object:
        values = list(self.layout.values)
        return self.layout.genes_in, values, self._parsed_with, sorted(self.table.unlabelled)

    def tiles(self, columns: Sequence[int], rows: range) -> Iterator[TableTile]:
        """Whoever catches Retype starts again, so each type is asked for only once."""
        try:
            yield from self.table.tiles(columns, rows, self.dtype, self.workspace)
        except Retype as retype:
            self._types_tried.add(self.dtype)
            if retype.dtype in self._types_tried:
                raise XiscanError(
                    f"{self.name}: no one type of number holds all its values exactly. "
                    "Store every column as floats."
                ) from None
            raise


class GenesInRows(TableMatrix):
    """Gene ids are read only when asked for: in text they cost a pass over the file."""

    def __init__(
        self, table: Table, layout: Layout, options: InputOptions, workspace: Workspace
    ) -> None:
        super().__init__(table, layout, options, workspace)
        self.sample_ids = layout.samples or layout.at_values(table.columns)
        self.id_column_names = list(table.column_facts)
        if options.sample_column in table.column_facts:
            self.sample_ids = layout.at_values(table.column_facts[options.sample_column])
        self.n_samples = len(layout.values)
        self.annotation_names = list(table.column_facts)
        named = {plain(table.columns[column]): column for column in reversed(layout.annotations)}
        symbols = [column for name, column in named.items() if name in SYMBOL_COLUMNS]
        self._symbols = min(symbols, default=None)
        self._descriptions = named.get("description")
        table.expect(c for c in (layout.ids, self._symbols, self._descriptions) if c is not None)
        table.expect(column for name, column in named.items() if name in FLAG_COLUMNS)

    @property
    def gene_columns(self) -> dict[str, Callable[[], list[str]]]:
        """The columns that describe the genes, each read when it is called."""
        table = self.table
        return {table.columns[c]: partial(table.texts, c) for c in self.layout.annotations}

    @cached_property
    def gene_ids(self) -> Sequence[str]:  # type: ignore[override]
        if self.layout.ids is None:
            return numbered(self.table.n_rows)
        return self.table.texts(self.layout.ids)

    @cached_property
    def gene_names(self) -> Sequence[str] | None:  # type: ignore[override]
        if self._symbols is not None:
            return self.table.texts(self._symbols)
        if self._descriptions is not None:
            # GTEx and others keep the symbol there; elsewhere it is prose or a filler.
            names = self.table.texts(self._descriptions)
            if 2 * len(set(names)) > max(len(names), 2) and " " not in "".join(names):
                return names
        return _symbols_within(self.gene_ids)

    def annotation(self, name: str) -> Factor:
        return factor_of_texts(self.layout.at_values(self.table.column_facts[name]))

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        rows = range(start, stop)
        for tile in self.tiles(self.layout.values, rows):
            yield Piece(tile.row, tile.column, tile.values, tile.share_done)


class GenesInColumns(TableMatrix):
    def __init__(
        self, table: Table, layout: Layout, options: InputOptions, workspace: Workspace
    ) -> None:
        super().__init__(table, layout, options, workspace)
        self.gene_ids = self.layout.at_values(table.columns)
        self.gene_names = _symbols_within(self.gene_ids)
        self.sample_ids = None if layout.ids is None else table.texts(layout.ids)
        self.id_name = None if layout.ids is None else table.columns[layout.ids]
        self.numbered_samples = table.numbered_rows
        self.id_column_names = table.columns
        self.n_samples = table.n_rows
        self.annotation_names = [table.columns[c] for c in layout.annotations]

    def annotation(self, name: str) -> Factor:
        return self.table.factor(self.layout.annotations[self.annotation_names.index(name)])

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        if not self.table.reads_columns:
            super().prepare(start, stop, progress)

    def read(self, start: int, stop: int) -> Block:
        if not self.table.reads_columns:
            return super().read(start, stop)
        columns = self.layout.values[start:stop]
        try:
            return self.table.read_columns(columns, self.dtype, genes=not self.verbatim).T
        except Retype as retype:
            return self.table.read_columns(columns, retype.dtype, genes=not self.verbatim).T

    def read_bytes(self, n_genes: int) -> int:
        # Arrow keeps an array and a decoder's leftovers for each column.
        wide = np.result_type(self.dtype, np.float32).itemsize
        return n_genes * (3 * self.n_samples * wide + 2048)

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        columns, rows = self.layout.values[start:stop], range(self.n_samples)
        for tile in self.tiles(columns, rows):
            yield Piece(start + tile.column, tile.row, tile.values.T, tile.share_done)


def _symbols_within(ids: Sequence[str]) -> list[str] | None:
    """Firehose writes 'ESR1|2099', and '?|100130426' where there is no symbol."""
    if not ids or not all(gene.count("|") == 1 and gene[-1].isdigit() for gene in ids):
        return None
    return [gene.partition("|")[0].strip("?") for gene in ids]

"""A wide table: which columns hold its ids, annotations and values, and its reading as a matrix."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np

from xiscan.blocks import Block
from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choose
from xiscan.io.factor import MISSING, Factor, factor_of_texts, numbered
from xiscan.io.ids import column_named, could_be_ids, find_samples, id_candidates
from xiscan.io.labels.given import Hints
from xiscan.io.labels.matching import Join
from xiscan.io.matrices.base import OnProgress
from xiscan.io.matrices.staging import Piece, Retype, StagedMatrix
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import (
    MOST_ADVISED,
    StrayWord,
    Table,
    TableTile,
    check_named_columns,
    not_numbers,
)
from xiscan.io.tables.long import check_is_wide
from xiscan.io.text.numbers import is_number, is_word
from xiscan.io.vocabulary import (
    FLAG_COLUMNS,
    GENE_ANNOTATIONS,
    GENE_ID_COLUMNS,
    ID_COLUMNS,
    ROW_ID_COLUMNS,
    SYMBOL_COLUMNS,
    are_whole_numbers,
    clinical_names,
    count_up,
    is_placeholder,
    largest_number,
    names_ids,
    plain,
)
from xiscan.io.workspace import Workspace
from xiscan.phrases import as_option, counted, quoted, some

_EDGE = 40  # numeric ids and annotations are looked for in this many columns at either end
_BEYOND_ANY_ROW = 10**6  # so it is an Entrez or probe id, not a leftover index


@dataclass(frozen=True)
class Layout:
    genes_in: str
    ids: int | None  # None: rows are named by position
    annotations: list[int]
    values: Sequence[int]
    samples: list[str] | None = None  # where the header has more in it than their names
    join: Join | None = None  # of the samples to the labels, if that is how they were found

    def at_values(self, cells: list[str]) -> list[str]:
        """From a cell for each column, those of the columns of values."""
        if isinstance(self.values, range):
            return cells[self.values.start : self.values.stop]
        return [cells[column] for column in self.values]


def find_layout(table: Table, options: InputOptions, hints: Hints) -> Layout:
    """Give each column its role, and report those that are left out or doubtful."""
    check_named_columns(table, options)
    ignored = _positions(table, options.ignore_column)
    wanted = _positions(table, hints.columns)

    def candidates() -> list[int]:
        asked = _positions(table, [n for n in (options.gene_column, options.sample_column) if n])
        found = dict.fromkeys([*sorted(asked), *id_candidates(table, hints.labels)])
        return [c for c in found if c not in ignored and (c in asked or c not in wanted)]

    table.expect([*candidates(), *wanted])
    found = find_samples(table, options, hints, candidates(), ignored)
    genes_in, measure, join = found.genes_in, found.measure, found.join
    aside = table.set_aside | ignored | set(filter(table.is_row_counter, _edges(table)))
    if genes_in == "rows":
        names = measure.samples if measure else range(len(table.columns))
        table.labelled = set(compress(found.header, join.rows != MISSING)) if join else set()
        ids = gene_id_column(table, options, [c for c in candidates() if c not in table.labelled])
        aside = (aside - table.labelled) | table.set_aside | ignored | _gene_annotations(table)
        if measure:
            aside |= set(range(len(table.columns))).difference(measure.samples)
        if table.labelled:  # no scan uses the others, so what they hold is no obstacle
            table.unlabelled = set(names) - table.labelled - aside
    else:
        ids = found.column
        aside |= wanted | {c for c in candidates() if names_ids(table.columns[c])}
        aside |= _counters_before(table, ids)
        aside |= {c for c in table.not_numeric if _describes_samples(table.columns[c])}
    aside |= {c for c in (table.index_column, ids) if c is not None}
    excluded = sorted(aside | table.not_numeric)
    values = _all_but(len(table.columns), excluded)
    in_the_way = sorted(table.not_numeric - aside - table.unlabelled)
    _check_text_columns(table, in_the_way, table.labelled, values)
    if not values:
        raise XiscanError(
            f"{table.name} has no column of numbers; its columns are {some(table.columns, 6)}. "
            "Give the expression matrix first, and a table of labels with --labels."
        )
    if genes_in == "columns":
        check_is_wide(table, options, hints, ids, values)
    annotations = [c for c in excluded if c != ids and table.columns[c]]
    samples = [measure.samples[column] for column in values] if measure else None
    if join and genes_in == "rows":
        place = {column: at for at, column in enumerate(found.header)}
        join = join.of_samples([place.get(column, MISSING) for column in values])
    layout = Layout(genes_in, ids, annotations, values, samples, join)
    _report(table, layout, hints, table.set_aside | ignored | wanted)
    return layout


def _edges(table: Table) -> set[int]:
    count = len(table.columns)
    return {*range(min(_EDGE, count)), *range(max(count - _EDGE, 0), count)}


def _counters_before(table: Table, ids: int | None) -> set[int]:
    before = range(0 if ids in (None, table.index_column) else min(ids or 0, _EDGE))
    return {c for c in before if is_placeholder(table.columns[c]) and count_up(table.head(c))}


def _describes_samples(name: str) -> bool:
    return names_ids(name) or bool(clinical_names([name]))


def _positions(table: Table, names: Sequence[str]) -> set[int]:
    if not names:
        return set()
    return set(compress(range(len(table.columns)), map(set(names).__contains__, table.columns)))


def _all_but(count: int, excluded: list[int]) -> Sequence[int]:
    """Return the other columns: as a range if possible, which can be read as a slice."""
    lead = next((i for i, column in enumerate(excluded) if column != i), len(excluded))
    stop = count - (len(excluded) - lead)
    if excluded[lead:] == list(range(stop, count)):
        return range(lead, stop)
    return sorted(set(range(count)).difference(excluded))


def _gene_annotations(table: Table) -> set[int]:
    known = GENE_ANNOTATIONS | FLAG_COLUMNS | ROW_ID_COLUMNS
    columns = (_edges(table) | table.not_numeric) - table.labelled
    return {column for column in columns if plain(table.columns[column]) in known}


def _check_text_columns(
    table: Table, columns: Sequence[int], samples: Collection[int], values: Sequence[int]
) -> None:
    """Tell annotations from genes or samples with a word among their numbers, and refuse those.

    `columns` are not all numbers. Those among `samples` have labels, so they should be.
    """
    strays, as_text = [], []
    for column in columns:
        if column in table.opaque or column in table.categories:
            as_text += [column] * (column in samples)
            continue
        cells = table.head(column)
        if len(cells) < 100:  # too few to judge by, as in a wide file
            table.expect(columns[:1000])
            cells = table.texts(column)
        counts = Counter(cells)
        numbers = sum(count for cell, count in counts.items() if is_number(cell))
        distinct_words = set(filter(is_word, counts))
        words = [row for row, cell in enumerate(cells) if cell in distinct_words]
        if words and (column in samples or numbers >= len(words)):
            strays.append(StrayWord(words[0], column, cells[words[0]]))
            if len(strays) > MOST_ADVISED:
                break
        elif numbers:
            as_text.append(column)
    if strays:
        raise not_numbers(table, sorted(strays + table.stray_words(values)))
    if as_text:
        table.warnings.append(
            f"{table.name}: {counted(len(as_text), 'column')} left out for being stored as text or "
            f"categories: {some((table.columns[c] for c in as_text), 12)}. To scan such a column, "
            "make it numeric."
        )


def _report(table: Table, layout: Layout, hints: Hints, expected: set[int]) -> None:
    left_out = [table.columns[c] for c in layout.annotations if c not in expected]
    if left_out:
        taken_for = "samples" if layout.genes_in == "rows" else "genes"
        table.notes.append(
            f"{table.name}: {counted(len(left_out), 'annotation column')} not taken for "
            f"{taken_for}: {some(left_out, 8)}."
        )
    column = -1
    for _ in range(table.columns.count("")):
        column = table.columns.index("", column + 1)
        if column in layout.values:
            raise XiscanError(
                f"{table.name}: column {column + 1:,} has values but no name. Name it or remove it."
            )
        is_among_values = layout.values[0] < column < layout.values[-1]
        is_numbers = column not in table.not_numeric and column not in (*expected, layout.ids)
        if is_numbers and (is_among_values or not table.is_row_counter(column)):
            table.warnings.append(
                f"{table.name}: column {column + 1:,} has values but no name, and is left out. "
                "Name it to scan it."
            )
    if layout.genes_in == "columns":
        _report_doubtful_genes(table, layout, hints)


def _report_doubtful_genes(table: Table, layout: Layout, hints: Hints) -> None:
    """Warn of numeric columns that are scanned as genes, but may describe the samples."""
    if table.in_memory and not layout.annotations:
        return  # the caller chose these columns
    genes = layout.at_values(table.columns)
    doubtful = clinical_names(genes)
    if 2 * len(doubtful) > len(genes) > 10:
        doubtful = []  # a naming scheme, such as 'cluster_1', 'cluster_2', ...
    lower_case = list(filter(str.islower, genes))
    if 200 * len(lower_case) < len(genes) and len(lower_case) < _EDGE:
        doubtful += lower_case  # a few among symbols and accessions, which have capitals
    if hints.labels is not None:
        doubtful += sorted(set(hints.labels.names).intersection(genes))
    # The few numeric columns that stand among the annotations, before or after the bulk of genes.
    if layout.annotations and len(genes) > 2 * _EDGE:
        lead = max((c for c in layout.annotations if c < _EDGE), default=0)
        tail = min((c for c in layout.annotations if c > layout.values[-_EDGE]), default=None)
        doubtful += [table.columns[c] for c in layout.values[:_EDGE] if c < lead]
        doubtful += [table.columns[c] for c in layout.values[-_EDGE:] if tail and c > tail]
    if not table.typed and "".join(cells := table.head(layout.values[0])).isdigit():
        may_be_ids = layout.ids is None and len(set(cells)) == len(cells)
        doubtful += genes[:1] * (may_be_ids or (len(cells) > 4 and count_up(cells)))
    if doubtful:
        names = list(dict.fromkeys(doubtful))
        ways = " ".join(as_option("--ignore-column", name) for name in names[:_EDGE])
        table.warnings.append(
            f"{table.name}: numeric columns that may describe samples are scanned as genes: "
            f"{some(names, 12)}. Leave each out with {ways}{' and so on' * (len(names) > _EDGE)}."
        )
    elif layout.annotations:
        table.notes.append(
            f"{table.name}: every other numeric column is scanned as a gene ({some(genes)}). "
            "Leave out any clinical ones with --ignore-column NAME."
        )


def gene_id_column(table: Table, options: InputOptions, candidates: Sequence[int]) -> int | None:
    """Choose the column of gene ids among `candidates`, which include no sample."""
    question = Question(table.name, "the gene ids", "--gene-column")
    if options.gene_column is not None:
        return column_named(table, question, options.gene_column)
    possible = [c for c in candidates if c == table.index_column or _may_name_genes(table, c)]
    if not possible:
        if not table.in_memory:
            table.warnings.append(
                f"{table.name} has no column of gene ids, so genes are named by position, from 0. "
                "If there is one, name it with --gene-column."
            )
        return None
    first = [c for c in possible if table.is_row_counter(c) or c == table.index_column]
    possible.sort(key=lambda column: column not in first)
    standing = {column: _standing_for_genes(table, column) for column in possible}
    serious = [column for column in possible if standing[column] > Standing.LAST_RESORT]
    counters = [column for column in possible if _counts_genes(table, column)]
    # Ids only name the rows, and by custom the main ones come first.
    standing[(serious or counters or possible)[0]] = Standing.PREFERRED
    among = [Candidate(table.columns[c], c, standing[c]) for c in possible]
    chosen = choose(question, among, outcome=table.head)
    if len({*serious, *counters, chosen.value}) > 1:
        source = f"column {quoted(chosen.name)}" if chosen.name else "the row names"
        table.notes.append(
            f"{table.name}: the gene ids are from {source}. For others, give --gene-column."
        )
    column = chosen.value
    if column not in table.not_numeric and not _is_named(table, column):
        table.warnings.append(
            f"{table.name}: the whole numbers in column {quoted(chosen.name)} were taken for "
            "gene ids. If the ids are elsewhere, give --gene-column."
        )
    return column


def _is_named(table: Table, column: int) -> bool:
    named = plain(table.columns[column]) in ID_COLUMNS | GENE_ID_COLUMNS
    return named or column == table.index_column


def _may_name_genes(table: Table, column: int) -> bool:
    return plain(table.columns[column]) in GENE_ID_COLUMNS or could_be_ids(table, column)


def _counts_genes(table: Table, column: int) -> bool:
    if column in table.opaque or plain(table.columns[column]) in GENE_ID_COLUMNS:
        return False
    cells = table.head(column)
    if table.is_row_counter(column):
        whole = cells if count_up(cells) else table.texts(column)
        return largest_number(whole) < _BEYOND_ANY_ROW
    return count_up(cells)


def _standing_for_genes(table: Table, column: int) -> Standing:
    name = plain(table.columns[column])
    if _counts_genes(table, column):
        return Standing.LAST_RESORT
    if table.is_row_counter(column) or column == table.index_column:
        return Standing.ORDINARY
    if name in GENE_ID_COLUMNS:
        return Standing.ORDINARY
    cells = table.head(column)
    is_annotation = name in GENE_ANNOTATIONS or 2 * len(set(cells)) <= len(cells)
    if is_annotation or (column and are_whole_numbers(cells) and not _is_named(table, column)):
        return Standing.LAST_RESORT
    return Standing.ORDINARY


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

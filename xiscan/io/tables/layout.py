"""Which way round a table is, and which of its columns hold ids, annotations and values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from xiscan.errors import XiscanError
from xiscan.io.options import InputOptions
from xiscan.io.phrases import counted, quoted, some, unknown_name
from xiscan.io.tables.base import Table
from xiscan.io.tables.orientation import Hints, find_orientation, id_candidates
from xiscan.io.text.numbers import is_number, is_word
from xiscan.io.vocabulary import (
    GENE_ANNOTATIONS,
    GENE_ID_COLUMNS,
    ID_COLUMNS,
    clinical_names,
    plain,
)

_EDGE = 40  # numeric ids and annotations are looked for in this many columns at either end


@dataclass(frozen=True)
class Layout:
    genes_in: str
    ids: int | None  # None: rows are named by position
    annotations: list[int]
    values: Sequence[int]

    def at_values(self, cells: list[str]) -> list[str]:
        """From a cell for each column, those of the columns of values."""
        if isinstance(self.values, range):
            return cells[self.values.start : self.values.stop]
        return [cells[column] for column in self.values]


def find_layout(table: Table, options: InputOptions, hints: Hints) -> Layout:
    ignored = _ignored_columns(table, options)
    wanted = _positions(table, hints.columns)
    candidates = [c for c in id_candidates(table, options) if c not in wanted | ignored]
    table.expect([*candidates, *wanted])
    genes_in, matched = find_orientation(table, options, hints, candidates)
    if genes_in == "rows":
        ids = _gene_id_column(table, options, hints, candidates)
        known = _gene_annotations(table, hints)
    else:
        _check_wanted(table, hints)
        ids = matched if matched is not None else _sample_id_column(table, options, candidates)
        _warn_of_numeric_ids(table, options, ids)
        known = wanted | {c for c in candidates if plain(table.columns[c]) in ID_COLUMNS}
    aside = table.set_aside | ignored | known | ({table.index_column, ids} - {None})
    for column in sorted(table.not_numeric - aside):
        _check_text_column(table, column, genes_in, hints)
    excluded = sorted(c for c in aside | table.not_numeric if c is not None)
    values = _all_but(len(table.columns), excluded)
    if not values:
        raise XiscanError(
            f"{table.name} has no column of numbers; its columns are {some(table.columns, 6)}. "
            "Give the expression matrix first, and a table of labels with --labels."
        )
    layout = Layout(genes_in, ids, [c for c in excluded if c != ids and table.columns[c]], values)
    _report(table, layout, hints, table.set_aside | ignored | wanted)
    return layout


def _positions(table: Table, names: Sequence[str]) -> set[int]:
    if not names:
        return set()
    return set(compress(range(len(table.columns)), map(set(names).__contains__, table.columns)))


def _ignored_columns(table: Table, options: InputOptions) -> set[int]:
    for name in (*options.ignore_column, options.gene_column):
        if name is not None and name not in table.columns:
            raise unknown_name(table.name, "column", name, table.columns)
    return _positions(table, options.ignore_column)


def _check_wanted(table: Table, hints: Hints) -> None:
    """Before the other columns are judged: a mistyped label would be the real cause."""
    for name in hints.columns if hints.labels is None else ():
        if name not in table.columns:
            error = unknown_name(table.name, "column", name, table.columns)
            raise XiscanError(f"{error} If the labels are in another file, give --labels.")


def _all_but(count: int, excluded: list[int]) -> Sequence[int]:
    """A range where possible, since that can be read as a slice."""
    lead = next((i for i, column in enumerate(excluded) if column != i), len(excluded))
    stop = count - (len(excluded) - lead)
    if excluded[lead:] == list(range(stop, count)):
        return range(lead, stop)
    return sorted(set(range(count)).difference(excluded))


def _could_be_ids(table: Table, column: int) -> bool:
    cells = table.head(column)
    return column in table.not_numeric or all(cell.isdigit() or not cell for cell in cells)


def _gene_id_column(
    table: Table, options: InputOptions, hints: Hints, candidates: list[int]
) -> int | None:
    if options.gene_column is not None:
        return table.columns.index(options.gene_column)
    named = [c for c in candidates if plain(table.columns[c]) in GENE_ID_COLUMNS]
    for column in candidates:
        name = table.columns[column]
        if column == table.index_column or column in named:
            return column
        if _could_be_ids(table, column) and not hints.is_sample(name):
            if column not in table.not_numeric and plain(name) not in ID_COLUMNS:
                table.warnings.append(
                    f"{table.name}: the whole numbers in column {quoted(name)} were taken for "
                    "gene ids. If the ids are elsewhere, give --gene-column."
                )
            return column
    if not table.in_memory:
        table.warnings.append(
            f"{table.name} has no column of gene ids, so genes are named by position, from 0. "
            "If there is one, name it with --gene-column."
        )
    return None


def _gene_annotations(table: Table, hints: Hints) -> set[int]:
    count = len(table.columns)
    edges = {*range(min(_EDGE, count)), *range(max(count - _EDGE, 0), count)}
    return {
        column
        for column in edges | table.not_numeric
        if plain(name := table.columns[column]) in GENE_ANNOTATIONS | {"", "unnamed0"}
        and not hints.is_sample(name)
    }


def _sample_id_column(table: Table, options: InputOptions, candidates: list[int]) -> int | None:
    if options.sample_column and options.sample_column in table.columns:
        return table.columns.index(options.sample_column)
    for column in candidates:
        is_named = column == table.index_column or plain(table.columns[column]) in ID_COLUMNS
        if is_named and not table.is_row_counter(column):
            return column
    for column in candidates:
        cells = table.head(column)
        if table.is_row_counter(column):
            return column
        if len(set(cells)) == len(cells) and column in table.not_numeric:
            return column
    return None


def _warn_of_numeric_ids(table: Table, options: InputOptions, ids: int | None) -> None:
    if ids is None or ids in table.not_numeric or ids == table.index_column:
        return
    name = table.columns[ids]
    if name != options.sample_column and plain(name) not in ID_COLUMNS:
        table.warnings.append(
            f"{table.name}: the numbers in column {quoted(name)} match the labels' ids, so it was "
            "taken for the sample ids, not for a gene. To confirm that, give --sample-column."
        )


def _check_text_column(table: Table, column: int, genes_in: str, hints: Hints) -> None:
    """An annotation is left out; a gene or a sample with a stray word in it is refused."""
    name = table.columns[column]
    if genes_in == "columns" and (plain(name) in ID_COLUMNS or clinical_names([name])):
        return
    cells = table.head(column)
    if len(cells) < 100:  # too few to judge by, as in a wide file
        table.expect(sorted(table.not_numeric)[:1000])
        cells = table.texts(column)
    counts = Counter(cells)
    numbers = sum(count for cell, count in counts.items() if is_number(cell))
    distinct_words = set(filter(is_word, counts))
    words = [row for row, cell in enumerate(cells) if cell in distinct_words]
    is_sample = genes_in == "rows" and hints.is_sample(name)
    if words and (is_sample or numbers >= len(words)):
        raise XiscanError(
            f"{table.place(words[0], column)}: {quoted(cells[words[0]])} is not a number. Correct "
            "it or leave the cell empty; if the column is an annotation, give "
            f"--ignore-column {quoted(name)}."
        )
    if numbers:
        table.warnings.append(
            f"{table.name}: column {quoted(name)} was left out because it is stored as text, "
            f"though it has {counted(numbers, 'number')}. To scan it, make it numeric."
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
    if layout.genes_in == "columns":
        _report_doubtful_genes(table, layout, hints)


def _report_doubtful_genes(table: Table, layout: Layout, hints: Hints) -> None:
    """Nothing in a table marks a numeric column as clinical, so say what was assumed."""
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
    if layout.ids is None and not table.typed and _could_be_ids(table, layout.values[0]):
        cells = table.head(layout.values[0])
        doubtful += genes[:1] if len(set(cells)) == len(cells) else []
    if doubtful:
        table.warnings.append(
            f"{table.name}: numeric columns that may describe samples are scanned as genes: "
            f"{some(dict.fromkeys(doubtful), 12)}. Leave each out with --ignore-column NAME."
        )
    elif layout.annotations:
        table.notes.append(
            f"{table.name}: every other numeric column is scanned as a gene ({some(genes)}). "
            "Leave out any clinical ones with --ignore-column NAME."
        )

"""Which column of a table names its rows, be they genes or samples."""

from __future__ import annotations

from collections.abc import Sequence

from xiscan.io.choice import Candidate, Question, Standing, choose
from xiscan.io.factor import trim_all
from xiscan.io.labels.given import LabelTable
from xiscan.io.labels.id_columns import Claim, IdColumn
from xiscan.io.labels.pairing import MatrixIds, best_join
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.vocabulary import (
    GENE_ANNOTATIONS,
    GENE_ID_COLUMNS,
    ID_COLUMNS,
    are_whole_numbers,
    count_up,
    largest_number,
    names_ids,
    plain,
)
from xiscan.phrases import quoted

_LEADING_COLUMNS = 8
_BEYOND_ANY_ROW = 10**6  # so it is an Entrez or probe id, not a leftover index


def id_candidates(table: Table, labels: LabelTable | None) -> list[int]:
    """The columns that may name the rows: the likeliest first, and row numbers last."""
    count = len(table.columns)
    ends = dict.fromkeys([*range(min(count, _LEADING_COLUMNS)), *range(max(count - 3, 0), count)])
    usable = [c for c in ends if table.columns[c] or c not in table.set_aside]
    texts = sorted(table.not_numeric - table.opaque)
    counters = [c for c in (*usable, *texts[-3:]) if table.is_row_counter(c)]
    usable = [c for c in usable if c not in table.opaque and c not in counters]
    shared = set() if labels is None else set(labels.names).difference(labels.wanted)
    named = [
        column
        for column in (*usable, *texts[:500])
        if plain(name := table.columns[column]) in ID_COLUMNS | GENE_ID_COLUMNS
        or (names_ids(name) and _could_be_ids(table, column))
        or (name in shared and _could_be_ids(table, column) and _all_differ(table, column))
    ]
    # Only in text may any first column be the ids: elsewhere, numbers need an id's name.
    first = [] if table.typed else usable[:1]
    if first and counters and counters[0] < first[0] and not _looks_like_ids(table, first[0]):
        first = []
    order = [table.index_column, *first, *named, *texts[:_LEADING_COLUMNS], *counters]
    return sorted((c for c in dict.fromkeys(order) if c is not None), key=counters.__contains__)


def _could_be_ids(table: Table, column: int) -> bool:
    cells = table.head(column)
    return column in table.not_numeric or all(cell.isdigit() or not cell for cell in cells)


def _all_differ(table: Table, column: int) -> bool:
    cells = table.head(column)
    return len(set(cells)) == len(cells)


def _looks_like_ids(table: Table, column: int) -> bool:
    return _could_be_ids(table, column) and _all_differ(table, column)


def id_column(table: Table, column: int, whole: bool = True, given: bool = False) -> IdColumn:
    cells = trim_all(table.texts(column) if whole else table.head(column))
    return IdColumn(table.columns[column], cells, column == table.index_column, given)


def gene_id_column(table: Table, options: InputOptions, candidates: Sequence[int]) -> int | None:
    """`candidates` has no sample among them."""
    question = Question(table.name, "the gene ids", "--gene-column")
    if options.gene_column is not None:
        named = [c for c, name in enumerate(table.columns) if name == options.gene_column]
        return choose(question, _as_candidates(table, named), outcome=table.texts).value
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


def _as_candidates(table: Table, columns: Sequence[int]) -> list[Candidate[int]]:
    return [Candidate(table.columns[column], column) for column in columns]


def _is_named(table: Table, column: int) -> bool:
    named = plain(table.columns[column]) in ID_COLUMNS | GENE_ID_COLUMNS
    return named or column == table.index_column


def _may_name_genes(table: Table, column: int) -> bool:
    return plain(table.columns[column]) in GENE_ID_COLUMNS or _could_be_ids(table, column)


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


def sample_id_column(
    table: Table, options: InputOptions, labels: LabelTable | None, candidates: Sequence[int]
) -> int | None:
    question = Question(table.name, "the sample ids", "--sample-column")
    if options.sample_column is not None and options.sample_column in table.columns:
        named = [c for c, name in enumerate(table.columns) if name == options.sample_column]
        return choose(question, _as_candidates(table, named), outcome=table.texts).value
    ours = {id_column(table, column): column for column in candidates}
    if labels is not None and labels.has_ids and not _go_by_default_index(table, labels):
        matrix = MatrixIds(table.name, list(ours), table.columns, table.in_memory)
        if join := best_join(matrix, labels, options.match):
            _warn_of_numeric_ids(table, ours[join.ours])
            return ours[join.ours]
    # Nothing is joined by these ids, so they only name the samples in messages.
    possible = [
        ids
        for ids, column in ours.items()
        if ids.could_name_rows
        or table.is_row_counter(column)
        or plain(table.columns[column]) in ID_COLUMNS
    ]

    def merit(ids: IdColumn) -> tuple[bool, bool, Claim]:
        is_unique = len(ids.distinct) == len(ids.cells)
        return ids.claim == Claim.SAMPLE, is_unique and not ids.could_be_positions, ids.claim

    return ours[max(possible, key=merit)] if possible else None


def _go_by_default_index(table: Table, labels: LabelTable) -> bool:
    if not (table.in_memory and table.numbered_rows and labels.default_index):
        return False
    return not any(column.could_name_rows for column in labels.ids) and not labels.more_ids


def _warn_of_numeric_ids(table: Table, column: int) -> None:
    name = table.columns[column]
    if column not in table.not_numeric and not names_ids(name) and not table.is_row_counter(column):
        table.warnings.append(
            f"{table.name}: the numbers in column {quoted(name)} match the labels' ids, so it was "
            "taken for the sample ids, not for a gene. To confirm that, give --sample-column."
        )

"""Decide whether a table has its genes in rows or in columns: on evidence, or not at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from xiscan.errors import OptionError, XiscanError
from xiscan.io.labels.given import LabelTable
from xiscan.io.labels.id_columns import Claim, IdColumn
from xiscan.io.labels.matching import count_matches, no_ids_in_common
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.tables.measures import Measure, measure_asked_for, measure_of_labels
from xiscan.io.tables.row_names import id_column
from xiscan.io.vocabulary import GENE_ID_COLUMNS, kind_of_ids, plain
from xiscan.phrases import quoted, some, unknown_name


@dataclass(frozen=True)
class Hints:
    """What the request says about the matrix."""

    columns: tuple[str, ...] = ()  # labels and the like that must come from the matrix file
    labels: LabelTable | None = None


def find_orientation(
    table: Table, options: InputOptions, hints: Hints, candidates: list[int]
) -> tuple[str, Measure | None]:
    """'rows' or 'columns'; and for rows, the measure if the header has several for a sample."""
    genes_in, labels = _declared(table, options), hints.labels
    if table.genes_in != "columns" and (measure := measure_asked_for(table, options, labels)):
        return "rows", measure
    is_of_labels = labels is not None and options.sample_column in labels.names
    if genes_in is None and options.sample_column in table.columns and not is_of_labels:
        genes_in = "columns"
    if genes_in == "columns":
        return genes_in, None
    if labels is not None and labels.has_ids:
        return _by_labels(table, options, labels, [] if genes_in else candidates, genes_in)
    if genes_in is None and any(name in table.columns for name in hints.columns):
        genes_in = "columns"
    if genes_in is None and labels is not None:
        genes_in = _by_count(table, labels, candidates)
    genes_in = genes_in or _by_names(table, candidates)
    if genes_in is None and hints.columns:
        error = unknown_name(table.name, "column", hints.columns[0], table.columns)
        raise XiscanError(f"{error} If the labels are in another file, give --labels.")
    if genes_in is None:
        raise _undecided(table, candidates, "nothing says whether its genes are rows or columns")
    return genes_in, None


def _declared(table: Table, options: InputOptions) -> str | None:
    if options.genes_in == "columns" and options.gene_column is not None:
        raise OptionError("--gene-column is for genes in rows; in columns, the header names them.")
    if options.genes_in != "auto":
        if table.genes_in not in (None, options.genes_in):
            raise XiscanError(
                f"{table.name}: this format always has its genes in {table.genes_in}. "
                "Leave out --genes-in."
            )
        return options.genes_in
    if options.gene_column is not None:
        return "rows"
    return table.genes_in or ("columns" if table.in_memory else None)


def _by_labels(
    table: Table,
    options: InputOptions,
    labels: LabelTable,
    candidates: list[int],
    genes_in: str | None,
) -> tuple[str, Measure | None]:
    """Row numbers, in either file, are evidence only when there is no other."""
    header = IdColumn(None, table.columns)
    named = [column for column in candidates if not table.is_row_counter(column)]
    for theirs, loosely in labels.search_order():
        if side := _by_ids(table, labels, header, candidates, named, theirs, loosely):
            return side, None
    if options.sample_column in table.column_facts:
        return "rows", None
    if measure := measure_of_labels(table, options, labels):
        return "rows", measure
    for theirs, loosely in (*labels.search_order(), (labels.ids, False), (labels.ids, True)):
        if side := _by_ids(table, labels, header, candidates, candidates, theirs, loosely):
            return side, None
    if genes_in is None and table.numbered_rows and labels.is_numbered(table.n_rows):
        genes_in = "columns"
    if genes_in is not None:
        return genes_in, None
    sides: dict[str, Sequence[str]] = {"'s header": table.columns[0 if table.typed else 1 :]}
    if candidates:
        sides["'s rows"] = table.texts(candidates[0])
    raise no_ids_in_common(table.name, sides, labels)


def _by_ids(
    table: Table,
    labels: LabelTable,
    header: IdColumn,
    candidates: list[int],
    trusted: list[int],
    theirs: list[IdColumn],
    loosely: bool,
) -> str | None:
    """The side on which these ids of the labels are. Only `trusted` columns prove it alone."""

    def matches(ours: IdColumn) -> int:
        counts = [(count_matches(ours, column, loosely), column) for column in theirs]
        enough = min(len(ours.cells), len(labels)) / 2  # or batches 1 to 3 would pass for ids
        sound = (
            n
            for n, c in counts
            if n > enough or c.mostly_distinct or c.claim == Claim.SAMPLE or not c.is_numeric
        )
        return max(sound, default=0)

    if not theirs:
        return None
    in_header = matches(header)
    # With a match in the header, the first rows are check enough: the rest costs a pass.
    found = [
        (matches(id_column(table, column, whole=not in_header)), column)
        for column in (candidates if in_header else trusted)
    ]
    in_rows, column = max(found, key=lambda pair: pair[0], default=(0, 0))
    if not (in_header and in_rows):
        return "rows" if in_header else "columns" if in_rows else None
    if not table.typed and in_header == 1 and table.columns[column] in labels.likely_ids:
        raise XiscanError(
            f"{table.name}: its first line starts with the sample "
            f"{quoted(table.columns[column])}, so there is no header. Add a first line "
            "that names every column."
        )
    # One match may be the id column's own name, or chance.
    if in_header == 1 < in_rows or in_rows == 1 < in_header:
        return "columns" if in_header == 1 else "rows"
    if genes_in := _by_names(table, candidates):
        return genes_in
    cause = f"ids from {labels.name} occur both in its header and in its rows"
    raise _undecided(table, candidates, cause)


def _by_count(table: Table, labels: LabelTable, candidates: list[int]) -> str | None:
    """Labels that go by position fit the number of rows or the number of numeric columns."""
    numeric = set(range(len(table.columns))) - table.not_numeric - table.set_aside
    fits_columns = len(labels) in (len(numeric), len(numeric.difference(candidates)))
    if fits_columns == (len(labels) == table.n_rows):
        return None
    return "rows" if fits_columns else "columns"


def _by_names(table: Table, candidates: list[int]) -> str | None:
    """A corner cell that says 'sample' proves nothing: Xena writes it above the genes."""
    in_header = kind_of_ids(table.columns[1:])
    in_rows = kind_of_ids(table.head(candidates[0])) if candidates else None
    names_genes = any(plain(table.columns[c]) in GENE_ID_COLUMNS for c in candidates)
    rows = names_genes or in_header == "samples" or in_rows == "genes"
    columns = in_header == "genes" or in_rows == "samples"
    if rows == columns:
        return None
    genes_in = "rows" if rows else "columns"
    table.notes.append(
        f"{table.name}: judging by their names, the genes are in {genes_in} (see --genes-in)."
    )
    return genes_in


def _undecided(table: Table, candidates: list[int], cause: str) -> XiscanError:
    rows = f" and its rows {some(table.head(candidates[0]), 3)}" if candidates else ""
    return XiscanError(
        f"{table.name}: {cause}. Its columns are {some(table.columns)}{rows}. "
        "Give --genes-in rows or --genes-in columns."
    )

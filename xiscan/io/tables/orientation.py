"""Decide whether a table has its genes in rows or in columns: on evidence, or not at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from xiscan.errors import OptionError, XiscanError
from xiscan.io.labels.given import LabelTable
from xiscan.io.labels.matching import count_matches, no_ids_in_common
from xiscan.io.options import InputOptions
from xiscan.io.phrases import quoted, some, unknown_name
from xiscan.io.tables.base import Table
from xiscan.io.vocabulary import GENE_ID_COLUMNS, ID_COLUMNS, kind_of_ids, plain

_LEADING_COLUMNS = 8


@dataclass(frozen=True)
class Hints:
    """What the request says about the matrix."""

    columns: tuple[str, ...] = ()  # labels and the like that must come from the matrix file
    labels: LabelTable | None = None

    def is_sample(self, name: str) -> bool:
        return self.labels is not None and name in self.labels.likely_ids


def id_candidates(table: Table, options: InputOptions) -> list[int]:
    """The columns that may name the rows, likeliest first."""
    for name in (options.gene_column, options.sample_column):
        if name is not None and name in table.columns:
            return [table.columns.index(name)]
    columns = range(min(len(table.columns), _LEADING_COLUMNS))
    leading = [c for c in columns if table.columns[c] or c not in table.set_aside]
    texts = sorted(table.not_numeric)[:_LEADING_COLUMNS]
    named = [
        column
        for column in (*leading, *texts, len(table.columns) - 1)
        if plain(table.columns[column]) in ID_COLUMNS | GENE_ID_COLUMNS
        and (table.columns[column] or column not in table.set_aside)
    ]
    first = leading[:1]
    # Only in text may any first column be the ids: elsewhere, numbers need an id's name.
    order = [*named, *texts] if table.typed else [*first, *named, *texts]
    candidates = [c for c in dict.fromkeys([table.index_column, *order]) if c is not None]
    return sorted(candidates, key=table.is_row_counter)


def find_orientation(
    table: Table, options: InputOptions, hints: Hints, candidates: list[int]
) -> tuple[str, int | None]:
    """'rows' or 'columns', and for the latter the column whose ids match the labels, if any."""
    genes_in = _declared(table, options)
    labels = hints.labels
    if genes_in == "rows":
        return genes_in, None
    if labels is not None and labels.has_ids:
        return _by_ids(table, labels, candidates, genes_in)
    if genes_in is None and any(
        n in table.columns for n in (*hints.columns, options.sample_column)
    ):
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


def _by_ids(
    table: Table, labels: LabelTable, candidates: list[int], genes_in: str | None
) -> tuple[str, int | None]:
    header = [] if genes_in else table.columns
    for id_columns, loosely in labels.search_order():
        in_header = count_matches(header, id_columns, loosely)
        # With a match in the header, the first rows are check enough: the rest costs a pass.
        read = table.head if in_header else table.texts
        in_rows, column = 0, None
        for candidate in candidates:
            if in_rows and table.is_row_counter(candidate):
                break  # it would match numeric ids by chance
            count = count_matches(read(candidate), id_columns, loosely)
            if count > in_rows:
                in_rows, column = count, candidate
            if in_rows == len(labels):
                break
        if in_header and column is not None:
            if not table.typed and in_header == 1 and table.columns[column] in labels.likely_ids:
                raise XiscanError(
                    f"{table.name}: its first line starts with the sample "
                    f"{quoted(table.columns[column])}, so there is no header. Add a first line "
                    "that names every column."
                )
            # One match may be the id column's own name, or chance.
            if in_header == 1 < in_rows or in_rows == 1 < in_header:
                genes_in = "columns" if in_header == 1 else "rows"
            elif (genes_in := _by_names(table, candidates)) is None:
                cause = f"ids from {labels.name} occur both in its header and in its rows"
                raise _undecided(table, candidates, cause)
            return genes_in, column
        if in_header or in_rows:
            return ("rows", None) if in_header else ("columns", column)
    if genes_in is None and table.numbered_rows and labels.is_numbered(table.n_rows):
        genes_in = "columns"
    if genes_in is not None:
        return genes_in, None
    sides: dict[str, Sequence[str]] = {"'s header": table.columns[0 if table.typed else 1 :]}
    if candidates:
        sides["'s rows"] = table.texts(candidates[0])
    raise no_ids_in_common(table.name, sides, labels)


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

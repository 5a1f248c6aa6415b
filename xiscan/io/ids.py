"""The one ranking of the columns that may hold the sample ids.

`find_samples` says on which side of a table the samples are, and which column names them.
`best_join` ranks each pair of a column of the matrix and a column of the labels, for a table or any
other matrix. Its join travels with the matrix, so that nothing is ranked twice.

The rules, which docs/labels.md gives for users:

1. A column that --sample-column names is used.
2. Row numbers never win over other ids.
3. A stronger `Claim` wins, and so does a column that matches far more samples.
4. Rivals that remain, and would give different tables, are refused by name.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from xiscan.errors import OptionError, XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choose
from xiscan.io.factor import MISSING, trim_all
from xiscan.io.labels.given import Hints, LabelTable
from xiscan.io.labels.matching import (
    Claim,
    IdColumn,
    Join,
    id_column,
    join_columns,
    merged_codes,
    mismatch_remedy,
    most_matches,
)
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table, one_header_row
from xiscan.io.tables.measures import Measure, measure_asked_for, measure_of_labels
from xiscan.io.vocabulary import (
    GENE_ID_COLUMNS,
    ID_COLUMNS,
    count_up,
    kind_of_ids,
    names_ids,
    plain,
)
from xiscan.phrases import as_option, counted, quoted, some, unknown_name

_LEADING_COLUMNS = 8


@dataclass(frozen=True)
class MatrixIds:
    """The matrix's side of a join."""

    place: str
    columns: Sequence[IdColumn]  # that may name its samples, likeliest first
    names: Sequence[str] = ()  # all that --sample-column would find in it
    in_memory: bool = False


def best_join(matrix: MatrixIds, labels: LabelTable, match: str) -> Join | None:
    """Return the best join of the matrix to the labels, or None if no ids match.

    Refuses joins that rival each other, and one by row numbers where there are other ids.
    """
    joins = _without_chance_matches(_gather(matrix.columns, labels, match))
    if not joins:
        return None
    in_memory = matrix.in_memory and labels.in_memory
    joins.sort(key=lambda join: (_counters(join), -join.count, -sum(_claims(join))))
    beaten = {b for b in joins if any(_beats(a, b, labels, in_memory) for a in joins if a is not b)}
    left = [join for join in joins if join not in beaten] or joins
    candidates = [
        Candidate(
            _option_value(join, left, matrix, labels),
            join,
            Standing.LAST_RESORT if join in beaten else Standing.ORDINARY,
        )
        for join in joins
    ]
    one_side = len({join.theirs for join in left}) == 1
    place = matrix.place if one_side else labels.name
    if not one_side and len({join.ours for join in left}) > 1:
        place = f"{matrix.place} and {labels.name}"
    question = Question(place, "the sample ids", "--sample-column")
    join = choose(question, candidates, outcome=lambda j: _outcome(j, labels).tobytes()).value
    if join.ours.could_be_positions or join.theirs.could_be_positions:
        _check_row_numbers(join, matrix, labels, in_memory)
    if in_memory and _counters(join) == 2:
        _warn_of_ids_that_nearly_fit(join, joins, matrix, labels)
    if join.theirs.claim == Claim.NONE and match == "exact":
        _check_no_barcodes_match_more(join, matrix, labels)
    return join


def _gather(ours: Sequence[IdColumn], labels: LabelTable, match: str) -> list[Join]:
    """Join every pair of columns that has an id in common."""

    def joins_with(columns: Sequence[IdColumn]) -> list[Join]:
        joins = (join_columns(one, other, match) for one in ours for other in columns)
        return [join for join in joins if join.count]

    joins = joins_with(labels.ids)
    for join in joins:
        enough = len(join.rows) if join.theirs.is_numeric else len(join.rows) / 2
        if min(_claims(join)) == Claim.SAMPLE and join.count >= enough:
            return joins  # no column without an id's name could rival it
    most = max((join.count for join in joins if not _counters(join)), default=0)
    more = joins_with([column for column in labels.more_ids if 2 * len(column.distinct) > most])
    # A column of classes that both files have names no sample.
    return joins + [j for j in more if j.ours.mostly_distinct or j.ours.claim >= Claim.ID]


def _without_chance_matches(joins: list[Join]) -> list[Join]:
    """Drop weak joins, such as that of batches 1 to 3 with three of the samples 1 to 12."""
    most = max((join.count for join in joins), default=0)

    def by_chance(join: Join) -> bool:
        sides = [side for side in (join.ours, join.theirs) if side.claim in (Claim.NONE, Claim.ID)]
        if 4 * join.count <= most and Claim.NONE in _claims(join) and join.theirs.is_numeric:
            return True
        return 2 * join.count <= most and any(not side.mostly_distinct for side in sides)

    return [join for join in joins if not by_chance(join)]


def _claims(join: Join) -> tuple[Claim, Claim]:
    """Return both sides' claims. A name that the two files share counts as an id's."""
    ours, theirs = join.ours.claim, join.theirs.claim
    if ours == theirs == Claim.NONE and join.ours.name == join.theirs.name:
        return Claim.ID, Claim.ID
    return ours, theirs


def _counters(join: Join) -> int:
    """Count the sides of the join that are row numbers."""
    return _claims(join).count(Claim.ROW_NUMBERS)


def _beats(one: Join, other: Join, labels: LabelTable, in_memory: bool) -> bool:
    """Whether `other` is ruled out by `one`. Where neither is, both remain."""
    differing = [one.ours is not other.ours, one.theirs is not other.theirs]
    mine, yours = (
        min(claim for claim, differs in zip(_claims(join), differing, strict=True) if differs)
        for join in (one, other)
    )
    if {_counters(one), _counters(other)} == {1, 2}:
        indexes = one if _counters(one) == 2 else other
        was_a_header = indexes.ours.is_text_index and not indexes.theirs.is_text_index
        if indexes.ours.cells == indexes.theirs.cells and not was_a_header:
            # They may be two parts of one frame, unless the other ids fit just as well.
            return in_memory and indexes is one and other.count < one.count
    if _counters(one) < _counters(other):
        is_named = mine == Claim.SAMPLE or (mine == Claim.ID and one.count >= other.count)
        return is_named or not one.theirs.is_numeric
    if one.count > other.count and yours == Claim.NONE and _is_measurement(other, labels):
        return True
    if _counters(one) > _counters(other) or one.count < other.count:
        return False
    if one.count > other.count:
        matched = other.rows != MISSING
        agree = (_outcome(one, labels) == _outcome(other, labels))[:, matched].all()
        is_minor = 2 * other.count <= one.count and mine >= yours
        return bool(agree) or mine > yours or is_minor
    # Even a column called 'sample' may only count the rows.
    counts_rows = count_up(one.theirs.cells if differing[1] else one.ours.cells)
    return mine == Claim.SAMPLE and yours < (Claim.ID if counts_rows else Claim.SAMPLE)


def _is_measurement(join: Join, labels: LabelTable) -> bool:
    """Whether the labels' column holds numbers, such as ages, that different classes share."""
    column = join.theirs
    if not column.is_numeric or len(column.distinct) > 0.8 * len(column.cells):
        return False
    return any(merged_codes(labels.column(n).cleaned(), join)[1].any() for n in labels.wanted)


def _outcome(join: Join, labels: LabelTable) -> np.ndarray:
    """What a scan would see of each sample: whether it is matched, and its values."""
    seen = [(join.rows != MISSING).astype(np.int64)]
    for name in labels.wanted:
        codes, disagree = merged_codes(labels.column(name).cleaned(), join)
        seen.append(np.where(disagree, MISSING - 1, codes))
    return np.stack(seen)


def _option_value(join: Join, among: list[Join], matrix: MatrixIds, labels: LabelTable) -> str:
    """What --sample-column must be for this join. One name concerns each file that has it."""
    ours, theirs = join.ours.name, join.theirs.name
    if ours is None or theirs is None or ours == theirs:
        return (ours if theirs is None else theirs) or ""
    one_of_ours = all(other.ours is join.ours for other in among)
    if one_of_ours and join.ours.claim > Claim.ROW_NUMBERS and theirs not in matrix.names:
        return theirs
    one_of_theirs = all(other.theirs is join.theirs for other in among)
    if one_of_theirs and join.theirs.claim > Claim.ROW_NUMBERS and ours not in labels.names:
        return ours
    return f"{ours}={theirs}"


def _confirming(join: Join, matrix: MatrixIds, labels: LabelTable) -> str:
    """Return the option that asks for this join."""
    return as_option("--sample-column", _option_value(join, [join], matrix, labels))


def _check_no_barcodes_match_more(join: Join, matrix: MatrixIds, labels: LabelTable) -> None:
    """Refuse an exact join if --match would join more samples by their TCGA barcodes.

    Xena's clinical tables list the aliquots of each assay, which match some samples exactly.
    """
    for column in labels.ids if join.count < len(join.rows) else ():
        count = join_columns(join.ours, column, "tcga-patient").count
        if count > max(join.count, join_columns(join.ours, column, "exact").count):
            option = as_option("--sample-column", join.theirs.name or "")
            remedy = mismatch_remedy(join.ours.cells, column.cells)
            raise XiscanError(
                f"{counted(count, 'sample')} of {matrix.place} belong to "
                f"{column.described(labels.name)}. {remedy} "
                f"For only the {join.count:,} that another column has in full, give {option}."
            )


def _warn_of_ids_that_nearly_fit(
    join: Join, joins: list[Join], matrix: MatrixIds, labels: LabelTable
) -> None:
    """Warn if two frames were joined by row numbers, though ids match most of their samples."""
    for other in joins:
        nearly_fits = max(_claims(other)) >= Claim.ID and 2 * other.count > join.count
        if nearly_fits and (_outcome(other, labels) != _outcome(join, labels)).any():
            labels.warnings.append(
                f"Samples were joined by the row numbers of the two tables, though "
                f"{other.ours.described(matrix.place)} and {other.theirs.described(labels.name)} "
                f"have {other.count:,} ids in common. Choose with "
                f"{_confirming(join, matrix, labels)} or {_confirming(other, matrix, labels)}."
            )
            return


def _other_ids_agree(join: Join, passed_over: list[list[IdColumn]]) -> bool:
    pairs = product(*passed_over)
    return any(np.array_equal(join_columns(a, b, "exact").rows, join.rows) for a, b in pairs)


def _check_row_numbers(join: Join, matrix: MatrixIds, labels: LabelTable, in_memory: bool) -> None:
    """Refuse or warn of a join by row numbers: they may stand in for ids, but not overrule them."""
    sides = [(join.ours, matrix.columns), (join.theirs, [*labels.ids, *labels.more_ids])]
    passed_over = [
        [c for c in columns if c is not used and c.could_name_rows]
        if used.could_be_positions
        else []
        for used, columns in sides
    ]
    # A column called 'id' may count the rows and still be the ids.
    is_unnamed = any(used.could_be_positions and used.claim < Claim.ID for used, _ in sides)
    is_named = is_unnamed and any(
        column.claim >= Claim.ID for side in passed_over for column in side
    )
    option = _confirming(join, matrix, labels)
    both = f"{join.ours.described(matrix.place)} and {join.theirs.described(labels.name)}"
    if _other_ids_agree(join, passed_over):
        return
    if all(passed_over) or (is_named and not in_memory):
        ours = (passed_over[0] or [join.ours])[0]
        error = no_ids_in_common(matrix.place, {"": ours.cells}, labels)
        raise XiscanError(f"{error} Only {both} match; if those are the ids, give {option}.")
    if not in_memory and (_counters(join) or any(passed_over)):
        warning = (
            f"Samples were joined by {both}, which may only count the rows. "
            f"If they are the ids, confirm it with {option}."
        )
        labels.warnings += [warning] * (warning not in labels.warnings)


def no_ids_in_common(
    matrix: str, sides: Mapping[str, Sequence[str]], labels: LabelTable
) -> XiscanError:
    """Build the refusal for files whose ids differ. `sides` are the matrix's, by their place."""
    columns = sorted(labels.ids, key=lambda column: -column.claim)
    if columns[0].claim == Claim.ROW_NUMBERS:
        columns = [*(c for c in labels.more_ids if c.could_name_rows), *columns]
    theirs = list(dict.fromkeys(sample for column in columns for sample in column.cells))
    ours = [sample for side in sides.values() for sample in side]
    shown = "; in the matrix".join(f"{where}: {some(ids, 3)}" for where, ids in sides.items())
    others = [sample for column in labels.more_ids for sample in column.distinct]
    remedy = mismatch_remedy(ours, theirs + others) or (
        "If the ids are in another column, name it with --sample-column; if the matrix is the "
        "other way round, give --genes-in."
    )
    if labels.by_position_if_needed:
        remedy += " To go by position instead of by index, pass labels.to_numpy()."
    return XiscanError(
        f"{matrix} and {labels.name} have no sample ids in common. In the matrix{shown}; "
        f"in the labels: {some(theirs, 3)}. {remedy}"
    )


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
        or (names_ids(name) and could_be_ids(table, column))
        or (name in shared and could_be_ids(table, column) and _all_differ(table, column))
    ]
    # Only in text may any first column be the ids: elsewhere, numbers need an id's name.
    first = [] if table.typed else usable[:1]
    if first and counters and counters[0] < first[0] and not _looks_like_ids(table, first[0]):
        first = []
    order = [table.index_column, *first, *named, *texts[:_LEADING_COLUMNS], *counters]
    return sorted((c for c in dict.fromkeys(order) if c is not None), key=counters.__contains__)


def could_be_ids(table: Table, column: int) -> bool:
    """Whether the column holds text or whole numbers."""
    cells = table.head(column)
    return column in table.not_numeric or all(cell.isdigit() or not cell for cell in cells)


def _all_differ(table: Table, column: int) -> bool:
    cells = table.head(column)
    return len(set(cells)) == len(cells)


def _looks_like_ids(table: Table, column: int) -> bool:
    return could_be_ids(table, column) and _all_differ(table, column)


class Samples(NamedTuple):
    """Where a table has its samples."""

    genes_in: str
    column: int | None = None  # with genes in columns, that of the ids; None for positions
    measure: Measure | None = None  # with genes in rows, if the header has several for a sample
    header: Sequence[int] = ()  # with genes in rows, the columns that were joined as samples
    join: Join | None = None  # of that column, or of those names, to the labels


def find_samples(
    table: Table, options: InputOptions, hints: Hints, candidates: list[int], ignored: set[int]
) -> Samples:
    """Find which way round a table is and what names its samples, and join them to the labels.

    `candidates` are the columns that may name the rows, and `ignored` those of --ignore-column.
    """
    search = _Search(table, options, hints, candidates)
    genes_in, measure = search.orientation()
    return search.in_header(measure, ignored) if genes_in == "rows" else search.in_a_column()


class _Search:
    """The evidence on one table. It decides on evidence, or not at all."""

    def __init__(
        self, table: Table, options: InputOptions, hints: Hints, candidates: list[int]
    ) -> None:
        self.table, self.options, self.candidates = table, options, candidates
        self.labels, self.wanted = hints.labels, hints.columns
        self.header = IdColumn(None, table.columns)
        self._columns: dict[tuple[int, bool], IdColumn] = {}

    def ids(self, column: int, whole: bool = True) -> IdColumn:
        if (column, whole) not in self._columns:
            self._columns[column, whole] = id_column(self.table, column, whole)
        return self._columns[column, whole]

    def orientation(self) -> tuple[str, Measure | None]:
        """Return 'rows' or 'columns'; and for rows, the measure if a sample has several."""
        table, options, labels = self.table, self.options, self.labels
        genes_in = self._declared()
        if table.genes_in != "columns" and (measure := measure_asked_for(table, options, labels)):
            return "rows", measure
        is_of_labels = labels is not None and options.sample_column in labels.names
        if genes_in is None and options.sample_column in table.columns and not is_of_labels:
            genes_in = "columns"
        if genes_in == "columns":
            return genes_in, None
        if labels is not None and labels.has_ids:
            return self._by_labels(labels, genes_in)
        if genes_in is None and any(name in table.columns for name in self.wanted):
            genes_in = "columns"
        if genes_in is None and labels is not None:
            genes_in = self._by_count(labels)
        genes_in = genes_in or self._by_names()
        if genes_in is None and self.wanted:
            raise self._no_such_label(self.wanted[0])
        if genes_in is None:
            raise self._undecided("nothing says whether its genes are rows or columns")
        return genes_in, None

    def in_header(self, measure: Measure | None, ignored: set[int]) -> Samples:
        """Join the names of the columns to the labels."""
        table, labels = self.table, self.labels
        table.leave_out_text_rows()
        if labels is None or not labels.has_ids:
            return Samples("rows", measure=measure)
        names = measure.samples if measure else dict(enumerate(table.columns))
        if (facts := table.column_facts.get(self.options.sample_column or "")) is not None:
            names = {column: facts[column] for column in names}
        no_samples = table.set_aside | ignored | {table.index_column}
        names = {c: name for c, name in names.items() if name and c not in no_samples}
        header = IdColumn(None, trim_all(list(names.values())))
        ours = MatrixIds(table.name, [header], list(table.column_facts), table.in_memory)
        join = best_join(ours, labels, self.options.match)
        return Samples("rows", None, measure, list(names), join)

    def in_a_column(self) -> Samples:
        """Choose the column of sample ids: the one named, the best to join, or the likeliest."""
        table, labels, asked = self.table, self.labels, self.options.sample_column
        for name in self.wanted if labels is None else ():
            if name not in table.columns:  # a mistyped label would be the cause of what follows
                raise self._no_such_label(name)
        if asked is not None and asked in table.columns:
            question = Question(table.name, "the sample ids", "--sample-column")
            return Samples("columns", column_named(table, question, asked))
        ours = {self.ids(column): column for column in self.candidates}
        if labels is not None and labels.has_ids and not self._goes_by_default_index(labels):
            matrix = MatrixIds(table.name, list(ours), table.columns, table.in_memory)
            if join := best_join(matrix, labels, self.options.match):
                self._warn_of_numeric_ids(ours[join.ours], _confirming(join, matrix, labels))
                return Samples("columns", ours[join.ours], join=join)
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

        return Samples("columns", ours[max(possible, key=merit)] if possible else None)

    def _declared(self) -> str | None:
        """Return the orientation that an option or the format states."""
        table, options = self.table, self.options
        if options.genes_in == "columns" and options.gene_column is not None:
            raise OptionError(
                "--gene-column is for genes in rows; in columns, the header names them."
            )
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

    def _by_labels(self, labels: LabelTable, declared: str | None) -> tuple[str, Measure | None]:
        """Find the side that has the labels' ids. Row numbers are the last evidence."""
        table, options = self.table, self.options
        candidates = [] if declared else self.candidates
        named = [column for column in candidates if not table.is_row_counter(column)]
        for theirs, loosely in labels.search_order():
            if side := self._by_ids(labels, theirs, loosely, candidates, named):
                return side, None
        if options.sample_column in table.column_facts:
            return "rows", None
        if measure := measure_of_labels(table, options, labels):
            return "rows", measure
        for theirs, loosely in (*labels.search_order(), (labels.ids, False), (labels.ids, True)):
            if side := self._by_ids(labels, theirs, loosely, candidates, candidates):
                return side, None
        is_tall_header = table.column_facts and table.index_column is None
        if is_tall_header and most_matches(self.ids(0), labels.ids, loosely=True) > 1:
            raise XiscanError(
                f"{table.name} has its samples in rows, below several rows of header. "
                + one_header_row(table)
            )
        if declared is not None:
            return declared, None
        if table.numbered_rows and labels.is_numbered(table.n_rows):
            return "columns", None
        sides: dict[str, Sequence[str]] = {"'s header": table.columns[0 if table.typed else 1 :]}
        if candidates:
            sides["'s rows"] = table.texts(candidates[0])
        raise no_ids_in_common(table.name, sides, labels)

    def _by_ids(
        self,
        labels: LabelTable,
        theirs: list[IdColumn],
        loosely: bool,
        candidates: list[int],
        trusted: list[int],
    ) -> str | None:
        """Find the side that has these ids of the labels. Only `trusted` columns prove it alone."""
        if not theirs:
            return None
        table = self.table
        in_header = most_matches(self.header, theirs, loosely)
        # With a match in the header, the first rows are check enough: the rest costs a pass.
        found = [
            (most_matches(self.ids(column, whole=not in_header), theirs, loosely), column)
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
        if genes_in := self._by_names():
            return genes_in
        raise self._undecided(f"ids from {labels.name} occur both in its header and in its rows")

    def _by_count(self, labels: LabelTable) -> str | None:
        """Find the side that has as many entries as labels that go by position."""
        table = self.table
        numeric = set(range(len(table.columns))) - table.not_numeric - table.set_aside
        fits_columns = len(labels) in (len(numeric), len(numeric.difference(self.candidates)))
        if fits_columns == (len(labels) == table.n_rows):
            return None
        return "rows" if fits_columns else "columns"

    def _by_names(self) -> str | None:
        """Find the side that has well-known ids of genes or samples.

        A corner cell that says 'sample' proves nothing: Xena writes it above the genes.
        """
        table, candidates = self.table, self.candidates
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

    def _goes_by_default_index(self, labels: LabelTable) -> bool:
        """Whether both are frames with pandas' default index, and the labels have no other ids."""
        if not (self.table.in_memory and self.table.numbered_rows and labels.default_index):
            return False
        return not any(column.could_name_rows for column in labels.ids) and not labels.more_ids

    def _warn_of_numeric_ids(self, column: int, option: str) -> None:
        table, name = self.table, self.table.columns[column]
        if column in table.not_numeric or names_ids(name) or table.is_row_counter(column):
            return
        table.warnings.append(
            f"{table.name}: the numbers in column {quoted(name)} match the labels' ids, so it was "
            f"taken for the sample ids, not for a gene. To confirm that, give {option}."
        )

    def _no_such_label(self, name: str) -> XiscanError:
        error = unknown_name(self.table.name, "column", name, self.table.columns)
        return XiscanError(f"{error} If the labels are in another file, give --labels.")

    def _undecided(self, cause: str) -> XiscanError:
        table, candidates = self.table, self.candidates
        rows = f" and its rows {some(table.head(candidates[0]), 3)}" if candidates else ""
        return XiscanError(
            f"{table.name}: {cause}. Its columns are {some(table.columns)}{rows}. "
            "Give --genes-in rows or --genes-in columns."
        )


def column_named(table: Table, question: Question, name: str) -> int:
    """Return the column that an option names. Several of that name must be alike."""
    named = [Candidate(name, c) for c, other in enumerate(table.columns) if other == name]
    return choose(question, named, outcome=table.texts).value

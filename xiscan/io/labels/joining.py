"""Join a matrix to its labels, by id or by position, and give each column in its order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor, numbered, trim, trim_all
from xiscan.io.ids import MatrixIds, best_join, no_ids_in_common
from xiscan.io.labels import classes, tcga
from xiscan.io.labels.given import LabelTable, check_column, marks_primary_diagnosis
from xiscan.io.labels.matching import (
    Claim,
    IdColumn,
    Join,
    check_unique,
    join_columns,
    merged_codes,
    mismatch_remedy,
)
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions
from xiscan.io.tables.wide import TableMatrix
from xiscan.io.vocabulary import PATIENT_ID_COLUMNS, count_up, names_ids, plain
from xiscan.phrases import as_option, counted, quoted, some, unknown_name

_FEW_VALUES = 12  # of a column that may tell a sample's rows apart


class SampleColumns:
    """The columns about a matrix's samples, from its label table or its own annotations.

    Every column comes in the matrix's order. `further` are covariates and the like.
    """

    def __init__(
        self,
        matrix: Matrix,
        table: LabelTable | None,
        options: InputOptions,
        labels: Sequence[str],
        further: Sequence[str],
    ) -> None:
        self._matrix, self._table, self._options = matrix, table, options
        self._compared = {*labels, *further, *filter(None, [options.strata])}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.without_a_row = np.zeros(matrix.n_samples, bool)
        self._in_table = set(table.names) if table is not None else set()
        own = [name for name in options.kept_values if name not in self._in_table]
        kept = self._kept(own, self._annotation, matrix.n_samples)
        ids = self._usable(own_ids(matrix, options), kept)
        joined_on = None
        if table is None:
            named = f", named by its column {ids.name!r}" if ids and ids.name else ""
            samples = counted(matrix.n_samples, "sample")
            self.notes.append(f"The labels are in {matrix.name} itself, for its {samples}{named}.")
        else:
            join = join_labels(matrix, ids, table, options)
            if ids is not None and ids.is_numeric and not is_by_position(join):
                ids = join.ours
            joined_on, self.without_a_row = join.theirs.name, join.rows == MISSING
            notes, warnings = report_join(matrix, table, join)
            self.notes += notes
            self.warnings += warnings
            theirs = [name for name in options.kept_values if name in self._in_table]
            rows = self._kept(theirs, table.column, len(table))
            self._joined = JoinedLabels(table, join, rows, kept)
            self._warn_of_other_diagnoses(table)
            if both := [name for name in table.wanted if name in matrix.annotation_names]:
                self.notes.append(f"Both files have {some(both)}; {table.name} is used.")
        self.ids = None if ids is None else ids.cells
        if ids is not None and len(ids.distinct) < len(ids.cells):
            self._check_repeats(ids.cells, kept, labels)
        known = dict.fromkeys([*(table.names if table else ()), *matrix.annotation_names])
        self.names = [name for name in known if name not in ("", joined_on)]

    def column(self, name: str) -> Factor:
        table = self._table
        if table is None or name not in self._in_table:
            return self._cleaned(name, self._annotation(name), self._matrix.in_memory)
        factor = self._cleaned(name, table.column(name), table.in_memory)
        if name in self._options.kept_values and name not in self._compared:
            return self._joined.first_value(factor)
        if self._options.fold_case and name in table.wanted:
            factor = classes.fold_case(factor)
        return self._joined.column(name, factor)

    def _annotation(self, name: str) -> Factor:
        matrix, table = self._matrix, self._table
        known = list(matrix.annotation_names)
        if name not in known and table is not None:
            raise unknown_name(table.name, "column", name, [*table.names, *known])
        if not known:
            raise XiscanError(
                f"{matrix.name} holds no labels, so there is no column {name!r}. "
                "Give the file that has it with --labels."
            )
        check_column(matrix.name, name, known)
        return matrix.annotation(name)

    def _cleaned(self, name: str, factor: Factor, in_memory: bool) -> Factor:
        """Make the words for a gap missing, and warn where one may have been meant as a class.

        In a file 'NA' is how a gap is written, unless it stands among codes such as 'EU'.
        """
        cleaned = factor.cleaned()
        if name in self._compared:
            lost = np.unique(factor.codes[(cleaned.codes == MISSING) & (factor.codes != MISSING)])
            words = [word for code in lost.tolist() if (word := trim(factor.levels[code]))]
            codes = all(len(level) == 2 and level.isupper() for level in cleaned.levels)
            if words and (in_memory or (codes and words == ["NA"])):
                self.warnings.append(
                    f"In {name!r}, the text {some(words)} is read as a missing "
                    "value, so those samples have no class. If it is a class, rename it."
                )
        return cleaned

    def _kept(self, names: list[str], read: Callable[[str], Factor], count: int) -> np.ndarray:
        """The rows that pass --keep in these columns. A value that none has is refused later."""
        kept, options = np.ones(count, bool), self._options
        for name in names:
            factor, values = read(name).cleaned(), options.kept_values[name]
            found = classes.has_value(factor, values, options.fold_case)
            kept &= np.logical_or.reduce([np.zeros(count, bool), *found.values()])
        return kept

    def _usable(self, ids: IdColumn | None, kept: np.ndarray) -> IdColumn | None:
        """Return the ids; or None, with a warning, if they repeat where that does no harm."""
        matrix = self._matrix
        if ids is None or len(ids.distinct) == len(ids.cells):
            return ids
        cells = list(compress(ids.cells, kept.tolist()))
        is_joined = self._table is not None and self._table.has_ids
        may_repeat = matrix.in_memory or matrix.ids_may_repeat or ids.could_be_positions
        if len(set(cells)) == len(cells) or is_joined or not may_repeat:
            return ids
        self.warnings.append(f"{matrix.name} has duplicate sample ids, so samples go by position.")
        return None

    def _check_repeats(self, ids: Sequence[str], kept: np.ndarray, labels: Sequence[str]) -> None:
        """Refuse an id that repeats and has a label. Blanks and pools often share a name."""
        masks = [self.column(name).codes != MISSING for name in labels] or [~self.without_a_row]
        has_label = np.any(masks, axis=0)
        labelled = set(compress(ids, (kept & has_label).tolist()))
        check_unique([i for i in compress(ids, kept.tolist()) if i in labelled], self._matrix.name)

    def _warn_of_other_diagnoses(self, table: LabelTable) -> None:
        """Warn that an earlier or later cancer may fill a gap in the primary diagnosis."""
        name = next(filter(marks_primary_diagnosis, table.names), None)
        if name is None or name in self._options.kept_values:
            return
        spelling = {level.lower(): level for level in table.column(name).cleaned().levels}
        if "true" in spelling and "false" in spelling:
            self.warnings.append(
                f"{table.name} also has rows for diagnoses other than the primary disease. To use "
                f"only that, give {as_option('--keep', name + '=' + spelling['true'])}."
            )


_POSITIONS = IdColumn(None, ())


def own_ids(matrix: Matrix, options: InputOptions) -> IdColumn | None:
    """The ids that the matrix's reader chose."""
    if matrix.sample_ids is None:
        return None
    cells, asked = trim_all(matrix.sample_ids), options.sample_column
    if asked is not None and asked in matrix.id_column_names:
        return IdColumn(asked, cells, given=True)
    if isinstance(matrix, TableMatrix):
        return IdColumn(matrix.id_name, cells, matrix.layout.ids == matrix.table.index_column)
    return IdColumn(None, cells, given=asked == "")


def join_labels(
    matrix: Matrix, ids: IdColumn | None, table: LabelTable, options: InputOptions
) -> Join:
    """Join the matrix's samples, whose own ids are `ids`, to the rows of the labels."""
    if not table.has_ids:
        return _by_position(matrix, table)
    if matrix.in_memory and matrix.numbered_samples and table.default_index:
        return _two_default_indexes(matrix, ids, table, options)
    if ids is None:
        if matrix.numbered_samples and (table.in_memory or table.is_numbered(matrix.n_samples)):
            ids = IdColumn("", numbered(matrix.n_samples), given=options.sample_column == "")
        elif table.by_position_if_needed and matrix.in_memory:
            return _by_position(matrix, table)
        else:
            raise XiscanError(
                f"{matrix.name} has no sample ids to join {table.name} by, and labels are never "
                "joined by position. Add a column of ids, or name it with --sample-column; "
                "in Python, a plain sequence of labels goes by position."
            )
    join = _by_id(matrix, ids, table, options)
    if join is None:
        raise no_ids_in_common(matrix.name, {"": ids.cells}, table)
    name = join.theirs.name
    if name and join.count < len(join.rows) and name in join.ours.distinct:
        raise XiscanError(
            f"{table.name}: its first line names the sample {quoted(name)}, so there is "
            "no header. Add a first line that names the columns, such as 'sample' and 'group'."
        )
    return join


def _by_id(matrix: Matrix, ids: IdColumn, table: LabelTable, options: InputOptions) -> Join | None:
    def best(columns: list[IdColumn]) -> Join | None:
        ours = MatrixIds(matrix.name, columns, matrix.id_column_names, matrix.in_memory)
        return best_join(ours, table, options.match)

    if isinstance(matrix, TableMatrix) and (join := matrix.take_join()) and join.count:
        return replace(join, ours=ids)
    if isinstance(matrix, TableMatrix) or ids.given:  # the column is settled
        return best([ids])
    if not ids.is_numeric and (join := best([ids])):
        return join
    others = _annotations_with_ids(matrix)
    if tcga.barcodes_of(ids.cells, None):  # giving a patient's label to each sample takes --match
        others = [column for column in others if plain(column.name or "") not in PATIENT_ID_COLUMNS]
    if others and ids.is_numeric and "0" in ids.distinct:  # AnnData's default index
        ids = IdColumn("", ids.cells, is_index=True)
    return best([ids, *others])


def _annotations_with_ids(matrix: Matrix) -> list[IdColumn]:
    columns = []
    for name in filter(names_ids, matrix.annotation_names):
        with suppress(XiscanError):
            columns.append(IdColumn(name, trim_all(matrix.annotation(name).texts())))
    return [column for column in columns if len(column.distinct) == matrix.n_samples]


def _two_default_indexes(
    matrix: Matrix, ids: IdColumn | None, table: LabelTable, options: InputOptions
) -> Join:
    """Join two frames by pandas' default index, unless both name their samples."""
    theirs = [column for column in table.ids if column.could_name_rows]
    if ids is not None and (theirs or table.more_ids):
        join = _by_id(matrix, ids, table, options)
        if join is not None and join.theirs.claim > Claim.ROW_NUMBERS:
            return join
        if theirs:
            raise no_ids_in_common(matrix.name, {"": ids.cells}, table)
    named = [column for column in theirs if column.claim == Claim.SAMPLE]
    if named and table.is_numbered(matrix.n_samples):
        return join_columns(IdColumn("", numbered(matrix.n_samples)), named[0], "exact")
    for column in theirs:
        if column.distinct == set(numbered(matrix.n_samples)) and not count_up(column.cells):
            option = as_option("--sample-column", column.name or "")
            raise XiscanError(
                f"{matrix.name} has its rows numbered from 0, and {column.described(table.name)} "
                f"has those numbers in another order. To join by it, give {option}; to go by "
                "position, drop that column."
            )
    return _by_position(matrix, table)


def _by_position(matrix: Matrix, table: LabelTable) -> Join:
    if len(table) != matrix.n_samples:
        turned = len(table) == len(matrix.gene_ids)
        raise XiscanError(
            f"{table.name}: {counted(len(table), 'label')} to go by position, but {matrix.name} "
            f"has {counted(matrix.n_samples, 'sample')}. "
            + ("If it is the other way round, give --genes-in." if turned else "Give one for each.")
        )
    return Join(_POSITIONS, _POSITIONS, np.arange(len(table)))


def is_by_position(join: Join) -> bool:
    return join.ours is _POSITIONS


def report_join(matrix: Matrix, table: LabelTable, join: Join) -> tuple[list[str], list[str]]:
    """Notes and warnings: which columns were joined, and what is left over on either side."""
    if is_by_position(join):
        samples = counted(len(join.rows), "sample")
        return [f"Joined the {samples} of {matrix.name} to {table.name} by position."], []
    matched = join.rows != MISSING
    notes = [
        f"Joined {join.ours.described(matrix.name)} to {join.theirs.described(table.name)}: "
        f"{matched.sum():,} of {counted(len(matched), 'sample')} matched.",
        *join.notes,
    ]
    firsts = np.arange(len(table)) if join.firsts is None else join.firsts
    is_joined = np.zeros(len(table) + 1, bool)
    is_joined[join.rows] = True
    taken = is_joined[firsts]
    if repeated := len(np.unique(firsts[taken & (firsts != np.arange(len(table)))])):
        notes.append(f"{table.name} has several rows for {counted(repeated, 'id')}, read as one.")
    spare = [join.theirs.cells[row] for row in np.flatnonzero(~taken).tolist()]
    lost = [join.ours.cells[sample] for sample in np.flatnonzero(~matched).tolist()]
    shown = dict.fromkeys(filter(None, spare))
    if lost:
        opposite = f" Ids only in the labels: {some(shown, 3)}." if spare else ""
        return notes, [
            f"{counted(len(lost), 'sample')} of {len(matched):,} not found in {table.name}, and "
            f"left out: {some(lost, 3)}.{opposite} {mismatch_remedy(lost, spare)}".rstrip()
        ]
    if spare:
        notes.append(
            f"{table.name}: {counted(len(spare), 'row')} not in the matrix ({some(shown)})."
        )
    return notes, []


class JoinedLabels:
    """The columns of a label table in the matrix's order.

    Only the `kept` rows count, and only those of the `judged` samples must agree.
    """

    def __init__(self, table: LabelTable, join: Join, kept: np.ndarray, judged: np.ndarray) -> None:
        self._table, self._join, self._kept, self._judged = table, join, kept, judged
        self._rows = join.rows
        if join.firsts is not None:
            first_kept = np.append(np.arange(len(table)), MISSING)
            groups, at = np.unique(join.firsts[kept], return_index=True)
            first_kept[groups] = np.flatnonzero(kept)[at]
            self._rows = first_kept[join.rows]

    def first_value(self, factor: Factor) -> Factor:
        """Return each sample's first kept value, for a column of --keep: its rows may differ."""
        return factor.take(self._rows)

    def column(self, name: str, factor: Factor) -> Factor:
        codes, disagree = merged_codes(factor, self._join, self._kept)
        if (disagree & self._judged).any():
            raise self._disagreement(name, factor, disagree & self._judged)
        is_left_out = ~np.append(self._kept, True)[self._rows]
        return replace(factor, codes=np.where(is_left_out, factor.take(self._rows).codes, codes))

    def _disagreement(self, name: str, factor: Factor, samples: np.ndarray) -> XiscanError:
        join, ids = self._join, self._join.theirs.cells
        same_id = join.firsts == join.rows[samples.argmax()]
        rows = np.flatnonzero(same_id & self._kept & (factor.codes != MISSING))
        one, other = rows[0], rows[(factor.codes[rows] != factor.codes[rows[0]]).argmax()]
        values = " and ".join(quoted(factor.levels[factor.codes[row]]) for row in (one, other))
        if ids[one] == ids[other]:
            cause = f"the rows of {quoted(ids[one])}"
            remedy = "Correct or remove one of them."
        else:
            both = f"{quoted(ids[one])} and {quoted(ids[other])}"
            cause = f"{both} are one sample under this --match, but"
            remedy = "Use a finer --match, or remove one row."
        if name in self._table.wanted and (rule := self._rule_that_settles(name, factor)):
            remedy += f" Or choose among each sample's rows, as with {as_option('--keep', rule)}."
        return XiscanError(
            f"{self._table.name}: {cause} differ in {name!r} ({values}). "
            f"This concerns {counted(int(samples.sum()), 'sample')}. {remedy}"
        )

    def _rule_that_settles(self, name: str, factor: Factor) -> str | None:
        """The rule for --keep that leaves the most samples, in two classes or more."""
        best, most = None, int((self._join.rows != MISSING).sum()) // 2
        names = [n for n in self._table.names if n and "=" not in n and n not in self._table.wanted]
        for other in sorted(names[:500], key=lambda n: not marks_primary_diagnosis(n)):
            with suppress(XiscanError):
                column = self._table.column(other).cleaned()
                for code, value in enumerate(column.levels[:_FEW_VALUES]):
                    kept = self._kept & (column.codes == code)
                    codes, disagree = merged_codes(factor, self._join, kept)
                    left = codes[(codes != MISSING) & self._judged]
                    settles = not (disagree & self._judged).any()
                    if settles and len(left) > most and left.min() < left.max():
                        best, most = f"{other}={value}", len(left)
            if best and marks_primary_diagnosis(other):
                break
        return best

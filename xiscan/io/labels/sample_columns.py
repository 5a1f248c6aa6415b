"""The columns about a matrix's samples, from its label table or from its own annotations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor, trim
from xiscan.io.labels import classes, gdc
from xiscan.io.labels.given import LabelTable, check_column
from xiscan.io.labels.id_columns import IdColumn
from xiscan.io.labels.joining import is_by_position, join_labels, own_ids, report_join
from xiscan.io.labels.matching import check_unique
from xiscan.io.labels.repeated_rows import JoinedLabels
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions
from xiscan.phrases import as_option, counted, some, unknown_name


class SampleColumns:
    """Every column comes in the matrix's order. `compared` are the labels and the covariates."""

    def __init__(
        self,
        matrix: Matrix,
        table: LabelTable | None,
        options: InputOptions,
        compared: Sequence[str],
    ) -> None:
        self._matrix, self._table, self._options = matrix, table, options
        self._compared = {*compared, *filter(None, [options.strata])}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.without_a_row = np.zeros(matrix.n_samples, bool)
        self._in_table = set(table.names) if table is not None else set()
        own = [name for name in options.kept_values if name not in self._in_table]
        kept = self._kept(own, self._annotation, matrix.n_samples)
        ids = self._unique(own_ids(matrix, options), kept)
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
        """In a file 'NA' is how a gap is written, unless it stands among codes such as 'EU'."""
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

    def _unique(self, ids: IdColumn | None, kept: np.ndarray) -> IdColumn | None:
        """None if the ids repeat where that does no harm."""
        matrix = self._matrix
        if ids is None or len(ids.distinct) == len(ids.cells):
            return ids
        try:
            check_unique(list(compress(ids.cells, kept.tolist())), matrix.name)
        except XiscanError:
            is_joined = self._table is not None and self._table.has_ids
            if is_joined or not (
                matrix.in_memory or matrix.ids_may_repeat or ids.could_be_positions
            ):
                raise
            self.warnings.append(
                f"{matrix.name} has duplicate sample ids, so samples go by position."
            )
            return None
        return ids

    def _warn_of_other_diagnoses(self, table: LabelTable) -> None:
        """A value from an earlier or later cancer would fill a gap in the primary diagnosis."""
        name = next(filter(gdc.marks_primary_diagnosis, table.names), None)
        if name is None or name in self._options.kept_values:
            return
        spelling = {level.lower(): level for level in table.column(name).cleaned().levels}
        if "true" in spelling and "false" in spelling:
            self.warnings.append(
                f"{table.name} also has rows for diagnoses other than the primary disease. To use "
                f"only that, give {as_option('--keep', name + '=' + spelling['true'])}."
            )

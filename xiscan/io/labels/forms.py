"""Files of many labels: a wide table of samples, a matrix with a label in each row, or a MAF."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor, trim, trim_all
from xiscan.io.labels import tcga
from xiscan.io.labels.given import LabelTable, check_column, labels_of_table
from xiscan.io.labels.matching import IdColumn
from xiscan.io.matrices.staging import Retype
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.text.delimited import TextTable
from xiscan.io.vocabulary import (
    GENE_ANNOTATIONS,
    GENE_ID_COLUMNS,
    PATIENT_ID_COLUMNS,
    SAMPLE_ID_COLUMNS,
    kind_of_ids,
    names_ids,
    plain,
)
from xiscan.phrases import counted, quoted, some

MUTATED, WILD_TYPE = "mutated", "wild-type"
BURDEN = "mutation_burden"  # a MAF's count of non-silent mutations in each sample
_MAF_COLUMNS = ("hugosymbol", "tumorsamplebarcode", "variantclassification")
# Values of Variant_Classification, as `plain` gives them: the GDC's, and those of older MAFs.
_NON_SILENT = frozenset(
    {"missensemutation", "nonsensemutation", "nonstopmutation", "translationstartsite"}
    | {"frameshiftdel", "frameshiftins", "inframedel", "inframeins", "splicesite"}
    | {"splicesitesnp", "splicesitedel", "splicesiteins", "stopcodondel", "stopcodonins"}
    | {"startcodonsnp", "startcodondel", "startcodonins"}
)
_SILENT = frozenset(
    {"silent", "intron", "3utr", "5utr", "3flank", "5flank", "igr", "rna", "lincrna"}
    | {"spliceregion", "targetedregion", "denovostartinframe", "denovostartoutofframe"}
)
_NO_GENE = ("", "Unknown")
_MANY_CELLS = 100_000  # from here, text is worth parsing with Arrow
_CELLS_AT_ONCE = 2_000_000
_WIDE = 500  # columns
_SMALL = 100


class ManyLabels(LabelTable):
    """Labels that are found by name at once, however many they are. `offered` are the columns
    that may be labels; the others only describe the samples."""

    def __init__(
        self,
        table: Table,
        names: Sequence[str],
        read: Callable[[str], Factor],
        ids: Sequence[IdColumn],
        more_ids: Callable[[], list[IdColumn]] = list,
        n_rows: int | None = None,
    ) -> None:
        n_rows = len(ids[0].cells) if n_rows is None else n_rows
        super().__init__(table.name, names, read, n_rows, ids, more_ids)
        self.notes, self.warnings, self.in_memory = table.notes, table.warnings, table.in_memory
        self.offered, self._counts = list(names), Counter(names)

    def column(self, name: str) -> Factor:
        if self._counts[name] != 1:
            check_column(self.name, name, self.names)
        return self._read(name)


class LabelsInRows(ManyLabels):
    """Those of a matrix with a sample in each column."""


def labels_in_other_form(
    table: Table, names: Sequence[str], options: InputOptions
) -> LabelTable | None:
    """Return the table's labels if `names` are the genes of a MAF, or the rows of a matrix."""
    if not names or any(name in table.columns for name in names):
        return None
    if is_maf(table):
        return labels_of_maf(table, options)
    if len(table.columns) > 2 and set(names) <= set(table.texts(_row_names(table))):
        return labels_in_rows(table)
    return None


def is_maf(table: Table) -> bool:
    return set(_MAF_COLUMNS) <= set(map(plain, table.columns[:_WIDE]))


def seems_to_have_labels_in_rows(table: Table) -> bool:
    """Whether the header names samples or the rows name genes, as far as the names show."""
    if kind_of_ids(table.columns[1:]) == "samples":
        return True
    first = _row_names(table)
    if in_rows := kind_of_ids(table.head(first)):
        return in_rows == "genes"
    has_other_ids = any(map(names_ids, table.columns[1:4]))
    return plain(table.columns[first]) in GENE_ID_COLUMNS and not has_other_ids


def names_samples(labels: LabelTable) -> bool:
    """Whether the names in a table show that its rows are the samples."""
    ids = labels.ids[0]
    is_named = plain(ids.name or "") in SAMPLE_ID_COLUMNS | PATIENT_ID_COLUMNS
    return is_named or kind_of_ids(ids.cells) == "samples" or kind_of_ids(labels.names) == "genes"


def labels_in_columns(table: Table, helpers: Sequence[str], options: InputOptions) -> LabelTable:
    """Read a table of samples, all of whose columns will be wanted."""
    labels = labels_of_table(table, helpers, options)
    labels.in_memory = table.in_memory
    labels.by_position_if_needed = table.index_column is not None and table.in_memory
    labels.default_index = labels.by_position_if_needed and table.numbered_rows
    if len(table.columns) <= _WIDE:
        table.expect(range(len(table.columns)))
        return labels
    places = {name: place for place, name in enumerate(labels.names)}
    columns = range(len(table.columns) if not table.typed else _leading_numbers(table))
    cells = cache(lambda: _Cells(table, columns))

    def read(name: str) -> Factor:
        place = places[name]
        return cells().column(place) if place < len(columns) else table.factor(place)

    wide = ManyLabels(table, labels.names, read, labels.ids, lambda: labels.more_ids, len(labels))
    wide.by_position_if_needed = labels.by_position_if_needed
    wide.default_index = labels.default_index
    return wide


def _leading_numbers(table: Table) -> int:
    """Count the columns of plain numbers with which a DataFrame begins, to be read at once."""
    frames = sys.modules.get("xiscan.io.tables.frames")
    if frames is None or not isinstance(table, frames.FrameTable):
        return 0
    count = min(table.not_numeric, default=len(table.columns))
    are_flags = count and not {"True", "False"}.isdisjoint(table.factor(0).levels)
    return 0 if are_flags else count


def labels_in_rows(table: Table) -> ManyLabels:
    """Read a matrix with a label in each row and a sample in each column, as GISTIC writes."""
    first = _row_names(table)
    aside = table.set_aside | table.opaque | {first, table.index_column}
    columns = [
        column
        for column, name in enumerate(table.columns)
        if column not in aside and plain(name) not in GENE_ANNOTATIONS
    ]
    names = trim_all(table.texts(first))
    rows = {name: row for row, name in enumerate(names)}
    cells = cache(lambda: _Cells(table, columns))
    ids = IdColumn(None, trim_all([table.columns[column] for column in columns]))
    labels = LabelsInRows(table, names, lambda name: cells().row(rows[name]), [ids])
    labels.notes = [*table.notes, f"{table.name} has a label in each row."]
    return labels


def _row_names(table: Table) -> int:
    if table.index_column is not None and not table.numbered_rows:
        return table.index_column
    named = (c for c in range(len(table.columns)) if c != table.index_column)
    return next((c for c in named if not table.is_row_counter(c)), 0)


def labels_of_maf(table: Table, options: InputOptions) -> ManyLabels:
    """Make a label of each gene with a non-silent mutation, for the samples that the MAF lists.

    Its other columns describe the samples, where all rows of a sample agree. So does BURDEN.
    """
    simple = [plain(name) for name in table.columns]
    places = [simple.index(name) for name in _MAF_COLUMNS]
    cells = _Cells(table, places)
    genes, samples, kinds = (cells.column(i).cleaned() for i in range(len(places)))
    is_non_silent = np.array([*(plain(kind) in _NON_SILENT for kind in kinds.levels), False])
    counts = is_non_silent[kinds.codes] & (samples.codes != MISSING)
    _check_kinds(table, kinds, bool(counts.any()))
    # Under --match, the aliquots of one sample are one sample, with the mutations of all.
    keys = [
        s if options.match == "exact" else tcga.join_key(s, options.match) for s in samples.levels
    ]
    key_of = np.unique(np.array(keys), return_inverse=True)[1]
    owner = np.append(key_of, MISSING)[samples.codes]
    burden = np.bincount(samples.codes[counts], minlength=len(keys))
    most = np.zeros(len(keys), np.int64)
    np.maximum.at(most, key_of, burden)  # aliquots repeat each other's calls

    rows = np.flatnonzero(counts & (genes.codes != MISSING))
    rows = rows[np.argsort(genes.codes[rows], kind="stable")]
    present, starts = np.unique(genes.codes[rows], return_index=True)
    names = (genes.levels[code] for code in present.tolist())
    mutated = dict(zip(names, np.split(owner[rows], starts[1:]), strict=False))
    offered = sorted(name for name in mutated if name not in _NO_GENE)

    def read(name: str) -> Factor:
        if name in mutated:
            has_one = np.isin(key_of, mutated[name])
            return Factor([WILD_TYPE, MUTATED], has_one.astype(np.int64), declared=True)
        if name == BURDEN:
            values, codes = np.unique(most[key_of], return_inverse=True)
            return Factor(list(map(str, values.tolist())), codes)
        return _of_samples(table, name, samples)

    others = [name for name in dict.fromkeys([*table.columns, BURDEN]) if name not in mutated]
    ids = IdColumn(table.columns[places[1]], list(samples.levels), given=True)
    labels = ManyLabels(table, [*offered, *others], read, [ids])
    labels.offered = offered
    labels.notes = [
        *table.notes,
        f"{table.name} is a MAF of {counted(len(keys), 'sample')}. Each of its "
        f"{counted(len(offered), 'gene')} with a non-silent mutation is a label.",
    ]
    return labels


def _check_kinds(table: Table, kinds: Factor, has_any: bool) -> None:
    unknown = sorted(kind for kind in kinds.levels if plain(kind) not in _NON_SILENT | _SILENT)
    if not has_any:
        raise XiscanError(
            f"{table.name} has no non-silent mutation: its Variant_Classification is "
            f"{some(sorted(kinds.levels)) or 'empty'}. A MAF has values such as Missense_Mutation."
        )
    if unknown:
        table.warnings.append(
            f"{table.name}: a Variant_Classification of {some(unknown, 8)} is not known, and does "
            "not count as a mutation. If it changes the protein, rename it, as to "
            "Missense_Mutation."
        )


def _of_samples(table: Table, name: str, samples: Factor) -> Factor:
    """Return a column of a MAF with one value for each sample, or refuse one that has several."""
    column = _Cells(table, [table.columns.index(name)]).column(0).cleaned()
    rows = np.flatnonzero((column.codes != MISSING) & (samples.codes != MISSING))
    codes = np.full(len(samples.levels), MISSING)
    codes[samples.codes[rows]] = column.codes[rows]
    if len(others := rows[codes[samples.codes[rows]] != column.codes[rows]]):
        raise XiscanError(
            f"{table.name}: the rows of {quoted(samples.levels[samples.codes[others[0]]])} differ "
            f"in {name!r}, so that column does not describe samples. Choose another."
        )
    return Factor(column.levels, codes)


class _Cells:
    """Some columns of a table, as small codes into one list of words."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._numbers: dict[str, int] = {}
        codes = None
        if isinstance(table, TextTable) and table.n_rows * len(columns) >= _MANY_CELLS:
            codes = self._parsed(table, columns)
        elif len(columns) and max(columns) < _leading_numbers(table):
            codes = self._of_small_numbers(table, columns)
        if codes is None:
            table.expect(columns)
            factors = (table.factor(column) for column in columns)
            codes = np.array([self._coded([*f.levels, ""], f.codes) for f in factors])
        self._codes, self._words = codes, list(self._numbers)  # columns × rows

    def column(self, place: int) -> Factor:
        return self._factor(self._codes[place])

    def row(self, place: int) -> Factor:
        return self._factor(self._codes[:, place])

    def _factor(self, codes: np.ndarray) -> Factor:
        if len(self._words) > 16 * len(codes):
            present, own = np.unique(codes, return_inverse=True)
        else:
            is_present = np.bincount(codes) > 0
            present, own = np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[codes]
        return Factor([self._words[code] for code in present.tolist()], own)

    def _coded(self, words: Sequence[str], places: np.ndarray) -> np.ndarray:
        numbers = [self._numbers.setdefault(trim(word), len(self._numbers)) for word in words]
        return np.array(numbers, np.min_scalar_type(len(self._numbers)))[places]

    def _of_small_numbers(self, table: Table, columns: Sequence[int]) -> np.ndarray | None:
        """Return the codes, or None unless every cell is a small whole number or missing."""
        words, pieces = [*map(str, range(-_SMALL, _SMALL)), ""], []
        step = _CELLS_AT_ONCE // max(table.n_rows, 1) + 1
        for start in range(0, len(columns), step):
            some = columns[start : start + step]
            try:
                values = table.read_columns(some, table.value_type(some), genes=False).T
            except Retype:
                return None
            is_missing = values != values
            is_small = (values >= -_SMALL) & (values < _SMALL)
            small = np.where(is_small, values, 0).astype(np.int16, order="C")
            if not ((small == values) | is_missing).all():
                return None
            pieces.append(self._coded(words, np.where(is_missing, -1, small + _SMALL)))
        return np.ascontiguousarray(np.vstack(pieces))

    def _parsed(self, table: TextTable, columns: Sequence[int]) -> np.ndarray | None:
        """Return the codes, or None if blank lines keep them from lining up with the rows."""
        import pyarrow as pa

        pieces = []
        for batch in table.row_batches(columns, None, _CELLS_AT_ONCE // len(table.columns) + 1):
            encoded = pa.concat_arrays(batch.texts).fill_null("").dictionary_encode()
            places = np.frombuffer(encoded.indices.buffers()[1], np.int32, len(encoded))
            codes = self._coded(encoded.dictionary.to_pylist(), places)
            pieces.append(codes.reshape(len(columns), -1))
        codes = np.hstack(pieces)
        return codes if codes.shape[1] == table.n_rows else None

"""Columns of sample ids, and how the ids of one are matched with those of another."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from itertools import compress

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor, trim_all
from xiscan.io.labels import tcga
from xiscan.io.tables.base import Table
from xiscan.io.text.numbers import is_word
from xiscan.io.vocabulary import (
    SAMPLE_ID_COLUMNS,
    are_row_numbers,
    are_whole_numbers,
    count_up,
    largest_number,
    names_ids,
    plain,
)
from xiscan.phrases import counted, quoted, some

# What a sample's data are kept in: alignments, reads, arrays, and runs of a mass spectrometer.
_DATA_FILE = re.compile(
    r"\.(bam|sam|cram|f(ast)?q|cel|idat|fcs|rcc|raw|d|wiff2?|mzml|mzxml|mgf|dia|htrms|lcd|cdf)"
    r"(\.(gz|zip|dia|scan))?$",
    re.IGNORECASE,
)
_WHOLE_PATH = re.compile(r"[A-Za-z]:[/\\]|[.~]{0,2}[/\\]")
_RUN_NUMBER = re.compile(r"\[\d+\] ")  # Spectronaut puts it before a run's name
_AS_DECIMAL = re.compile(r"[0-9]+\.0")
_PIPELINE_STEP = re.compile(
    r"[._-]?(Aligned|sortedByCoord|toTranscriptome)$"
    r"|[._-](out|sort|sorted|markdup|dedup|rmdup|mkdup|aligned|filtered|trimmed|unique)$"
)


class Claim(IntEnum):
    """How strongly a column's name and look say that it holds the sample ids."""

    ROW_NUMBERS = 0  # a counter or a leftover index
    NONE = 1
    ID = 2  # named like 'id', 'patient' or 'mouse'
    SAMPLE = 3  # named like 'sample', or the file's own row names or header


@dataclass(eq=False)
class IdColumn:
    """A column, an index or a header that may name the samples."""

    name: str | None  # None: a header, or the ids of a format that has only one place for them
    cells: Sequence[str]
    is_index: bool = False
    given: bool = False  # by --sample-column
    is_text_index: bool = False  # of a DataFrame, whose row numbers would be integers
    spellings: dict[str, set[str]] = field(default_factory=dict, repr=False)  # kept by matching

    @cached_property
    def distinct(self) -> set[str]:
        distinct = set(self.cells)
        distinct.discard("")
        return distinct

    @cached_property
    def is_numeric(self) -> bool:
        return are_whole_numbers(self.cells)

    @cached_property
    def claim(self) -> Claim:
        if self.name is None or self.given:
            return Claim.SAMPLE
        if are_row_numbers(self.name, self.cells):
            return Claim.ROW_NUMBERS
        name = plain(self.name)
        if self.is_numeric and not name.startswith("sample"):  # 'run' may be the order of runs
            return Claim.ID if self.is_index or names_ids(self.name) else Claim.NONE
        if self.is_index or not self.name or name in SAMPLE_ID_COLUMNS:
            return Claim.SAMPLE
        return Claim.ID if names_ids(self.name) else Claim.NONE

    @property
    def mostly_distinct(self) -> bool:
        return 2 * len(self.distinct) > len(self.cells)

    @property
    def could_name_rows(self) -> bool:
        """Whether it looks like ids, whether or not it matches anything."""
        if self.claim == Claim.NONE:
            return len(self.distinct) == len(self.cells) and all(map(is_word, self.cells[:100]))
        return self.claim == Claim.SAMPLE or (self.claim == Claim.ID and self.mostly_distinct)

    @property
    def could_be_positions(self) -> bool:
        """Whether these are numbers so small that they match another table's by chance."""
        if self.claim != Claim.ROW_NUMBERS:
            return self.claim != Claim.SAMPLE and count_up(self.cells)
        return largest_number(self.cells) < 10 * len(self.cells) + 100

    def described(self, place: str) -> str:
        if self.name is None:
            return f"the sample names of {place}"
        if self.name:
            return f"column {quoted(self.name)} of {place}"
        return f"the row {'numbers' if self.could_be_positions else 'names'} of {place}"


def id_column(table: Table, column: int, whole: bool = True) -> IdColumn:
    """Return a table's column as ids: all of it, or the first rows, which cost no pass."""
    cells = trim_all(table.texts(column) if whole else table.head(column))
    is_index = column == table.index_column
    return IdColumn(
        table.columns[column], cells, is_index, is_text_index=is_index and table.text_index
    )


def r_name(name: str) -> str:
    """What R's make.names, and so read.csv, turns a column name into."""
    dotted = re.sub(r"[^\w.]", ".", name)
    return dotted if re.match(r"[^\W\d_]|\.(?!\d)", dotted) else f"X{dotted}"


def _names_in_path(path: str) -> list[str]:
    """Return the sample names that the path or name of a data file may stand for."""
    numbered = _RUN_NUMBER.match(path)
    path = path[numbered.end() if numbered else 0 :].rstrip("/\\")
    if not (numbered or _DATA_FILE.search(path) or _WHOLE_PATH.match(path)):
        return []
    *folders, file = re.split(r"[/\\]", path)
    stem = _DATA_FILE.sub("", file)
    names = [file, stem if stem != file else re.sub(r"(\.[A-Za-z]\w*)+$", "", file)]
    while (shorter := _PIPELINE_STEP.sub("", names[-1])) != names[-1]:
        names.append(shorter)
    return [name for name in (*names, *folders[-1:]) if name]


# Ways in which one side's ids may have been changed; each gives what an id may be called opposite.
_REPAIRS: dict[str, Callable[[str], list[str]]] = {
    "undoing R's changes to names": lambda name: [r_name(name)],
    "taking the sample name from a file's path": _names_in_path,
    "dropping '.0' from a number": lambda name: [name[:-2]] * bool(_AS_DECIMAL.fullmatch(name)),
}


@dataclass(eq=False)
class Join:
    """The rows of the labels that one pair of id columns gives to the matrix's samples."""

    ours: IdColumn  # of the matrix
    theirs: IdColumn  # of the labels
    rows: np.ndarray  # for each sample of the matrix, its first row in the labels or MISSING
    notes: list[str] = field(default_factory=list)
    firsts: np.ndarray | None = None  # if ids repeat: for each row, the first with its id

    def of_samples(self, chosen: Sequence[int]) -> Join:
        """Return the join of these samples, given by position. One that is MISSING has no row."""
        cells = [*self.ours.cells, ""]
        ours = IdColumn(self.ours.name, [cells[at] for at in chosen])
        return replace(self, ours=ours, rows=np.append(self.rows, MISSING)[list(chosen)])

    @cached_property
    def count(self) -> int:
        """How many of the matrix's ids are matched."""
        matched = self.rows != MISSING
        if len(self.ours.distinct) == len(self.rows):
            return int(matched.sum())
        return len(set(compress(self.ours.cells, matched.tolist())))


def count_matches(ours: IdColumn, theirs: IdColumn, loosely: bool) -> int:
    """Count the ids in common: as written, or after every repair and by TCGA patient."""
    if not loosely:
        return len(ours.distinct & theirs.distinct)
    return join_columns(ours, theirs, "tcga-patient").count


def most_matches(ours: IdColumn, theirs: Sequence[IdColumn], loosely: bool) -> int:
    """Count the ids in `ours` that the best of the labels' columns matches."""

    def sound(column: IdColumn) -> int:
        count = count_matches(ours, column, loosely)
        looks_like_ids = column.mostly_distinct or column.claim == Claim.SAMPLE
        enough = min(len(ours.cells), len(column.cells)) / 2  # or batches 1 to 3 would pass for ids
        return count if count > enough or looks_like_ids or not column.is_numeric else 0

    return max(map(sound, theirs), default=0)


def _spellings(column: IdColumn, match: str) -> set[str]:
    """Return all that the ids may be called opposite, to spare joins of unlike columns."""
    if match not in column.spellings:
        keys = set(_keys(list(column.distinct), match))
        changed = (name for repair in _REPAIRS.values() for key in keys for name in repair(key))
        column.spellings[match] = keys.union(changed)
    return column.spellings[match]


def _keys(ids: Sequence[str], match: str) -> Sequence[str]:
    return ids if match == "exact" else [tcga.join_key(sample, match) for sample in ids]


def join_columns(ours: IdColumn, theirs: IdColumn, match: str) -> Join:
    """Find each of the matrix's ids among the labels', under a rule of --match.

    Ids that are left over are tried again after each of `_REPAIRS`.
    """
    n_samples, n_rows = len(ours.cells), len(theirs.cells)
    if match == "exact" and ours.cells == theirs.cells and len(theirs.distinct) == n_rows:
        return Join(ours, theirs, np.arange(n_rows))
    if ours.distinct.isdisjoint(theirs.distinct) and _spellings(ours, match).isdisjoint(
        _spellings(theirs, match)
    ):
        return Join(ours, theirs, np.full(n_samples, MISSING))
    ids, keys = _keys(ours.cells, match), _keys(theirs.cells, match)
    row_of = dict(zip(reversed(keys), range(n_rows - 1, -1, -1), strict=True))
    row_of.pop("", None)
    join = Join(ours, theirs, np.array([row_of.get(sample, MISSING) for sample in ids], np.int64))
    if len(row_of) < n_rows:
        join.firsts = np.array([row_of.get(key, row) for row, key in enumerate(keys)], np.int64)
    for how, names_of in _REPAIRS.items():
        lost = [i for i in np.flatnonzero(join.rows == MISSING).tolist() if ids[i]]
        if not lost:
            break
        taken = set(join.rows.tolist())
        free = {key for key, row in row_of.items() if row not in taken}
        pairs = _unique_pairs({ids[i] for i in lost}, free, names_of) if free else []
        if pairs:
            repaired = {sample: row_of[other] for sample, other in pairs}
            join.rows[lost] = [repaired.get(ids[i], MISSING) for i in lost]
            join.notes.append(
                f"{counted(len(pairs), 'sample id')} matched after {how}, such as "
                f"{quoted(pairs[0][0])} with {quoted(pairs[0][1])}."
            )
    return join


def _unique_pairs(
    ours: set[str], theirs: set[str], names_of: Callable[[str], list[str]]
) -> list[tuple[str, str]]:
    """Pairs in which one id is a changed form of the other, and neither has a second partner."""
    pairs = {(a, b) for a in ours for b in names_of(a) if b in theirs}
    pairs |= {(a, b) for b in theirs for a in names_of(b) if a in ours}
    left, right = Counter(a for a, _ in pairs), Counter(b for _, b in pairs)
    return sorted((a, b) for a, b in pairs if left[a] == right[b] == 1)


def check_unique(ids: Sequence[str], place: str) -> None:
    if len(set(ids)) < len(ids):
        repeated = [sample for sample, count in Counter(ids).items() if count > 1]
        raise XiscanError(
            f"{place} has duplicate sample ids: {some(repeated)} ({len(repeated):,} in all). "
            "Give each sample its own id, or name the column that does with --sample-column."
        )


def mismatch_remedy(ours: Sequence[str], theirs: Sequence[str]) -> str:
    """What would make more of these ids match, as a sentence, or nothing."""
    changes: dict[str, Callable[[str], str]] = {
        "They are TCGA barcodes of the same samples: give --match tcga-sample.": (
            lambda sample: tcga.join_key(sample, "tcga-sample")
        ),
        "They are TCGA barcodes of the same patients: give --match tcga-patient.": (
            lambda sample: tcga.join_key(sample, "tcga-patient")
        ),
        "One side has lost its leading zeros, as happens in a spreadsheet: restore them.": (
            lambda sample: sample.lstrip("0")
        ),
        "They differ in case or punctuation: spell them alike in both files.": plain,
        "One side has a suffix such as '-1' that the other lacks: spell them alike.": (
            lambda sample: re.sub(r"(?<=[ACGT]{8})[-._]\d+$", "", sample)
        ),
        "One side has more before a '/', as a pandas MultiIndex does: keep only the id.": (
            lambda sample: sample.rpartition("/")[2]
        ),
    }
    only_ours, only_theirs = set(ours).difference(theirs), set(theirs).difference(ours)
    for remedy, change in changes.items():
        if set(map(change, only_ours)).intersection(map(change, only_theirs)) - {""}:
            return remedy
    return ""


def merged_codes(
    factor: Factor, join: Join, kept: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's value among its kept rows, and whether they disagree. A gap agrees with all."""
    if join.firsts is None:
        return factor.take(join.rows).codes, np.zeros(len(join.rows), bool)
    rows = np.flatnonzero((factor.codes != MISSING) & (True if kept is None else kept))
    # One more place at the end, for the samples without a row.
    highest = np.full(len(factor) + 1, MISSING)
    np.maximum.at(highest, join.firsts[rows], factor.codes[rows])
    lowest = highest.copy()
    np.minimum.at(lowest, join.firsts[rows], factor.codes[rows])
    return highest[join.rows], (highest != lowest)[join.rows]

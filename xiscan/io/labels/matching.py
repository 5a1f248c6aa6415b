"""Match one column of the matrix's sample ids with one column of a label table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING
from xiscan.io.labels import tcga
from xiscan.io.labels.given import LabelTable
from xiscan.io.labels.id_columns import Claim, IdColumn
from xiscan.io.vocabulary import plain
from xiscan.phrases import counted, quoted, some

_ALIGNMENT = re.compile(r"\.(bam|sam|cram|cel)(\.gz)?$", re.IGNORECASE)
_AS_DECIMAL = re.compile(r"[0-9]+\.0")
_PIPELINE_STEP = re.compile(
    r"[._-]?(Aligned|sortedByCoord|toTranscriptome)$"
    r"|[._-](out|sort|sorted|markdup|dedup|rmdup|mkdup|aligned|filtered|trimmed|unique)$"
)


def r_name(name: str) -> str:
    """What R's make.names, and so read.csv, turns a column name into."""
    dotted = re.sub(r"[^\w.]", ".", name)
    return dotted if re.match(r"[^\W\d_]|\.(?!\d)", dotted) else f"X{dotted}"


def _names_in_path(path: str) -> list[str]:
    """The sample names that the path of an alignment may stand for, longest first."""
    if not _ALIGNMENT.search(path):
        return []
    *folders, file = re.split(r"[/\\]", path)
    names = [file, _ALIGNMENT.sub("", file)]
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
    ours: IdColumn  # of the matrix
    theirs: IdColumn  # of the labels
    rows: np.ndarray  # for each sample of the matrix, its first row in the labels or MISSING
    notes: list[str] = field(default_factory=list)
    firsts: np.ndarray | None = None  # if ids repeat: for each row, the first with its id

    @cached_property
    def count(self) -> int:
        """How many of the matrix's ids are matched."""
        matched = self.rows != MISSING
        if len(self.ours.distinct) == len(self.rows):
            return int(matched.sum())
        return len(set(compress(self.ours.cells, matched.tolist())))


def count_matches(ours: IdColumn, theirs: IdColumn, loosely: bool) -> int:
    if not loosely:
        return len(ours.distinct & theirs.distinct)
    return join_columns(ours, theirs, "tcga-patient").count


def _spellings(column: IdColumn, match: str) -> set[str]:
    """All that its ids may be called opposite. It spares a join of columns with nothing alike."""
    if match not in column.spellings:
        keys = set(_keys(list(column.distinct), match))
        changed = (name for repair in _REPAIRS.values() for key in keys for name in repair(key))
        column.spellings[match] = keys.union(changed)
    return column.spellings[match]


def _keys(ids: Sequence[str], match: str) -> Sequence[str]:
    return ids if match == "exact" else [tcga.join_key(sample, match) for sample in ids]


def join_columns(ours: IdColumn, theirs: IdColumn, match: str) -> Join:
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


def no_ids_in_common(
    matrix: str, sides: Mapping[str, Sequence[str]], labels: LabelTable
) -> XiscanError:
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
    }
    for remedy, change in changes.items():
        if set(map(change, ours)).intersection(map(change, theirs)) - {""}:
            return remedy
    return ""

"""Join the matrix's samples to the rows of a label table, by id."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor
from xiscan.io.labels import tcga
from xiscan.io.labels.given import IdColumns, LabelTable
from xiscan.io.phrases import counted, quoted, some
from xiscan.io.vocabulary import SAMPLE_ID_COLUMNS, plain

_ALIGNMENT = re.compile(r"\.(bam|sam|cram|cel)(\.gz)?$", re.IGNORECASE)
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
}


@dataclass
class Join:
    column: str
    rows: np.ndarray  # for each sample of the matrix, its row in the labels or MISSING
    notes: list[str] = field(default_factory=list)
    twins: list[tuple[int, int]] = field(default_factory=list)  # rows that TCGA rules make one

    @property
    def count(self) -> int:
        return int((self.rows != MISSING).sum())


def count_matches(ids: Sequence[str], columns: IdColumns, loosely: bool) -> int:
    """How many of these ids are samples, by the best of these columns."""
    if not ids:
        return 0
    if not loosely:
        return max((len(set(c).intersection(ids) - {""}) for c in columns.values()), default=0)
    joins = (_join(ids, name, column, "tcga-patient") for name, column in columns.items())
    return max((join.count for join in joins), default=0)


def join_ids(ids: Sequence[str], matrix: str, labels: LabelTable, match: str) -> Join:
    joins = [_join(ids, name, column, match) for name, column in labels.ids.items()]
    if not any(join.count for join in joins):
        joins = [_join(ids, name, column, match) for name, column in labels.more_ids.items()]
    most = max((join.count for join in joins), default=0)
    if not most:
        raise no_ids_in_common(matrix, {"": ids}, labels)
    best = [join for join in joins if join.count == most]
    named = [join for join in best if plain(join.column) in SAMPLE_ID_COLUMNS]
    chosen, *rivals = named or best
    if match == "exact" and any((rival.rows != chosen.rows).any() for rival in rivals):
        raise XiscanError(
            f"{labels.name}: the columns {some(join.column for join in best)} all hold the "
            "matrix's sample ids, in different rows. Name the right one with --sample-column."
        )
    if chosen.column and most < len(ids) and chosen.column in ids:
        raise XiscanError(
            f"{labels.name}: its first line names the sample {quoted(chosen.column)}, so there is "
            "no header. Add a first line that names the columns, such as 'sample' and 'group'."
        )
    if match == "exact":
        check_unique(list(filter(None, labels.ids_in(chosen.column))), labels.name)
    if chosen.column != next(iter(labels.ids)):
        chosen.notes.append(f"{labels.name}: sample ids are in column {quoted(chosen.column)}.")
    return chosen


def _join(ids: Sequence[str], column: str, theirs: list[str], match: str) -> Join:
    if ids == theirs and match == "exact":
        return Join(column, np.arange(len(ids)))
    if match != "exact":
        ids = [tcga.join_key(sample, match) for sample in ids]
        theirs = [tcga.join_key(sample, match) for sample in theirs]
    row_of = dict(zip(reversed(theirs), range(len(theirs) - 1, -1, -1), strict=True))
    row_of.pop("", None)
    join = Join(column, np.array([row_of.get(sample, MISSING) for sample in ids], np.int64))
    if len(row_of) < len(theirs):
        join.twins = [(row_of[key], row) for row, key in enumerate(theirs) if key]
    for how, names_of in _REPAIRS.items():
        ours = {ids[i]: i for i in np.flatnonzero(join.rows == MISSING).tolist() if ids[i]}
        if not ours:
            break
        taken = set(join.rows.tolist())
        free = {key: row for key, row in row_of.items() if row not in taken}
        pairs = _unique_pairs(ours, free, names_of) if free else []
        for sample, other in pairs:
            join.rows[ours[sample]] = free[other]
        if pairs:
            join.notes.append(
                f"{counted(len(pairs), 'sample id')} matched after {how}, such as "
                f"{quoted(pairs[0][0])} with {quoted(pairs[0][1])}."
            )
    return join


def _unique_pairs(
    ours: Mapping[str, int], theirs: Mapping[str, int], names_of: Callable[[str], list[str]]
) -> list[tuple[str, str]]:
    """Pairs in which one id is a changed form of the other, and neither has a second partner."""
    pairs = {(a, b) for a in ours for b in names_of(a) if b in theirs}
    pairs |= {(a, b) for b in theirs for a in names_of(b) if a in ours}
    left, right = Counter(a for a, _ in pairs), Counter(b for _, b in pairs)
    return sorted((a, b) for a, b in pairs if left[a] == right[b] == 1)


def joined(factor: Factor, join: Join, labels: LabelTable, name: str) -> Factor:
    """A column of the labels in the matrix's order. Rows of one patient must agree."""
    codes = factor.codes.copy()
    used = set(join.rows.tolist()) if join.twins else set()
    for first, row in join.twins:
        if codes[first] == MISSING:
            codes[first] = codes[row]
        elif first in used and codes[row] not in (MISSING, codes[first]):
            ids = labels.ids_in(join.column)
            raise XiscanError(
                f"{labels.name}: {quoted(ids[first])} and {quoted(ids[row])} are one sample under "
                f"this --match, but differ in {name!r} ({quoted(factor.levels[codes[first]])} and "
                f"{quoted(factor.levels[codes[row]])}). Use a finer --match, or remove one row."
            )
    return Factor(factor.levels, codes, factor.declared).take(join.rows)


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
    theirs = [sample for column in labels.ids.values() for sample in column]
    ours = [sample for side in sides.values() for sample in side]
    shown = "; in the matrix".join(f"{where}: {some(ids, 3)}" for where, ids in sides.items())
    remedy = mismatch_remedy(ours, theirs) or (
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

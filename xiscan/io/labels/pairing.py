"""Choose which column of the matrix is joined to which column of the labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choose
from xiscan.io.factor import MISSING
from xiscan.io.labels.given import LabelTable
from xiscan.io.labels.id_columns import Claim, IdColumn
from xiscan.io.labels.matching import Join, join_columns, mismatch_remedy, no_ids_in_common
from xiscan.io.labels.repeated_rows import merged_codes
from xiscan.io.vocabulary import count_up
from xiscan.phrases import as_option, counted


@dataclass(frozen=True)
class MatrixIds:
    place: str
    columns: Sequence[IdColumn]  # that may name its samples, likeliest first
    names: Sequence[str] = ()  # all that --sample-column would find in it
    in_memory: bool = False


def best_join(matrix: MatrixIds, labels: LabelTable, match: str) -> Join | None:
    """None if no ids match. Refuses joins that rival each other, and one by row numbers alone."""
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
    if join.theirs.claim == Claim.NONE and match == "exact":
        _check_no_barcodes_match_more(join, matrix, labels)
    return join


def _gather(ours: Sequence[IdColumn], labels: LabelTable, match: str) -> list[Join]:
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
    """Batches 1 to 3 match three of the samples 1 to 12."""
    most = max((join.count for join in joins), default=0)

    def by_chance(join: Join) -> bool:
        sides = [side for side in (join.ours, join.theirs) if side.claim in (Claim.NONE, Claim.ID)]
        if 4 * join.count <= most and Claim.NONE in _claims(join) and join.theirs.is_numeric:
            return True
        return 2 * join.count <= most and any(not side.mostly_distinct for side in sides)

    return [join for join in joins if not by_chance(join)]


def _claims(join: Join) -> tuple[Claim, Claim]:
    ours, theirs = join.ours.claim, join.theirs.claim
    if ours == theirs == Claim.NONE and join.ours.name == join.theirs.name:
        return Claim.ID, Claim.ID
    return ours, theirs


def _counters(join: Join) -> int:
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
        if indexes.ours.cells == indexes.theirs.cells:  # perhaps two parts of one frame
            return in_memory and indexes is one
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
    """Numbers, such as ages, that many rows of different classes share."""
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


def _check_no_barcodes_match_more(join: Join, matrix: MatrixIds, labels: LabelTable) -> None:
    """Xena's clinical tables list the aliquots of each assay, which match some samples exactly."""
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


def _other_ids_agree(join: Join, passed_over: list[list[IdColumn]]) -> bool:
    pairs = product(*passed_over)
    return any(np.array_equal(join_columns(a, b, "exact").rows, join.rows) for a, b in pairs)


def _check_row_numbers(join: Join, matrix: MatrixIds, labels: LabelTable, in_memory: bool) -> None:
    """Row numbers may be joined only for want of ids, not because the ids differ."""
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
    option = as_option("--sample-column", _option_value(join, [join], matrix, labels))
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

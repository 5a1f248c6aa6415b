"""Several measures for each sample, marked by a prefix or a suffix: 'iBAQ S01', 'S01_TPM'."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choice_note, choose
from xiscan.io.labels.given import LabelTable
from xiscan.io.labels.matching import Claim, IdColumn, count_matches
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.phrases import as_option, quoted, some, unknown_name

_SEPARATOR = re.compile(r"[\s_.:|/(\[-]+")
_MEASURE_WORD = re.compile(
    r"(?<![a-z])(intensity|ibaq|lfq|maxlfq|abundances?|quantity|area|signal|beta|tpm|[fr]pkm|[cr]pm"
    r"|(read)?counts?|(num)?reads|expr|expression|norm|normali[sz]ed)(?![a-z])",
    re.IGNORECASE,
)
_MOST_MEASURES = 50


class Measure(NamedTuple):
    name: str
    samples: dict[int, str]  # its columns, and the sample of each


def _readings(column: str) -> Iterator[tuple[tuple[str, bool], str]]:
    """Each way to read a name: the measure and whether it comes first, and the sample."""
    for gap in _SEPARATOR.finditer(column[:300]):
        left, right = column[: gap.start()], column[gap.end() :]
        if "(" in gap[0] or "[" in gap[0]:
            right = right.removesuffix(")").removesuffix("]")
        if left and right:
            yield (left, True), right
            yield (right, False), left


def _measures(table: Table) -> list[Measure]:
    found: dict[tuple[str, bool], dict[int, str]] = {}
    for column, name in enumerate(table.columns):
        for key, sample in _readings(name):
            found.setdefault(key, {})[column] = sample
    return [Measure(name, samples) for (name, _), samples in found.items() if len(samples) > 1]


def _labelled(table: Table, labels: LabelTable | None) -> list[Measure]:
    """The measures of numbers whose samples are those of the labels."""
    if labels is None:
        return []
    measures = [m for m in _measures(table) if any(map(str.isalpha, m.name))]
    measures = sorted(measures, key=lambda measure: -len(measure.samples))[:_MOST_MEASURES]
    theirs = [c for c in (*labels.ids, *labels.more_ids) if c.claim > Claim.ROW_NUMBERS]
    theirs = [c for c in theirs if c.mostly_distinct or not c.is_numeric or c.claim > Claim.NONE]

    def matches(measure: Measure) -> int:
        ours = IdColumn(None, list(measure.samples.values()))
        return max((count_matches(ours, column, loosely=True) for column in theirs), default=0)

    least = max(max(map(matches, measures), default=0) / 2, 1)
    # A column belongs to the longest measure that fits: 's1_raw_count' is no 'count' of 's1_raw'.
    good: list[Measure] = []
    taken: set[int] = set()
    for name, samples in sorted(measures, key=lambda measure: -len(measure.name)):
        measure = Measure(name, {c: sample for c, sample in samples.items() if c not in taken})
        if matches(measure) > least:
            good.append(measure)
            taken.update(measure.samples)
    good.sort(key=lambda measure: min(measure.samples))
    return [m for m in good if not table.not_numeric.issuperset(m.samples)] or good


def measure_asked_for(
    table: Table, options: InputOptions, labels: LabelTable | None
) -> Measure | None:
    """The one that --layer names, unless that names a sheet or the like."""
    if options.layer in (None, table.layer) or options.genes_in == "columns":
        return None
    asked = (options.layer or "").removeprefix(f"{table.layer}/")
    labelled = _labelled(table, labels)
    named = [m for m in labelled if m.name == asked] or [
        m for m in _measures(table) if m.name == asked
    ]
    if not named:
        known = [*table.sheets, *(measure.name for measure in labelled)]
        if known:
            raise unknown_name(
                table.name, "sheet or measure" if table.sheets else "measure", asked, known
            )
        return None
    chosen = choose(_question(table), [Candidate(asked, measure) for measure in named])
    table.notes.append(choice_note(_question(table), chosen, []))
    table.layer = options.layer
    return chosen.value


def measure_of_labels(table: Table, options: InputOptions, labels: LabelTable) -> Measure | None:
    """For a header that has the labels' ids only as parts of its names."""
    measures = _labelled(table, labels)
    if not measures:
        return None
    sheet = f"{table.layer}/" if len(table.sheets) > 1 and options.layer else ""
    among = [Candidate(sheet + measure.name, measure) for measure in measures]
    chosen = choose(_question(table), among)
    measure = chosen.value
    if not _MEASURE_WORD.search(measure.name):  # 'tumour_1' need not be the labels' sample 1
        names = (table.columns[column] for column in measure.samples)
        raise XiscanError(
            f"{table.name} and {labels.name} have no sample ids in common, but the columns "
            f"{some(names, 3)} match without {quoted(measure.name)}. If that only says what was "
            f"measured, give {as_option('--layer', chosen.name)}."
        )
    table.notes.append(choice_note(_question(table), chosen, among))
    table.layer = chosen.name
    return measure


def _question(table: Table) -> Question:
    return Question(table.name, "what is scanned", "--layer", "measure")

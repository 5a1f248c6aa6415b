"""The GDC portal's clinical files, whose columns now start with their entity: 'diagnoses.'."""

from __future__ import annotations

from collections.abc import Sequence

from xiscan.io.choice import Candidate, Question, choose
from xiscan.phrases import quoted

_ENTITIES = frozenset(
    {"project", "cases", "demographic", "diagnoses", "treatments", "exposures", "follow_ups"}
    | {"family_histories", "pathology_details", "samples"}
)
_CASE_COLUMNS = frozenset({"case_submitter_id", "cases.submitter_id", "case_id", "cases.case_id"})
_RENAMED = {
    "cases.submitter_id": "case_submitter_id",
    "samples.submitter_id": "sample_submitter_id",
}


def older_name(name: str) -> str:
    entity, dot, field = name.partition(".")
    return _RENAMED.get(name, field if dot and entity in _ENTITIES else name)


def marks_primary_diagnosis(name: str) -> bool:
    return older_name(name) == "diagnosis_is_primary_disease"


def with_names_asked_for(
    place: str, columns: Sequence[str], asked: Sequence[str], notes: list[str]
) -> list[str]:
    """The columns of a table. In one from the portal, an older name finds a newer, and back."""
    names = list(columns)
    if _CASE_COLUMNS.isdisjoint(names):
        return names
    for name in asked:
        alike = [
            Candidate(column, at)
            for at, column in enumerate(names)
            if column not in asked and (older_name(column) == name or column == older_name(name))
        ]
        if alike and name not in names:
            found = choose(Question(place, quoted(name), "--label"), alike)
            notes.append(f"{place}: {quoted(name)} is its column {quoted(found.name)}.")
            names[found.value] = name
    return names

"""A table of markers and its run record, class by class, as the report needs them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from xiscan.columns import HIT_Q
from xiscan.errors import XiscanError
from xiscan.report.run import Run
from xiscan.results.markers import COLUMNS
from xiscan.results.wording import natural_order

SHIFTS = ("up", "down")
_MOST_CLASSES_DRAWN = 48


@dataclass(frozen=True)
class ClassMarkers:
    name: str
    rows: pd.DataFrame  # in order of rank
    size: int | None
    patterns: dict[str, int]  # of its markers, counted before any cut if there is a record
    n_tested: int | None

    @cached_property
    def tested(self) -> pd.DataFrame:
        return self.rows[self.rows["status"] == "ok"]

    @cached_property
    def hits(self) -> pd.DataFrame:
        return self.rows[self.rows["q_value"] <= HIT_Q]

    @property
    def n_hits(self) -> int:
        return sum(self.patterns.values())

    @property
    def n_without_shift(self) -> int:
        return sum(count for word, count in self.patterns.items() if word not in SHIFTS)


@dataclass(frozen=True)
class LabelMarkers:
    name: str
    classes: list[ClassMarkers]
    reference: str | None

    @cached_property
    def drawn(self) -> list[ClassMarkers]:
        """All the classes or, of very many, those with the most markers."""
        most = sorted(self.classes, key=lambda each: -each.n_hits)[:_MOST_CLASSES_DRAWN]
        return sorted(most, key=lambda each: natural_order(each.name))


def titles_of(rows: pd.DataFrame) -> list[str]:
    """Each gene's symbol, or else its id."""
    return list(rows["gene_name"].fillna(rows["gene"]) if "gene_name" in rows else rows["gene"])


def split_by_label(table: pd.DataFrame, run: Run | None) -> list[LabelMarkers]:
    """Also refuses a table that cannot be this record's."""
    if absent := [x.name for x in COLUMNS if x.name not in table and x.name != "gene_name"]:
        raise XiscanError(
            f"The table of markers has no column {absent[0]!r}. Give it with all its columns."
        )
    table = table.sort_values("rank", kind="stable")
    rows_of = dict(list(table.groupby(["label", "class"], sort=False)))
    if run is None:
        return _without_record(rows_of)
    labels = []
    for label in run.labels:
        classes = []
        for name, found in label.get("classes", {}).items():
            rows, size = rows_of.pop((label["name"], name), table[:0]), label["class_sizes"][name]
            classes.append(ClassMarkers(name, rows, size, found["patterns"], found["tested"]))
            if rows["rank"].count() > found["tested"] or (rows["n_in"] > size).any():
                raise _mismatch(label["name"], name)
        labels.append(LabelMarkers(label["name"], classes, run.record["settings"].get("reference")))
    if rows_of:
        raise _mismatch(*next(iter(rows_of)))
    return labels


def _without_record(rows_of: dict[tuple[str, str], pd.DataFrame]) -> list[LabelMarkers]:
    classes: dict[str, list[ClassMarkers]] = {}
    for label, name in sorted(rows_of, key=lambda key: (key[0], natural_order(key[1]))):
        rows = rows_of[label, name]
        patterns = rows["pattern"][rows["q_value"] <= HIT_Q].value_counts().to_dict()
        classes.setdefault(label, []).append(ClassMarkers(name, rows, None, patterns, None))
    return [LabelMarkers(label, found, None) for label, found in classes.items()]


def _mismatch(label: str, name: str) -> XiscanError:
    return XiscanError(
        f"The table's rows for class {name!r} of {label!r} are not those that its run record "
        "describes, so the two come from different runs. Find the markers again."
    )

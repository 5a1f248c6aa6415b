"""A result table and its run record, read as the report needs them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xiscan.columns import HIT_Q
from xiscan.errors import XiscanError
from xiscan.phrases import counted
from xiscan.results.kind import table_name_in
from xiscan.results.wording import listed
from xiscan.settings import TABLES, Settings
from xiscan.study.options import StudyOptions

_NEEDED = (
    *("rank", "gene", "label", "xi", "ci_low", "ci_high", "p_value", "q_value"),
    *("neg_log10_p", "neg_log10_q", "p_method", "top_class", "n", "tie_fraction", "status"),
)
_RECORD_KEYS = ("versions", "matrix", "labels_file", "strata", "dropped", "notes", "warnings")
_LABEL_KEYS = ("name", "n", "class_sizes", "tested", "hits", "p_methods", "untested")


@dataclass(frozen=True)
class Run:
    record: dict[str, Any]
    settings: Settings
    input_options: StudyOptions

    @classmethod
    def of(cls, record: dict[str, Any]) -> Run:
        def known(kind: Any, given: dict[str, Any]) -> Any:
            return kind(**{f.name: given[f.name] for f in fields(kind) if f.name in given})

        try:
            absent = [key for key in _RECORD_KEYS if key not in record]
            absent += [key for label in record["labels"] for key in _LABEL_KEYS if key not in label]
            if absent:
                raise KeyError(absent[0])
            settings = known(TABLES[table_name_in(record)], record["settings"])
            # A list of genes may be gone by now, and changes no gene's numbers.
            options = known(StudyOptions, {**record["input_options"], "genes": None})
            return cls(record, settings, options)
        except (KeyError, TypeError, ValueError) as error:
            raise XiscanError(
                f"The run record is damaged ({type(error).__name__}: {error}). Scan again."
            ) from error

    @property
    def labels(self) -> list[dict[str, Any]]:
        return self.record["labels"]

    @property
    def n_genes(self) -> int:
        return self.record["matrix"]["n_genes"]

    @property
    def version(self) -> str:
        return self.record["versions"]["xiscan"]

    @property
    def strata(self) -> str | None:
        return self.record["strata"]["name"] if self.record["strata"] else None

    @property
    def designs(self) -> dict[str, dict[str, Any]]:
        """What the design options came to, for each label."""
        return self.record.get("design", {}).get("labels", {})

    @property
    def paired(self) -> bool:
        return any("paired" in design for design in self.designs.values())

    @property
    def p_methods(self) -> Counter[str]:
        return sum((Counter(label["p_methods"]) for label in self.labels), Counter())

    @property
    def cuts(self) -> list[str]:
        chosen = {"--max-q": self.settings.max_q, "--top": self.settings.top}
        return [f"{flag} {value}" for flag, value in chosen.items() if value is not None]


@dataclass(frozen=True)
class LabelRows:
    """One label's rows in rank order, and what the record knows beyond them."""

    name: str
    rows: pd.DataFrame
    run: Run | None

    @cached_property
    def recorded(self) -> dict[str, Any]:
        labels = self.run.labels if self.run else []
        return next((label for label in labels if label["name"] == self.name), {})

    @cached_property
    def tested(self) -> pd.DataFrame:
        return self.rows[self.rows["status"] == "ok"]

    @property
    def class_sizes(self) -> dict[str, int]:
        return self.recorded.get("class_sizes", {})

    @property
    def n_tested(self) -> int | None:
        return self.recorded.get("tested")

    @property
    def hits(self) -> int:
        return self.recorded.get("hits", int((self.tested["q_value"] <= HIT_Q).sum()))

    @property
    def has_every_test(self) -> bool:
        """Without a record this is unknown; then only gaps in the ranks rule it out."""
        return self._starts_at_the_top and self.n_tested in (None, len(self.tested))

    @property
    def has_smallest_p(self) -> bool:
        return self._starts_at_the_top and self.run is not None and self.run.settings.sort_by == "p"

    @property
    def _starts_at_the_top(self) -> bool:
        ranks = self.tested["rank"].to_numpy(float)
        return np.array_equal(ranks, np.arange(1, len(ranks) + 1))

    def cut_warning(self) -> str | None:
        if self.run is None or len(self.rows) == self.run.n_genes:
            return None
        cause = f"by {listed(self.run.cuts)}" if self.run.cuts else "after the scan"
        return (
            f"The table was cut {cause}: it has {len(self.rows):,} of the "
            f"{counted(self.run.n_genes, 'gene')} for {self.name}. The number of hits and the "
            "q-values are still those of the whole scan."
        )


def split_by_label(table: pd.DataFrame, run: Run | None) -> list[LabelRows]:
    """Also refuses a table that cannot be this record's."""
    if absent := [name for name in _NEEDED if name not in table]:
        raise XiscanError(
            f"The result table has no column {absent[0]!r}. Give it with all that the scan wrote."
        )
    present = list(table["label"].unique())
    names = [label["name"] for label in run.labels] if run else present
    labels = [
        LabelRows(name, table[table["label"] == name].sort_values("rank", kind="stable"), run)
        for name in dict.fromkeys([*names, *present])
    ]
    for label in labels:
        if run and not _agrees(label, run):
            raise XiscanError(
                f"The table's rows for {label.name!r} are not those that its run record "
                "describes, so the two come from different scans. Scan again."
            )
    return labels


def _agrees(label: LabelRows, run: Run) -> bool:
    if not label.recorded or len(label.rows) > run.n_genes:
        return False
    tested = label.tested
    return (
        len(tested) <= label.recorded["tested"]
        and bool((tested["n"] <= label.recorded["n"]).all())
        and set(tested["top_class"].dropna()) <= set(label.class_sizes)
        and set(tested["p_method"]) <= set(label.recorded["p_methods"])
    )

"""One comparison, while its design is worked out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xiscan.design import UNUSED, Label, Model, ValueChange, name_in_subset
from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor
from xiscan.io.labels.classes import as_label, cross
from xiscan.io.matrices.base import Matrix
from xiscan.io.workspace import Workspace
from xiscan.settings import Settings
from xiscan.study.depth import Depths
from xiscan.study.options import StudyOptions


@dataclass
class LabelPlan:
    """Each label and subset has its own, so that none can change another's rows."""

    options: StudyOptions
    settings: Settings
    workspace: Workspace
    matrix: Matrix
    depths: Depths  # of the samples before they are scaled or thinned
    label: Label
    sample_ids: Sequence[str] | None
    strata: Label | None
    columns: dict[str, Factor]  # those that the options name
    subset: str | None = None  # of --by; the label is UNUSED in all other samples
    per_class: bool = False
    reference: str | None = None  # one class, however many were given
    paired: bool = False
    units: Label | None = None
    matched_depth: np.ndarray | None = None  # for --depth match
    changes: list[ValueChange] = field(default_factory=list)  # to the values of `matrix`
    sizes: np.ndarray | None = None  # what those changes divide each sample by
    model: Model | None = None
    tests_by_model: bool = False
    dropped: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    decisive: list[Any] = field(default_factory=list)  # see `Study.identify`

    @property
    def name(self) -> str:
        return name_in_subset(self.label.name, self.subset)

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def used(self) -> np.ndarray:
        return self.label.codes != UNUSED

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        rows = np.flatnonzero(self.used & unwanted).tolist()
        if not rows:
            return
        ids = self.sample_ids
        self.dropped.setdefault(reason, []).extend(ids[row] if ids else str(row) for row in rows)
        self.label = as_label(self.label.name, as_factor(self.label), self.used & ~unwanted)
        if len(self.label.classes) < 2:
            raise XiscanError(
                f"{self.label.name!r} has fewer than two classes once {len(rows):,} samples are "
                f"left out for this reason: {reason}. Fill the gaps, or leave that option out."
            )

    def complete_column(self, name: str, option: str) -> Factor:
        """The column, once the samples without a value in it are dropped."""
        self.drop(self.columns[name].codes == MISSING, f"no value in {name} ({option})")
        return self.columns[name]

    def split_strata(self, by: Label) -> None:
        """Make `by` the strata, or divide those that there are by it."""
        parts = [by] if self.strata is None else [self.strata, by]
        name = " × ".join(dict.fromkeys(part.name for part in parts))
        crossed = as_factor(by) if self.strata is None else cross(list(map(as_factor, parts)))
        self.strata = as_label(name, crossed, self.used)

    def class_counts(self, groups: Label) -> np.ndarray:
        """Groups × classes."""
        shape, used = (len(groups.classes), len(self.label.classes)), self.used
        cells = np.ravel_multi_index((groups.codes[used], self.label.codes[used]), shape)
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

    def alone_in(self, groups: Label) -> np.ndarray:
        """The samples in use whose group has no other class."""
        single = np.count_nonzero(self.class_counts(groups), axis=1) < 2
        return self.used & single[groups.codes]


def as_factor(label: Label) -> Factor:
    return Factor(label.classes, label.codes, declared=True)

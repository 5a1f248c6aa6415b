"""A dataset on its way to being scored."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xiscan.blocks import Block
from xiscan.design import Comparison, Design, Label, ValueChange
from xiscan.errors import OptionError, XiscanError
from xiscan.io.dataset import Dataset
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.io.workspace import Workspace
from xiscan.phrases import as_option, some, unknown_name
from xiscan.settings import Settings
from xiscan.study.options import StudyOptions
from xiscan.study.wrapped import Wrapped

if TYPE_CHECKING:
    from xiscan.study.comparison import LabelPlan
    from xiscan.study.noticing import DepthCheck

CHANGE_BYTES = 40  # to scale or thin one value


@dataclass
class Study:
    """Each step of `opening.STEPS` changes it in place. Closing it closes the input."""

    as_read: Dataset
    options: StudyOptions
    settings: Settings
    workspace: Workspace
    matrix: Matrix  # as read or pooled; each comparison says how it is scaled or thinned
    design: Design  # the labels as read
    dropped: dict[str, list[str]]  # reason -> sample ids
    notes: list[str]
    warnings: list[str]
    files: list[Path]
    plans: list[LabelPlan] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)  # one for each plan, at last
    skipped: list[dict[str, str]] = field(default_factory=list)  # subset, label and reason
    facts: dict[str, Any] = field(default_factory=dict)  # further keys of the run record
    found: dict[str, Any] = field(default_factory=dict)  # and those known once genes are read
    gene_positions: list[int] | None = None  # in the input, if some of its genes are left out
    units: Label | None = None  # the first plan's pairs or donors
    depth_checks: dict[str, DepthCheck] = field(default_factory=dict)  # by comparison's name

    @classmethod
    def of(
        cls, read: Dataset, options: StudyOptions, settings: Settings, workspace: Workspace
    ) -> Study:
        remarks = (read.dropped, read.notes, read.warnings, read.files)
        return cls(read, options, settings, workspace, read.matrix, read.design, *remarks)

    @property
    def seed(self) -> int:
        return self.settings.seed

    def alone(self, name: str, subset: str | None = None) -> tuple[Matrix, Design]:
        """Return one comparison's values as they are scanned, and a design with its one label."""
        of_label = {c.subset: c for c in self.comparisons if c.label.name == name}
        if subset not in of_label:
            raise unknown_name("The run", "subset", str(subset), map(str, of_label))
        changes = of_label[subset].changes
        return Changed(self.matrix, changes) if changes else self.matrix, of_label[subset].design

    def skip(self, plan: LabelPlan, error: XiscanError) -> None:
        """Leave out a subset that cannot be tested. Without subsets, the error stands."""
        if plan.subset is None:
            raise error
        self.plans = [other for other in self.plans if other is not plan]
        self.skipped.append({"subset": plan.subset, "label": plan.label.name, "reason": str(error)})
        self.require_a_plan()

    def require_a_plan(self) -> None:
        if not self.plans:
            first, by = self.skipped[0], as_option("--by", str(self.options.by))
            raise OptionError(
                f"No subset of {by} can be tested. In {some([first['subset']])}: {first['reason']}"
            )

    def identify(self, name: str, content: object) -> None:
        """Put a digest of `content` among the recorded options, under this name.

        They decide whether a work directory holds the same run, so whatever changes the numbers
        and is neither an option, the matrix nor the design has to be here.
        """
        if "input_options" not in self.facts:
            self.facts["input_options"] = json.loads(json.dumps(asdict(self.options)))
        digest = hashlib.sha256(json.dumps(content).encode()).hexdigest()
        self.facts["input_options"][name] = f"sha256:{digest[:16]}"

    def close(self) -> None:
        self.matrix.close()
        self.as_read.close()

    def __enter__(self) -> Study:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def said_once(remarks: Iterable[tuple[str | None, str]]) -> list[str]:
    """From subsets with their remarks, return each remark once, after the subsets that it is of."""
    subsets: dict[str, dict[str, None]] = {}
    for subset, text in remarks:
        subsets.setdefault(text, {}).update({} if subset is None else {subset: None})
    return [f"In {some(own)}: {text}" if own else text for text, own in subsets.items()]


class Changed(Wrapped):
    """The source's values, scaled or thinned as they are read."""

    def __init__(self, source: Matrix, changes: Sequence[ValueChange]) -> None:
        super().__init__(source)
        self._changes, self.dtype = changes, np.dtype(float)

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        self.source.prepare(start, stop, progress)

    def read(self, start: int, stop: int) -> Block:
        block = self.source.read(start, stop)
        for change in self._changes:
            block = change(block, self.gene_ids[start:stop])
        return block

    def read_bytes(self, n_genes: int) -> int:
        return self.source.read_bytes(n_genes) + int(CHANGE_BYTES * n_genes * self.stored_per_gene)

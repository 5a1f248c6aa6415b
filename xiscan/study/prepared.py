"""A dataset on its way to being scored."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan.design import Design, Label
from xiscan.io.dataset import Dataset
from xiscan.io.matrices.base import Matrix
from xiscan.io.workspace import Workspace
from xiscan.study.options import StudyOptions

if TYPE_CHECKING:
    from xiscan.study.depth_check import DepthCheck


@dataclass
class Study:
    """Each step of `opening.STEPS` changes it in place. Closing it closes the input."""

    as_read: Dataset
    options: StudyOptions
    seed: int
    workspace: Workspace
    matrix: Matrix
    design: Design
    dropped: dict[str, list[str]]  # reason -> sample ids
    notes: list[str]
    warnings: list[str]
    files: list[Path]
    facts: dict[str, Any] = field(default_factory=dict)  # further keys of the run record
    gene_positions: list[int] | None = None  # in the input, if some of its genes are left out
    units: Label | None = None  # pairs or donors, whose samples are not independent
    depth_checks: dict[str, DepthCheck] = field(default_factory=dict)  # by label

    @classmethod
    def of(cls, read: Dataset, options: StudyOptions, seed: int, workspace: Workspace) -> Study:
        remarks = (read.dropped, read.notes, read.warnings, read.files)
        return cls(read, options, seed, workspace, read.matrix, read.design, *remarks)

    def alone(self, name: str, subset: str | None = None) -> tuple[Matrix, Design]:
        """One label's values as they are scanned, and a design with that label only."""
        (label,) = (label for label in self.design.labels if label.name == name)
        return self.matrix, replace(self.design, labels=(label,))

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

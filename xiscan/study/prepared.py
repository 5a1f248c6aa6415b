"""A dataset on its way to being scored."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from xiscan.design import Design
from xiscan.io.dataset import Dataset
from xiscan.io.matrices.base import Matrix
from xiscan.io.workspace import Workspace
from xiscan.study.options import StudyOptions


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

    @classmethod
    def of(cls, read: Dataset, options: StudyOptions, seed: int, workspace: Workspace) -> Study:
        remarks = (read.dropped, read.notes, read.warnings, read.files)
        return cls(read, options, seed, workspace, read.matrix, read.design, *remarks)

    def close(self) -> None:
        self.as_read.close()

    def __enter__(self) -> Study:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

"""The one way from a user's input to the matrix and the design that are scored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from xiscan.io.dataset import Dataset, open_dataset
from xiscan.io.workspace import Workspace
from xiscan.study.options import StudyOptions


@dataclass(frozen=True)
class Preparation:
    """What a step may consult."""

    options: StudyOptions
    seed: int
    workspace: Workspace


# Each step returns the dataset with fewer samples or genes, other values or a fuller design.
STEPS: tuple[Callable[[Dataset, Preparation], Dataset], ...] = ()


def open_study(
    matrix: Any, labels: Any, label: Any, options: StudyOptions, seed: int, workspace: Workspace
) -> Dataset:
    """The caller closes it."""
    dataset = open_dataset(matrix, labels, label, options, workspace=workspace)
    try:
        for step in STEPS:
            dataset = step(dataset, Preparation(options, seed, workspace))
    except BaseException:
        dataset.close()
        raise
    return dataset

"""The one way from a user's input to the matrix and the design that are scored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from xiscan.io.dataset import open_dataset
from xiscan.io.workspace import Workspace
from xiscan.settings import Settings
from xiscan.study.designs import apply_design
from xiscan.study.genes import choose_genes
from xiscan.study.noticing import notice
from xiscan.study.options import StudyOptions
from xiscan.study.prepared import Study

# In order. Each may leave out samples or genes, change the values, or add to the design.
# Genes are chosen after the design, which measures depth on all of them.
STEPS: tuple[Callable[[Study], None], ...] = (apply_design, choose_genes, notice)


def open_study(
    matrix: Any,
    labels: Any,
    label: Any,
    options: StudyOptions,
    seed: int,
    workspace: Workspace,
    settings: Settings | None = None,
) -> Study:
    """The caller closes it."""
    columns = list(dict.fromkeys(name for _, name in options.named_columns))
    dataset = open_dataset(matrix, labels, label, options, workspace=workspace, columns=columns)
    study = Study.of(dataset, options, seed, workspace)
    try:
        for step in STEPS:
            step(study)
    except BaseException:
        study.close()
        raise
    return study

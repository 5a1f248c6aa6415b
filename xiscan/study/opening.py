"""The one way from a user's input to the matrix and the comparisons that are scored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from xiscan.io.dataset import Dataset, open_dataset
from xiscan.io.workspace import Workspace
from xiscan.settings import Settings
from xiscan.study.covariates import drop_without_covariates, match_samples
from xiscan.study.designs import (
    choose_reference,
    each_plan,
    list_comparisons,
    plan_comparisons,
)
from xiscan.study.genes import choose_genes
from xiscan.study.levelling import drop_without_depth, level_samples, plan_levelling
from xiscan.study.missing_values import mark_missing_values
from xiscan.study.modelling import add_model, plan_model
from xiscan.study.noticing import notice
from xiscan.study.options import StudyOptions
from xiscan.study.pooling import pair_donors, pair_samples, pool_samples
from xiscan.study.prepared import Study

# Steps that leave samples out come before those that measure the rest, and genes are chosen
# after depth has been measured on all of them. Every plan takes a step before any takes the next,
# so that they can share a pass over the matrix. A step does nothing unless an option asks for it.
STEPS: tuple[Callable[[Study], None], ...] = (
    mark_missing_values,
    plan_comparisons,
    choose_reference,
    each_plan(drop_without_covariates),
    each_plan(drop_without_depth),
    each_plan(pool_samples),
    each_plan(plan_model),
    each_plan(pair_samples),
    each_plan(pair_donors),
    each_plan(plan_levelling),
    each_plan(level_samples),
    each_plan(add_model),  # before covariates divide the strata
    each_plan(match_samples),
    list_comparisons,
    choose_genes,
    notice,
)


def open_study(
    matrix: Any,
    labels: Any,
    label: Any,
    options: StudyOptions,
    seed: int,
    workspace: Workspace,
    settings: Settings | None = None,
) -> Study:
    """Read the labels and take every step. The caller closes the study."""
    columns = list(dict.fromkeys(name for _, name in options.named_columns))
    dataset = open_dataset(matrix, labels, label, options, workspace=workspace, columns=columns)
    try:
        return prepare_study(dataset, options, settings or Settings(seed=seed), workspace)
    except BaseException:
        dataset.close()
        raise


def prepare_study(
    dataset: Dataset, options: StudyOptions, settings: Settings, workspace: Workspace
) -> Study:
    """Take every step on a dataset that is open already. If a step refuses, it stays open."""
    study = Study.of(dataset, options, settings, workspace)
    for step in STEPS:
        step(study)
    return study

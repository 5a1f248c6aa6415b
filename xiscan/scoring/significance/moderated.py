"""The moderated test: a linear model whose variances are shared across genes.

The model is in `scoring/linear_model.py`. This module makes it a test among those of ranks.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from xiscan.columns import NO_CODE, Pattern, PMethod, Scores, Status
from xiscan.kernels.groups import Groups
from xiscan.phrases import listed, percent
from xiscan.scoring.significance.base import Test
from xiscan.settings import Settings

# What is left empty for a marker that is not tested, and what is not for a scan's gene.
_OF_TESTED_MARKERS = ("xi", "auc", "score", "pattern", "p_method")
_OF_EVERY_GENE = ("status", "n", "n_classes", "tie_fraction")
_SCALED_BY = {
    "median-ratio": "scaled by median-of-ratios size factors (Anders and Huber 2010), and ",
    "total": "scaled by each sample's total, and ",
    "column": "scaled by each sample's stated depth, and ",
}


class ModeratedTest(Test):
    name = "moderated"
    cost_of_tail = 10
    sees_shifts = True
    is_exact_if_small = False

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        statistic = "t-statistic" if settings.table == "markers" else "F-statistic"
        return (
            f"P-values came from the moderated {statistic} of a linear model for each gene, with "
            "residual variances shrunk towards a trend in the mean by empirical Bayes (the method "
            "of limma-trend; Smyth 2004; Law et al. 2014)."
        )

    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, PMethod]:
        """The p-values are unknown until all genes are in."""
        return np.full(len(totals), np.nan), PMethod.moderated


def model_sentences(facts: Mapping[str, Any], settings: Settings) -> list[str]:
    """Describe the model for a manuscript, from the run record's `model` of one label."""
    said = []
    if facts["values"] == "counts":
        said.append(
            f"For the linear model, counts were {_SCALED_BY.get(facts['normalised'], '')}"
            f"log2-transformed with a prior count of {facts['prior_count']}."
        )
    elif facts["values"] == "amounts":
        added = f" after adding {facts['added']:.4g}" if facts["added"] else ""
        said.append(f"For the linear model, the values were log2-transformed{added}.")
    if rule := facts.get("filter"):
        said.append(
            f"Genes were tested if they had at least {rule['counts']} counts, at the median depth, "
            f"in {rule['samples']:,} or more samples (Chen, Lun and Smyth 2016)."
        )
    if facts["terms"]:
        said.append(f"The linear model included terms for {listed(facts['terms'])}.")
    if settings.table == "markers":
        source = "" if settings.test == ModeratedTest.name else " (Smyth 2004; Law et al. 2014)"
        said.append(
            "Effects are least-squares differences between each class and the others in that "
            f"model, with {percent(settings.level)} intervals from moderated variances{source}."
        )
    return said


def follow_the_model(scores: Scores) -> None:
    """Let the model say which genes are tested, and in which direction they differ.

    It can test a gene whose ranks have nothing to be compared with, and then `xi` stays empty.
    """
    status = scores["status"]
    np.copyto(status, scores["fit_status"], where=status != Status.filtered)
    scores["log_p"][:], scores["p_method"][:] = np.nan, PMethod.moderated
    names = [name for name in scores if name not in _OF_EVERY_GENE and "fit_" not in name]
    if "fit_effect" in scores:
        effect, names = scores["fit_effect"], list(_OF_TESTED_MARKERS)
        directions = [Pattern.up, Pattern.down]
        scores["pattern"][:] = np.select([effect > 0, effect < 0], directions, Pattern.mixed)
    for name in {"highest_class", "lowest_class"} & set(scores):  # raw counts' ranks follow depth
        if (modelled := scores.get(f"fit_{name}")) is not None:
            np.copyto(scores[name], modelled, where=modelled != NO_CODE)
    for name in names:
        scores[name][status != Status.ok] = np.nan if scores[name].dtype.kind == "f" else NO_CODE


TEST = ModeratedTest

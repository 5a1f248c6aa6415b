"""The test of level alone: Kruskal and Wallis's, which for two classes is Wilcoxon's."""

from __future__ import annotations

import numpy as np

from xiscan.columns import PMethod
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.rank_scores import rank_score_shape
from xiscan.kernels.nulls.null_shape import SHAPE
from xiscan.scoring.formulas.fitted_tail import fitted_log_tail
from xiscan.scoring.significance.base import Context, Test
from xiscan.settings import Settings


class ShiftTest(Test):
    name = "shift"
    needs_class_counts = sees_shifts = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._shapes = np.zeros(context.n_genes, SHAPE)

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return (
            "P-values came from the null distribution of the Kruskal–Wallis statistic under "
            f"permutation of the labels{within}{nulls and f', using {nulls}'}."
        )

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        rank_score_shape(groups, np.ones(1), 1.0, self._shapes[genes])

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        method = np.full(len(tested), PMethod.moments, np.int8)
        return {"log_p": fitted_log_tail(self._shapes[tested]), "p_method": method}


TEST = ShiftTest

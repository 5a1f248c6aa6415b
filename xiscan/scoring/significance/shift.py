"""The test of level alone: Kruskal and Wallis's, which for two classes is Wilcoxon's."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.rank_sums import LINKS
from xiscan.kernels.nulls.policy import KRUSKAL, POOLED
from xiscan.scoring.significance.base import Test
from xiscan.scoring.significance.nulls import (
    KRUSKAL_WALLIS,
    POOLED_KERNELS,
    RANKS_KERNELS,
    Nulls,
)
from xiscan.settings import Settings


class ShiftTest(Test):
    name = "shift"
    needs_class_counts = takes_rank_sums = sees_shifts = True

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        pooled = within and ", with each class's rank sums added over strata,"
        return (
            "P-values came from the null distribution of the Kruskal–Wallis statistic (for two "
            f"classes, Wilcoxon's two-sided test){pooled} under permutation of the "
            f"labels{within}{nulls and f', using {nulls}'}."
        )

    def likely_kernels(self, has_rare_genes: bool) -> tuple[str, ...]:
        return POOLED_KERNELS if self.context.compares_rank_sums else RANKS_KERNELS

    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.context.compares_rank_sums:
            return Nulls(self.context, groups, totals, POOLED).of_pooled_ranks()
        nulls = Nulls(self.context, groups, totals, KRUSKAL)
        return nulls.of_shapes(KRUSKAL_WALLIS, nulls.rank_shapes(KRUSKAL_WALLIS)[0])

    def add_with_rank_sums(
        self, genes: slice, groups: Groups, totals: np.ndarray, rank_sums: np.ndarray
    ) -> None:
        nulls = Nulls(self.context, groups, totals, POOLED)
        self.log_p[genes], self.method[genes] = nulls.of_rank_sums(rank_sums, np.empty(0, LINKS))


TEST = ShiftTest

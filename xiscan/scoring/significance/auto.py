"""The default test: ξ′ against its own distribution under shuffled labels."""

from __future__ import annotations

import numpy as np

from xiscan.columns import PMethod
from xiscan.kernels.groups import Groups
from xiscan.scoring.significance.base import Context, Test
from xiscan.scoring.significance.equivalent_tables import EquivalentTables
from xiscan.scoring.significance.null_of_matches import NullOfMatches
from xiscan.settings import Settings


class AutoTest(Test):
    name = "auto"
    follows_null_of_matches = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._null = NullOfMatches(context, may_shuffle=True)
        self._equivalent = EquivalentTables(context.n_genes)

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return (
            "One-sided p-values came from the null distribution of ξ′ under permutation of the "
            f"labels{within}{nulls and f', using {nulls}'}."
        )

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        self._null.add(genes, groups, totals)
        if len(self.context.stratum_sizes) > 1:  # otherwise small genes are listed
            self._equivalent.add(genes, groups, totals, self._null.shapes[genes])

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        log_p, method = self._null.log_tail(tested, totals)
        fitted = method == PMethod.moments
        log_p[fitted] = self._equivalent.added_to(log_p[fitted], tested[fitted])
        return {"log_p": log_p, "p_method": method}


TEST = AutoTest

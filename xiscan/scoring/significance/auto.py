"""The default test: ξ′ against its own distribution under shuffled labels."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.groups import Groups
from xiscan.kernels.nulls.policy import MATCHES
from xiscan.scoring.significance.base import Test
from xiscan.scoring.significance.nulls import MATCHES_KERNELS, RARE_MATCHES_KERNELS, Nulls
from xiscan.settings import Settings


class AutoTest(Test):
    name = "auto"
    follows_null_of_matches = True

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return (
            "One-sided p-values came from the null distribution of ξ′ under permutation of the "
            f"labels{within}{nulls and f', using {nulls}'}."
        )

    def likely_kernels(self, has_rare_genes: bool) -> tuple[str, ...]:
        return MATCHES_KERNELS + (RARE_MATCHES_KERNELS if has_rare_genes else ())

    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return Nulls(self.context, groups, totals, MATCHES).of_matches()


TEST = AutoTest

"""The paper's permutation test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xiscan.columns import HIT_Q, PMethod
from xiscan.kernels.groups import Groups
from xiscan.kernels.nulls.shuffles import count_exceedances
from xiscan.phrases import counted
from xiscan.scoring.significance.base import Test
from xiscan.settings import Settings


class PermutationTest(Test):
    name = "permutation"
    needs_seeds = True
    is_exact_if_small = serves_pairs = False
    own_settings = ("permutations",)

    @classmethod
    def cost(cls, settings: Settings) -> float:
        return settings.permutations / 10

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return (
            f"One-sided p-values came from {counted(settings.permutations, 'random permutation')} "
            f"of the labels{within} (seed {settings.seed}), counting the observed labels as one "
            "more."
        )

    @classmethod
    def cautions(
        cls, settings: Settings, p_values: np.ndarray, is_hit: np.ndarray
    ) -> Iterator[str]:
        least = 1 / (settings.permutations + 1)
        if missed := int((np.isclose(p_values, least, atol=0) & ~is_hit).sum()):
            yield (
                f"No permutation p-value can be below {least:.2g}, which leaves "
                f"{counted(missed, 'gene')} at that value with q > {HIT_Q}. "
                "Raise --permutations, or use --test auto."
            )

    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, PMethod]:
        draws, reached = self.context.settings.permutations, np.zeros(len(totals), np.int64)
        margins = self.context.margins(groups, totals)
        cases = np.flatnonzero(totals["n_varying_strata"])
        observed, seeds = totals["matches"].copy(), self.context.seeds[genes]
        count_exceedances(margins, cases, observed, seeds, draws, reached)
        return np.log((1 + reached) / (1 + draws)), PMethod.permutation


TEST = PermutationTest

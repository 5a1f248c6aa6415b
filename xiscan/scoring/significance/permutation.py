"""The paper's permutation test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xiscan.columns import HIT_Q, PMethod
from xiscan.io.phrases import counted
from xiscan.kernels.groups import Groups
from xiscan.scoring.significance.base import Context, Test
from xiscan.scoring.significance.null_of_matches import shuffle_counts
from xiscan.settings import Settings


class PermutationTest(Test):
    name = "permutation"
    needs_seeds = True
    own_settings = ("permutations",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._reached, self._draws = np.zeros((2, context.n_genes), np.int64)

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

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        draws = self.context.settings.permutations
        chosen = np.flatnonzero(totals["n_varying_strata"])
        seeds = self.context.seeds[genes][chosen]
        counts = shuffle_counts(groups, totals, chosen, seeds, draws, draws)
        self._reached[genes][chosen], self._draws[genes][chosen] = counts

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        log_p = np.log((1 + self._reached[tested]) / (1 + self._draws[tested]))
        return {"log_p": log_p, "p_method": np.full(len(tested), PMethod.permutation, np.int8)}


TEST = PermutationTest

"""What a test is, and the paper's two. Each gathers tile by tile, then gives p-values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from xiscan.columns import PMethod
from xiscan.engine.scoring.scratch import Scratch
from xiscan.kernels.groups import Groups
from xiscan.kernels.nulls.shuffles import count_exceedances
from xiscan.settings import Settings
from xiscan.stats.coefficient import wald_z
from xiscan.stats.runs import RunsNull


@dataclass(frozen=True)
class Context:
    """What a test may need to know about the block and the label."""

    settings: Settings
    n_genes: int
    stratum_sizes: np.ndarray  # strata × classes, for a gene without missing values
    runs: RunsNull
    seeds: np.ndarray  # for each gene; empty unless the settings call for random numbers
    scratch: Scratch


class Test:
    def __init__(self, context: Context) -> None:
        self.context = context

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        """Take what is needed from one tile, whose arrays are about to be reused."""

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        """The test's columns for the genes at the positions `tested`, whose totals these are."""
        raise NotImplementedError


class WaldTest(Test):
    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        return {"log_p": log_ndtr(-wald_z(totals)), "p_method": _codes(totals, PMethod.wald)}


class PermutationTest(Test):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._counts = np.zeros((context.n_genes, 2), np.int64)

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        draws = self.context.settings.permutations
        chosen = np.flatnonzero(totals["n_varying_strata"])
        seeds = self.context.seeds[genes][chosen]
        self._counts[genes][chosen] = shuffle_counts(groups, totals, chosen, seeds, draws, draws).T

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        reached, draws = self._counts[tested].T
        log_p = np.log((1 + reached) / (1 + draws))
        return {"log_p": log_p, "p_method": _codes(totals, PMethod.permutation)}


def shuffle_counts(
    groups: Groups,
    totals: np.ndarray,
    chosen: np.ndarray,
    seeds: np.ndarray,
    most_draws: int,
    enough: int,
) -> np.ndarray:
    """Two rows: how often M reached its observed value for each chosen gene, and of how many."""
    counts = np.empty((len(chosen), 2), np.int64)
    if len(chosen):
        n_strata, observed = len(groups.n_tied) // len(totals), totals["matches"][chosen]
        count_exceedances(groups, n_strata, chosen, observed, seeds, most_draws, enough, counts)
    return counts.T


def _codes(like: np.ndarray, code: int) -> np.ndarray:
    return np.full(len(like), code, np.int8)

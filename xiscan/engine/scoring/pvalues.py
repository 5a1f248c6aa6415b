"""The tests of ξ′. Each gathers what it needs tile by tile, then gives the block's p-values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from xiscan.columns import PMethod
from xiscan.engine.scoring.scratch import Scratch
from xiscan.kernels.groups import Groups
from xiscan.kernels.null_shape import SHAPE, matches_shape
from xiscan.kernels.shuffles import count_exceedances, enumerate_tail
from xiscan.settings import Settings
from xiscan.stats.coefficient import wald_z
from xiscan.stats.fitted_tail import fitted_log_tail
from xiscan.stats.runs import RunsNull

_MOST_TABLES = 2000
_FEW_TIES = 0.95  # the share of the untied variance that such a gene keeps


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
        counts = np.empty((len(chosen), 2), np.int64)
        seeds = self.context.seeds[genes][chosen]
        count_exceedances(groups, chosen, totals["matches"].copy(), seeds, draws, draws, counts)
        self._counts[genes][chosen] = counts

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        reached, draws = self._counts[tested].T
        log_p = np.log((1 + reached) / (1 + draws))
        return {"log_p": log_p, "p_method": _codes(totals, PMethod.permutation)}


class AutoTest(Test):
    """The null distribution of M given the class sizes and the gene's ties."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._shapes = np.zeros(context.n_genes, SHAPE)
        self._enumerated = np.full(context.n_genes, np.nan)
        self._sizes = np.empty((context.n_genes, *context.stratum_sizes.shape), np.int32)

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        sizes = self._sizes[genes]
        sizes[:] = groups.class_sizes.reshape(sizes.shape)
        matches_shape(groups, totals, self._shapes[genes])
        if sizes.shape[1] == 1:
            enumerate_tail(groups, totals, _MOST_TABLES, self._enumerated[genes])

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        shapes = self._shapes[tested]
        log_p, method = np.log(self._enumerated[tested]), _codes(totals, PMethod.exact)

        untied = totals["n_tied"] == 0
        kept = np.where(untied, 1.0, shapes["variance"] / shapes["untied_variance"])
        by_runs = np.flatnonzero(np.isnan(log_p) & (kept >= _FEW_TIES))
        rescaled = totals["null_mean"] + shapes["excess"] / np.sqrt(np.minimum(kept, 1.0))
        matches = np.where(untied, totals["matches"], rescaled)[by_runs]
        sizes = self._sizes[tested[by_runs]].astype(np.int64)
        log_p[by_runs], is_exact = self.context.runs.log_tail(sizes, matches)
        method[by_runs[~is_exact]] = PMethod.saddlepoint
        method[by_runs[~untied[by_runs]]] = PMethod.scaled_runs

        rest = np.isnan(log_p)
        log_p[rest], method[rest] = fitted_log_tail(shapes[rest]), PMethod.moments
        return {"log_p": log_p, "p_method": method}


def _codes(like: np.ndarray, code: int) -> np.ndarray:
    return np.full(len(like), code, np.int8)

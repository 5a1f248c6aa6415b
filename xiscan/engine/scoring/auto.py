"""The default test: the null distribution of M, given the class sizes and the gene's ties."""

from __future__ import annotations

import numpy as np

from xiscan.columns import PMethod
from xiscan.engine.scoring.alike_tables import alike_log_chance
from xiscan.engine.scoring.pvalues import Context, Test, shuffle_counts
from xiscan.kernels.groups import Groups
from xiscan.kernels.nulls.enumeration import enumerate_log_tail
from xiscan.kernels.nulls.null_shape import SHAPE, matches_shape
from xiscan.stats.fitted_tail import FAR_P, fitted_log_tail

# Every table is listed if that takes few steps, or more for a gene that may be significant.
_FEW_STEPS, _MOST_STEPS, _PROMISING_P = 3000, 50_000, 0.1
_FEW_TIES = 0.95  # the share of the untied variance that such a gene keeps
# Shuffles replace the fitted tail where M moves in large steps and a shuffle is cheap, in the
# range of p that decides an FDR. They stop after so many exceedances (Besag and Clifford 1991).
_ROUGH_STEP = 0.7  # in standard deviations
_MOST_DRAWN = 64
_LARGEST_SHUFFLED_P = 0.04
_LARGEST_WITH_STRATA = 0.2  # there they also stand in for listing the tables
_EXCEEDANCES = 100


class AutoTest(Test):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._shapes = np.zeros(context.n_genes, SHAPE)
        self._log_p = np.full(context.n_genes, np.nan)
        self._method = np.full(context.n_genes, PMethod.exact, np.int8)
        self._alike = np.full(context.n_genes, -np.inf)
        self._sizes = np.empty((context.n_genes, *context.stratum_sizes.shape), np.int64)

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        sizes, shapes = self._sizes[genes], self._shapes[genes]
        sizes[:] = groups.class_sizes.reshape(sizes.shape)
        if genes.start == 0 and (totals["n_groups"] == self.context.stratum_sizes.sum()).any():
            self.context.runs.prepare()  # so that threads do not all wait for it in `finish`
        if sizes.shape[1] == 1 and not totals["n_tied"].any():
            return
        matches_shape(groups, totals, shapes)
        steps = shapes["enumeration_cost"] if sizes.shape[1] == 1 else np.full(len(shapes), np.inf)
        is_small = (steps <= _MOST_STEPS) | (shapes["shuffle_cost"] <= _MOST_DRAWN)
        small = np.flatnonzero(is_small & (totals["n_tied"] > 0) & (totals["n_varying_strata"] > 0))
        if len(small) == 0:
            return
        if self._fits_small_genes():
            self._alike[genes][small] = alike_log_chance(groups, sizes.shape[1], small)
        log_p = fitted_log_tail(shapes[small])
        listed = steps[small] <= np.where(log_p < np.log(_PROMISING_P), _MOST_STEPS, _FEW_STEPS)
        self._enumerate(genes, groups, totals, small[listed])
        if sizes.shape[1] == 1:
            worth_it = _is_rough(shapes[small]) & (log_p < np.log(_LARGEST_SHUFFLED_P))
        else:
            worth_it = log_p < np.log(_LARGEST_WITH_STRATA)
        self._shuffle(genes, groups, totals, small[~listed & worth_it & (np.log(FAR_P) <= log_p)])

    def _fits_small_genes(self) -> bool:
        return len(self.context.stratum_sizes) > 1  # tables are not listed across strata

    def _enumerate(
        self, genes: slice, groups: Groups, totals: np.ndarray, chosen: np.ndarray
    ) -> None:
        if len(chosen):
            log_p = np.empty(len(chosen))
            enumerate_log_tail(groups, chosen, totals["matches"][chosen], log_p)
            self._log_p[genes][chosen] = log_p

    def _shuffle(self, genes: slice, groups: Groups, totals: np.ndarray, cheap: np.ndarray) -> None:
        shapes = self._shapes[genes][cheap]
        chosen = cheap[shapes["variance"] < _FEW_TIES * shapes["untied_variance"]]
        # Seeded by the data, so that the default test needs no seed.
        seeds = totals["matches"][chosen].astype(np.float32).view(np.uint32).astype(np.uint64)
        most_draws = round(_EXCEEDANCES / FAR_P)
        _, draws = shuffle_counts(groups, totals, chosen, seeds, most_draws, _EXCEEDANCES)
        one_error_more = _EXCEEDANCES + _EXCEEDANCES**0.5
        self._log_p[genes][chosen] = np.minimum(np.log(one_error_more / draws), 0.0)
        self._method[genes][chosen] = PMethod.monte_carlo

    def _with_alike(self, fitted: np.ndarray, genes: np.ndarray) -> np.ndarray:
        """A smooth curve misses much of the chance of the tables that tie with a gene's."""
        return np.minimum(np.logaddexp(fitted, self._alike[genes]), 0.0)

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        shapes, log_p, method = self._shapes.take(tested), self._log_p[tested], self._method[tested]
        untied = totals["n_tied"] == 0
        kept = np.where(untied, 1.0, shapes["variance"] / shapes["untied_variance"])
        by_runs = np.flatnonzero(np.isnan(log_p) & (kept >= _FEW_TIES))
        rescaled = totals["null_mean"] + shapes["excess"] / np.sqrt(np.minimum(kept, 1.0))
        matches = np.where(untied, totals["matches"], rescaled)[by_runs]
        sizes = self._sizes.take(tested[by_runs], axis=0)
        log_p[by_runs], is_exact = self.context.runs.log_tail(sizes, matches)
        method[by_runs[~is_exact]] = PMethod.saddlepoint
        method[by_runs[~untied[by_runs]]] = PMethod.scaled_runs

        rest = np.isnan(log_p)
        log_p[rest], method[rest] = fitted_log_tail(shapes.compress(rest)), PMethod.moments
        log_p[rest] = self._with_alike(log_p[rest], tested[rest])
        return {"log_p": log_p, "p_method": method}


def _is_rough(shapes: np.ndarray) -> np.ndarray:
    return shapes["coarseness"] > _ROUGH_STEP * np.maximum(shapes["variance"], 0) ** 1.5

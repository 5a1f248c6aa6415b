"""The distribution of M under shuffled labels, given the class sizes and a gene's ties."""

from __future__ import annotations

import numpy as np

from xiscan.columns import PMethod
from xiscan.kernels.groups import Groups
from xiscan.kernels.nulls.enumeration import enumerate_log_tail
from xiscan.kernels.nulls.null_shape import SHAPE, matches_shape
from xiscan.kernels.nulls.shuffles import count_exceedances
from xiscan.scoring.formulas.fitted_tail import FAR_P, fitted_log_tail
from xiscan.scoring.significance.base import Context

_EXCEEDANCES = 100  # shuffling stops after so many (Besag and Clifford 1991): an error of 10%


def choose_null(
    shapes: np.ndarray, totals: np.ndarray, n_strata: int, may_shuffle: bool
) -> np.ndarray:
    """The PMethod of each gene. Later rules are better, and replace earlier ones."""
    method = np.full(len(shapes), PMethod.moments, np.int8)
    tied = (totals["n_tied"] > 0) & (totals["n_varying_strata"] > 0)

    # Ties that take under 5% off the variance leave the shape of the untied distribution.
    few_ties = shapes["variance"] >= 0.95 * shapes["untied_variance"]
    method[few_ties | ~tied] = PMethod.scaled_runs

    small = np.flatnonzero(tied & is_small(shapes, n_strata))
    log_p = fitted_log_tail(shapes[small])
    if may_shuffle:
        if n_strata == 1:
            # A smooth curve misleads where M moves in steps of most of a standard deviation,
            # and that matters in the range of p that decides an FDR.
            variance = np.maximum(shapes["variance"][small], 0)
            wanted = (shapes["coarseness"][small] > 0.7 * variance**1.5) & (log_p < np.log(0.04))
        else:
            wanted = log_p < np.log(0.2)  # tables are not listed across strata
        # Below FAR_P, too many shuffles would be needed.
        method[small[wanted & (log_p >= np.log(FAR_P)) & ~few_ties[small]]] = PMethod.monte_carlo
    if n_strata == 1:
        # Listing every table costs microseconds at 3,000 steps. A gene that may be significant
        # is worth more.
        budget = np.where(log_p < np.log(0.1), 50_000, 3000)
        method[small[shapes["enumeration_cost"][small] <= budget]] = PMethod.exact
    return method


def is_small(shapes: np.ndarray, n_strata: int) -> np.ndarray:
    """Whether so few samples inform a gene that its tables can be listed or cheaply shuffled."""
    return (shapes["shuffle_cost"] <= 64) | (n_strata == 1) & (shapes["enumeration_cost"] <= 50_000)


class NullOfMatches:
    """P(M ≥ the observed M) for the genes of one block."""

    def __init__(self, context: Context, may_shuffle: bool) -> None:
        self._context, self._may_shuffle = context, may_shuffle
        self.shapes = np.zeros(context.n_genes, SHAPE)
        self._log_p = np.zeros(context.n_genes)
        self._method = np.full(context.n_genes, PMethod.scaled_runs, np.int8)
        self._sizes = np.empty((context.n_genes, *context.stratum_sizes.shape), np.int64)

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        sizes, shapes, log_p = self._sizes[genes], self.shapes[genes], self._log_p[genes]
        sizes[:] = groups.class_sizes.reshape(sizes.shape)
        if genes.start == 0 and (totals["n_groups"] == self._context.stratum_sizes.sum()).any():
            self._context.runs.prepare()  # so that threads do not all wait for it later
        if sizes.shape[1] == 1 and not totals["n_tied"].any():
            return
        matches_shape(groups, totals, shapes)
        method = choose_null(shapes, totals, sizes.shape[1], self._may_shuffle)
        self._method[genes] = method
        if len(listed := np.flatnonzero(method == PMethod.exact)):
            tails = np.empty(len(listed))
            enumerate_log_tail(groups, listed, totals["matches"][listed], tails)
            log_p[listed] = tails
        if len(shuffled := np.flatnonzero(method == PMethod.monte_carlo)):
            # Seeded by the data, so that the default test needs no seed.
            seeds = totals["matches"][shuffled].astype(np.float32).view(np.uint32).astype(np.uint64)
            most_draws = round(_EXCEEDANCES / FAR_P)
            _, draws = shuffle_counts(groups, totals, shuffled, seeds, most_draws, _EXCEEDANCES)
            one_error_more = _EXCEEDANCES + _EXCEEDANCES**0.5
            log_p[shuffled] = np.minimum(np.log(one_error_more / draws), 0.0)

    def log_tail(self, tested: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of each tested gene's p-value, and its PMethod."""
        shapes, log_p, method = self.shapes.take(tested), self._log_p[tested], self._method[tested]
        untied = totals["n_tied"] == 0
        kept = np.where(untied, 1.0, shapes["variance"] / shapes["untied_variance"])
        by_runs = np.flatnonzero(method == PMethod.scaled_runs)
        rescaled = totals["null_mean"] + shapes["excess"] / np.sqrt(np.minimum(kept, 1.0))
        matches = np.where(untied, totals["matches"], rescaled)[by_runs]
        sizes = self._sizes.take(tested[by_runs], axis=0)
        log_p[by_runs], is_exact = self._context.runs.log_tail(sizes, matches)
        plain = untied[by_runs]
        method[by_runs[plain]] = np.where(is_exact[plain], PMethod.exact, PMethod.saddlepoint)

        method[np.isnan(log_p)] = PMethod.moments  # runs over strata that would take too long
        fitted = method == PMethod.moments
        log_p[fitted] = fitted_log_tail(shapes.compress(fitted))
        return log_p, method


def shuffle_counts(
    groups: Groups,
    totals: np.ndarray,
    chosen: np.ndarray,
    seeds: np.ndarray,
    most_draws: int,
    enough: int,
) -> tuple[np.ndarray, np.ndarray]:
    """How often M reached its observed value for each chosen gene, and in how many shuffles."""
    reached, draws = np.empty((2, len(chosen)), np.int64)
    if len(chosen):
        observed = totals["matches"][chosen]
        n_strata = len(groups.n_tied) // len(totals)
        count_exceedances(
            groups, n_strata, chosen, observed, seeds, most_draws, enough, reached, draws
        )
    return reached, draws

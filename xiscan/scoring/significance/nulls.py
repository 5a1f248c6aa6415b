"""Choose each gene's null distribution, and take its p-value from it."""

from __future__ import annotations

from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from xiscan.columns import PMethod
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.pooled_ranks import pooled_rank_test
from xiscan.kernels.measures.rank_scores import RankStatistic, rank_score_shape
from xiscan.kernels.nulls.crowding import add_crowding
from xiscan.kernels.nulls.enumeration import list_pooled_tails, list_tails
from xiscan.kernels.nulls.null_shape import matches_shape
from xiscan.kernels.nulls.saddlepoint_tail import SHAPE, fit_tails
from xiscan.kernels.nulls.table_counts import COUNTS, count_tables
from xiscan.scoring.significance.base import Context

KRUSKAL_WALLIS = RankStatistic(np.ones(1), True)


class Effort(NamedTuple):
    """How many tables are worth listing. One takes about 30 ns, and rare genes share theirs.

    The limits on p are for the fitted p-value.
    """

    always: int
    if_promising: int
    promising_p: float
    small_study_p: float  # below this, a small study's gene gets 60,000
    crowding_p: float = 0.02  # crowding is rare, and changes nothing above this
    is_whole_test: bool = True


# The fitted tail of a rare gene can be three times too large, so many count as promising. In a
# small study M's is safe, except near the end of its range.
MATCHES = Effort(400, 4000, 0.3, 1e-4)
# A rank sum with ties has uneven steps, which no curve follows in a small study.
KRUSKAL = Effort(400, 4000, 0.3, 0.1)
# In a large one its saddlepoint is close, even for a count of non-zeros.
RANK_SUM = Effort(40, 300, 0.02, 0.1)
# One part of the multiscale test matters only if it can make the gene a hit. But with few tables,
# as for a gene of two values, its fitted tail near 0.03 can be four times too small.
PART = Effort(0, 300, 0.1, 1e-4, crowding_p=0.005, is_whole_test=False)
_LOG_USEFUL = np.log(0.1)
_SMALL_STUDY = 1e9  # labellings: about 32 samples in two classes, or 22 in three
# Up to this many labellings, a quadratic statistic's curve is up to a tenth too low near 0.03.
_ROUGH_STUDY, _LOG_MARGIN = 1e15, np.log(1.1)
_COUNTABLE = 1e17  # `count_tables` stops counting labellings a little above this


def choose_null(
    counts: np.ndarray, log_fitted: np.ndarray, few_ties: np.ndarray, effort: Effort
) -> np.ndarray:
    """The PMethod of each case, from its COUNTS. Later rules are better, and replace earlier ones.

    `few_ties` marks M where ties leave it nearly the distribution of runs.
    """
    method = np.full(len(counts), PMethod.moments, np.int8)
    tables, labellings = counts["tables"], counts["labellings"]
    # With few labellings, even one tie puts steps between those of the runs.
    method[few_ties & (labellings > _SMALL_STUDY)] = PMethod.scaled_runs

    is_promising = log_fitted < np.log(effort.promising_p)
    listed = tables <= np.where(is_promising, effort.if_promising, effort.always)
    # In a small study a fitted curve is at its worst. This covers 8 against 8, and 21 against 4.
    listed |= labellings <= 25_000
    # A gene that may be a hit is worth two milliseconds: 9 against 9, or 20 against 5.
    listed |= (labellings <= 60_000) & (log_fitted < _LOG_USEFUL)
    is_delicate = (labellings <= _SMALL_STUDY) & (log_fitted < np.log(effort.small_study_p))
    listed |= is_delicate & (tables <= 60_000)
    method[listed] = PMethod.exact
    return method


class Nulls:
    """The p-values of one tile's cases, under each statistic that a test asks about.

    The methods return each case's log p and PMethod. For a part of a larger test, only promising
    cases get more than the fitted tail.
    """

    def __init__(self, context: Context, groups: Groups, effort: Effort) -> None:
        self._context, self._groups, self._effort = context, groups, effort
        # A part of a larger test is not refined where it is no better than this, the best so far.
        self.log_to_beat: np.ndarray | float = 0.0
        self._sizes = context.class_sizes(groups)
        self._log_factorials = _log_factorials(int(context.stratum_sizes.sum(axis=1).max()))

    def with_groups(self, groups: Groups) -> Nulls:
        """For another table of the same cases."""
        other = copy(self)
        other._groups = groups
        return other

    def of_matches(
        self, totals: np.ndarray, genes: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the mask `genes`, only their cases are right."""
        n_strata = self._sizes.shape[1]
        matches, untied = totals["matches"], totals["n_tied"] == 0
        log_p, method = np.zeros(len(totals)), np.full(len(totals), PMethod.scaled_runs, np.int8)
        # Without ties or strata, the distribution of runs is all that is needed.
        wanted = self._groups.n_tied[::n_strata] > (0 if n_strata == 1 else -1)
        if genes is not None:
            wanted &= genes
        if wanted.any():
            shapes = np.zeros(len(totals), SHAPE)
            shapes["excess"] = matches - totals["null_mean"]
            matches_shape(self._groups, self._sizes, wanted, shapes)
            # Ties that take under 5% off the variance leave the shape of the untied distribution.
            kept = np.minimum(shapes["variance"] / np.maximum(shapes["untied_variance"], 1e-300), 1)
            log_p, method = self._refined(shapes, None, kept >= 0.95, untied)
            rescaled = totals["null_mean"] + shapes["excess"] / np.sqrt(np.maximum(kept, 0.95))
            matches = np.where(untied, matches, rescaled)

        by_runs = np.flatnonzero((method == PMethod.scaled_runs) & (totals["n_varying_strata"] > 0))
        if len(by_runs):
            tails, is_exact = self._context.runs_log_tail(self._sizes, matches, by_runs)
            found = ~np.isnan(tails)  # over strata, some would take too long
            log_p[by_runs[found]] = tails[found]
            plain = np.where(is_exact, PMethod.exact, PMethod.saddlepoint)
            plain = np.where(untied[by_runs], plain, PMethod.scaled_runs)
            method[by_runs] = np.where(found, plain, PMethod.moments)
        return log_p, method

    def of_rank_scores(self, statistic: RankStatistic) -> tuple[np.ndarray, np.ndarray]:
        shapes = np.zeros(len(self._sizes), SHAPE)
        rank_score_shape(self._groups, self._sizes, statistic, shapes)
        neither = np.zeros(len(shapes), bool)
        return self._refined(shapes, statistic, neither, neither)

    def of_pooled_ranks(self) -> tuple[np.ndarray, np.ndarray]:
        n_cases, n_strata, n_classes = self._sizes.shape
        (log_p, observed), weights = np.empty((2, n_cases)), np.empty((n_cases, n_classes))
        aligned = self._context.aligned
        pooled_rank_test(self._groups, n_strata, aligned, log_p, weights, observed)
        neither = np.zeros(n_cases, bool)
        method, cases, counts = self._choose(log_p, observed, neither, neither)
        # Every table holds a sum for each class.
        fits = counts["tables"] * n_classes <= 2e6
        method[cases[~fits]] = PMethod.moments
        method[method == PMethod.moments] = PMethod.saddlepoint
        if fits.any():
            chosen = cases[fits], counts.compress(fits)
            list_pooled_tails(self._groups, self._sizes, aligned, *chosen, weights, observed, log_p)
        return log_p, method

    def with_margin(self, log_p: np.ndarray) -> np.ndarray:
        """For a combination of parts. Simes' rule, too, is a little liberal in a small study."""
        totals = self._log_factorials[np.einsum("gsc->gs", self._sizes)]
        ways = np.einsum("gs->g", totals) - np.einsum("gsc->g", self._log_factorials[self._sizes])
        return np.minimum(log_p + _LOG_MARGIN * (ways <= np.log(_ROUGH_STUDY)), 0.0)

    def _refined(
        self,
        shapes: np.ndarray,
        statistic: RankStatistic | None,
        few_ties: np.ndarray,
        untied: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        log_p, excess = np.empty(len(shapes)), np.ascontiguousarray(shapes["excess"])
        fit_tails(shapes, log_p)
        method, cases, counts = self._choose(
            log_p, excess, few_ties, untied, self._effort.is_whole_test
        )
        margins = self._groups, self._sizes, statistic
        if len(cases):
            list_tails(*margins, cases, counts, excess, log_p)
        is_far = log_p < np.minimum(np.log(self._effort.crowding_p), self.log_to_beat)
        if len(far := np.flatnonzero(is_far & (method == PMethod.moments))):
            add_crowding(*margins, shapes, far, self._log_factorials, log_p)
        return log_p, method

    def _choose(
        self,
        log_p: np.ndarray,
        observed: np.ndarray,
        few_ties: np.ndarray,
        untied: np.ndarray,
        has_margin: bool = False,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every case's PMethod; and the cases to list with their COUNTS, like ones together."""
        method = np.where(few_ties | untied, PMethod.scaled_runs, PMethod.moments).astype(np.int8)
        is_useful = self._effort.is_whole_test or log_p < np.minimum(_LOG_USEFUL, self.log_to_beat)
        cases = np.flatnonzero(~untied & (is_useful | few_ties))
        counts = np.empty(len(cases), COUNTS)
        if not len(cases):
            return method, cases, counts
        aligned, factorials = self._context.aligned, self._log_factorials
        count_tables(self._groups, self._sizes, cases, aligned, factorials, counts)
        fitted, labellings = log_p[cases], counts["labellings"]
        method[cases] = chosen = choose_null(counts, fitted, few_ties[cases], self._effort)
        if labellings.min() < _COUNTABLE:
            # Whatever a curve says, nothing is rarer than one labelling.
            least = np.where(labellings < _COUNTABLE, -np.log(labellings), -np.inf)
            is_rough = has_margin & (labellings <= _ROUGH_STUDY)
            log_p[cases] = np.clip(fitted + _LOG_MARGIN * is_rough, least, 0)
        listed = np.flatnonzero(chosen == PMethod.exact)
        listed = listed[np.lexsort((observed[cases[listed]], counts["margins"][listed]))]
        return method, cases[listed], counts.take(listed)


@lru_cache(maxsize=4)
def _log_factorials(n: int) -> np.ndarray:
    return gammaln(np.arange(n + 1) + 1.0)

"""Take each case's p-value from the null distribution that suits it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc, gammaln

from xiscan.columns import PMethod
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.rank_scores import RankStatistic, rank_score_shape
from xiscan.kernels.measures.rank_sums import LINKS, RANK_SUM, sum_pooled_ranks
from xiscan.kernels.nulls.crowding import add_crowding
from xiscan.kernels.nulls.enumeration import enumerate_pooled_tails, enumerate_tails
from xiscan.kernels.nulls.fitted import SHAPE, fit_tails, matches_shape, rank_sum_tails
from xiscan.kernels.nulls.margins import Margins
from xiscan.kernels.nulls.policy import (
    FITTED,
    LOG_MARGIN,
    LOG_ROUGH_STUDY,
    LOG_SMALL_CLASS_P,
    MAX_ENUMERATED_SUMS,
    MAX_RANK_SUMS,
    NEARLY_RUNS,
    NEARLY_UNTIED,
    RARE_CLASS,
    SELDOM_OUTSIDE,
    SMALL_CLASS,
    TO_ENUMERATE,
    UNTIED,
    EnumerationLimits,
    choose_nulls,
)
from xiscan.kernels.nulls.policy import MATCHES as MATCHES
from xiscan.kernels.nulls.policy import PART as PART
from xiscan.kernels.nulls.untied import count_rank_sums
from xiscan.scoring.significance.base import Context
from xiscan.scoring.tiles import Buffers

KRUSKAL_WALLIS = RankStatistic(np.ones(1), True)

# What each of Nulls' statistics needs of the kernels in `kernel_calls`.
MATCHES_KERNELS = ("runs_log_cdf", "matches_shape", "fit_tails", "choose_nulls")
RARE_MATCHES_KERNELS = ("enumeration_of_matches", "crowding_of_matches")
RANKS_KERNELS = (
    "rank_score_shape",
    "fit_tails",
    "choose_nulls",
    "enumeration_of_ranks",
    "crowding_of_ranks",
)
POOLED_KERNELS = ("sum_pooled_ranks", "rank_sum_tails", "choose_nulls", "enumeration_of_sums")
# For each of `choose_nulls`' choices.
_METHODS = np.array([PMethod.moments, PMethod.scaled_runs, PMethod.exact, PMethod.exact], np.int8)
_POOLED_METHODS = np.where(PMethod.moments == _METHODS, np.int8(PMethod.saddlepoint), _METHODS)
_NO_VALUES = np.empty(0)


# Gives `RunsNull.log_tail` for some of the cases, from their margins and all the cases' matches.
RunsTail = Callable[[Margins, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class MarginNulls:
    """The p-values of some cases, under each statistic that a test asks about.

    The methods named `of_` return each case's log p and PMethod. For a part of a larger test, only
    promising cases get more than the fitted tail.
    """

    def __init__(
        self,
        margins: Margins,
        totals: np.ndarray,
        limits: EnumerationLimits,
        runs_log_tail: RunsTail,
        buffers: Buffers,
    ) -> None:
        self._margins, self._totals, self._limits = margins, totals, limits
        self._runs_log_tail, self._buffers = runs_log_tail, buffers
        self._log_factorials = _log_factorials(
            1 << int(margins.n_samples.max(initial=0)).bit_length()
        )
        self._aligned_ranks = _NO_VALUES  # the groups' values, if the strata are matched blocks
        # A part of a larger test is not refined where it is no better than this, the best so far.
        self.log_to_beat = np.zeros(len(totals))

    def of_matches(self) -> tuple[np.ndarray, np.ndarray]:
        totals, (_, n_contrasts, n_strata, _) = self._totals, self._margins.class_sizes.shape
        untied, of_genes = totals["n_tied"] == 0, totals[::n_contrasts]
        choices = np.where(
            untied & (totals["n_varying_strata"] > 0), np.int8(UNTIED), np.int8(FITTED)
        )
        # Without ties or strata, the distribution of runs is all that is needed.
        wanted = (of_genes["n_groups"] > 1) & (of_genes["n_tied"] > (0 if n_strata == 1 else -1))
        return self._of_matches(self._margins, totals["matches"], wanted, choices)

    def of_binned_matches(
        self, first_bin: np.ndarray, sizes: np.ndarray, matches: np.ndarray, genes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For one width of `count_in_bins`. Only the cases of the mask `genes` are right."""
        margins = self._margins._replace(first_group=first_bin, group_size=sizes)
        return self._of_matches(margins, matches, genes, np.zeros(len(matches), np.int8))

    def of_shapes(
        self, statistic: RankStatistic, shapes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        choices = np.zeros(len(shapes), np.int8)
        log_p = self._refined(self._margins, statistic, shapes, choices)
        if statistic.is_kruskal:
            _allow_for_classes_of_one(self._margins, shapes, choices, log_p)
        return log_p, _METHODS.take(choices)

    def of_rank_sums(self, sums: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From what `sum_pooled_ranks` gives."""
        log_p, choices = pooled_log_p(sums, links), np.zeros(len(sums), np.int8)
        if self._limits.is_whole_test and not len(self._aligned_ranks):
            choices[_exact_for_rare_classes(self._margins, sums, log_p)] = UNTIED
        limits = self._limits._replace(
            capacity=MAX_ENUMERATED_SUMS / self._margins.class_sizes.shape[3]
        )
        ranks = self._aligned_ranks
        if len(to_enumerate := self._choose(self._margins, ranks, limits, log_p, choices)):
            weights = square_weights(sums)
            observed = np.einsum("cj,cj,cj->c", weights, sums["value"], sums["value"])
            enumerate_pooled_tails(
                self._margins, ranks, to_enumerate, weights, observed, self._log_factorials, log_p
            )
        return log_p, _POOLED_METHODS.take(choices)

    def with_margin(self, log_p: np.ndarray) -> np.ndarray:
        """For a combination of parts. Simes' rule, too, is a little liberal in a small study."""
        factorials, (_, _, class_sizes, n_samples) = self._log_factorials, self._margins
        orders = np.einsum("gs->g", factorials[n_samples])[:, None]
        is_rough = orders - np.einsum("gksc->gk", factorials[class_sizes]) <= LOG_ROUGH_STUDY
        if not is_rough.any():
            return log_p
        return np.minimum(log_p.reshape(-1, is_rough.shape[1]) + LOG_MARGIN * is_rough, 0.0).ravel()

    def _of_matches(
        self, margins: Margins, matches: np.ndarray, wanted: np.ndarray, choices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        log_p, null_mean = np.zeros(len(matches)), self._totals["null_mean"]
        if wanted.any():
            shapes, untied_variances = np.zeros(len(matches), SHAPE), np.zeros(len(matches))
            np.subtract(matches, null_mean, out=shapes["excess"])
            matches_shape(margins, wanted, shapes, untied_variances)
            kept = shapes["variance"] / np.maximum(untied_variances, 1e-300)
            if len(nearly := np.flatnonzero((kept >= NEARLY_UNTIED) & (choices == FITTED))):
                choices[nearly], matches = NEARLY_RUNS, matches.copy()
                stretched = shapes["excess"][nearly] / np.sqrt(np.minimum(kept[nearly], 1))
                matches[nearly] = null_mean[nearly] + stretched
            log_p = self._refined(margins, None, shapes, choices)

        method = _METHODS.take(choices)
        if len(by_runs := np.flatnonzero((choices == UNTIED) | (choices == NEARLY_RUNS))):
            tails, is_exact = self._runs_log_tail(margins, matches, by_runs)
            if not is_exact.all():
                method[by_runs[~is_exact & (choices[by_runs] == UNTIED)]] = PMethod.saddlepoint
                found = ~np.isnan(tails)  # over strata, some would take too long
                method[by_runs[~found]] = PMethod.moments
                by_runs, tails = by_runs[found], tails[found]
            log_p[by_runs] = tails
        return log_p, method

    def _refined(
        self,
        margins: Margins,
        statistic: RankStatistic | None,
        shapes: np.ndarray,
        choices: np.ndarray,
    ) -> np.ndarray:
        log_p, factorials = np.empty(len(shapes)), self._log_factorials
        fit_tails(shapes, log_p)
        if len(to_enumerate := self._choose(margins, _NO_VALUES, self._limits, log_p, choices)):
            enumerate_tails(margins, statistic, to_enumerate, shapes, factorials, log_p)
        is_far = log_p < np.minimum(self.log_to_beat, np.log(self._limits.crowding_p))
        if len(far := np.flatnonzero(is_far & (choices == FITTED))):
            add_crowding(margins, statistic, shapes, far, factorials, log_p)
        return log_p

    def _choose(
        self,
        margins: Margins,
        values: np.ndarray,
        limits: EnumerationLimits,
        log_p: np.ndarray,
        choices: np.ndarray,
    ) -> np.ndarray:
        """The records of TO_ENUMERATE, with like ones together."""
        to_enumerate = self._buffers.array("to enumerate", len(log_p), TO_ENUMERATE)
        given = (self.log_to_beat, self._log_factorials, log_p, choices, to_enumerate)
        to_enumerate = to_enumerate[: choose_nulls(margins, values, limits, *given)]
        return (
            to_enumerate.take(_order_by_leading_bits(to_enumerate["margins"]))
            if len(to_enumerate) > 1
            else to_enumerate
        )


class Nulls(MarginNulls):
    """The same for one tile of a scan, whose groups also give the rank statistics."""

    def __init__(
        self, context: Context, groups: Groups, totals: np.ndarray, limits: EnumerationLimits
    ) -> None:
        margins = context.margins(groups, totals)
        super().__init__(margins, totals, limits, context.runs_log_tail, context.buffers)
        self._context, self._groups = context, groups
        if context.aligned:
            self._aligned_ranks = groups.value

    def rank_shapes(
        self, statistic: RankStatistic, with_level: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each case's SHAPE; and, if asked for, that of the first polynomial alone."""
        shapes, level_shapes = (np.zeros(len(self._totals) * n, SHAPE) for n in (1, with_level))
        rank_score_shape(self._groups, self._margins, statistic, shapes, level_shapes)
        return shapes, level_shapes

    def of_pooled_ranks(self) -> tuple[np.ndarray, np.ndarray]:
        _, n_contrasts, _, n_sides = self._margins.class_sizes.shape
        n_cases, n_sums = len(self._totals), n_sides if n_sides > 2 else 1
        sums = np.zeros((n_cases, n_sums), RANK_SUM)
        links = np.empty(n_cases * (n_sides > 2), LINKS)
        sum_pooled_ranks(
            self._groups, self._context.aligned, sums.reshape(n_cases // n_contrasts, -1), links
        )
        return self.of_rank_sums(sums, links)


def _order_by_leading_bits(keys: np.ndarray) -> np.ndarray:
    """Return the stable order of int64 by their first 32 bits. NumPy's radix sort of 16 bits makes
    this several times quicker than sorting them whole."""
    leading = (keys >> 32) + 2**31
    order = np.argsort(leading.astype(np.uint16), kind="stable")
    return order.take(np.argsort((leading >> 16).astype(np.uint16).take(order), kind="stable"))


@lru_cache(maxsize=8)
def _log_factorials(n: int) -> np.ndarray:
    return gammaln(np.arange(n + 1) + 1.0)


def _allow_for_classes_of_one(
    margins: Margins, shapes: np.ndarray, choices: np.ndarray, log_p: np.ndarray
) -> None:
    """Raise the fitted `log_p` of Kruskal and Wallis's H in one stratum; see SELDOM_OUTSIDE."""
    is_single = margins.class_sizes[:, :, 0] == 1
    if not is_single.any():
        return
    shape = (len(margins.first_group) - 1, is_single.shape[1])
    n_single = np.broadcast_to(is_single.sum(axis=2), shape).ravel()
    n_present = np.broadcast_to(
        np.count_nonzero(margins.class_sizes[:, :, 0], axis=2), shape
    ).ravel()
    n = np.broadcast_to(margins.n_samples, shape).ravel()
    # The last size is padding, so that a last gene without groups has a place to start.
    sizes = np.append(margins.group_size[: margins.first_group[-1]], np.uint32(0))
    outside = n - np.repeat(np.maximum.reduceat(sizes, margins.first_group[:-1]), shape[1])
    is_seldom = (n_single > 0) & (n_single * outside < SELDOM_OUTSIDE * n)
    cases = np.flatnonzero(is_seldom & (choices == FITTED) & (shapes["variance"] > 0))
    own, n_classes = shapes[cases], n_present[cases]
    # H has the mean K − 1, and its bound of n − 1 is `room` above that.
    h = n_classes - 1 + own["excess"] / own["room"] * (n[cases] - n_classes)
    freedom, share = np.maximum(n_classes - n_single[cases] - 1, 1), outside[cases] / n[cases]
    all_inside, gain = (1 - share) ** n_single[cases], (1 - share) / share
    tail = all_inside * chdtrc(freedom, np.maximum(h, 0))
    tail += (1 - all_inside) * chdtrc(freedom, np.maximum(h - gain, 0))
    with np.errstate(divide="ignore"):
        log_p[cases] = np.maximum(log_p[cases], np.log(tail))


def _exact_for_rare_classes(margins: Margins, sums: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """Put Wilcoxon's exact p-value in `log_p` where a small class faces one other, without ties or
    strata. Return those cases."""
    _, n_contrasts, n_strata, n_sides = margins.class_sizes.shape
    genes = np.empty(0, np.int64)
    if n_strata == 1 and n_sides == 2:
        genes = np.flatnonzero(np.diff(margins.first_group) == margins.n_samples[:, 0])
    if not len(genes) or margins.class_sizes.min() > SMALL_CLASS:
        return genes[:0]
    cases = (genes[:, None] * n_contrasts + np.arange(n_contrasts)).ravel()
    sides = margins.class_sizes[genes * (len(margins.class_sizes) > 1)].reshape(-1, 2)
    m, n = np.minimum(sides[:, 0], sides[:, 1]), sides[:, 0] + sides[:, 1]
    largest = np.where(log_p[cases] < LOG_SMALL_CLASS_P, SMALL_CLASS, RARE_CLASS)
    chosen = np.flatnonzero((m > 0) & (m <= largest) & (m * (n - m) <= 2 * MAX_RANK_SUMS))
    if not len(chosen):
        return chosen
    chosen = chosen[np.argsort(n[chosen] * (SMALL_CLASS + 1) + m[chosen])]
    cases, m, n = cases[chosen], m[chosen], n[chosen]
    u = np.rint(m * (n - m) / 2 - np.abs(sums["value"][cases, 0]) * (n + 1)).astype(np.int64)
    starts = np.flatnonzero(np.diff(m, prepend=0) | np.diff(n, prepend=0))
    for start, stop in pairwise([*starts.tolist(), len(cases)]):
        log_p[cases[start:stop]] = np.log(_wilcoxon_p(int(m[start]), int(n[start]))[u[start:stop]])
    return cases


@lru_cache(maxsize=SMALL_CLASS)
def _wilcoxon_p(m: int, n: int) -> np.ndarray:
    """Return the two-sided p-value of each U up to its mean, for m of n untied samples."""
    ways = np.empty(m * (n - m) // 2 + 1)
    count_rank_sums(m, n, ways)
    p = np.cumsum(ways, out=ways)
    p *= 2 / math.comb(n, m)
    p[-1] = 1.0
    return p


def pooled_log_p(sums: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return the fitted log p of pooled rank sums, which are cases × classes of RANK_SUM.

    Two classes have one column and no `links`, and get Wilcoxon's two-sided test. With more, the
    most extreme class is combined with the sum of squares, which does better if several differ.
    """
    log_each, squared_scores = np.empty(sums.shape), np.empty(sums.shape if len(links) else 0)
    rank_sum_tails(sums.ravel(), log_each.ravel(), squared_scores.ravel())
    if not len(links):
        return log_each.ravel()
    n_compared = np.maximum(np.count_nonzero(sums["variance"] > 0, axis=1), 1)
    one = np.minimum(log_each.min(axis=1) + np.log(n_compared), 0.0)  # Bonferroni's rule
    together = _log_p_of_squares(squared_scores * sums["variance"] * square_weights(sums), links)
    return np.minimum(np.minimum(one, together) + np.log(2), np.maximum(one, together))  # Simes'


def square_weights(sums: np.ndarray) -> np.ndarray:
    """The w of Σ w S² over the rank sums S. In one stratum that is Kruskal and Wallis's H."""
    spread = sums["unpooled_variance" if sums.shape[1] > 1 else "variance"]
    return np.divide(1.0, spread, out=np.zeros(spread.shape), where=spread > 0)


def _log_p_of_squares(terms: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Σ_j d_j z_j² of the classes' normal scores, as if they were jointly normal. It is nearly
    chi-squared with d_j = variance / unpooled variance, which is 1 − p_j in one stratum."""
    trace, squares, cubes = links["trace"], np.maximum(links["squares"], 1e-30), links["cubes"]
    inequality = np.clip(cubes * cubes * trace / (squares * squares * squares), 1, 2) - 1
    shapes, log_p = np.zeros(len(links), SHAPE), np.empty(len(links))
    shapes["excess"], shapes["room"] = terms.sum(axis=1) - trace, np.inf
    shapes["variance"], shapes["third"] = 2 * squares, 8 * cubes
    shapes["extra_fourth"] = 48 * cubes * inequality * cubes / squares
    fit_tails(shapes, log_p)
    return log_p

"""The multiscale test: ξ′, ξ′ on coarser ranks, and smooth rank scores, from the one sort."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from xiscan.columns import Column, PMethod, Scale
from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.bins import Bins, count_in_bins
from xiscan.kernels.measures.rank_scores import RankStatistic
from xiscan.kernels.nulls.fitted import weighted_simes
from xiscan.scoring.significance.base import Context, Test
from xiscan.scoring.significance.nulls import (
    MATCHES_KERNELS,
    PART,
    POOLED_KERNELS,
    RANKS_KERNELS,
    RARE_MATCHES_KERNELS,
    Nulls,
)
from xiscan.settings import Settings

# The shares of the level. Without a local scale, the others take up its share.
SHARES = {Scale.adjacent: 0.4, Scale.local: 0.07, Scale.broad: 0.33, Scale.shift: 0.2}
# In small strata, little but the pooled shift can be seen.
SHARES_WITH_STRATA = {Scale.adjacent: 0.28, Scale.local: 0.05, Scale.broad: 0.27, Scale.shift: 0.4}
BROAD = RankStatistic(np.array([1.0, 0.9, 0.8, 0.7, 0.6, 0.4]), False)
LEVEL = RankStatistic(np.ones(1), False)
# The broad statistic contains the shift, so it is named only if it does clearly better.
_LOG_BROAD_HANDICAP = np.log(3)
_ROUNDING = 1e-9  # of scales with the same p-value, as for a rare gene, the first is named
_NARROWEST_BIN = 8
_BIN_GROWTH = 4
_FEWEST_BINS = 8


class MultiscaleTest(Test):
    name = "multiscale"
    columns = (Column("scale", str, "The scale with the strongest evidence", Scale),)
    needs_class_counts = sees_shifts = True
    cost_of_tail = 250
    remark = "the multiscale p-value combines several tests"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._widths = np.array(_bin_widths(context.largest_stratum), np.int64)
        scales = [Scale.shift, Scale.broad, Scale.adjacent, *[Scale.local] * len(self._widths)]
        shares = SHARES if len(context.stratum_sizes) == 1 else SHARES_WITH_STRATA
        self._scales = np.array(scales, np.int8)
        weights = np.array([shares[scale] / scales.count(scale) for scale in scales])
        self._weights = weights / weights.sum()
        self._handicaps = handicaps(self._scales)
        self._strongest = np.zeros(context.n_genes, np.int8)

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return (
            "P-values came from xiscan's multiscale test, a weighted combination of the p-values "
            "of ξ′, of ξ′ on coarser rank bins, of smooth rank scores and of a Kruskal–Wallis-type "
            f"shift statistic, each under permutation of the labels{within}."
        )

    def likely_kernels(self, has_rare_genes: bool) -> tuple[str, ...]:
        of_shift = POOLED_KERNELS if self.context.compares_rank_sums else ()
        of_bins = ("count_in_bins",) if len(self._widths) else ()
        return MATCHES_KERNELS + RARE_MATCHES_KERNELS + RANKS_KERNELS + of_shift + of_bins

    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, PMethod]:
        nulls = Nulls(self.context, groups, totals, PART)
        log_p, combined = np.empty((len(self._scales), len(totals))), np.empty(len(totals))
        for part, found in enumerate(self._parts(nulls, groups, len(totals))):
            log_p[part] = found
            np.minimum(
                nulls.log_to_beat, found - math.log(self._weights[part]), out=nulls.log_to_beat
            )
        weighted_simes(log_p, self._weights, combined)
        if not self.context.against_rest:  # markers have no such column
            self._strongest[genes] = self._scales[(log_p + self._handicaps).argmin(axis=0)]
        return nulls.with_margin(combined), PMethod.multiscale

    def columns_found(self) -> dict[str, np.ndarray]:
        return {**super().columns_found(), "scale": self._strongest}

    def _parts(self, nulls: Nulls, groups: Groups, n_cases: int) -> Iterator[np.ndarray]:
        """Each scale's log p. The likeliest to be best come first, which spares the others."""
        is_pooled = self.context.compares_rank_sums
        broad, level = nulls.rank_shapes(BROAD, with_level=not is_pooled)
        yield (nulls.of_pooled_ranks() if is_pooled else nulls.of_shapes(LEVEL, level))[0]
        yield nulls.of_shapes(BROAD, broad)[0]
        yield from self._of_matches(nulls, groups, n_cases)

    def _of_matches(self, nulls: Nulls, groups: Groups, n_cases: int) -> Iterator[np.ndarray]:
        """The log p of ξ′, and then of ξ′ on bins of each width."""
        yield (log_p := nulls.of_matches()[0])
        if not len(self._widths):
            return
        finer, n_strata = groups.first_group, len(self.context.stratum_sizes)
        for first, sizes, matches in zip(*self._bins(groups, n_cases), strict=True):
            # Where no groups were merged, as in many count genes, the p-value is the same.
            merged, finer = (finer - first)[::n_strata], first
            changed = merged[1:] > merged[:-1]
            found, _ = nulls.of_binned_matches(first, sizes, matches, changed)
            yield (log_p := np.where(np.repeat(changed, n_cases // len(changed)), found, log_p))

    def _bins(self, groups: Groups, n_cases: int) -> Bins:
        n_widths, room = len(self._widths), int(groups.first_group[-1]) + 2 * LANES
        sizes = self.context.buffers.array("bin sizes", n_widths * room, np.uint32)
        first = np.empty((n_widths, len(groups.first_group)), np.int64)
        bins = Bins(first, sizes.reshape(n_widths, room), np.zeros((n_widths, n_cases)))
        count_in_bins(groups, self._widths, len(self.context.stratum_sizes), bins)
        return bins


def handicaps(scales: np.ndarray) -> np.ndarray:
    """Return what is added to these scales' log p before the strongest is named, as a column."""
    of_broad = _LOG_BROAD_HANDICAP * (scales == Scale.broad)
    return (_ROUNDING * np.arange(len(scales)) + of_broad)[:, None]


def _bin_widths(n: int) -> list[int]:
    widths, width = [], _NARROWEST_BIN
    while n >= _FEWEST_BINS * width:
        widths.append(width)
        width *= _BIN_GROWTH
    return widths


TEST = MultiscaleTest

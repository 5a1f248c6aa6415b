"""The multiscale test: ξ′, ξ′ on coarser ranks, and smooth rank scores, from the one sort."""

from __future__ import annotations

import numpy as np

from xiscan.columns import Column, PMethod, Scale
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.rank_scores import RankStatistic
from xiscan.kernels.sorting.regroup import bin_groups
from xiscan.scoring.formulas.multiple_testing import weighted_simes
from xiscan.scoring.significance.base import Context, Test
from xiscan.scoring.significance.nulls import PART, Nulls
from xiscan.settings import Settings

# The shares of the level. Without a local scale, the others take up its share.
SHARES = {Scale.adjacent: 0.4, Scale.local: 0.07, Scale.broad: 0.33, Scale.shift: 0.2}
# In small strata, little but the pooled shift can be seen.
SHARES_WITH_STRATA = {Scale.adjacent: 0.28, Scale.local: 0.05, Scale.broad: 0.27, Scale.shift: 0.4}
BROAD = RankStatistic(np.array([1.0, 0.9, 0.8, 0.7, 0.6, 0.4]), False)
LEVEL = RankStatistic(np.ones(1), False)
# The broad statistic contains the shift, so it is named only if it does clearly better.
_LOG_BROAD_HANDICAP = np.log(3)
_NARROWEST_BIN = 8
_BIN_GROWTH = 4
_FEWEST_BINS = 8


class MultiscaleTest(Test):
    name = "multiscale"
    columns = (Column("scale", str, "The scale with the strongest evidence", Scale),)
    needs_class_counts = sees_shifts = fits_tail_of_matches = True
    copies_of_gene = 1
    remark = "the multiscale p-value combines several tests"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._widths = _bin_widths(int(context.stratum_sizes.sum(axis=1).max()))
        scales = [Scale.shift, Scale.broad, Scale.adjacent, *[Scale.local] * len(self._widths)]
        shares = SHARES if len(context.stratum_sizes) == 1 else SHARES_WITH_STRATA
        self._scales = np.array(scales, np.int8)
        self._weights = np.array([shares[scale] / scales.count(scale) for scale in scales])
        self._strongest = np.zeros(context.n_genes, np.int8)

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return (
            "P-values came from xiscan's multiscale test, a weighted combination of the p-values "
            "of ξ′, of ξ′ on coarser rank bins, of smooth rank scores and of a Kruskal–Wallis-type "
            f"shift statistic, each under permutation of the labels{within}."
        )

    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, PMethod]:
        nulls = Nulls(self.context, groups, PART)
        log_p = self._parts(nulls, groups, totals)
        handicaps = _LOG_BROAD_HANDICAP * (self._scales == Scale.broad)
        self._strongest[genes] = self._scales[(log_p + handicaps[:, None]).argmin(axis=0)]
        return nulls.with_margin(weighted_simes(log_p, self._weights)), PMethod.multiscale

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        return {**super().finish(tested, totals), "scale": self._strongest[tested]}

    def _parts(self, nulls: Nulls, groups: Groups, totals: np.ndarray) -> np.ndarray:
        """Scales × cases of log p. The likeliest to be best come first, which spares the others."""
        context, log_p = self.context, np.empty((len(self._scales), len(totals)))
        best = np.zeros(len(totals))
        widths, log_weights = iter(self._widths), np.log(self._weights / self._weights.sum())
        for part, scale in enumerate(self._scales):
            nulls.log_to_beat = best
            if scale == Scale.shift and context.compares_rank_sums:
                log_p[part], _ = nulls.of_pooled_ranks()
            elif scale in (Scale.shift, Scale.broad):
                log_p[part], _ = nulls.of_rank_scores(LEVEL if scale == Scale.shift else BROAD)
            elif scale == Scale.adjacent:
                log_p[part], _ = nulls.of_matches(totals)
            else:
                finer, groups = groups, context.buffers.groups_like(f"bins {part % 2}", groups)
                bin_groups(finer, next(widths), groups)
                # Where no groups were merged, as in many count genes, the p-value is the same.
                merged = (finer.first_group - groups.first_group)[:: len(context.stratum_sizes)]
                changed = merged[1:] > merged[:-1]
                found, _ = nulls.with_groups(groups).of_matches(context.totals(groups), changed)
                is_new = np.repeat(changed, len(totals) // len(changed))
                log_p[part] = np.where(is_new, found, log_p[part - 1])
            best = np.minimum(best, log_p[part] - log_weights[part])
        return log_p


def _bin_widths(n: int) -> list[int]:
    widths, width = [], _NARROWEST_BIN
    while n >= _FEWEST_BINS * width:
        widths.append(width)
        width *= _BIN_GROWTH
    return widths


TEST = MultiscaleTest

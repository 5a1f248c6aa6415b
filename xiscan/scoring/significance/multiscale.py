"""The multiscale test: ξ′, ξ′ on coarser ranks, and smooth rank scores, from the one sort."""

from __future__ import annotations

import numpy as np

from xiscan.columns import Column, PMethod, Scale
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.matches import TOTALS, count_matches
from xiscan.kernels.measures.rank_scores import rank_score_shape
from xiscan.kernels.nulls.null_shape import SHAPE, matches_shape
from xiscan.kernels.sorting.tabulate import coarsen
from xiscan.scoring.formulas.fitted_tail import evidence, fitted_log_tail
from xiscan.scoring.formulas.multiple_testing import weighted_simes
from xiscan.scoring.significance.base import Context, Test
from xiscan.scoring.significance.equivalent_tables import EquivalentTables
from xiscan.scoring.significance.null_of_matches import NullOfMatches
from xiscan.settings import Settings

# The shares of the level. Without a local scale, the others take up its share.
SHARES = {Scale.adjacent: 0.4, Scale.local: 0.07, Scale.broad: 0.33, Scale.shift: 0.2}
# The weights of the Legendre polynomials, and the power of 1/p_j that weights each class.
SMOOTH = {
    Scale.broad: (np.array([1.0, 0.9, 0.8, 0.7, 0.6, 0.4]), 0.75),
    Scale.shift: (np.array([1.0]), 0.75),
}
_NARROWEST_BIN = 8
_BIN_GROWTH = 4
_FEWEST_BINS = 8


class MultiscaleTest(Test):
    name = "multiscale"
    columns = (Column("scale", str, "The scale with the strongest evidence", Scale),)
    needs_class_counts = sees_shifts = True
    copies_of_gene = 1
    remark = "the multiscale p-value combines several tests"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        # Shuffles are not worth their time for one p-value among several.
        self._adjacent = NullOfMatches(context, may_shuffle=False)
        self._equivalent = EquivalentTables(context.n_genes)
        self._widths = _bin_widths(int(context.stratum_sizes.sum(axis=1).max()))
        self._scales = [*[Scale.local] * len(self._widths), *SMOOTH]
        self._wider = np.zeros((len(self._scales), context.n_genes), SHAPE)

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return (
            "P-values came from xiscan's multiscale test, a weighted combination of the p-values "
            "of ξ′, of ξ′ on coarser rank bins, of smooth rank scores and of a Kruskal–Wallis-type "
            f"shift statistic, each under permutation of the labels{within}."
        )

    def add(self, genes: slice, groups: Groups, totals: np.ndarray) -> None:
        self._adjacent.add(genes, groups, totals)
        self._equivalent.add(genes, groups, totals, self._adjacent.shapes[genes])
        shapes = iter(self._wider[:, genes])
        finer = groups
        for level, width in enumerate(self._widths):
            bins = self.context.buffers.groups_like(f"bins {level % 2}", finer)
            coarsen(finer, width, bins)
            binned = np.zeros(len(totals), TOTALS)
            count_matches(bins, binned, np.zeros((len(totals), groups.class_sizes.shape[1])))
            matches_shape(bins, binned, next(shapes))
            finer = bins
        for emphasis, rarity_power in SMOOTH.values():
            rank_score_shape(groups, emphasis, rarity_power, next(shapes))

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        adjacent, method = self._adjacent.log_tail(tested, totals)
        fitted = method == PMethod.moments
        adjacent[fitted] = self._equivalent.added_to(adjacent[fitted], tested[fitted])
        wider = self._wider.take(tested, axis=1)
        scales = [Scale.adjacent, *self._scales]
        weights = np.array([SHARES[scale] / scales.count(scale) for scale in scales])
        log_p = weighted_simes(np.column_stack([adjacent, *map(fitted_log_tail, wider)]), weights)
        strengths = [-adjacent, *map(evidence, wider)]
        return {
            "log_p": self._equivalent.added_to(log_p, tested),
            "p_method": np.full(len(tested), PMethod.multiscale, np.int8),
            "scale": np.array(scales, np.int8)[np.argmax(strengths, axis=0)],
        }


def _bin_widths(n: int) -> list[int]:
    widths, width = [], _NARROWEST_BIN
    while n >= _FEWEST_BINS * width:
        widths.append(width)
        width *= _BIN_GROWTH
    return widths


TEST = MultiscaleTest

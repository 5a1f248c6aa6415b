"""The adaptive test: level, broad shape, local shape and ξ′, weighted by what other genes show.

Each gene's four p-values are kept apart until all genes are in. A part's weight then grows with the
number of *other* genes that it finds alone, and Cauchy's rule combines them (Liu and Xie 2020).
That the result holds its level is measured by `make verify`, and not proved.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xiscan.columns import HIT_Q, PMethod, Scale, Scores, Status
from xiscan.kernels.groups import Groups
from xiscan.kernels.nulls.fitted import weighted_simes
from xiscan.scoring.significance.base import Context
from xiscan.scoring.significance.multiscale import BROAD, MultiscaleTest, handicaps
from xiscan.scoring.significance.nulls import KRUSKAL_WALLIS, PART, Nulls
from xiscan.settings import Settings

# The weights in a study where no part finds anything, before the floor.
PRIOR = {Scale.shift: 0.5, Scale.broad: 0.25, Scale.local: 0.1, Scale.adjacent: 0.15}
# However far it trails, a part keeps the first weight. With hits of its own it keeps up to the
# second, and half way at so many, so that a minority of genes of another kind is still found.
LEAST_WEIGHT, _KEPT_WEIGHT, _HITS_FOR_HALF = 0.001, 0.01, 100
# A weight goes with (hits + 20)¹². The 20 keeps a few chance hits from deciding. Among hundreds of
# hits, the power lets a fifth more of them multiply a part's weight by about eight.
_HITS_IN_HAND, _POWER = 20, 12
_LARGEST_P = 0.99  # a p-value of 1, common with ties, would outweigh any evidence
_LOG_FAR_TAIL = math.log(1e-12)  # below this, Cauchy's rule is the weighted harmonic mean
_QUADRATIC_PART = PART._replace(has_margin=True)  # as when such a statistic is the whole test
_NAMES = [f"log_p_{scale.name}" for scale in PRIOR]


class AdaptiveTest(MultiscaleTest):
    name = "adaptive"
    remark = "the adaptive p-value combines several tests"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._log_p_of_parts = np.zeros((len(PRIOR), context.n_genes))

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return (
            "P-values came from xiscan's adaptive test. It takes those of the Kruskal–Wallis "
            "statistic, of smooth rank scores, of ξ′ on coarser rank bins and of ξ′, each under "
            f"permutation of the labels{within}, and combines them by Cauchy's rule (Liu and Xie "
            "2020), with weights that grow with the number of other genes that each finds alone."
        )

    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, PMethod]:
        """Keep each part's p-values. The gene's own is unknown until `combine_parts`."""
        nulls = Nulls(self.context, groups, totals, _QUADRATIC_PART)
        shift, broad, local, adjacent = self._log_p_of_parts[:, genes]

        def noted(log_p: np.ndarray) -> np.ndarray:
            # Whatever the weights, a part that is worse than this adds less than the best one.
            np.minimum(nulls.log_to_beat, log_p - math.log(LEAST_WEIGHT), out=nulls.log_to_beat)
            return log_p

        if self.context.compares_rank_sums:
            shift[:] = noted(Nulls(self.context, groups, totals, PART).of_pooled_ranks()[0])
        else:
            shapes = nulls.rank_shapes(KRUSKAL_WALLIS)[0]
            shift[:] = noted(nulls.of_shapes(KRUSKAL_WALLIS, shapes)[0])
        broad[:] = noted(nulls.of_shapes(BROAD, nulls.rank_shapes(BROAD)[0])[0])
        adjacent[:], *of_widths = map(noted, self._of_matches(nulls, groups, len(totals)))
        if n_widths := len(of_widths):
            weighted_simes(np.array(of_widths), np.full(n_widths, 1 / n_widths), local)
        return np.full(len(totals), np.nan), PMethod.adaptive

    def columns_found(self) -> dict[str, np.ndarray]:
        return super().columns_found() | dict(zip(_NAMES, self._log_p_of_parts, strict=True))


def combine_parts(scores: Scores) -> dict[str, Any]:
    """Fill one family's `log_p` and `scale`. Return each part's hits, and the weights they give."""
    tested = np.flatnonzero(scores["status"] == Status.ok)
    log_p = np.array([scores[name][tested] for name in _NAMES])
    is_hit = np.array([_hits_among(part) for part in log_p])
    hits = is_hit.sum(axis=1, keepdims=True)
    # Under 64 samples there are no bins, and a part without any evidence takes no weight.
    is_present = np.array([[part.any() or not log_p.any()] for part in log_p])
    scales = np.array([*PRIOR], np.int8)
    scores["log_p"][tested] = cauchy_rule(log_p, weights_from(hits - is_hit, is_present))
    scores["scale"][tested] = scales[(log_p + handicaps(scales)).argmin(axis=0)]
    names, weights = [scale.name for scale in PRIOR], weights_from(hits, is_present)
    return {
        "hits_of_parts": dict(zip(names, hits[:, 0].tolist(), strict=True)),
        "weights": dict(zip(names, weights[:, 0].round(4).tolist(), strict=True)),
    }


def _hits_among(log_p: np.ndarray) -> np.ndarray:
    """Return the mask of the hits by Benjamini and Hochberg's rule. Only small p are sorted."""
    small = np.sort(log_p[log_p <= math.log(HIT_Q)])
    passing = small[small <= np.log(HIT_Q * np.arange(1, len(small) + 1) / max(len(log_p), 1))]
    return log_p <= passing.max(initial=-np.inf)


def weights_from(hits: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """Return the weights (parts × genes) of genes for which the parts find so many others."""
    prior = np.array([*PRIOR.values()])[:, None]
    shares = is_present * prior * (hits + float(_HITS_IN_HAND)) ** _POWER
    earned = (_KEPT_WEIGHT - LEAST_WEIGHT) * hits / (hits + _HITS_FOR_HALF)
    floors = is_present * (LEAST_WEIGHT + earned)
    return floors + (1 - sum(floors)) * shares / sum(shares)


def cauchy_rule(log_p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each gene's combined log p. Both arguments are parts × genes."""
    least = log_p.min(axis=0)
    harmonic = least - np.log(sum(weights * np.exp(least - log_p)))
    p = np.exp(np.clip(log_p, 2 * _LOG_FAR_TAIL, math.log(_LARGEST_P)))
    combined = np.arctan2(1, sum(weights / np.tan(np.pi * p))) / np.pi
    return np.where(least < _LOG_FAR_TAIL, harmonic, np.log(combined))


TEST = AdaptiveTest

"""The p-value of a gene's pooled rank sums (kernels.measures.pooled_ranks).

With two classes it is the two-sided p-value of Wilcoxon's test. With more, that of the most extreme
class is combined with that of the sum of squares, which does better if several classes differ.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.nulls.rank_sum_tails import rank_sum_tails
from xiscan.kernels.nulls.saddlepoint_tail import SHAPE, fit_tails


def pooled_log_p(sums: np.ndarray, links: np.ndarray) -> np.ndarray:
    """`sums` is cases × classes of RANK_SUM, with one column and no `links` for two classes."""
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

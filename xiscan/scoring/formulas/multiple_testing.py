"""Adjust p-values, as natural logarithms so that nothing underflows."""

from __future__ import annotations

import numpy as np


def adjust_log_p(log_p: np.ndarray, method: str) -> np.ndarray:
    """Adjust by "bh", "by", "holm" or "bonferroni". NaN stays NaN and is not counted."""
    n_tested = int(np.count_nonzero(~np.isnan(log_p)))
    log_q = np.full(len(log_p), np.nan)
    if n_tested == 0:
        return log_q
    is_ranked = (log_p[1:n_tested] >= log_p[: n_tested - 1]).all() and not np.isnan(log_p[0])
    order = slice(n_tested) if is_ranked else np.argsort(log_p)[:n_tested]
    ascending, ranks = log_p[order], np.arange(1, n_tested + 1)
    if method == "bonferroni":
        adjusted = ascending + np.log(n_tested)
    elif method == "holm":
        adjusted = np.maximum.accumulate(ascending + np.log(n_tested + 1 - ranks))
    else:
        penalty = np.sum(1 / ranks) if method == "by" else 1.0
        stepped = ascending + np.log(penalty * n_tested / ranks)
        adjusted = np.minimum.accumulate(stepped[::-1])[::-1]
    log_q[order] = np.minimum(adjusted, 0.0)
    return log_q

"""One p-value from several dependent ones."""

from __future__ import annotations

import numpy as np


def weighted_simes(log_p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Combine each row of `log_p` by the weighted Simes rule (Benjamini and Hochberg 1997).

    It holds its level for tests that are independent or positively dependent.
    """
    order = np.argsort(log_p, axis=1, kind="stable")
    spent = np.cumsum(weights[order], axis=1) / weights.sum()
    combined = (np.take_along_axis(log_p, order, axis=1) - np.log(spent)).min(axis=1)
    return np.minimum(combined, 0.0)

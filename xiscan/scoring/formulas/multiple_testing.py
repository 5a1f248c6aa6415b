"""Adjust p-values, as natural logarithms so that nothing underflows."""

from __future__ import annotations

import numpy as np


def adjust_log_p(log_p: np.ndarray, method: str) -> np.ndarray:
    """Adjust each family, which is the last axis, by "bh", "by", "holm" or "bonferroni".

    NaN stays NaN and is not counted.
    """
    is_tested = ~np.isnan(log_p)
    n_tested = np.maximum(is_tested.sum(axis=-1, keepdims=True), 1)
    ascending, order = np.where(is_tested, log_p, np.inf), None
    if not (ascending[..., 1:] >= ascending[..., :-1]).all():
        order = np.argsort(ascending)
        ascending = np.take_along_axis(ascending, order, -1)
    ranks = np.arange(1, log_p.shape[-1] + 1)
    if method == "bonferroni":
        adjusted = ascending + np.log(n_tested)
    elif method == "holm":
        stepped = ascending + np.log(np.maximum(n_tested + 1 - ranks, 1))
        adjusted = np.maximum.accumulate(stepped, axis=-1)
    else:
        penalty = np.cumsum(np.append(0, 1 / ranks)).take(n_tested, mode="clip")
        stepped = ascending + np.log((penalty * n_tested if method == "by" else n_tested) / ranks)
        adjusted = np.minimum.accumulate(stepped[..., ::-1], axis=-1)[..., ::-1]
    if order is not None:
        np.put_along_axis(adjusted, order, adjusted.copy(), -1)
    return np.where(is_tested, np.minimum(adjusted, 0.0), np.nan)

"""The joint ξ′ as its definition reads: slow, and without anything from xiscan."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import rankdata


def xi_joint(X: Any, y: Any, k: int = 3, balance: bool = False, units: Any = None) -> float:
    """`X` is samples × genes. A missing value takes the middle rank."""
    y = np.asarray(y)
    n = len(y)
    units = np.arange(n) if units is None else np.asarray(units)
    ranks = rankdata(np.reshape(X, (n, -1)), axis=0, nan_policy="omit")
    ranks = np.nan_to_num(ranks - np.nanmean(ranks, axis=0).round(6))
    matches, chances = np.zeros((2, n))
    for i in range(n):
        others = units != units[i]
        distances = ((ranks[others] - ranks[i]) ** 2).sum(axis=1)
        alike = y[others] == y[i]
        wanted = min(k, len(distances))
        reach = np.sort(distances)[wanted - 1]
        closer, tied = distances < reach, distances == reach
        matches[i] = (alike[closer].sum() + (wanted - closer.sum()) * alike[tied].mean()) / wanted
        chances[i] = (alike.sum() + 1) / (len(alike) + 1)
    weights = [1 / np.sum(y == own) for own in y] if balance else None
    a, b = np.average(matches, weights=weights), np.average(chances, weights=weights)
    return float((a - b) / (1 - b))

"""A pair's numbers from their definitions. It imports nothing from xiscan."""

import numpy as np
from scipy import stats


def matches(x, y):
    """The mean number of neighbours of one class, over all orders of tied values."""
    table = np.array([[np.sum((x == v) & (y == j)) for j in np.unique(y)] for v in np.unique(x)])
    sizes = table.sum(axis=1, keepdims=True)
    shares = table / sizes
    return (shares * (table - 1)).sum() + (shares[1:] * shares[:-1]).sum()


def pair(x, y, strata):
    """n, ξ′, the class with the highest mean rank, and its AUC; y is −1 for no class."""
    used = (y >= 0) & (x == x)
    parts = [(x[own], y[own]) for s in np.unique(strata[used]) for own in [used & (strata == s)]]
    mismatches = sum(len(x) - 1 - matches(x, y) for x, y in parts)
    expected = sum((len(y) - 1) * (1 - np.sum((np.bincount(y) / len(y)) ** 2)) for _, y in parts)
    scores = np.concatenate([stats.rankdata(x) / (len(x) + 1) for x, _ in parts])
    classes = np.concatenate([y for _, y in parts])
    means = {j: scores[classes == j].mean() for j in np.unique(classes)}
    best = max(means.values())
    aucs = {}
    for j in (j for j in means if means[j] > best - 1e-12):
        wins = pairs = 0
        for x, y in parts:
            own, rest = x[y == j, None], x[y != j]
            wins += ((own > rest).sum() + (own == rest).sum() / 2) / (len(x) + 1)
            pairs += own.size * rest.size / (len(x) + 1)
        aucs[j] = wins / pairs if pairs else 0.5
    return used.sum(), 1 - mismatches / expected, aucs

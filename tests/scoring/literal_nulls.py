"""Slow, literal rank tests over every labelling. They import nothing from xiscan."""

from itertools import product

import numpy as np
from scipy import stats

from tests.scoring import oracle


def kruskal(x, y):
    return stats.kruskal(*(x[np.asarray(y) == j] for j in np.unique(y))).statistic


def labellings_within(y, strata):
    """As rows. The samples must come stratum by stratum."""
    own = [list(oracle.all_labellings(y[strata == s])) for s in np.unique(strata)]
    return np.array([np.concatenate(parts) for parts in product(*own)])


def matches(x, labellings, strata):
    """The mean over all orders of tied values, summed over the strata."""
    weights = np.zeros((len(x), len(x)))
    for i, k in product(range(len(x)), repeat=2):
        own = x[strata == strata[i]]
        if i != k and strata[i] == strata[k]:
            low, high = sorted([x[i], x[k]])
            if low == high:
                weights[i, k] = 1 / (own == low).sum()
            elif not ((low < own) & (own < high)).any():
                weights[i, k] = 0.5 / ((own == low).sum() * (own == high).sum())
    return ((labellings[:, :, None] == labellings[:, None, :]) * weights).sum(axis=(1, 2))


def stratum_scores(x, strata):
    """Van Elteren's."""
    scores = np.empty(len(x))
    for s in np.unique(strata):
        scores[strata == s] = stats.rankdata(x[strata == s]) / ((strata == s).sum() + 1)
    return scores


def aligned_scores(x, blocks):
    means = np.array([x[blocks == block].mean() for block in blocks])
    aligned = (x - means).round(9)
    return np.sign(aligned) * (stats.rankdata(abs(aligned)) - (aligned == 0).sum() + 0.5)


def pooled_statistic(scores, labellings, strata):
    """Σ_j S_j² over what S_j's variance would be with replacement. In one stratum, it is H."""
    inside = [strata == s for s in strata]
    centred = scores - [scores[own].mean() for own in inside]
    spread = np.array([scores[own].var(ddof=1) if own.sum() > 1 else 0 for own in inside])
    members = [labellings == j for j in np.unique(labellings)]
    return sum((own @ centred) ** 2 / (own[0] @ spread) for own in members if own[0] @ spread)


def p_value(statistic, labellings, y):
    observed = statistic[(labellings == y).all(axis=1)][0]
    return np.mean(statistic >= observed - 1e-9)


def bins_of(x, width):
    """Each sample's bin: that of the middle of its ties, among equal bins of about this width."""
    n_bins = max(int(len(x) / width + 0.5), 1)
    return (2 * stats.rankdata(x) - 1) * n_bins // (2 * len(x))


def matches_of_table(x, y):
    """M, from the table of equal values by classes."""
    table = stats.contingency.crosstab(x, y).count
    shares = table / table.sum(axis=1, keepdims=True)
    return ((table - 1) * shares).sum() + (shares[1:] * shares[:-1]).sum()

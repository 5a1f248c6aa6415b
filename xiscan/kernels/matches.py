"""Count same-class neighbours, and what chance alone would give, pooled over strata."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.groups import Groups, largest
from xiscan.kernels.jit import helper, kernel

# One record a gene. With n samples, shares p and B = Σp², each is a sum over the gene's strata.
TOTALS = np.dtype(
    [
        ("n", np.float64),
        ("n_tied", np.float64),
        ("n_groups", np.float64),
        ("n_varying_strata", np.float64),  # those with two classes and two values, or more
        ("pairs", np.float64),  # n − 1
        ("matches", np.float64),  # M
        ("headroom", np.float64),  # (n − 1)(1 − B)
        ("null_mean", np.float64),  # nB − 1
        ("wald_variance", np.float64),  # (n − 1)² σ² / n
        ("weighted_excess", np.float64),  # (n − 1) × the numerator of ξ″
        ("weighted_headroom", np.float64),  # (n − 1) × its denominator
    ]
)


@kernel
def count_matches(groups: Groups, totals: np.ndarray, excess: np.ndarray) -> None:
    """Add to each gene's TOTALS, and to `excess[gene, j]`: class j's matches less (n − 1) p_j².

    M is the mean over all orders of tied values: with group sizes t and class counts c,
    Σ c(c − 1)/t within groups plus Σ c c′/(t t′) between neighbouring ones.
    """
    n_segments, n_classes = groups.class_sizes.shape
    n_strata = n_segments // len(totals)
    matches, last_share = np.empty(n_classes, np.float64), np.empty(n_classes, np.float64)
    follower, hits = np.empty(n_classes, np.int64), np.empty(n_classes, np.int64)

    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        if first == stop:
            continue
        for j in range(n_classes):
            matches[j], last_share[j], follower[j], hits[j] = 0.0, 0.0, -1, 0
        entries = slice(groups.first_entry[first], groups.first_entry[stop])
        classes = groups.entry_class[entries]
        if groups.n_tied[segment] == 0:
            for i in range(1, len(classes)):
                hits[classes[i]] += classes[i] == classes[i - 1]
            for j in range(n_classes):
                matches[j] = hits[j]
        else:
            owners, counts = groups.entry_group[entries], groups.entry_count[entries]
            for i in range(len(classes)):
                j, group = classes[i], owners[i]
                share = counts[i] / groups.size[group]
                matches[j] += share * (counts[i] - 1 + last_share[j] * (follower[j] == group))
                last_share[j], follower[j] = share, group + 1

        gene = segment // n_strata
        total = totals[gene]
        headroom = _add_stratum(matches, groups.class_sizes[segment], total, excess[gene])
        total["n_tied"] += groups.n_tied[segment]
        total["n_groups"] += stop - first
        total["n_varying_strata"] += headroom > 0 and stop - first > 1


@helper
def _add_stratum(
    matches: np.ndarray, sizes: np.ndarray, total: np.ndarray, excess: np.ndarray
) -> float:
    n, top = 0.0, largest(sizes)
    for j in range(len(sizes)):
        n += sizes[j]
    # σ² = B(1 + B) − 2ρ cancels badly if one class dominates; these sums have no subtraction.
    minor_squares = 0.0
    for j in range(len(sizes)):
        minor_squares += 0.0 if j == top else (sizes[j] / n) ** 2
    all_squares = minor_squares + (sizes[top] / n) ** 2
    impurity = variance = same_pairs = 0.0
    for j in range(len(sizes)):
        share, rest = sizes[j] / n, (n - sizes[j]) / n
        other_squares = minor_squares if j == top else all_squares - share * share
        impurity += share * rest
        variance += share * share * (rest * rest + other_squares)
        same_pairs += sizes[j] * (sizes[j] - 1.0)
        surplus = matches[j] - (n - 1) * share * share
        excess[j] += surplus
        total["matches"] += matches[j]
        total["weighted_excess"] += share * surplus
        total["weighted_headroom"] += (n - 1) * share * share * rest
    total["n"] += n
    total["pairs"] += n - 1
    total["headroom"] += (n - 1) * impurity
    total["null_mean"] += same_pairs / n
    total["wald_variance"] += (n - 1) * (n - 1) * variance / n
    return impurity

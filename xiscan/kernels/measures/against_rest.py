"""The matches of each class against the rest, from the matches of all classes together."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import kernel
from xiscan.kernels.groups import Groups, sample_count


@kernel
def count_against_rest(groups: Groups, excess: np.ndarray, totals: np.ndarray) -> None:
    """Add to `totals`, which are the TOTALS of each gene's classes in turn. ξ″'s are left out.

    `excess` is segments × classes, from `count_matches`. Each sample has two neighbours, or one at
    an end of the order. So a class of m samples, with M_j matches and e of the two ends, has
    2m − 2M_j − e mismatches with the rest.
    """
    n_segments, n_classes = groups.class_sizes.shape
    n_strata, ends = n_segments * n_classes // len(totals), np.empty(n_classes, np.float64)
    at_end = np.empty(n_classes, np.int64)
    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        if first == stop:
            continue
        n = float(sample_count(groups, segment))
        for j in range(n_classes):
            ends[j] = at_end[j] = 0
        for group in (first, stop - 1):
            for entry in range(groups.first_entry[group], groups.first_entry[group + 1]):
                at_end[groups.entry_class[entry]] += groups.entry_count[entry]
            for j in range(n_classes):
                ends[j], at_end[j] = ends[j] + at_end[j] / groups.size[group], 0
        for j in range(n_classes):
            m, total = groups.class_sizes[segment, j], totals[segment // n_strata * n_classes + j]
            share, rest = m / n, (n - m) / n
            mismatches = 2 * (m - excess[segment, j] - (n - 1) * share * share) - ends[j]
            if groups.n_tied[segment] == 0 or m == n:
                mismatches = np.floor(mismatches + 0.5)
            total["n"] += n
            total["n_tied"] += groups.n_tied[segment]
            total["n_groups"] += stop - first
            total["n_varying_strata"] += 0 < m < n and stop - first > 1
            total["pairs"] += n - 1
            total["matches"] += n - 1 - mismatches
            total["expected_mismatches"] += 2 * (n - 1) * share * rest
            total["null_mean"] += n - 1 - 2 * m * rest
            total["wald_variance"] += 4 * ((n - 1) * share * rest) ** 2 / n

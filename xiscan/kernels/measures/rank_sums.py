"""Each class's sum of midranks."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import kernel
from xiscan.kernels.groups import Groups, most_groups, sample_count


@kernel
def add_rank_sums(groups: Groups, sums: np.ndarray) -> None:
    """Add Σ (midrank / (n + 1) − ½) over each class's samples to `sums`, genes × classes.

    Ranks and n are those of the sample's stratum, which is the weighting of van Elteren (1960).
    """
    n_segments, n_classes = groups.class_sizes.shape
    doubled = np.empty(most_groups(groups.first_group), np.int64)
    own = np.empty(n_classes, np.int64)
    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        n, below = sample_count(groups, segment), 0
        for g in range(stop - first):  # whole numbers, so that no order of adding matters
            size = groups.size[np.uint64(first + g)]
            doubled[g] = 2 * below + size - n
            below += size
        for j in range(n_classes):
            own[j] = 0
        for entry in range(groups.first_entry[first], groups.first_entry[stop]):
            score = doubled[np.uint64(groups.entry_group[entry] - first)]
            own[groups.entry_class[entry]] += groups.entry_count[entry] * score
        for j in range(n_classes):
            sums[segment // (n_segments // len(sums)), j] += own[j] / (2 * (n + 1))

"""The probability of the observed table of groups by classes: a floor under any p-value."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.groups import Groups, sample_count
from xiscan.kernels.jit import kernel


@kernel
def table_log_chance(groups: Groups, n_strata: int, genes: np.ndarray, out: np.ndarray) -> None:
    """For each of `genes`, under labels shuffled within strata."""
    n_classes = groups.class_sizes.shape[1]
    tally = np.empty(n_classes, np.int64)
    for j in range(n_classes):
        tally[j] = 0
    for i in range(len(genes)):
        total = 0.0
        for segment in range(genes[i] * n_strata, (genes[i] + 1) * n_strata):
            total -= math.lgamma(sample_count(groups, segment) + 1)
            for j in range(n_classes):
                total += math.lgamma(groups.class_sizes[segment, j] + 1)
            for group in range(groups.first_group[segment], groups.first_group[segment + 1]):
                if groups.size[group] == 1:
                    continue
                total += math.lgamma(groups.size[group] + 1)
                for entry in range(groups.first_entry[group], groups.first_entry[group + 1]):
                    tally[groups.entry_class[entry]] += groups.entry_count[entry]
                for j in range(n_classes):
                    total -= math.lgamma(tally[j] + 1) if tally[j] > 1 else 0.0
                    tally[j] = 0
        out[i] = min(total, 0.0)

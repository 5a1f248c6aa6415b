"""The probability of the observed table of groups by classes: a floor under any p-value."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.bits import GOLDEN_STEP, scramble
from xiscan.kernels.compiler.jit import kernel
from xiscan.kernels.groups import Groups, group_sizes, sample_count


@kernel
def table_log_chance(
    groups: Groups, segments: np.ndarray, out: np.ndarray, columns: np.ndarray
) -> None:
    """For each of `segments`, under shuffled labels.

    `columns[0, i, j]`, which starts as 0, gets a hash of class j's counts. So does
    `columns[1, i, j]`, with the groups reversed if their sizes read the same both ways.
    """
    n_classes = groups.class_sizes.shape[1]
    tally = np.empty(n_classes, np.int64)
    for j in range(n_classes):
        tally[j] = 0
    for i in range(len(segments)):
        segment = segments[i]
        first, sizes = groups.first_group[segment], group_sizes(groups, segment)
        total, is_palindrome = -math.lgamma(sample_count(groups, segment) + 1), True
        for j in range(n_classes):
            total += math.lgamma(groups.class_sizes[segment, j] + 1)
        for g in range(len(sizes)):
            is_palindrome &= sizes[g] == sizes[-1 - g]
        for g in range(len(sizes)):
            places = (g + 1, len(sizes) - g if is_palindrome else g + 1)
            entries = range(groups.first_entry[first + g], groups.first_entry[first + g + 1])
            for entry in entries:
                j, count = groups.entry_class[entry], groups.entry_count[entry]
                tally[j] += count
                for way in range(2):
                    columns[way, i, j] += count * scramble(np.uint64(places[way]) * GOLDEN_STEP)
            total += math.lgamma(sizes[g] + 1)
            for j in range(n_classes):
                total -= math.lgamma(tally[j] + 1) if tally[j] > 1 else 0.0
                tally[j] = 0
        out[i] = total

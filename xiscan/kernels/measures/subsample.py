"""The variance of ξ′ from subsamples: the paper's m-out-of-n bootstrap."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import GOLDEN_STEP, scramble, trailing_zeros, uniform
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, sample_count
from xiscan.kernels.nulls.shuffles import list_members

_SIZE_EXPONENT = 0.65
_DRAWS = 999


@kernel
def subsample_variance(groups: Groups, seeds: np.ndarray, variance: np.ndarray) -> None:
    """Set `variance[gene]` to m times the variance of ξ′ over subsamples of m = ⌊n^0.65⌋.

    They are drawn without replacement, from the gene's entry in `seeds` (uint64).
    """
    n_classes = groups.class_sizes.shape[1]
    counts, tally = np.zeros(n_classes, np.int64), np.zeros(n_classes, np.int64)
    follower, last_share = np.empty(n_classes, np.int64), np.zeros(n_classes, np.float64)
    for gene in range(len(variance)):
        n = sample_count(groups, gene)
        m = int(n**_SIZE_EXPONENT)
        if m < 2:
            variance[gene] = np.nan
            continue
        classes, owners = np.empty(n, np.uint32), np.empty(n, np.uint32)
        chosen, marks = np.empty(m, np.uint32), np.zeros(n // 64 + 1, np.int64)
        _list_samples(groups, gene, tally, classes, owners)
        state, mean, squares = scramble(seeds[gene]), 0.0, 0.0
        for draw in range(_DRAWS):
            state = _choose_in_order(n, state, marks, chosen)
            xi = _subsample_xi(chosen, classes, owners, counts, tally, follower, last_share)
            step = xi - mean
            mean += step / (draw + 1)
            squares += step * (xi - mean)
        variance[gene] = m * squares / (_DRAWS - 1)


@helper
def _list_samples(
    groups: Groups, segment: int, tally: np.ndarray, classes: np.ndarray, owners: np.ndarray
) -> None:
    """By value, then by class, so that the draws do not depend on the order of the samples."""
    position = 0
    for group in range(groups.first_group[segment], groups.first_group[segment + 1]):
        first, stop = groups.first_entry[group], groups.first_entry[group + 1]
        if groups.size[group] == 1:
            classes[position] = groups.entry_class[first]
        else:
            for entry in range(first, stop):
                tally[groups.entry_class[entry]] += groups.entry_count[entry]
            list_members(tally, classes[position:])
            for entry in range(first, stop):
                tally[groups.entry_class[entry]] = 0
        for _ in range(groups.size[group]):
            owners[position] = group
            position += 1


@helper
def _choose_in_order(n: int, state: np.uint64, marks: np.ndarray, chosen: np.ndarray) -> np.uint64:
    """Floyd's sampling into a bit set, which is then read, and emptied, in order."""
    for top in range(n - len(chosen), n):
        state += GOLDEN_STEP
        pick = int(uniform(state) * (top + 1))
        if marks[pick >> 6] >> (pick & 63) & 1:
            pick = top
        marks[pick >> 6] |= 1 << (pick & 63)
    n_found = 0
    for word in range(len(marks)):
        while marks[word]:
            chosen[n_found] = 64 * word + trailing_zeros(marks[word])
            marks[word] &= marks[word] - 1
            n_found += 1
    return state


@helper
def _subsample_xi(
    chosen: np.ndarray,
    classes: np.ndarray,
    owners: np.ndarray,
    counts: np.ndarray,
    tally: np.ndarray,
    follower: np.ndarray,
    last_share: np.ndarray,
) -> float:
    """ξ′ of the `chosen` samples, given each sample's class and, in `owners`, its group.

    The rest is room for each class: its size, its count in this group, where the group after its
    last one starts, and its share of that last group.
    """
    m = len(chosen)
    for j in range(len(counts)):
        counts[j], follower[j] = 0, -1
    matches, start = 0.0, 0
    while start < m:
        stop = start
        while stop < m and owners[chosen[stop]] == owners[chosen[start]]:
            tally[classes[chosen[stop]]] += 1
            stop += 1
        for i in range(start, stop):
            j = classes[chosen[i]]
            if tally[j]:
                share = tally[j] / (stop - start)
                matches += share * (tally[j] - 1 + last_share[j] * (follower[j] == start))
                last_share[j], follower[j] = share, stop
                counts[j] += tally[j]
                tally[j] = 0
        start = stop
    impurity = 0.0
    for j in range(len(counts)):
        impurity += counts[j] * (m - counts[j]) / (m * m)
    return 1 - (m - 1 - matches) / ((m - 1) * impurity) if impurity else 0.0

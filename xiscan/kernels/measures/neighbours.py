"""The k-nearest-neighbour estimates of P(class | value), and the variance of ξ′ that they give.

Without ties, the k nearest samples are a plain window of the sorted values. Where each window
starts is found first (`line`); one slide along the gene then updates the windows' sums in O(1)
(`windows`). Only neighbourhoods with a tie at the k-th distance are computed class by class
(`tied_windows`).
"""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, most_groups, sample_count
from xiscan.kernels.measures.line import count_users, find_windows, lay_out, list_classes, new_line
from xiscan.kernels.measures.tied_windows import add_tied_windows, new_tables
from xiscan.kernels.measures.windows import BATCH, NO_SUMS, WORK_SHAPE, Sums, sum_windows

_SAMPLES_PER_GROUP = 2  # with more on average, too few windows are plain to be worth the slide


@kernel
def knn_variance(groups: Groups, chosen_k: int, variance: np.ndarray, shares: np.ndarray) -> None:
    """Fill `variance[segment]` with κ_D² (the paper's Theorem on normality under dependence).

    `chosen_k` of 0 means ⌊√n⌋. Unless it is empty, `shares[group, class]` gets the estimates.
    """
    n_segments, n_classes = groups.class_sizes.shape
    room, group_room = int64(0), most_groups(groups)
    for segment in range(n_segments):
        n = sample_count(groups, segment)
        room = max(room, min(n, group_room * (_neighbour_count(n, chosen_k) + 1)))
    line, tables = new_line(room), new_tables(group_room)
    listed, users = np.empty(room + 1, np.uint32), np.empty(room + 1, np.uint32)
    tied, counts = np.empty(group_room + 1, np.uint32), np.empty(n_classes, np.int64)
    packed, work = np.empty(BATCH, np.int64), np.empty(WORK_SHAPE, np.float64)

    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        n, class_sizes = sample_count(groups, segment), groups.class_sizes[segment]
        if n == 0:
            variance[segment] = np.nan
            continue
        k, untied = _neighbour_count(n, chosen_k), groups.n_tied[segment] == 0
        sizes, sums = groups.size[first:stop], NO_SUMS
        length = lay_out(groups.value[first:], sizes, k, untied, line)
        find_windows(line, len(sizes), length, k)
        if len(shares) or length > _SAMPLES_PER_GROUP * len(sizes):
            n_tied = len(sizes)
            for g in range(n_tied):
                tied[g] = g
        else:
            for i in range(length):
                users[i] = 0
            n_tied = count_users(line, sizes, k, users, tied)
            classes = groups.entry_class[groups.first_entry[first] :] if untied else listed
            if not untied:
                list_classes(groups, first, stop, line, listed)
            sums = sum_windows(classes[:length], k, users, class_sizes, counts, packed, work)
        sums = add_tied_windows(groups, segment, line, k, tied[:n_tied], tables, work, shares, sums)
        variance[segment] = _delta_method(sums, class_sizes, n, k)


@helper
def _neighbour_count(n: int, chosen_k: int) -> int:
    return min(chosen_k, n) if chosen_k else int(math.sqrt(n))


@helper
def _delta_method(sums: Sums, sizes: np.ndarray, n_samples: int, neighbours: int) -> float:
    n, k = float(n_samples), float(neighbours)
    a, mean_h2, mean_tau = sums[0] / (n * k**2), sums[1] / (n * k**4), sums[2] / (n * k**3)
    mean_m, mean_hm = sums[3] / (n * n * k), sums[4] / (n * n * k**3)
    mean_pg2 = sums[5] / (n * n * k**2)
    b = impurity = var_b = 0.0
    for j in range(len(sizes)):
        b += (sizes[j] / n) ** 2
        impurity += sizes[j] / n * ((n - sizes[j]) / n)
    for j in range(len(sizes)):
        var_b += 4 * sizes[j] / n * (sizes[j] / n - b) ** 2
    var_a = a - 2 * mean_h2 + 2 * mean_tau - a * a
    covariance = 4 * mean_pg2 - 2 * mean_hm - 2 * a * mean_m
    slope = (a - 1) / impurity
    return max(var_a + 2 * slope * covariance + slope * slope * var_b, 0.0) / impurity**2

"""The variance of ξ′, from k-nearest-neighbour estimates of P(class | value).

Each group of equal values has a neighbourhood of k samples. `line` finds where it lies. Its class
counts are added up by `plain_windows` where nothing is tied, and otherwise by `windows`, helped by
`sliding` if there are many classes. docs/intervals.md has the formulas.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import filled
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import Groups, most_groups, sample_count
from xiscan.kernels.measures.line import (
    Bounds,
    Keys,
    Line,
    find_bounds,
    lay_out,
    list_samples,
    new_keys,
    new_line,
)
from xiscan.kernels.measures.plain_windows import Terms, add_plain, are_plain, new_terms
from xiscan.kernels.measures.sliding import slide
from xiscan.kernels.measures.windows import NO_SUMS, Batch, Counts, Sums, add_batch, new_counts

_BATCH = 256  # neighbourhoods, which then stay in the CPU's first cache
_MOST_CELLS = 2**17  # classes × neighbourhoods in a batch
_FEWEST_CLASSES_TO_SLIDE = 25
_LARGEST_SLIDING_WINDOW = 2**15  # so that n k² fits in 63 bits

# One record a gene. Each variance is n times that of ξ′.
KNN_VARIANCE = np.dtype(
    [
        ("paper", np.float64),  # κ_D², for ties in a random order
        ("of_pairs", np.float64),  # its part that comes from which samples are neighbours
        ("of_averaged_pairs", np.float64),  # that part when ties are averaged
        ("pair_weight", np.float64),  # the mean over samples: 1 without ties
        ("smoothed_xi", np.float64),  # ξ′ if the estimates of P(class | value) were true
    ]
)


class Work(NamedTuple):
    line: Line
    keys: Keys
    terms: Terms
    tables: Counts
    batch: Batch


@kernel
def knn_variance(groups: Groups, chosen_k: int, counts: np.ndarray | None, out: np.ndarray) -> None:
    """Fill a KNN_VARIANCE record in `out` for each segment that has samples.

    `chosen_k` is the number of neighbours, or 0 for ⌊√n⌋. `counts` is from `room_to_slide`. The
    variance is that of Kim, Moon and Jung's theorem on normality under dependence.
    """
    n_segments, n_classes = groups.class_sizes.shape
    room, group_room = int64(0), most_groups(groups.first_group)
    for segment in range(n_segments):
        n, first = sample_count(groups, segment), groups.first_group[segment]
        n_entries = groups.first_entry[groups.first_group[segment + 1]] - groups.first_entry[first]
        room = max(room, min(n, int64(n_entries) + group_room * (neighbour_count(n, chosen_k) + 1)))
    step = max(min(_MOST_CELLS // n_classes, _BATCH) & -LANES, int64(LANES))
    line, tables, lanes = new_line(room), new_counts(n_classes, group_room, step), step + LANES
    keys, terms = new_keys(line), new_terms(n_classes, group_room, counts is not None)
    sides, weights = np.empty((4, lanes), np.uint32), np.empty((2, lanes), np.float64)
    batch = Batch(Bounds(sides[0], sides[1], sides[2], sides[3]), weights[0], weights[1])
    _fill_variances(groups, chosen_k, counts, Work(line, keys, terms, tables, batch), out)


@helper
def _fill_variances(
    groups: Groups, chosen_k: int, counts: np.ndarray | None, work: Work, out: np.ndarray
) -> None:
    line, keys, terms, tables, batch = work
    step = len(batch.size) - LANES
    for segment in range(len(groups.n_tied)):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        if first == stop:
            continue
        n, untied = sample_count(groups, segment), groups.n_tied[segment] == 0
        k, sizes, sums = neighbour_count(n, chosen_k), groups.size[first:stop], NO_SUMS
        length = n if untied else list_samples(groups, segment, k, line)
        layout = lay_out(groups.value[first:stop], length, k, line, keys)
        class_sizes = groups.class_sizes[segment]
        may_be_plain = k <= _LARGEST_SLIDING_WINDOW and (counts is not None or n * k * k < 2**31)
        for start in range(0, len(sizes), step):
            count = min(step, len(sizes) - start)
            if may_be_plain and are_plain(line, keys, layout, sizes, start, count):
                lowest = line.window[start] if untied else line.group[line.window[start] + 1]
                classes = groups.entry_class[groups.first_entry[first + lowest] :]
                windows = line.window[start:]
                sums = add_plain(classes, class_sizes, k, windows, count, counts, terms, sums)
                continue
            find_bounds(line, layout, start, count, batch.bounds)
            _weigh(sizes, untied, start, count, batch.size, batch.pair_weight)
            if counts is not None and k <= _LARGEST_SLIDING_WINDOW:
                count, sums = slide(groups, segment, k, batch, count, counts, sums)
            if count:
                sums = add_batch(groups, segment, k, batch, count, tables, sums)
        _delta_method(sums, class_sizes, float(n), float(k), out[segment])


def room_to_slide(n_classes: int) -> np.ndarray | None:
    """None for a few classes. Numba then leaves out the code that slides."""
    return np.empty(n_classes, np.int64) if n_classes >= _FEWEST_CLASSES_TO_SLIDE else None


@kernel
def find_neighbourhoods(values: np.ndarray, owners: np.ndarray, k: int, out: Bounds) -> None:
    """The Bounds of one gene's groups, from the group of each sample, in order.

    Each array of `out` needs LANES spare places.
    """
    line = new_line(len(owners))
    for i in range(len(owners)):
        line.group[i + 1] = owners[i]
    layout = lay_out(values, len(owners), k, line, new_keys(line))
    find_bounds(line, layout, int64(0), len(values), out)


@helper
def neighbour_count(n: int, chosen_k: int) -> int:
    return min(chosen_k, n) if chosen_k else int(math.sqrt(n))


@helper
def _weigh(
    sizes: np.ndarray, untied: bool, first: int, count: int, size: np.ndarray, weight: np.ndarray
) -> None:
    """The size and pair weight of `count` groups from `first`.

    Between groups of sizes a and b, a group of t has the weight 2(t − 1)/t + (1/a + 1/b)/(2t).
    """
    one = filled(1.0, LANES)
    if untied:
        for i in range(0, count, LANES):
            store(size, i, one)
            store(weight, i, one)
    else:
        for i in range(count):
            size[i] = np.int32(sizes[np.uint64(first + i)])
        # For a moment `weight` holds the inverse sizes, from the group before the first.
        for i in range(0, count, LANES):
            store(weight, i + 1, one / load(size, i, LANES))
        weight[0] = 1 / sizes[first - 1] if first else 1.0
        weight[count + 1] = 1 / sizes[first + count] if first + count < len(sizes) else 1.0
        for i in range(0, count, LANES):
            beside = load(weight, i, LANES) + load(weight, i + 2, LANES)
            store(weight, i, 2 + load(weight, i + 1, LANES) * (0.5 * beside - 2))
    store(size, count, one - one)
    store(weight, count, one - one)


@helper
def _delta_method(sums: Sums, sizes: np.ndarray, n: float, k: float, out: np.ndarray) -> None:
    """In the paper's letters: with estimates g_j and shares p_j, h = Σg², τ = Σg³ and m = Σpg.
    A is the mean of h, B is Σp², and ξ′ is (A − B)/(1 − B)."""
    per_k, per_n = 1 / k, 1 / n
    per_square = per_k * per_k
    a = sums.squares / (n * k * k)
    mean_h2 = sums.squares_squared * per_n * per_square * per_square
    mean_tau = sums.cubes * per_n * per_square * per_k
    mean_m = sums.mixed * per_n * per_n * per_k
    mean_hm = sums.squares_mixed * per_n * per_n * per_square * per_k
    mean_pg2 = sums.mixed_squares * per_n * per_n * per_square
    b = impurity = var_b = 0.0
    for size in sizes:
        b += size * per_n * (size * per_n)
        impurity += size * per_n * ((n - size) * per_n)
    for size in sizes:
        var_b += 4 * size * per_n * (size * per_n - b) * (size * per_n - b)
    var_a = a - 2 * mean_h2 + 2 * mean_tau - a * a
    covariance = 4 * mean_pg2 - 2 * mean_hm - 2 * a * mean_m
    slope, scale = (a - 1) / impurity, 1 / (impurity * impurity)
    out["paper"] = (var_a + 2 * slope * covariance + slope * slope * var_b) * scale
    out["of_pairs"] = (a - 2 * mean_tau + mean_h2) * scale
    out["of_averaged_pairs"] = sums.pair_variance * per_n * per_square * per_square * scale
    out["pair_weight"] = sums.pair_weight / n
    out["smoothed_xi"] = 1 + slope

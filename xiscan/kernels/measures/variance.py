"""The variance of ξ′, from k-nearest-neighbour estimates of P(class | value), or from subsamples.

Each group of equal values has a neighbourhood of k samples; see `neighbourhoods`. Where no values
or distances are tied, that is a plain window of k samples in a row, whose sums over classes are
whole numbers and quicker to find. docs/intervals.md has the formulas.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import (
    GOLDEN_STEP,
    bit_length,
    int64,
    scramble,
    trailing_zeros,
    uniform,
)
from xiscan.kernels.compiler.jit import array_helper, helper, kernel
from xiscan.kernels.compiler.lanes import (
    LANES,
    Vector,
    as_bits,
    as_floats,
    filled,
    lane,
    lane_numbers,
    running_sum,
    where,
)
from xiscan.kernels.compiler.memory import gather, load, store
from xiscan.kernels.groups import Groups, most_groups, sample_count
from xiscan.kernels.measures.neighbourhoods import (
    NO_SUMS,
    Batch,
    Bounds,
    Counts,
    Keys,
    Line,
    LineLayout,
    Sums,
    add_batch,
    add_lanes,
    find_bounds,
    lay_out,
    list_samples,
    new_counts,
    new_keys,
    new_line,
    slide,
)
from xiscan.kernels.nulls.shuffles import list_members

_MOST_WINDOWS = 2048  # in a batch, unless they slide: k is then at most 1,290


class Terms(NamedTuple):
    """For each window, which holds c_j of the n_j samples in class j. Those of `words` are for a
    few classes, and the four sums for many."""

    squares: np.ndarray  # Σc²
    cubes: np.ndarray  # Σc³
    mixed: np.ndarray  # Σn_j c
    mixed_squares: np.ndarray  # Σn_j c²
    words: np.ndarray  # for each word and window: the counts of several classes, a field each
    below: np.ndarray  # for each sample: the word of all before it


@array_helper
def new_terms(n_classes: int, n_groups: int, slides: bool) -> Terms:
    capacity = n_groups + 2 * LANES
    sums = np.empty((4, capacity * slides), np.float64)
    words = np.empty((0 if slides else n_classes // 2 + 1, min(capacity, _MOST_WINDOWS)), np.uint32)
    return Terms(sums[0], sums[1], sums[2], sums[3], words, np.empty(capacity, np.uint32))


@helper
def are_plain(
    line: Line, keys: Keys, layout: LineLayout, sizes: np.ndarray, first: int, count: int
) -> bool:
    """Whether that holds, beyond doubt, for `count` groups from `first`, and each of them has
    the full pair weight."""
    start, stop = line.window[first], line.window[first + count - 1] + layout.k + 1
    before, after = first - (first > 0), first + count - (first + count == len(sizes))
    if layout.crowded or sizes[before] > 1 or sizes[after] > 1:
        return False
    if (
        not layout.untied
        and np.int32(line.group[stop]) - np.int32(line.group[start]) != stop - start
    ):
        return False
    doubtful = 0
    for g in range(first, first + count, LANES):
        midpoint = gather(keys.midpoint, 0, line.window, g, LANES)
        above = load(line.centre, g + 1, LANES) + layout.error - layout.origin
        doubtful |= as_bits(midpoint <= above) & (1 << min(first + count - g, LANES)) - 1
    return doubtful == 0


@helper
def add_plain(
    classes: np.ndarray,
    class_sizes: np.ndarray,
    k: int,
    windows: np.ndarray,
    count: int,
    counts: np.ndarray | None,
    terms: Terms,
    sums: Sums,
) -> Sums:
    """Add the first `count` of `windows`. `classes` are those of the samples, from the first's.

    Given `counts` for each class, the window slides. Without them, n k² must fit in 31 bits.
    """
    offset, n_windows = -int64(windows[0]), windows[count - 1] - windows[0] + 1
    width = bit_length(k)
    if counts is None:
        _pack(classes, len(class_sizes), k, width, n_windows, terms)
    else:
        _by_sliding(classes, class_sizes, k, n_windows, counts, terms)
    zero = squares = squares_squared = cubes = filled(0.0, LANES)
    mixed = squares_mixed = mixed_squares = zero
    for i in range(0, count, LANES):
        inside = lane_numbers(LANES) < count - i
        if counts is None:
            own = _from_words(terms.words, class_sizes, width, offset, windows, i, inside)
        else:
            own = (
                where(inside, gather(terms.squares, offset, windows, i, LANES), zero),
                where(inside, gather(terms.cubes, offset, windows, i, LANES), zero),
                where(inside, gather(terms.mixed, offset, windows, i, LANES), zero),
                where(inside, gather(terms.mixed_squares, offset, windows, i, LANES), zero),
            )
        squares, squares_squared = squares + own[0], squares_squared + own[0] * own[0]
        mixed, squares_mixed = mixed + own[2], squares_mixed + own[0] * own[2]
        cubes, mixed_squares = cubes + own[1], mixed_squares + own[3]
    pair_variance = squares * (k * k) - cubes * (2 * k) + squares_squared
    weight = filled(count / LANES, LANES)
    return add_lanes(
        sums,
        Sums(
            squares,
            squares_squared,
            cubes,
            mixed,
            squares_mixed,
            mixed_squares,
            pair_variance,
            weight,
        ),
    )


@helper
def _pack(
    classes: np.ndarray, n_classes: int, k: int, width: int, count: int, terms: Terms
) -> None:
    """Fill in the words of `count` windows. A total may overflow its field; a difference is right
    all the same."""
    below, fields, none = terms.below, 32 // width, filled(np.int32(0), LANES)
    below[0] = 0
    for word in range((n_classes + fields - 1) // fields):
        running = none
        for i in range(0, count + k - 1, LANES):
            field = load(classes, i, LANES) - word * fields
            is_packed = (field >= 0) & (field < fields)
            within = running_sum(where(is_packed, none + 1 << (field * width & 31), none))
            store(below, i + 1, within + running)
            running += lane(within, LANES - 1)
        for s in range(0, count, LANES):
            store(terms.words[word], s, load(below, s + k, LANES) - load(below, s, LANES))


@helper
def _from_words(
    words: np.ndarray,
    class_sizes: np.ndarray,
    width: int,
    offset: int,
    windows: np.ndarray,
    first: int,
    inside: Vector,
) -> tuple[Vector, Vector, Vector, Vector]:
    """The four sums of Terms, for a vector of `windows`. They are zero unless `inside`."""
    squares = cubes = mixed = mixed_squares = word = filled(np.int32(0), LANES)
    bits_left = 0
    for j in range(len(class_sizes)):
        if bits_left < width:
            word = where(inside, gather(words, offset, windows, first, LANES), 0)
            offset, bits_left = offset + words.shape[1], 32
        near = word & (1 << width) - 1
        square, size = near * near, class_sizes[j]
        squares, cubes = squares + square, cubes + square * near
        mixed, mixed_squares = mixed + near * size, mixed_squares + square * size
        word, bits_left = word >> width, bits_left - width
    return as_floats(squares), as_floats(cubes), as_floats(mixed), as_floats(mixed_squares)


@helper
def _by_sliding(
    classes: np.ndarray,
    class_sizes: np.ndarray,
    k: int,
    n_windows: int,
    counts: np.ndarray,
    terms: Terms,
) -> None:
    for j in range(len(counts)):
        counts[j] = 0
    squares = cubes = mixed = mixed_squares = 0
    for i in range(n_windows + k - 1):
        j = classes[i]
        near, size = counts[j], class_sizes[j]
        counts[j] = near + 1
        squares, cubes = squares + 2 * near + 1, cubes + 3 * near * (near + 1) + 1
        mixed, mixed_squares = mixed + size, mixed_squares + size * (2 * near + 1)
        if i >= k - 1:
            s = np.uint64(i - k + 1)
            terms.squares[s], terms.cubes[s] = squares, cubes
            terms.mixed[s], terms.mixed_squares[s] = mixed, mixed_squares
            j = classes[s]
            near, size = counts[j] - 1, class_sizes[j]
            counts[j] = near
            squares, cubes = squares - 2 * near - 1, cubes - 3 * near * (near + 1) - 1
            mixed, mixed_squares = mixed - size, mixed_squares - size * (2 * near + 1)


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

    `chosen_k` is the number of neighbours, or 0 for ⌊√n⌋. `counts` is from `sliding_counts`. The
    variance is that of Kim, Moon and Jung's theorem on normality under dependence.
    """
    n_segments, n_classes = groups.class_sizes.shape
    capacity, group_capacity = int64(0), most_groups(groups.first_group)
    for segment in range(n_segments):
        n, first = sample_count(groups, segment), groups.first_group[segment]
        n_entries = groups.first_entry[groups.first_group[segment + 1]] - groups.first_entry[first]
        capacity = max(
            capacity, min(n, int64(n_entries) + group_capacity * (neighbour_count(n, chosen_k) + 1))
        )
    step = max(min(_MOST_CELLS // n_classes, _BATCH) & -LANES, int64(LANES))
    line, tables, lanes = (
        new_line(capacity),
        new_counts(n_classes, group_capacity, step),
        step + LANES,
    )
    keys, terms = new_keys(line), new_terms(n_classes, group_capacity, counts is not None)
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


def sliding_counts(n_classes: int) -> np.ndarray | None:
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

    The rest is scratch space for each class: its size, its count in this group, where the group
    after its last one starts, and its share of that last group.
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

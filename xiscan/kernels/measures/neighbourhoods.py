"""Where the k nearest samples to each value lie, and sums over their class counts.

A gene is laid out as a line of samples, on which a neighbourhood is a stretch. Its class counts are
a difference of two running totals, with a class in each lane. Among many classes the sums are
updated as samples enter and leave, which costs the same for any number of classes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_count, int64, trailing_zeros
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import (
    LANES,
    as_bits,
    as_floats,
    filled,
    lane_numbers,
    lesser,
    total,
    where,
)
from xiscan.kernels.compiler.memory import (
    count_less,
    gather,
    load,
    load_within,
    store,
    transpose_differences,
)
from xiscan.kernels.groups import Groups

_FAR = 4.6e307  # stands for infinity, beyond a quarter of any finite value
_SEARCH_STEP = 16  # windows compared with a vector of groups at once


class Line(NamedTuple):
    """More than k + 1 equal values would change no distance, so larger groups may be cut to that.

    `centre`, `value` and `group` open with a spare place, and the first two run from −∞ to ∞, so
    that no search needs bounds. Group g is at `centre[g + 1]`, and the window of k samples that
    starts at s is `value[s + 1 : s + k + 1]`.
    """

    centre: np.ndarray  # for each group
    value: np.ndarray  # for each sample; without ties, `centre` stands for it
    group: np.ndarray  # for each sample; not filled in if there are no ties
    window: np.ndarray  # for each group: where its nearest samples start, or nearly so


class Keys(NamedTuple):
    """Places on the line as float32, which compare twice as fast. Rounding keeps their order."""

    midpoint: np.ndarray  # for each window: the last value that it serves
    below: np.ndarray  # for each group: its centre, less any error in a distance


class LineLayout(NamedTuple):
    length: int  # of the line
    k: int
    untied: bool
    crowded: bool  # some values are so close that rounding may put them at the same distance
    origin: float  # of the Keys
    error: float  # the most that a distance can have


class Bounds(NamedTuple):
    """The groups `low:high` lie within the k-th distance of a group, and `inner_low:inner_high`
    strictly within it. The rest are its edge, whose samples share the weight that is left."""

    low: np.ndarray
    inner_low: np.ndarray
    inner_high: np.ndarray
    high: np.ndarray


@array_helper
def new_line(n_samples: int) -> Line:
    capacity = n_samples + _SEARCH_STEP + 2
    centre, value = np.empty(capacity, np.float64), np.empty(capacity, np.float64)
    return Line(centre, value, np.empty(capacity, np.uint32), np.empty(capacity, np.uint32))


@array_helper
def new_keys(line: Line) -> Keys:
    capacity = len(line.value)
    return Keys(np.empty(capacity, np.float32), np.empty(capacity, np.float32))


@helper
def list_samples(groups: Groups, segment: int, k: int, line: Line) -> int:
    """Fill in the line's `group`, and return its length."""
    first, stop = groups.first_group[segment], groups.first_group[segment + 1]
    entry, end = int64(groups.first_entry[first]), int64(groups.first_entry[stop])
    length = int64(0)
    while entry < end:
        # Most entries are one sample. A group's other entries may follow the last such vector.
        while entry + LANES <= end and not as_bits(load(groups.entry_count, entry, LANES) != 1):
            store(line.group, length + 1, load(groups.entry_group, entry, LANES) - first)
            entry, length = entry + LANES, length + LANES
        until = min(entry + LANES, end)
        while entry < until:
            group = int64(groups.entry_group[np.uint64(entry)])
            length -= entry - groups.first_entry[np.uint64(group)]
            copies = min(int64(groups.size[np.uint64(group)]), k + 1)
            for place in range(length, length + copies, LANES):
                store(line.group, place + 1, filled(np.int32(group - first), LANES))
            entry, length = int64(groups.first_entry[np.uint64(group + 1)]), length + copies
    return length


@helper
def lay_out(values: np.ndarray, length: int, k: int, line: Line, keys: Keys) -> LineLayout:
    """Place groups with these values, and find each one's window. If the line is longer than
    they are many, its `group` must be filled in."""
    centre, _, group, window = line
    midpoint, below = keys
    n_groups = len(values)
    for g in range(0, n_groups, LANES):
        own = 0.25 * load_within(values, g, LANES)  # so that no distance can overflow
        store(centre, g + 1, own)
    for g in (int64(1), n_groups):
        if abs(centre[g]) > _FAR:
            centre[g] = _FAR if centre[g] > 0 else -_FAR
    untied = length == n_groups
    x = centre if untied else line.value
    if not untied:
        store(group, length + 1, filled(np.int32(0), LANES))
        for s in range(1, length + 1, LANES):
            store(x, s, gather(centre, 1, group, s, LANES))
    last = centre[n_groups]
    origin, error = centre[n_groups // 2 + 1], max(last, -centre[1]) * 2.0**-50
    least_gap, gaps = (last - centre[1]) * 2.0**-50, filled(np.inf, LANES)
    centre[0] = x[0] = -np.inf
    x[length + 1] = np.inf
    group[0], group[length + 1] = -1, n_groups

    # A window serves the values up to the midpoint of its first sample and the one after its
    # last. So merge the two sorted lists.
    for s in range(0, length - k, LANES):
        store(midpoint, s, 0.5 * (load(x, s + 1, LANES) + load(x, s + k + 1, LANES)) - origin)
    store(midpoint, length - k, filled(np.inf, _SEARCH_STEP))
    store(centre, n_groups + 1, filled(np.nan, LANES))  # which `lesser` skips
    for g in range(0, n_groups, LANES):
        own = load(centre, g + 1, LANES)
        gaps = lesser(gaps, own - load(centre, g, LANES))
        store(below, g, own - error - origin)
    store(below, n_groups, filled(below[n_groups - 1], LANES))
    start = 0
    for g in range(0, n_groups, LANES):
        lowest, starts = load(below, g, LANES), filled(np.int32(start), LANES)
        passed = _SEARCH_STEP
        while passed == _SEARCH_STEP:
            starts += count_less(midpoint, start, _SEARCH_STEP, lowest)
            last_own = below[np.uint64(g + LANES - 1)]
            passed = bit_count(as_bits(load(midpoint, start, _SEARCH_STEP) < last_own))
            start += passed
        store(window, g, starts)
    store(centre, n_groups + 1, filled(np.inf, LANES))
    return LineLayout(length, k, untied, as_bits(gaps <= least_gap) != 0, origin, error)


@helper
def find_bounds(line: Line, layout: LineLayout, first: int, count: int, out: Bounds) -> None:
    """Fill `out` for `count` groups from `first`. Its last vector is filled up with the last."""
    centres, x, group, window = line
    length, k, untied, crowded, _, _ = layout
    x = centres if untied else x
    low, inner_low, inner_high, high = out
    for i in range(0, count, LANES):
        g = first + i
        centre = load(centres, g + 1, LANES)
        before = centre - gather(x, 0, window, g, LANES)
        left = centre - gather(x, 1, window, g, LANES)
        right = gather(x, k, window, g, LANES) - centre
        after = gather(x, k + 1, window, g, LANES) - centre
        if untied:
            lowest = load(window, g, LANES)
            highest, following = lowest + (k - 1), lowest + k
        else:
            lowest, highest = gather(group, 1, window, g, LANES), gather(group, k, window, g, LANES)
            following = gather(group, k + 1, window, g, LANES)
        inner_start, inner_stop = lowest + (right <= left), highest + (right < left)
        store(low, i, lowest)
        store(inner_low, i, inner_start)
        store(inner_high, i, where(inner_start < inner_stop, inner_stop, inner_start))
        store(high, i, where(after <= left, following, highest) + 1)

        doubtful = as_bits((before <= right) | (after < left)) if not crowded else 2**LANES - 1
        if count - i < LANES:
            doubtful &= (1 << count - i) - 1
        while doubtful:
            lane = trailing_zeros(doubtful)
            at = np.uint64(i + lane)
            low[at], inner_low[at], inner_high[at], high[at] = _search(
                line, length, k, untied, g + lane
            )
            doubtful &= doubtful - 1
    for side in out:
        store(side, count, filled(side[count - 1], LANES))


@helper
def _search(line: Line, length: int, k: int, untied: bool, g: int) -> tuple[int, int, int, int]:
    """One group's Bounds, where its window is in doubt."""
    centres, x, group, window = line
    s, centre, x = int64(window[g]), centres[g + 1], centres if untied else x
    # The guess is never too far right, and mostly right or one short. So try those, then halve.
    last, tries = length - k, 0
    while s < last:
        middle = s if tries < 2 else (s + last) // 2
        if centre - x[middle + 1] > x[middle + k + 1] - centre:
            s = middle + 1
        else:
            last = middle
        tries += 1
    radius = max(centre - x[s + 1], x[s + k] - centre)
    low = inner_low = s if untied else int64(group[s + 1])
    high = inner_high = s + k if untied else group[s + k] + 1
    while centre - centres[inner_low + 1] == radius:
        inner_low += 1
    while inner_high > inner_low and centres[inner_high] - centre == radius:
        inner_high -= 1
    while centre - centres[low] <= radius:
        low -= 1
    while centres[high + 1] - centre <= radius:
        high += 1
    return low, inner_low, inner_high if inner_high > inner_low else inner_low, high


class Sums(NamedTuple):
    """Sums over the samples. A sample's k neighbours hold c_j of the n_j in class j."""

    squares: float  # Σc²
    squares_squared: float  # (Σc²)²
    cubes: float  # Σc³
    mixed: float  # Σn_j c
    squares_mixed: float  # Σc² × Σn_j c
    mixed_squares: float  # Σn_j c²
    pair_variance: float  # k²Σc² − 2kΣc³ + (Σc²)², counted by pair weight and not by sample
    pair_weight: float


NO_SUMS = Sums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Batch(NamedTuple):
    """The neighbourhoods of some groups of equal values."""

    bounds: Bounds
    size: np.ndarray  # the group's samples; zero in the spare lanes of the last vector
    pair_weight: np.ndarray  # likewise


class Counts(NamedTuple):
    """The tables have a row for the samples of every class together, and then one for each."""

    below: np.ndarray  # for each group: a vector of such counts, of all groups before it
    outer: np.ndarray  # rows × neighbourhoods: the samples within the k-th distance
    inner: np.ndarray  # those strictly within it; only where `outer` has more than k in a vector


@array_helper
def new_counts(n_classes: int, n_groups: int, batch_room: int) -> Counts:
    shape = (n_classes + LANES & -LANES, batch_room + LANES)  # rows must not share cache sets
    below = np.empty((n_groups + 3) * LANES, np.uint32)
    below = below[-int64(below.ctypes.data) % 64 // 4 :]  # so that no vector straddles two lines
    return Counts(below, np.empty(shape, np.uint32), np.empty(shape, np.uint32))


@helper
def add_neighbourhood(
    sums: Sums,
    size: float,
    pair_weight: float,
    k: float,
    terms: tuple[float, float, float, float],
) -> Sums:
    """For numbers, or for vectors of them."""
    squares, cubes, mixed, mixed_squares = terms
    by_squares = size * squares
    return Sums(
        sums.squares + by_squares,
        sums.squares_squared + by_squares * squares,
        sums.cubes + size * cubes,
        sums.mixed + size * mixed,
        sums.squares_mixed + by_squares * mixed,
        sums.mixed_squares + size * mixed_squares,
        sums.pair_variance + pair_weight * (squares * (squares + k * k) - 2 * k * cubes),
        sums.pair_weight + pair_weight,
    )


@helper
def add_batch(
    groups: Groups, segment: int, k: int, batch: Batch, count: int, counts: Counts, sums: Sums
) -> Sums:
    """Add the first `count` neighbourhoods, which fill at most 64 vectors."""
    with_edges = _count(groups, segment, k, batch.bounds, count, counts)
    class_sizes, outer, inner = groups.class_sizes[segment], counts.outer, counts.inner
    zero = filled(0.0, LANES)
    own = Sums(zero, zero, zero, zero, zero, zero, zero, zero)
    for i in range(0, count, LANES):
        edge_weight = squares = cubes = mixed = mixed_squares = zero
        has_edges, place, with_edges = with_edges & 1, i, with_edges >> 1
        if has_edges:
            whole = load(inner, i, LANES)
            edge_weight = (k - as_floats(whole)) / as_floats(load(outer, i, LANES) - whole)
        for j in range(len(class_sizes)):
            place += outer.shape[1]
            if has_edges:
                whole = load(inner, place, LANES)
                near = as_floats(whole) + edge_weight * as_floats(load(outer, place, LANES) - whole)
            else:
                near = as_floats(load(outer, place, LANES))
            square, sized = near * near, near * class_sizes[j]
            squares, cubes = squares + square, cubes + square * near
            mixed, mixed_squares = mixed + sized, mixed_squares + sized * near
        size, pair_weight = load(batch.size, i, LANES), load(batch.pair_weight, i, LANES)
        terms = (squares, cubes, mixed, mixed_squares)
        own = add_neighbourhood(own, size, pair_weight, float(k), terms)
    return add_lanes(sums, own)


@helper
def add_lanes(sums: Sums, vectors: Sums) -> Sums:
    return Sums(
        sums.squares + total(vectors.squares),
        sums.squares_squared + total(vectors.squares_squared),
        sums.cubes + total(vectors.cubes),
        sums.mixed + total(vectors.mixed),
        sums.squares_mixed + total(vectors.squares_mixed),
        sums.mixed_squares + total(vectors.mixed_squares),
        sums.pair_variance + total(vectors.pair_variance),
        sums.pair_weight + total(vectors.pair_weight),
    )


@helper
def _count(groups: Groups, segment: int, k: int, bounds: Bounds, count: int, out: Counts) -> int:
    """Fill in the tables. Return a bit for each vector in which an edge is shared."""
    low, inner_low, inner_high, high = bounds
    below, outer, inner = out
    start, stop = low[0], high[0]
    for i in range(count):
        start, stop = low[i] if low[i] < start else start, high[i] if high[i] > stop else stop
    first, step, with_edges = groups.first_group[segment], outer.shape[1], 0
    origin = int64(start)
    entries = range(groups.first_entry[first + start], groups.first_entry[first + stop])
    classes, counts, owners = groups.entry_class, groups.entry_count, groups.entry_group

    for row in range(0, len(outer), LANES):
        wanted, running = lane_numbers(LANES) + (row - 1), filled(np.int32(0), LANES)
        compared = where(wanted < 0, running, -1)  # all bits of a class, or none
        store(below, 0, running)
        for entry in entries:
            is_counted = (wanted ^ classes[entry]) & compared == 0
            running += where(is_counted, filled(counts[entry], LANES), 0)
            store(below, (owners[entry] + 1 - first - origin) * LANES, running)
        for i in range(0, count, LANES):
            transpose_differences(below, (low, high, i, origin), outer, (row * step + i, step))
            with_edges |= (as_bits(load(outer, i, LANES) != k) != 0) << i // LANES
        left = with_edges
        while left:
            i, left = trailing_zeros(left) * LANES, left & left - 1
            transpose_differences(
                below, (inner_low, inner_high, i, origin), inner, (row * step + i, step)
            )
    return with_edges


@helper
def slide(
    groups: Groups,
    segment: int,
    k: int,
    batch: Batch,
    count: int,
    counts: np.ndarray,
    sums: Sums,
) -> tuple[int, Sums]:
    """Add the neighbourhoods that it can serve, and move the others to the front of the batch.

    `counts` is scratch space for each class. Return how many are left, and the new sums.
    """
    first, class_sizes, n_left = groups.first_group[segment], groups.class_sizes[segment], 0
    bounds, sizes, pair_weights = batch
    start = stop = int64(groups.first_entry[first + bounds.low[0]])  # the window, in entries
    n_samples = squares = cubes = mixed = mixed_squares = 0
    for j in range(len(counts)):
        counts[j] = 0
    for i in range(count):
        new_start = groups.first_entry[np.uint64(first + bounds.low[i])]
        new_stop = groups.first_entry[np.uint64(first + bounds.high[i])]
        while stop < new_stop or start < new_start:
            enters = stop < new_stop
            entry = np.uint64(stop if enters else start)
            j, change = groups.entry_class[entry], groups.entry_count[entry] * (2 * enters - 1)
            old, new = counts[j], counts[j] + change
            counts[j], start, stop = new, start + 1 - enters, stop + enters
            n_samples += change
            squares += new * new - old * old
            cubes += new * new * new - old * old * old
            mixed += class_sizes[j] * change
            mixed_squares += class_sizes[j] * (new * new - old * old)
        if n_samples == k and start == new_start and stop == new_stop:
            terms = (float(squares), float(cubes), float(mixed), float(mixed_squares))
            sums = add_neighbourhood(sums, sizes[i], pair_weights[i], float(k), terms)
        else:
            for side in bounds:
                side[n_left] = side[i]
            sizes[n_left], pair_weights[n_left] = sizes[i], pair_weights[i]
            n_left += 1
    for side in bounds:
        store(side, n_left, filled(side[0], LANES))
    store(sizes, n_left, filled(0.0, LANES))
    store(pair_weights, n_left, filled(0.0, LANES))
    return n_left, sums

"""One gene as a line of samples, and where on it the k nearest to each value lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_count, int64, trailing_zeros
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import as_bits, filled, lesser, where
from xiscan.kernels.compiler.memory import count_less, gather, load, load_within, store
from xiscan.kernels.compiler.vectors import LANES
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
    room = n_samples + _SEARCH_STEP + 2
    centre, value = np.empty(room, np.float64), np.empty(room, np.float64)
    return Line(centre, value, np.empty(room, np.uint32), np.empty(room, np.uint32))


@array_helper
def new_keys(line: Line) -> Keys:
    room = len(line.value)
    return Keys(np.empty(room, np.float32), np.empty(room, np.float32))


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

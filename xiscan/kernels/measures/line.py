"""One gene as a line of samples, and where on it the k nearest to each value lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_count, int64, trailing_zeros
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import as_bits, count_less, filled, gather, load, store, where
from xiscan.kernels.compiler.vectors import LANES

_FAR = 4.6e307  # stands for infinity, beyond a quarter of any finite value
_SEARCH_STEP = 16  # windows compared with a vector of groups at once
_COPIES = 4  # of a tied value that are written at once


class Line(NamedTuple):
    """More than k + 1 equal values would change no distance, so larger groups are cut to that.

    Every array but `midpoint` and `window` opens with a spare place, and `centre` and `value` run
    from −∞ to ∞, so that no search needs bounds. Group g is at `centre[g + 1]`, and the window of
    k samples that starts at s is `value[s + 1 : s + k + 1]`.
    """

    centre: np.ndarray  # for each group
    value: np.ndarray  # for each sample
    group: np.ndarray  # for each sample
    midpoint: np.ndarray  # for each window: the last value that it serves
    window: np.ndarray  # for each group: where its nearest samples start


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
    return Line(
        np.empty(room, np.float64),
        np.empty(room, np.float64),
        np.empty(room, np.uint32),
        np.empty(room, np.float64),
        np.empty(room, np.uint32),
    )


@helper
def lay_out(values: np.ndarray, sizes: np.ndarray, k: int, untied: bool, line: Line) -> bool:
    """Place groups with these values and sizes, and find each one's window.

    Return whether some values are so close that rounding may put them at the same distance.
    """
    centre, x, group, midpoint, window = line
    n_groups = length = len(sizes)
    for g in range(n_groups):
        quarter = 0.25 * values[g]  # so that no distance can overflow
        quarter = quarter if quarter < _FAR else _FAR
        centre[g + 1] = quarter if quarter > -_FAR else -_FAR
    if untied:
        for g in range(0, n_groups, LANES):
            store(x, g + 1, load(centre, g + 1, LANES))
    else:
        length = 0
        for g in range(n_groups):
            end = length + (sizes[g] if sizes[g] <= k else k + 1)
            while length < end:  # the next group overwrites the spare copies
                store(x, length + 1, filled(centre[g + 1], _COPIES))
                store(group, length + 1, filled(g, _COPIES))
                length += _COPIES
            length = end
    last = centre[n_groups]
    crowded, least_gap = False, (last - centre[1]) * 2.0**-50
    for g in range(n_groups - 1):
        crowded |= centre[g + 2] - centre[g + 1] <= least_gap
    centre[0] = x[0] = -np.inf
    x[length + 1] = np.inf
    group[length + 1] = n_groups

    # A window serves the values up to the midpoint of its first sample and the one after its
    # last. So merge the two sorted lists. Rounding may leave a window a little off.
    for s in range(0, length - k, LANES):
        store(midpoint, s, 0.5 * (load(x, s + 1, LANES) + load(x, s + k + 1, LANES)))
    store(midpoint, length - k, filled(np.inf, _SEARCH_STEP))
    store(centre, n_groups + 1, filled(last, LANES))
    start = 0
    for g in range(0, n_groups, LANES):
        own, starts, passed = load(centre, g + 1, LANES), filled(start, LANES), _SEARCH_STEP
        while passed == _SEARCH_STEP:
            starts += count_less(midpoint, start, _SEARCH_STEP, own)
            passed = bit_count(as_bits(load(midpoint, start, _SEARCH_STEP) < centre[g + LANES]))
            start += passed
        store(window, g, starts)
    store(centre, n_groups + 1, filled(np.inf, LANES))
    return crowded


@helper
def find_bounds(
    line: Line, k: int, untied: bool, crowded: bool, first: int, count: int, out: Bounds
) -> None:
    """Fill `out` for `count` groups from `first`. Its last vector is filled up with the last."""
    centres, x, group, _, window = line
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
            low[at], inner_low[at], inner_high[at], high[at] = _search(line, k, untied, g + lane)
            doubtful &= doubtful - 1
    for side in out:
        store(side, count, filled(side[count - 1], LANES))


@helper
def _search(line: Line, k: int, untied: bool, g: int) -> tuple[int, int, int, int]:
    """One group's Bounds, step by step from a window that is nearly right."""
    centres, x, group, _, window = line
    s, centre = int64(window[g]), centres[g + 1]
    while centre - x[s + 1] > x[s + k + 1] - centre:
        s += 1
    while centre - x[s] < x[s + k] - centre:
        s -= 1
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

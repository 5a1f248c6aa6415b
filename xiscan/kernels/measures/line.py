"""One gene as a line of samples, and where on it the k nearest to each value lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.vectors import LANES, SEARCH_STEP, add_ranks
from xiscan.kernels.groups import Groups

_FAR = 4.6e307  # stands for infinity, beyond a quarter of any finite value


class Line(NamedTuple):
    """More than k + 1 equal values would change no distance, so larger groups are cut to that.

    `centre` and `value` start with −∞ and end with ∞, so that no search needs bounds. Group g is
    at `centre[g + 1]`, and the window that starts at s is `value[s + 1 : s + k + 1]`.
    """

    centre: np.ndarray
    end: np.ndarray  # for each group: the samples up to its last
    window: np.ndarray  # for each group: where its nearest samples start
    value: np.ndarray
    group: np.ndarray  # for each sample
    midpoint: np.ndarray  # for each window: the last value that it serves


@array_helper
def new_line(n_samples: int) -> Line:
    room = n_samples + SEARCH_STEP + 2
    floats, indices = np.empty((3, room), np.float64), np.empty((3, room), np.uint32)
    return Line(floats[0], indices[0], indices[1], floats[1], indices[2], floats[2])


@helper
def lay_out(values: np.ndarray, sizes: np.ndarray, k: int, untied: bool, line: Line) -> int:
    """Place groups with these values and sizes, and return the line's length."""
    centres, x, length = line.centre[1:], line.value[1:], int64(0)
    for g in range(len(sizes)):
        centres[g] = max(-_FAR, min(0.25 * values[g], _FAR))  # no distance can overflow
    if untied:
        length = len(sizes)
        for g in range(length):
            x[g], line.group[g] = centres[g], g
    else:
        for g in range(len(sizes)):
            size, centre = min(sizes[g], k + 1), centres[g]
            for i in range(4):  # whatever the size, to spare a branch; the next group overwrites
                x[np.uint64(length + i)], line.group[np.uint64(length + i)] = centre, g
            for i in range(4, size):
                x[np.uint64(length + i)], line.group[np.uint64(length + i)] = centre, g
            length += size
            line.end[g] = length
    line.centre[0] = line.value[0] = -np.inf
    x[length] = np.inf
    for g in range(len(sizes), len(sizes) + LANES):
        centres[np.uint64(g)] = np.inf
    return length


@helper
def list_classes(groups: Groups, first: int, stop: int, line: Line, classes: np.ndarray) -> None:
    """The class of each sample on a line with ties."""
    start = 0
    for entry in range(groups.first_entry[first], groups.first_entry[stop]):
        group_end = line.end[np.uint64(groups.entry_group[entry] - first)]
        end = min(start + groups.entry_count[entry], group_end)
        classes[np.uint64(start)] = groups.entry_class[entry]
        for i in range(start + 1, end):
            classes[np.uint64(i)] = groups.entry_class[entry]
        start = end


@helper
def find_windows(line: Line, n_groups: int, length: int, k: int) -> None:
    """A window serves the values up to the midpoint of its first sample and the one after its
    last. So merge the two sorted lists. Rounding may leave a window a little off."""
    left, right, centres = line.value[1:], line.value[k + 1 :], line.centre[1:]
    for s in range(length - k):
        line.midpoint[s] = 0.5 * (left[s] + right[s])
    for s in range(length - k, length - k + SEARCH_STEP):
        line.midpoint[np.uint64(s)] = np.inf
    start = 0
    for first in range(0, n_groups, LANES):
        for g in range(LANES):
            line.window[np.uint64(first + g)] = start
        passed = SEARCH_STEP
        while passed == SEARCH_STEP:
            passed = add_ranks(line.midpoint, start, centres, first, line.window)
            start += passed


@helper
def count_users(line: Line, sizes: np.ndarray, k: int, users: np.ndarray, tied: np.ndarray) -> int:
    """Add up the samples that each window serves. List the groups that no window serves, for a
    tie at the k-th distance, and return their number."""
    left, right, centres, n_tied = line.value, line.value[k:], line.centre[1:], 0
    for g in range(len(sizes)):
        centre, s = centres[g], line.window[g]
        radius = max(centre - left[s + 1], right[s] - centre)
        if min(centre - left[s], right[s + 1] - centre) > radius:
            users[s] += sizes[g]
        else:
            tied[np.uint64(n_tied)], n_tied = g, n_tied + 1
    return n_tied


@helper
def neighbourhood(line: Line, k: int, g: int) -> tuple[int, int, int, int]:
    """Four bounds in order: the outer two hold the groups within the k-th distance of group g,
    and the inner two those strictly within it."""
    x, centres, s = line.value, line.centre, int64(line.window[g])
    centre = _at(centres, g + 1)
    while centre - _at(x, s + 1) > _at(x, s + k + 1) - centre:
        s += 1
    while centre - _at(x, s) < _at(x, s + k) - centre:
        s -= 1
    radius = max(centre - _at(x, s + 1), _at(x, s + k) - centre)
    low, high = int64(line.group[np.uint64(s)]), line.group[np.uint64(s + k - 1)] + 1
    # One step without a branch is enough, unless rounding makes distinct values equally far.
    inner_low = low + (centre - _at(centres, low + 1) == radius)
    inner_high = high - (_at(centres, high) - centre == radius)
    low -= centre - _at(centres, low) <= radius
    high += _at(centres, high + 1) - centre <= radius
    while centre - _at(centres, inner_low + 1) == radius:
        inner_low += 1
    while _at(centres, inner_high) - centre == radius:
        inner_high -= 1
    while centre - _at(centres, low) <= radius:
        low -= 1
    while _at(centres, high + 1) - centre <= radius:
        high += 1
    return low, inner_low, max(inner_low, inner_high), high


@helper
def _at(values: np.ndarray, index: int) -> float:
    return values[np.uint64(index)]  # unsigned, so that Numba does not test for a negative index

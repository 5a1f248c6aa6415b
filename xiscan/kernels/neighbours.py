"""The k-nearest-neighbour estimates of P(class | value), and the variance of ξ′ that they give.

The k nearest samples are nearly always a plain window of the sorted values. Where each window
starts is found first; one slide along the gene then
updates the windows' sums in O(1). Samples at exactly the k-th distance share the
remaining weight, and only neighbourhoods with such a tie are computed class by class.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.bits import int64
from xiscan.kernels.groups import Groups, sample_count
from xiscan.kernels.jit import helper, kernel
from xiscan.kernels.windows import WORK_SHAPE, Sums, accumulate, add_windows

_FAR = 4.6e307  # stands for infinity, beyond a quarter of any finite value


class _Line(NamedTuple):
    """One gene, a sample at each position. More than k + 1 equal values would change no
    distance, so larger groups are cut to that."""

    value: np.ndarray
    klass: np.ndarray
    group: np.ndarray


@kernel
def knn_variance(groups: Groups, chosen_k: int, variance: np.ndarray, shares: np.ndarray) -> None:
    """Fill `variance[segment]` with κ_D² (the paper's Theorem on normality under dependence).

    `chosen_k` of 0 means ⌊√n⌋. Unless it is empty, `shares[group, class]` gets the estimates.
    """
    n_segments, n_classes = groups.class_sizes.shape
    room = 0
    for segment in range(n_segments):
        n = sample_count(groups, segment)
        n_groups = groups.first_group[segment + 1] - groups.first_group[segment]
        k = _neighbour_count(n, chosen_k)
        room = max(room, min(n, n_groups * (k + 1)) + 2)
    line = _Line(np.empty(room, np.float64), np.empty(room, np.uint32), np.empty(room, np.uint32))
    window, users = np.empty(room, np.uint32), np.empty(room, np.uint32)
    centre, midpoint = np.empty(room, np.float64), np.empty(room, np.float64)
    packed, work = np.empty(WORK_SHAPE[1], np.int64), np.empty(WORK_SHAPE, np.float64)
    inner, outer = np.empty(n_classes, np.int64), np.empty(n_classes, np.int64)

    for segment in range(n_segments):
        sizes = groups.class_sizes[segment]
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        n = sample_count(groups, segment)
        if n == 0:
            variance[segment] = np.nan
            continue
        k = _neighbour_count(n, chosen_k)
        centres = centre[: stop - first]
        length = _lay_out(groups, first, k, groups.n_tied[segment] == 0, centres, line)
        _find_windows(line, length, k, centres, midpoint, window)
        sums, n_plain = _assign_windows(
            groups,
            first,
            sizes,
            line,
            length,
            k,
            centres,
            window,
            users,
            inner,
            outer,
            shares,
        )
        if n_plain:
            sums = add_windows(line.klass[:length], k, users, sizes, inner, packed, work, sums)
        variance[segment] = _delta_method(sums, sizes, n, k)


@helper
def _neighbour_count(n: int, chosen_k: int) -> int:
    return min(chosen_k, n) if chosen_k else int(math.sqrt(n))


@helper
def _lay_out(
    groups: Groups, first: int, k: int, untied: bool, centres: np.ndarray, line: _Line
) -> int:
    values = groups.value[first:]
    for g in range(len(centres)):
        centres[g] = max(-_FAR, min(0.25 * values[g], _FAR))  # no distance can overflow
    if untied:
        classes = groups.entry_class[groups.first_entry[first] :]
        for g in range(len(centres)):
            line.value[g], line.klass[g] = centres[g], classes[g]
        for g in range(len(centres)):
            line.group[g] = g
        return len(centres)
    length = 0
    for g in range(len(centres)):
        limit = length + k + 1
        for entry in range(groups.first_entry[first + g], groups.first_entry[first + g + 1]):
            for _ in range(min(groups.entry_count[entry], limit - length)):
                line.value[length], line.group[length] = centres[g], g
                line.klass[length] = groups.entry_class[entry]
                length += 1
    return length


@helper
def _find_windows(
    line: _Line, length: int, k: int, centres: np.ndarray, midpoint: np.ndarray, window: np.ndarray
) -> None:
    """A window serves the values up to the midpoint of its first sample and the one after its
    last. Merge the two sorted lists. Rounding may leave a window a little off."""
    left, right, n_groups = line.value, line.value[k:], len(centres)
    for i in range(length - k):
        midpoint[i] = 0.5 * (left[i] + right[i])
    midpoint[length - k] = np.inf
    # Each step of a merge waits for the last, so four run side by side.
    quarter = n_groups // 4
    a, b = (
        _lane(midpoint, length - k, centres, 0 * quarter),
        _lane(midpoint, length - k, centres, quarter),
    )
    c, d = (
        _lane(midpoint, length - k, centres, 2 * quarter),
        _lane(midpoint, length - k, centres, 3 * quarter),
    )
    while d[0] < n_groups and c[0] < n_groups and b[0] < n_groups and a[0] < n_groups:
        a, b = _step(a, midpoint, centres, window), _step(b, midpoint, centres, window)
        c, d = _step(c, midpoint, centres, window), _step(d, midpoint, centres, window)
    for lane, stop in ((a, quarter), (b, 2 * quarter), (c, 3 * quarter), (d, n_groups)):
        while lane[0] < stop:
            lane = _step(lane, midpoint, centres, window)


@helper
def _lane(midpoint: np.ndarray, high: int, centres: np.ndarray, group: int) -> tuple[int, int]:
    """A group and its window, by bisection."""
    low = 0
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if midpoint[middle] < centres[group] else (low, middle)
    return group, low


@helper
def _step(
    lane: tuple[int, int], midpoint: np.ndarray, centres: np.ndarray, window: np.ndarray
) -> tuple[int, int]:
    group, start = lane
    window[np.uint64(group)] = start
    is_behind = int64(midpoint[np.uint64(start)] < centres[np.uint64(group)])
    return group + 1 - is_behind, start + is_behind


@helper
def _assign_windows(
    groups: Groups,
    first: int,
    sizes: np.ndarray,
    line: _Line,
    length: int,
    k: int,
    centres: np.ndarray,
    window: np.ndarray,
    users: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    shares: np.ndarray,
) -> tuple[Sums, int]:
    """Count the users of each plain window, and sum over the other neighbourhoods."""
    for i in range(length):
        users[i] = 0
    for j in range(len(sizes)):
        inner[j] = outer[j] = 0
    x, group_sizes = line.value, groups.size[first:]
    x[length] = np.inf
    inner_range = outer_range = (first, first)
    sums, n_plain = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0
    g = int64(0)
    while True:
        if len(shares) == 0:
            was, g = g, _count_users(x, k, centres, window, group_sizes, g, users)
            n_plain += g - was
        if g == len(centres):
            return sums, n_plain
        low, high, inner_low, inner_high = _neighbourhood(line, length, k, centres, g, window[g])
        outer_range = _move(groups, outer, outer_range, (first + low, first + high))
        inner_range = _move(groups, inner, inner_range, (first + inner_low, first + inner_high))
        n_inner = n_outer = 0
        for j in range(len(sizes)):
            n_inner, n_outer = n_inner + inner[j], n_outer + outer[j]
        edge_weight = (k - n_inner) / (n_outer - n_inner)
        squares = cubes = mixed = mixed_squares = 0.0
        for j in range(len(sizes)):
            count = inner[j] + edge_weight * (outer[j] - inner[j])
            squares += count * count
            cubes += count * count * count
            mixed += sizes[j] * count
            mixed_squares += sizes[j] * count * count
            if len(shares):
                shares[first + g, j] = count / k
        sums = accumulate(sums, float(group_sizes[g]), squares, cubes, mixed, mixed_squares)
        g += 1


@helper
def _count_users(
    x: np.ndarray,
    k: int,
    centres: np.ndarray,
    window: np.ndarray,
    group_sizes: np.ndarray,
    first: int,
    users: np.ndarray,
) -> int:
    """Go on from the group `first`, and return the next with a tie at the k-th distance."""
    last, after = x[k - 1 :], x[k:]
    for g in range(first, len(centres)):
        centre, start = centres[np.uint64(g)], window[np.uint64(g)]
        radius = max(centre - x[start], last[start] - centre)
        before = centre - x[np.uint64(start - 1)] if start else np.inf
        if not min(before, after[start] - centre) > radius:
            return g
        users[start] += group_sizes[np.uint64(g)]
    return len(centres)


@helper
def _neighbourhood(
    line: _Line, length: int, k: int, centres: np.ndarray, g: int, near: int
) -> tuple[int, int, int, int]:
    """The groups within the k-th distance of group g, and those strictly within it."""
    x, centre, start = line.value, centres[g], int64(near)
    while start + k < length and centre - x[start] > x[start + k] - centre:
        start += 1
    while start > 0 and centre - x[start - 1] < x[start + k - 1] - centre:
        start -= 1
    radius = max(centre - x[start], x[start + k - 1] - centre)
    inner_low, inner_high = int64(line.group[start]), line.group[start + k - 1] + 1
    low, high = inner_low, inner_high
    while low > 0 and centre - centres[low - 1] <= radius:
        low -= 1
    while high < len(centres) and centres[high] - centre <= radius:
        high += 1
    while inner_low < inner_high and abs(centre - centres[inner_low]) == radius:
        inner_low += 1
    while inner_low < inner_high and abs(centres[inner_high - 1] - centre) == radius:
        inner_high -= 1
    return low, high, inner_low, inner_high


@helper
def _move(
    groups: Groups, counts: np.ndarray, old: tuple[int, int], new: tuple[int, int]
) -> tuple[int, int]:
    """Turn the class counts of one range of groups into those of another."""
    for end in range(2):
        was, now = groups.first_entry[old[end]], groups.first_entry[new[end]]
        sign = 1 if (now > was) == (end == 1) else -1
        for entry in range(min(was, now), max(was, now)):
            counts[groups.entry_class[entry]] += sign * groups.entry_count[entry]
    return new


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

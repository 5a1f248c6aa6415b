"""Tabulate sorted samples as groups of equal values, with the count of each class.

Every statistic is computed from this table. It forgets the order of tied samples, which is why
no result depends on it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.jit import array_helper, helper, kernel
from xiscan.kernels.sort import Sorted


class Groups(NamedTuple):
    """Segment s has groups `first_group[s]:first_group[s + 1]`, in value order. Group g has
    entries `first_entry[g]:first_entry[g + 1]`, one for each class in it, in no set order."""

    class_sizes: np.ndarray  # int64, segments × classes
    n_tied: np.ndarray  # int64 for each segment: samples in groups of two or more
    first_group: np.ndarray  # int64
    value: np.ndarray  # float64 for each group
    size: np.ndarray  # uint32 for each group
    first_entry: np.ndarray  # uint32
    entry_group: np.ndarray  # uint32
    entry_class: np.ndarray  # uint32
    entry_count: np.ndarray  # uint32


@array_helper
def group_sizes(groups: Groups, segment: int) -> np.ndarray:
    return groups.size[groups.first_group[segment] : groups.first_group[segment + 1]]


@helper
def sample_count(groups: Groups, segment: int) -> int:
    n = 0
    for j in range(groups.class_sizes.shape[1]):
        n += groups.class_sizes[segment, j]
    return n


@helper
def largest(sizes: np.ndarray) -> int:
    """The position of the first largest size."""
    position = 0
    for i in range(len(sizes)):
        position = i if sizes[i] > sizes[position] else position
    return position


@helper
def most_groups(groups: Groups) -> int:
    most = 0
    for segment in range(len(groups.n_tied)):
        most = max(most, groups.first_group[segment + 1] - groups.first_group[segment])
    return most


@kernel
def tabulate(segments: Sorted, codes: np.ndarray, stratum_sizes: np.ndarray, out: Groups) -> None:
    """`codes` gives each sample's class, or is negative; `stratum_sizes` is strata × classes."""
    n_strata, n_classes = stratum_sizes.shape
    values, classes = np.empty(len(codes) + 1, np.float64), np.empty(len(codes) + 1, np.uint32)
    zeros, tally = np.empty(n_classes, np.int64), np.zeros(n_classes, np.int64)
    out.first_group[0] = out.first_entry[0] = 0
    group = np.int64(0)

    for segment in range(len(segments.n_sorted)):
        start, stop = segments.offsets[segment], segments.offsets[segment + 1]
        sizes = out.class_sizes[segment]
        for j in range(n_classes):
            sizes[j] = stratum_sizes[segment % n_strata, j]
        for i in range(stop - segments.n_missing[segment], stop):
            if codes[segments.samples[i]] >= 0:
                sizes[codes[segments.samples[i]]] -= 1
        for j in range(n_classes):
            zeros[j] = sizes[j]
        stop = start + segments.n_sorted[segment]
        n, n_negative = _label(
            segments.values[start:stop], segments.samples[start:stop], codes, values, classes, zeros
        )
        group, tied_below = _add_groups(values[:n_negative], classes, tally, out, group)
        group, n_zeros = _add_zeros(zeros, out, group)
        group, tied_above = _add_groups(
            values[n_negative:n], classes[n_negative:], tally, out, group
        )
        out.n_tied[segment] = tied_below + tied_above + (n_zeros if n_zeros > 1 else 0)
        out.first_group[segment + 1] = group


@helper
def _label(
    given: np.ndarray,
    samples: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    classes: np.ndarray,
    zeros: np.ndarray,
) -> tuple[int, int]:
    """Copy out the labelled samples, and take them off the classes' counts of zeros."""
    n = n_negative = 0
    for i in range(len(given)):
        code = codes[samples[i]]
        if code >= 0:
            values[np.uint64(n)], classes[np.uint64(n)] = given[i], code
            zeros[code] -= 1
            n += 1
    for i in range(n):
        n_negative += values[i] < 0
    return n, n_negative


@helper
def _add_groups(
    values: np.ndarray, classes: np.ndarray, tally: np.ndarray, out: Groups, group: int
) -> tuple[int, int]:
    entry = np.int64(out.first_entry[group])
    start = n_tied = np.int64(0)
    while start < len(values):
        stop = start
        while stop + 1 < len(values) and values[np.uint64(stop)] != values[np.uint64(stop + 1)]:
            stop += 1
        if stop + 1 == len(values):
            stop += 1
        _add_singles(values[start:stop], classes[start:stop], out, group, entry)
        group, entry, start = group + stop - start, entry + stop - start, stop
        if start == len(values):
            break

        value, first = values[start], entry
        while stop < len(values) and values[np.uint64(stop)] == value:
            j = classes[np.uint64(stop)]
            out.entry_class[np.uint64(entry)] = j
            entry += tally[j] == 0
            tally[j] += 1
            stop += 1
        _close_group(out, group, first, entry, tally)
        out.value[group] = value
        group, n_tied, start = group + 1, n_tied + stop - start, stop
    return group, n_tied


@helper
def _add_singles(
    values: np.ndarray, classes: np.ndarray, out: Groups, group: int, entry: int
) -> None:
    # Separate loops, so that each is vectorised.
    for i in range(len(values)):
        out.value[np.uint64(group + i)] = values[i]
    for i in range(len(values)):
        out.entry_class[np.uint64(entry + i)] = classes[i]
    for i in range(len(values)):
        out.size[np.uint64(group + i)] = 1
        out.first_entry[np.uint64(group + i + 1)] = entry + i + 1
    for i in range(len(values)):
        out.entry_group[np.uint64(entry + i)] = group + i
        out.entry_count[np.uint64(entry + i)] = 1


@helper
def _close_group(out: Groups, group: int, first: int, stop: int, tally: np.ndarray) -> None:
    """Move the tally of the classes listed in entries first:stop into the table."""
    size = 0
    for entry in range(np.uint64(first), np.uint64(stop)):
        j = out.entry_class[entry]
        out.entry_group[entry], out.entry_count[entry] = group, tally[j]
        size += tally[j]
        tally[j] = 0
    out.size[group], out.first_entry[group + 1] = size, stop


@helper
def _add_zeros(zeros: np.ndarray, out: Groups, group: int) -> tuple[int, int]:
    first = entry = np.int64(out.first_entry[group])
    for j in range(len(zeros)):
        out.entry_class[entry] = j
        entry += zeros[j] > 0
    if entry == first:
        return group, 0
    _close_group(out, group, first, entry, zeros)
    out.value[group] = 0.0
    return group + 1, np.int64(out.size[group])


@kernel
def coarsen(groups: Groups, width: int, out: Groups) -> None:
    """Merge neighbouring groups into bins of about `width` samples. No group is split."""
    n_classes = groups.class_sizes.shape[1]
    tally = np.zeros(n_classes, np.int64)
    out.first_group[0] = out.first_entry[0] = new_group = entry = 0
    for segment in range(len(groups.n_tied)):
        n = sample_count(groups, segment)
        for j in range(n_classes):
            out.class_sizes[segment, j] = groups.class_sizes[segment, j]
        # Equal bins, so that the last is not a remnant.
        bin_width = n / max((2 * n + width) // (2 * width), 1)
        group, stop, below = groups.first_group[segment], groups.first_group[segment + 1], 0
        out.n_tied[segment] = 0
        while group < stop:
            edge = (int((below + 0.5 * groups.size[group]) / bin_width) + 1) * bin_width
            start, first = group, entry
            while group < stop and (group == start or below + 0.5 * groups.size[group] < edge):
                below += groups.size[group]
                group += 1
            for old in range(groups.first_entry[start], groups.first_entry[group]):
                j = groups.entry_class[old]
                out.entry_class[np.uint64(entry)] = j
                entry += tally[j] == 0
                tally[j] += groups.entry_count[old]
            _close_group(out, new_group, first, entry, tally)
            out.value[new_group] = groups.value[start]
            out.n_tied[segment] += out.size[new_group] if out.size[new_group] > 1 else 0
            new_group += 1
        out.first_group[segment + 1] = new_group

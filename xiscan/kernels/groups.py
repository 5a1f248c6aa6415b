"""Sorted samples as groups of equal values, with the count of each class.

Every statistic is computed from this table. It forgets the order of tied samples, which is why
no result depends on it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import LANES, filled
from xiscan.kernels.compiler.memory import store

LARGEST_SMALL_GROUP = 64


class Groups(NamedTuple):
    """Segment s has groups `first_group[s]:first_group[s + 1]`, in value order. Group g has
    entries `first_entry[g]:first_entry[g + 1]`, in no set order. An entry is a count of one class;
    a class has one entry in a large group, and one for each sample in a small group.

    In a table from `tabulate_pairs` the second class has no entries, and is the rest of each group.
    Given two classes, the kernels of the tests read the entries of the first alone.
    """

    class_sizes: np.ndarray  # int64, segments × classes
    n_tied: np.ndarray  # int64 for each segment: samples in groups of two or more
    first_group: np.ndarray  # int64
    value: np.ndarray  # float64 for each group; or empty, if nothing needs them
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
    size, position = largest_size(sizes), 0
    while position + 256 < len(sizes) and largest_size(sizes[position : position + 256]) != size:
        position += 256
    while position < len(sizes) and sizes[position] != size:
        position += 1
    return position


@helper
def largest_size(sizes: np.ndarray) -> int:
    size = np.uint32(0)  # narrow, for twice the lanes
    for i in range(len(sizes)):
        size = max(size, np.uint32(sizes[i]))
    return int64(size)


@helper
def most_groups(first_group: np.ndarray) -> int:
    most = 0
    for segment in range(len(first_group) - 1):
        most = max(most, first_group[segment + 1] - first_group[segment])
    return most


@helper
def add_tally(tally: np.ndarray, out: Groups, group: int, value: float) -> None:
    """Append one group with these counts of each class."""
    entry, size = int64(out.first_entry[group]), 0
    for i in range(0, len(tally), LANES):
        store(out.entry_group, entry + i, filled(np.int32(group), LANES))
    classes, counts = out.entry_class, out.entry_count
    for j in range(len(tally)):
        place, count = np.uint64(entry), tally[j]
        classes[place], counts[place] = j, count
        entry, size = entry + (count > 0), size + count
    if len(out.value):
        out.value[group] = value
    out.size[group], out.first_entry[group + 1] = size, entry

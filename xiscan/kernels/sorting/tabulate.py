"""Build the table of tie groups from sorted samples, and coarser tables from it."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import bit_count, bit_length, int64, trailing_zeros
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, largest_size, sample_count
from xiscan.kernels.sorting.sort import Sorted

_CHUNK = 64  # samples checked for ties at once, a bit each
_ALL_END = -1
_NO_CLASS = 2**31  # or more: a negative code, read as unsigned


@kernel
def tabulate(
    segments: Sorted, codes: np.ndarray | None, stratum_sizes: np.ndarray, out: Groups
) -> None:
    """`codes` gives each sample's class, or is negative; without it, samples already go by their
    classes. `stratum_sizes` is strata × classes."""
    n_strata, n_classes = stratum_sizes.shape
    if codes is not None:
        kept, found = np.empty(len(codes) + 1, np.float64), np.empty(len(codes) + 1, np.uint32)
    zeros, tally = np.empty(n_classes, np.int64), np.empty(n_classes, np.int64)
    out.first_group[0] = out.first_entry[0] = 0

    for segment in range(len(segments.n_sorted)):
        start, stop = segments.offsets[segment], segments.offsets[segment + 1]
        n_zeros = 0
        for j in range(n_classes):
            zeros[j] = stratum_sizes[segment % n_strata, j]
            n_zeros += zeros[j]
        for i in range(stop - segments.n_missing[segment], stop):
            j = segments.samples[i] if codes is None else codes[segments.samples[i]]
            if j >= 0:
                zeros[j] -= 1
                n_zeros -= 1
        for j in range(n_classes):
            out.class_sizes[segment, j] = zeros[j]

        values = segments.values[start : start + segments.n_sorted[segment]]
        classes = segments.samples[start : start + len(values)]
        if codes is not None:
            if not _look_up(classes, codes, found):
                values = kept[: _drop_unlabelled(values, found, kept)]
            classes = found
        n_zeros -= len(values)
        n_negative = _count_negative(values) if n_zeros else len(values)
        first = out.first_group[segment]
        group = _add_groups(values[:n_negative], classes, tally, out, first)
        if n_zeros:
            _count_classes(classes[: len(values)], tally)
            for j in range(n_classes):
                zeros[j] -= tally[j]
            _add_tally(zeros, out, group, 0.0)
            group = _add_groups(values[n_negative:], classes[n_negative:], tally, out, group + 1)
        out.first_group[segment + 1] = group
        out.n_tied[segment] = _count_tied(out.size[first:group])


@helper
def _look_up(samples: np.ndarray, codes: np.ndarray, classes: np.ndarray) -> bool:
    """Fill in the samples' classes, and say whether all have one."""
    for i in range(len(samples)):
        classes[i] = codes[samples[i]]
    return largest_size(classes[: len(samples)]) < _NO_CLASS


@helper
def _drop_unlabelled(values: np.ndarray, classes: np.ndarray, kept: np.ndarray) -> int:
    n = 0
    for i in range(len(values)):
        j = classes[i]
        kept[np.uint64(n)], classes[np.uint64(n)], n = values[i], j, n + (j < _NO_CLASS)
    return n


@helper
def _count_negative(values: np.ndarray) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] < 0
    return count


@helper
def _count_tied(sizes: np.ndarray) -> int:
    count = 0
    for g in range(len(sizes)):
        count += sizes[g] * (sizes[g] > 1)
    return count


@helper
def _add_groups(
    values: np.ndarray, classes: np.ndarray, tally: np.ndarray, out: Groups, group: int
) -> int:
    """Append the groups of these sorted samples, and return the next group's number."""
    start, n = int64(0), len(values)
    while start < n:
        stop, ends = start, _group_ends(values, start)
        while ends == _ALL_END:
            stop += _CHUNK
            ends = _group_ends(values, stop)
        if stop > start:
            _add_singles(values[start:stop], classes[start:stop], out, group)
            group, start = group + stop - start, stop

        if ends:
            stop = start + bit_length(ends)
            group = _add_small_groups(values[start:stop], classes[start:stop], ends, out, group)
        elif start < n:
            while not ends:
                stop += _CHUNK
                ends = _group_ends(values, stop)
            stop += trailing_zeros(ends) + 1
            _count_classes(classes[start:stop], tally)
            _add_tally(tally, out, group, values[start])
            group += 1
        start = stop
    return group


@helper
def _group_ends(values: np.ndarray, start: int) -> int:
    """A bit for each of the next _CHUNK samples, set if it is the last of its group."""
    ends, remaining = 0, len(values) - start
    for i in range(min(_CHUNK, remaining - 1)):
        ends |= (values[np.uint64(start + i)] != values[np.uint64(start + i + 1)]) << i
    return ends | 1 << (remaining - 1) if 0 < remaining <= _CHUNK else ends


@helper
def _add_singles(values: np.ndarray, classes: np.ndarray, out: Groups, group: int) -> None:
    entry = out.first_entry[group]
    # Separate loops, so that each is vectorised.
    for i in range(len(values)):
        out.value[np.uint64(group + i)] = values[i]
    for i in range(len(values)):
        out.entry_class[entry + i] = classes[i]
    for i in range(len(values)):
        out.size[np.uint64(group + i)] = 1
        out.first_entry[np.uint64(group + i + 1)] = entry + i + 1
    for i in range(len(values)):
        out.entry_group[entry + i] = group + i
        out.entry_count[entry + i] = 1


@helper
def _add_small_groups(
    values: np.ndarray, classes: np.ndarray, ends: int, out: Groups, group: int
) -> int:
    """An entry for each sample. Walking the bits spares the CPU guessing where groups end."""
    entry = out.first_entry[group]
    for i in range(len(values)):
        out.entry_class[entry + i], out.entry_count[entry + i] = classes[i], 1
    for i in range(len(values)):
        out.entry_group[entry + i] = group + bit_count(ends & (1 << i) - 1)
    start = 0
    while ends:
        stop, here = trailing_zeros(ends) + 1, np.uint64(group)
        out.value[here], out.size[here] = values[np.uint64(start)], stop - start
        out.first_entry[np.uint64(group + 1)] = entry + stop
        start, group, ends = stop, group + 1, ends & (ends - 1)
    return group


@helper
def _count_classes(classes: np.ndarray, tally: np.ndarray) -> None:
    for j in range(len(tally)):
        tally[j] = 0
    for batch in range(len(classes) // 4):  # faster: a load can wait for the stores before it
        i = 4 * batch
        for j in (classes[i], classes[i + 1], classes[i + 2], classes[i + 3]):
            tally[j] += 1
    for i in range(len(classes) // 4 * 4, len(classes)):
        tally[classes[i]] += 1


@helper
def _add_tally(tally: np.ndarray, out: Groups, group: int, value: float) -> None:
    """Append one group with these counts of each class."""
    entry, size = int64(out.first_entry[group]), 0
    for j in range(len(tally)):
        place = np.uint64(entry)
        out.entry_group[place], out.entry_class[place], out.entry_count[place] = group, j, tally[j]
        entry, size = entry + (tally[j] > 0), size + tally[j]
    out.value[group], out.size[group], out.first_entry[group + 1] = value, size, entry


@kernel
def coarsen(groups: Groups, width: int, out: Groups) -> None:
    """Merge neighbouring groups into bins of about `width` samples. No group is split."""
    n_classes = groups.class_sizes.shape[1]
    tally = np.empty(n_classes, np.int64)
    out.first_group[0] = out.first_entry[0] = 0
    for segment in range(len(groups.n_tied)):
        n, new_group = sample_count(groups, segment), out.first_group[segment]
        for j in range(n_classes):
            out.class_sizes[segment, j] = groups.class_sizes[segment, j]
        # Equal bins, so that the last is not a remnant.
        bin_width = n / max((2 * n + width) // (2 * width), 1)
        group, stop, below = groups.first_group[segment], groups.first_group[segment + 1], 0
        while group < stop:
            edge = (int((below + 0.5 * groups.size[group]) / bin_width) + 1) * bin_width
            start = group
            while group < stop and (group == start or below + 0.5 * groups.size[group] < edge):
                below += groups.size[group]
                group += 1
            for j in range(n_classes):
                tally[j] = 0
            for entry in range(groups.first_entry[start], groups.first_entry[group]):
                tally[groups.entry_class[entry]] += groups.entry_count[entry]
            _add_tally(tally, out, new_group, groups.value[start])
            new_group += 1
        out.first_group[segment + 1] = new_group
        out.n_tied[segment] = _count_tied(out.size[out.first_group[segment] : new_group])

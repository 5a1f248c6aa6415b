"""Build the table of tie groups from sorted samples."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import bit_count, bit_length, int64, trailing_zeros
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import LANES, as_bits, filled, lane_numbers
from xiscan.kernels.compiler.memory import SET_BELOW, SET_PLACES, gather, load, store
from xiscan.kernels.groups import LARGEST_SMALL_GROUP, Groups, add_tally, largest_size
from xiscan.kernels.sorting.sort import Sorted

_CHUNK = LARGEST_SMALL_GROUP  # samples checked for ties at once, a bit each
_ALL_END = -1
_FEW = 12  # samples that are quicker one by one, as in the strata of a sparse gene
_MOST_PACKED_CLASSES = 16
_NO_CLASS = 2**31  # or more: a negative code, read as unsigned


@kernel
def tabulate(segments: Sorted, codes: np.ndarray, stratum_sizes: np.ndarray, out: Groups) -> None:
    """Fill `out`, which must come from `Buffers.groups`: whole vectors are written past its end.

    `codes` (int32) gives each sample's class, or is negative. If it is empty, samples already go
    by their classes. `stratum_sizes` is strata × classes, for a gene without missing values.
    """
    capacity = len(codes) + _FEW
    kept, found = np.empty(capacity, np.float64), np.empty(capacity, np.uint32)
    n_classes = stratum_sizes.shape[1]
    zeros, tally = np.empty(n_classes, np.int64), np.empty(n_classes, np.int64)
    _tabulate(segments, codes, stratum_sizes, out, kept, found, zeros, tally)


@helper
def _tabulate(
    segments: Sorted,
    codes: np.ndarray,
    stratum_sizes: np.ndarray,
    out: Groups,
    kept: np.ndarray,
    found: np.ndarray,
    zeros: np.ndarray,
    tally: np.ndarray,
) -> None:
    """The scratch space is for the labelled samples' values and classes, and two sets of counts."""
    offsets, n_sorted, n_missing, all_values, samples = segments
    class_sizes, n_tied, first_group = out.class_sizes, out.n_tied, out.first_group
    n_strata, n_classes = stratum_sizes.shape
    group = stratum = int64(0)
    first_group[0] = out.first_entry[0] = 0

    for segment in range(len(n_sorted)):
        start, stop = offsets[segment], offsets[segment + 1]
        n_zeros = 0
        for j in range(n_classes):
            zeros[j] = class_sizes[segment, j] = size = stratum_sizes[stratum, j]
            n_zeros += size
        for i in range(stop - n_missing[segment], stop):
            j = codes[samples[i]] if len(codes) else samples[i]
            if j >= 0:
                zeros[j] = class_sizes[segment, j] = zeros[j] - 1
                n_zeros -= 1

        values = all_values[start : start + max(n_sorted[segment], 0)]
        classes, first = samples[start : start + len(values)], group
        if n_sorted[segment] < 0:
            table = samples[start : start - n_sorted[segment]]
            group, n_tied[segment] = _add_counted(table, zeros, tally, out, group)
        elif len(values) <= _FEW and (len(values) == 0 or values[0] > 0):
            n = 0
            for i in range(len(values)):
                j = codes[classes[i]] if len(codes) else classes[i]
                if j >= 0:
                    kept[n], found[n], n = values[i], j, n + 1
                    zeros[np.uint64(j)] -= 1
            if n_zeros > n:
                add_tally(zeros, out, group, 0.0)
                group += 1
            group, tied = _add_few(kept[:n], found, out, group)
            n_tied[segment] = tied + (n_zeros - n) * (n_zeros - n > 1)
        else:
            if len(codes):
                if not _look_up(classes, codes, found):
                    values = kept[: _drop_unlabelled(values, found, kept)]
                classes = found[: len(values)]
            group = _add_many(values, classes, n_zeros - len(values), zeros, tally, out, group)
            n_tied[segment] = _count_tied(out.size[first:group])
        first_group[segment + 1] = group
        stratum = stratum + 1 if stratum + 1 < n_strata else 0


@helper
def _add_few(values: np.ndarray, classes: np.ndarray, out: Groups, group: int) -> tuple[int, int]:
    """Append the groups of these sorted samples. Return the next group, and the tied samples."""
    entry, last, previous, size, n_tied = out.first_entry[group], group - 1, 0.0, 0, 0
    for i in range(len(values)):
        is_new, previous = values[i] != previous, values[i]
        last, size = last + is_new, size * (1 - is_new) + 1
        n_tied += (size > 1) + (size == 2)
        here, place = np.uint64(last), np.uint64(entry + i)
        if len(out.value):
            out.value[here] = previous
        out.size[here] = size
        out.first_entry[np.uint64(last + 1)] = entry + i + 1
        out.entry_group[place], out.entry_class[place], out.entry_count[place] = last, classes[i], 1
    return last + 1, n_tied


@helper
def _add_many(
    values: np.ndarray,
    classes: np.ndarray,
    n_zeros: int,
    zeros: np.ndarray,
    tally: np.ndarray,
    out: Groups,
    group: int,
) -> int:
    """The negative values, the zeros and the rest. `zeros` comes in as the size of each class."""
    start, stop = int64(0), _count_negative(values) if n_zeros else len(values)
    while True:
        group = _add_groups(values[start:stop], classes[start:stop], tally, out, group)
        if not n_zeros:
            return group
        _count_classes(classes, tally)
        for j in range(len(zeros)):
            zeros[j] -= tally[j]
        add_tally(zeros, out, group, 0.0)
        group, n_zeros, start, stop = group + 1, 0, stop, len(values)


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
    """Of sorted values."""
    count = 0
    for i in range(len(values) if len(values) and values[0] < 0 else 0):
        count += values[i] < 0
    return count


@helper
def _count_tied(sizes: np.ndarray) -> int:
    count = np.uint32(0)  # narrow, for twice the lanes
    for g in range(len(sizes)):
        count = np.uint32(count + sizes[g] * (sizes[g] > 1))
    return int64(count)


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
            add_tally(tally, out, group, values[start])
            group += 1
        start = stop
    return group


@helper
def _group_ends(values: np.ndarray, start: int) -> int:
    """A bit for each of the next _CHUNK samples, set if it is the last of its group."""
    ends, remaining = 0, len(values) - start
    if remaining > _CHUNK:
        return as_bits(load(values, start, _CHUNK) != load(values, start + 1, _CHUNK))
    for i in range(remaining - 1):
        ends |= (values[np.uint64(start + i)] != values[np.uint64(start + i + 1)]) << i
    return ends | 1 << (remaining - 1) if remaining > 0 else ends


@helper
def _add_singles(values: np.ndarray, classes: np.ndarray, out: Groups, group: int) -> None:
    """A group for each sample. They come in whole vectors."""
    entry, one = int64(out.first_entry[group]), filled(np.int32(1), LANES)
    for i in range(0, len(values), LANES):
        if len(out.value):
            store(out.value, group + i, load(values, i, LANES))
        store(out.size, group + i, one)
        store(out.first_entry, group + i + 1, lane_numbers(LANES) + (entry + i + 1))
        store(out.entry_group, entry + i, lane_numbers(LANES) + (group + i))
        store(out.entry_class, entry + i, load(classes, i, LANES))
        store(out.entry_count, entry + i, one)


@helper
def _add_small_groups(
    values: np.ndarray, classes: np.ndarray, ends: int, out: Groups, group: int
) -> int:
    """An entry for each sample. `ends` are from `_group_ends`."""
    first, first_entry, entry_class = group, out.first_entry, out.entry_class
    entry, one = int64(first_entry[group]), filled(np.int32(1), LANES)
    for i in range(0, len(values), LANES):
        byte = ends >> i & 255
        row = byte * LANES
        if len(out.value):
            store(out.value, group, gather(values, i, SET_PLACES, row, LANES))
        store(first_entry, group + 1, one * (entry + i + 1) + load(SET_PLACES, row, LANES))
        store(out.entry_group, entry + i, one * group + load(SET_BELOW, row, LANES))
        store(out.entry_count, entry + i, one)
        group += bit_count(byte)
    for i in range(len(values)):
        entry_class[np.uint64(entry + i)] = classes[i]
    for g in range(first, group, LANES):
        store(out.size, g, load(first_entry, g + 1, LANES) - load(first_entry, g, LANES))
    return group


@helper
def _count_classes(classes: np.ndarray, tally: np.ndarray) -> None:
    for j in range(len(tally)):
        tally[j] = 0
    if len(tally) <= _MOST_PACKED_CLASSES and len(classes) > len(tally):
        for lowest in range(0, len(tally), 8):  # a byte for each of eight classes, in one word
            for start in range(0, len(classes), 248):
                part, packed = classes[start : start + 248], 0
                for i in range(len(part)):
                    packed += (int64(part[i]) & -8 == lowest) << (8 * (part[i] & 7))
                for j in range(min(len(tally) - lowest, 8)):
                    tally[lowest + j] += packed >> (8 * j) & 255
        return
    # From four distant places: tied samples come class by class, and each count would wait for
    # the one before.
    quarter = len(classes) // 4
    second, third, fourth = classes[quarter:], classes[2 * quarter :], classes[3 * quarter :]
    for i in range(quarter):
        for j in (classes[i], second[i], third[i], fourth[i]):
            tally[j] += 1
    for i in range(len(classes) // 4 * 4, len(classes)):
        tally[classes[i]] += 1


@helper
def _add_counted(
    table: np.ndarray, zeros: np.ndarray, tally: np.ndarray, out: Groups, group: int
) -> tuple[int, int]:
    """Append a table of `count_by_value`, as if its samples had been sorted.

    `zeros` comes in as the size of each class. Return the next group, and the tied samples.
    """
    n_classes, n_tied, one = len(zeros), 0, filled(np.int32(1), LANES)
    for row in range(n_classes, len(table), n_classes):
        for j in range(n_classes):
            zeros[j] -= table[np.uint64(row + j)]
    for value in range(len(table) // n_classes):
        size, entry = 0, int64(out.first_entry[np.uint64(group)])
        for j in range(n_classes):
            tally[j] = table[np.uint64(value * n_classes + j)] if value else zeros[j]
            size += tally[j]
        if size > (LARGEST_SMALL_GROUP if value else 0):
            add_tally(tally, out, group, float(value))
        elif size:
            for place in range(entry, entry + size, LANES):
                store(out.entry_group, place, one * group)
                store(out.entry_count, place, one)
            for j in range(n_classes):
                place, entry = entry, entry + tally[j]
                store(out.entry_class, place, one * j)
                while place + LANES < entry:
                    place += LANES
                    store(out.entry_class, place, one * j)
            if len(out.value):
                out.value[np.uint64(group)] = value
            out.size[np.uint64(group)], out.first_entry[np.uint64(group + 1)] = size, entry
        group, n_tied = group + (size > 0), n_tied + size * (size > 1)
    return group, n_tied

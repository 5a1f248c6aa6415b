"""Make other tables of groups by classes from a gene's own: coarser, or of two classes only."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, sample_count


@kernel
def bin_groups(groups: Groups, width: int, out: Groups) -> None:
    """Merge neighbouring groups into bins of about `width` samples. No group is split."""
    n_classes = groups.class_sizes.shape[1]
    tally = np.empty(n_classes, np.int64)
    out.first_group[0] = out.first_entry[0] = 0
    for j in range(n_classes):
        tally[j] = 0
    for segment in range(len(groups.n_tied)):
        n, new_group = sample_count(groups, segment), out.first_group[segment]
        for j in range(n_classes):
            out.class_sizes[segment, j] = groups.class_sizes[segment, j]
        # Equal bins, so that the last is not a remnant.
        bin_width = n / max((2 * n + width) // (2 * width), 1)
        group, stop, below = groups.first_group[segment], groups.first_group[segment + 1], 0
        out.n_tied[segment] = 0
        while group < stop:
            edge = 2 * (int((below + 0.5 * groups.size[group]) / bin_width) + 1) * bin_width
            start, first_sample, limit = group, below, int(np.ceil(edge))
            below, group = below + groups.size[group], group + 1
            while group < stop and 2 * below + groups.size[np.uint64(group)] < limit:
                below += groups.size[np.uint64(group)]
                group += 1
            _merge_entries(groups, start, group, tally, out, new_group)
            out.value[new_group], out.size[new_group] = groups.value[start], below - first_sample
            out.n_tied[segment] += (below - first_sample) * (below - first_sample > 1)
            new_group += 1
        out.first_group[segment + 1] = new_group


@helper
def _merge_entries(
    groups: Groups, start: int, stop: int, tally: np.ndarray, out: Groups, new_group: int
) -> None:
    """One entry for each class that is present, in order. `tally` is zeros, and is left so."""
    for entry in range(groups.first_entry[start], groups.first_entry[stop]):
        tally[groups.entry_class[entry]] += groups.entry_count[entry]
    new_entry = int64(out.first_entry[new_group])
    for j in range(len(tally)):
        place = np.uint64(new_entry)
        out.entry_group[place], out.entry_class[place] = new_group, j
        out.entry_count[place], new_entry, tally[j] = tally[j], new_entry + (tally[j] > 0), 0
    out.first_entry[new_group + 1] = new_entry


@kernel
def keep_two_classes(
    groups: Groups,
    segments: np.ndarray,
    classes: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
    out: Groups,
) -> None:
    """The table of these rising `segments` for the two `classes` alone, which become 0 and 1.

    `own` and `other` list the entries of each class, in rising order.
    """
    i = k = new_group = new_entry = out.first_group[0] = out.first_entry[0] = 0
    for place in range(len(segments)):
        segment = segments[place]
        stop, out.n_tied[place] = groups.first_group[segment + 1], 0
        for side in range(2):
            out.class_sizes[place, side] = groups.class_sizes[segment, classes[side]]
        while True:
            next_own = int64(groups.entry_group[own[i]]) if i < len(own) else stop
            next_other = int64(groups.entry_group[other[k]]) if k < len(other) else stop
            group, n_own, n_other = min(next_own, next_other), 0, 0
            if group >= stop:
                break
            while i < len(own) and groups.entry_group[own[i]] == group:
                n_own, i = n_own + groups.entry_count[own[i]], i + 1
            while k < len(other) and groups.entry_group[other[k]] == group:
                n_other, k = n_other + groups.entry_count[other[k]], k + 1
            for side, count in enumerate((n_own, n_other)):
                out.entry_group[new_entry], out.entry_class[new_entry] = new_group, side
                out.entry_count[new_entry], new_entry = count, new_entry + (count > 0)
            out.value[new_group], out.size[new_group] = groups.value[group], n_own + n_other
            out.n_tied[place] += (n_own + n_other) * (n_own + n_other > 1)
            new_group += 1
            out.first_entry[new_group] = new_entry
        out.first_group[place + 1] = new_group

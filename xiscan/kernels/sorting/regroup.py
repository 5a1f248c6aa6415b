"""From a gene's table of groups by classes, make that of two classes only."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import kernel
from xiscan.kernels.groups import Groups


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

"""Neighbourhoods among many classes: update the sums as samples enter and leave.

That costs the same for any number of classes, but serves only a neighbourhood of exactly k samples.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import filled
from xiscan.kernels.compiler.memory import store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.windows import Batch, Sums, add_neighbourhood


@helper
def slide(
    groups: Groups,
    segment: int,
    k: int,
    batch: Batch,
    count: int,
    counts: np.ndarray,
    sums: Sums,
) -> tuple[int, Sums]:
    """Add the neighbourhoods that it can serve, and move the others to the front of the batch.

    `counts` is room for each class. Return how many are left, and the new sums.
    """
    first, class_sizes, n_left = groups.first_group[segment], groups.class_sizes[segment], 0
    bounds, sizes, pair_weights = batch
    start = stop = int64(groups.first_entry[first + bounds.low[0]])  # the window, in entries
    n_samples = squares = cubes = mixed = mixed_squares = 0
    for j in range(len(counts)):
        counts[j] = 0
    for i in range(count):
        new_start = groups.first_entry[np.uint64(first + bounds.low[i])]
        new_stop = groups.first_entry[np.uint64(first + bounds.high[i])]
        while stop < new_stop or start < new_start:
            enters = stop < new_stop
            entry = np.uint64(stop if enters else start)
            j, change = groups.entry_class[entry], groups.entry_count[entry] * (2 * enters - 1)
            old, new = counts[j], counts[j] + change
            counts[j], start, stop = new, start + 1 - enters, stop + enters
            n_samples += change
            squares += new * new - old * old
            cubes += new * new * new - old * old * old
            mixed += class_sizes[j] * change
            mixed_squares += class_sizes[j] * (new * new - old * old)
        if n_samples == k and start == new_start and stop == new_stop:
            terms = (float(squares), float(cubes), float(mixed), float(mixed_squares))
            sums = add_neighbourhood(sums, sizes[i], pair_weights[i], float(k), terms)
        else:
            for side in bounds:
                side[n_left] = side[i]
            sizes[n_left], pair_weights[n_left] = sizes[i], pair_weights[i]
            n_left += 1
    for side in bounds:
        store(side, n_left, filled(side[0], LANES))
    store(sizes, n_left, filled(0.0, LANES))
    store(pair_weights, n_left, filled(0.0, LANES))
    return n_left, sums

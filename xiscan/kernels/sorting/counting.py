"""Small counts need no sorting: a table of values by classes is quicker to fill in."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import bits_float, int64
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import as_bits, filled, floor
from xiscan.kernels.compiler.memory import load_within, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import LARGEST_SMALL_GROUP, Groups, add_tally
from xiscan.kernels.sorting.keys import Survey


@helper
def count_by_value(
    values: np.ndarray,
    classes: np.ndarray,
    found: Survey,
    n_classes: int,
    cells: np.ndarray,
    table: np.ndarray,
) -> int:
    """Fill `table` with a row of classes for 0, 1, 2 and so on, and return the number of cells.

    Return 0 unless the values are whole, and `table` has room. `cells` is working room.
    """
    n_cells = (bits_float(found.least + found.span) + 1) * n_classes
    if found.has_negatives or not 0 < n_cells <= len(table):
        return 0
    for i in range(0, len(values), LANES):
        own = load_within(values, i, LANES)
        if as_bits(own != floor(own)):
            return 0
        store(cells, i, load_within(classes, i, LANES) + own * n_classes)
    for cell in range(int(n_cells)):
        table[cell] = 0
    for i in range(len(values)):
        table[cells[i]] += 1
    return int64(n_cells)


@helper
def add_counted(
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

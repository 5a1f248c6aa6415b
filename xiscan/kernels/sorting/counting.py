"""Small counts need no sorting: a table of values by classes is quicker to fill in."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import bits_float, int64
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import as_bits, floor
from xiscan.kernels.compiler.memory import load_within, store
from xiscan.kernels.compiler.vectors import LANES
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

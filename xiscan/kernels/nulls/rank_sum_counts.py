"""The exact distribution of Wilcoxon's rank sum with ties (Streitberg and Röhmel 1986).

In a small study it has a few hundred values, however many tables give them.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper
from xiscan.kernels.compiler.lanes import load, store
from xiscan.kernels.compiler.vectors import LANES


@array_helper
def count_rank_sums(sizes: np.ndarray, n: int, m: int) -> np.ndarray:
    """For each u, the ways to choose m of the n samples so that twice their sum of midranks is
    m(m + 1) + u. `sizes` are those of the groups of equal values, in order; m is at most n/2."""
    width = 2 * m * (n - m) + 1 + 2 * LANES + 2 * n
    ways = np.zeros((m + 1) * width, np.float64)  # a row for each number chosen so far
    ways[0], seen = 1.0, int64(0)
    for g in range(len(sizes)):
        doubled, end = 2 * seen + sizes[g] + 1, seen + sizes[g]
        for _ in range(sizes[g]):
            seen += 1
            for k in range(min(m, seen), max(m - (n - seen), 1) - 1, -1):
                shift, longest = doubled - 2 * k, 2 * (k - 1) * (end - k + 1) + 1
                # What the shift would take out of row k is zero, and falls in the spare room.
                for u in range(max(-shift, 0), longest, LANES):
                    to = k * width + u + shift
                    store(ways, to, load(ways, to, LANES) + load(ways, (k - 1) * width + u, LANES))
    return ways[m * width : m * width + 2 * m * (n - m) + 1]

"""The usual scan's kernels in a row, on so few genes at a time that they stay in the CPU's cache.

Called one by one from Python, each kernel must be given a large tile, or the threads would queue
for the GIL. What passes between them then goes through memory, which is slower.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import kernel, linkable
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.matches import count_matches
from xiscan.kernels.measures.neighbours import knn_variance
from xiscan.kernels.sorting.sort import Sorted, Tile, sort_genes
from xiscan.kernels.sorting.tabulate import tabulate

_BATCH_VALUES = 6000
_sort_genes, _tabulate = linkable(sort_genes), linkable(tabulate)
_count_matches, _knn_variance = linkable(count_matches), linkable(knn_variance)


@kernel
def sort_and_count(
    tile: Tile,
    used: np.ndarray,
    codes: np.ndarray,
    class_sizes: np.ndarray,
    chosen_k: int,
    work: Sorted,
    out: Groups,
    totals: np.ndarray,
    excess: np.ndarray,
    variance: np.ndarray | None,
) -> None:
    """For one label without strata. Of `out`, only the sizes of classes and groups are kept."""
    n_genes, no_shares = len(totals), np.empty((0, 0), np.float64)
    offsets, first_group = np.empty(n_genes + 1, np.int64), np.empty(n_genes + 1, np.int64)
    start = out.first_group[0] = 0
    while start < n_genes:
        base, stop = tile.offsets[start], start + 1
        while stop < n_genes and tile.offsets[stop + 1] - base <= _BATCH_VALUES:
            stop += 1
        n, end = stop - start, tile.offsets[stop]
        for gene in range(n + 1):
            offsets[gene] = tile.offsets[start + gene] - base
        batch = Tile(offsets[: n + 1], tile.values[base:end], tile.samples[base:end])
        genes = Sorted(
            batch.offsets, work.n_sorted[:n], work.n_missing[:n], work.values, work.samples
        )
        groups = Groups(
            out.class_sizes[start:stop], out.n_tied[start:stop], first_group[: n + 1],
            out.value, out.size[out.first_group[start] :],
            out.first_entry, out.entry_group, out.entry_class, out.entry_count,
        )  # fmt: skip
        _sort_genes(batch, used, codes, genes)
        _tabulate(genes, None, class_sizes, groups)
        _count_matches(groups, totals[start:stop], excess[start:stop])
        if variance is not None:
            _knn_variance(groups, chosen_k, variance[start:stop], no_shares)
        for gene in range(1, n + 1):
            out.first_group[start + gene] = out.first_group[start] + first_group[gene]
        start = stop

"""The usual scan's kernels in a row, on so few genes at a time that they stay in the CPU's cache.

Called one by one from Python, each kernel must be given a large tile, or the threads would queue
for the GIL. What passes between them then goes through memory, which is slower.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import call_at, plain_kernel
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.placements import REST
from xiscan.kernels.sorting.sort import Sorted, Tile


def batch_values(n_samples: int) -> int:
    """The most values that are worked on at once, unless one gene has more."""
    return 12_000 + n_samples // 4  # a call has some work for every sample


class Steps(NamedTuple):
    """The address of each kernel, or 0 to leave it out."""

    load_genes: int
    sort_genes: int
    tabulate: int
    count_matches: int
    knn_variance: int
    add_rank_sums: int


class SampleCodes(NamedTuple):
    used: np.ndarray  # uint8
    classes: np.ndarray  # uint32
    no_codes: np.ndarray  # int32 and empty, which tells `tabulate` that samples go by class
    class_sizes: np.ndarray  # one stratum × classes


class Measures(NamedTuple):
    """What the kernels fill in, each with a row for each gene."""

    totals: np.ndarray
    excess: np.ndarray
    knn_variance: np.ndarray
    rank_sums: np.ndarray


class ClassSteps(NamedTuple):
    """More kernels for markers against the rest. Only the last may be 0."""

    place_classes: int
    measure_extent: int
    count_against_rest: int
    sum_pooled_ranks: int


class ClassMeasures(NamedTuple):
    """What those fill in."""

    placed: np.ndarray  # genes × classes
    extent: np.ndarray
    totals: np.ndarray  # for each class of each gene in turn
    pooled_ranks: np.ndarray  # genes × classes
    no_links: np.ndarray


@plain_kernel
def sort_and_count(
    steps: Steps,
    most_values: int,
    tile: Tile,
    source: np.ndarray,
    strides: tuple[int, int],
    samples: SampleCodes,
    neighbours: tuple[int, np.ndarray | None],
    work: Sorted,
    table: Groups,
    out: Measures,
    class_steps: ClassSteps,
    of_classes: ClassMeasures | None,
) -> None:
    """For one label without strata. Of `table`, only the sizes of classes and groups are kept.

    Unless `source` is empty, `load_genes` takes the values from there, into the tile's own.
    `neighbours` are the two settings of `knn_variance`. `work` needs offsets of its own.
    But for what is kept, it and `table` need capacity only for `most_values` or the longest gene.
    """
    used, classes, no_codes, class_sizes = samples
    chosen_k, sliding_counts = neighbours
    offsets, first_group, n_genes = tile.offsets, table.first_group, len(out.totals)
    start = n_groups = origin = 0
    loaded = 0 if len(source) else n_genes
    while start < n_genes:
        base, stop = offsets[start], start + 1
        if start == loaded:
            origin, loaded = base, min(start + len(tile.values) // len(used), n_genes)
            strip = tile.values[: offsets[loaded] - base]
            call_at(steps.load_genes, (source, strides, start, len(used), strip))
        while stop < loaded and offsets[stop + 1] - base <= most_values:
            stop += 1
        n, end = stop - start, offsets[stop]
        own = work.offsets[: n + 1]
        for gene in range(n + 1):
            own[gene] = offsets[start + gene] - base
        batch = Tile(own, tile.values[base - origin : end - origin], tile.samples[base:end])
        genes = Sorted(own, work.n_sorted[:n], work.n_missing[:n], work.values, work.samples)
        groups = Groups(
            table.class_sizes[start:stop], table.n_tied[start:stop], first_group[start : stop + 1],
            table.value, table.size[n_groups:],
            table.first_entry, table.entry_group, table.entry_class, table.entry_count,
        )  # fmt: skip
        call_at(steps.sort_genes, (batch, used, classes, class_sizes.shape[1], genes))
        call_at(steps.tabulate, (genes, no_codes, class_sizes, groups))
        call_at(steps.count_matches, (groups, out.totals[start:stop], out.excess[start:stop]))
        if steps.knn_variance:
            variance = out.knn_variance[start:stop]
            call_at(steps.knn_variance, (groups, chosen_k, sliding_counts, variance))
        if steps.add_rank_sums:
            call_at(steps.add_rank_sums, (groups, out.rank_sums[start:stop]))
        if of_classes is not None:
            placed, extent, totals, pooled_ranks, no_links = of_classes
            totals = totals[start * placed.shape[1] : stop * placed.shape[1]]
            call_at(class_steps.place_classes, (groups, int64(REST), placed[start:stop]))
            call_at(class_steps.measure_extent, (groups, extent[start:stop]))
            call_at(class_steps.count_against_rest, (groups, out.excess[start:stop], totals))
            if class_steps.sum_pooled_ranks:
                given = (groups, np.bool_(False), pooled_ranks[start:stop], no_links)
                call_at(class_steps.sum_pooled_ranks, given)
        for gene in range(start, stop + 1):  # the batch counted its groups from 0
            first_group[gene] += n_groups
        start, n_groups = stop, first_group[stop]

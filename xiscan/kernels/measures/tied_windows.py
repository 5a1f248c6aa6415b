"""Sums over the neighbourhoods in which several samples share the k-th distance.

Those samples share the weight that the nearer ones leave. Class counts are differences in a
table of running totals, made for a batch of overlapping neighbourhoods and a vector of classes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.vectors import LANES, add_scaled_row, weigh_ranges
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.line import Line, neighbourhood
from xiscan.kernels.measures.windows import BATCH, Sums, add_class, add_terms


class Tables(NamedTuple):
    bounds: np.ndarray  # for each neighbourhood of a batch
    edge_weight: np.ndarray
    counts: np.ndarray  # in rows of LANES classes
    samples_below: np.ndarray  # for each group that the batch spans
    classes_below: np.ndarray  # in rows of LANES classes


@array_helper
def new_tables(n_groups: int) -> Tables:
    return Tables(
        np.empty((BATCH, 4), np.uint32),
        np.empty(BATCH, np.float64),
        np.empty(BATCH * LANES, np.float64),
        np.empty(n_groups + 1, np.float64),
        np.empty((n_groups + 1) * LANES, np.float64),
    )


@helper
def add_tied_windows(
    groups: Groups,
    segment: int,
    line: Line,
    k: int,
    tied: np.ndarray,
    tables: Tables,
    work: np.ndarray,
    shares: np.ndarray,
    sums: Sums,
) -> Sums:
    """Add the neighbourhoods of the `tied` groups, and fill in their `shares` unless empty."""
    first, class_sizes = groups.first_group[segment], groups.class_sizes[segment]
    sizes, done = groups.size[first:], 0
    while done < len(tied):
        m, low, high = _find_batch(line, k, tied[done:], tables.bounds)
        batch = tied[done : done + m]
        _weigh_edges(sizes, low, high, k, m, tables)
        for i in range(m):
            work[0, i] = work[1, i] = work[2, i] = work[3, i] = 0.0
            work[4, i] = sizes[batch[i]]
        for lowest in range(0, len(class_sizes), LANES):
            _total_classes(groups, first + low, first + high, lowest, tables.classes_below)
            for i in range(m):
                weigh_ranges(
                    tables.counts, i, tables.classes_below, tables.bounds, tables.edge_weight[i]
                )
            _add_classes(tables.counts, m, class_sizes[lowest:], work)
            for i in range(m if len(shares) else 0):
                for j in range(lowest, min(lowest + LANES, len(class_sizes))):
                    shares[first + batch[i], j] = tables.counts[i * LANES + j - lowest] / k
        sums = add_terms(work, m, sums)
        done += m
    return sums


@helper
def _find_batch(line: Line, k: int, tied: np.ndarray, bounds: np.ndarray) -> tuple[int, int, int]:
    """How many neighbourhoods it has, and the groups that it spans. `bounds` count from there."""
    m, low, high = 0, len(line.centre), 0
    while m < min(len(tied), BATCH):
        found = neighbourhood(line, k, tied[np.uint64(m)])
        if m and found[0] > high:
            break
        row = np.uint64(m)
        bounds[row, 0], bounds[row, 1], bounds[row, 2], bounds[row, 3] = found
        m, low, high = m + 1, min(low, found[0]), max(high, found[3])
    for i in range(m if low else 0):
        for side in range(4):
            bounds[i, side] -= low
    return m, low, high


@helper
def _weigh_edges(sizes: np.ndarray, low: int, high: int, k: int, m: int, tables: Tables) -> None:
    below, bounds = tables.samples_below, tables.bounds
    total = below[0] = 0
    for g in range(high - low):
        total += sizes[np.uint64(low + g)]
        below[g + 1] = total
    for i in range(m):
        n_inner = below[bounds[i, 2]] - below[bounds[i, 1]]
        n_outer = below[bounds[i, 3]] - below[bounds[i, 0]]
        tables.edge_weight[i] = (k - n_inner) / (n_outer - n_inner)


@helper
def _total_classes(groups: Groups, low: int, high: int, lowest: int, below: np.ndarray) -> None:
    """Row g gets the counts in the first g groups from `low`, for the classes from `lowest`."""
    for i in range((high - low + 1) * LANES):
        below[i] = 0.0
    for entry in range(groups.first_entry[low], groups.first_entry[high]):
        row, j = groups.entry_group[entry] + 1 - low, groups.entry_class[entry]
        count = groups.entry_count[entry] if j & -LANES == lowest else 0
        below[np.uint64(row * LANES + (j & LANES - 1))] += count
    for g in range(high - low):
        add_scaled_row(below, g + 1, below, g, 1.0)


@helper
def _add_classes(counts: np.ndarray, m: int, class_sizes: np.ndarray, work: np.ndarray) -> None:
    squares, cubes, mixed, mixed_squares, padded = work[0], work[1], work[2], work[3], work[5]
    for j in range(LANES):
        padded[j] = class_sizes[j] if j < len(class_sizes) else 0
    for i in range(m):
        terms = squares[i], cubes[i], mixed[i], mixed_squares[i]
        for j in range(LANES):
            terms = add_class(terms, counts[np.uint64(i * LANES + j)], padded[j])
        squares[i], cubes[i], mixed[i], mixed_squares[i] = terms

"""M on coarser ranks: neighbouring groups merged into bins, and those into wider bins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_count, int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import (
    LANES,
    as_bits,
    as_floats,
    filled,
    lane,
    running_sum,
    total,
)
from xiscan.kernels.compiler.memory import load, load_within, store, store_within
from xiscan.kernels.groups import Groups, most_groups, sample_count

_SEARCH = 16  # groups compared with the edge of a bin at once
_MOST_CELLS = 2**17  # bins × classes at once, unless one vector of classes has more

_CELLS_PER_ENTRY = 12  # with more cells than this for each entry, the table is the slower way
# A class's matches so far, the last bin in which it was seen, and its counts there and just before.
_SEEN = np.dtype(
    [("matches", np.float64), *((name, np.int64) for name in ("bin", "count", "count_before"))]
)


class Bins(NamedTuple):
    """A row for each width, narrowest first. Segment s has the bins `first[s]:first[s + 1]`."""

    first: np.ndarray  # int64
    size: np.ndarray  # uint32
    matches: np.ndarray  # for each case; not filled in for a gene of which nothing is merged


class Work(NamedTuple):
    middles: np.ndarray  # for each group: twice the place of its middle
    owners: np.ndarray  # widths × groups: the bin that takes each group, or each narrower bin
    table: np.ndarray  # bins × some classes
    entry_bin: np.ndarray  # for each entry of a segment
    seen: np.ndarray  # a _SEEN for each class


@kernel
def count_in_bins(groups: Groups, widths: np.ndarray, n_strata: int, out: Bins) -> None:
    """Merge each segment's groups into bins, and count M with each bin taken as a group of ties.

    `widths` (int64) are the bins' sizes in samples, narrowest first; a bin splits no group. A gene
    has `n_strata` segments. `out` is filled, and its `matches` must come as zeros. If a gene has
    several cases, each is one class against the rest. See docs/method.md on the multiscale test.
    """
    capacity = most_groups(groups.first_group) + _SEARCH
    work = Work(
        np.empty(capacity, np.uint32),
        np.empty((len(widths), capacity), np.uint32),
        np.empty(max(_MOST_CELLS, capacity * LANES) + LANES, np.uint32),
        np.empty(groups.first_entry[groups.first_group[len(groups.n_tied)]], np.uint32),
        np.empty(groups.class_sizes.shape[1], _SEEN),
    )
    _count_in_bins(groups, widths, n_strata, work, out)


@helper
def _count_in_bins(
    groups: Groups, widths: np.ndarray, n_strata: int, work: Work, out: Bins
) -> None:
    n_segments, n_classes = groups.class_sizes.shape
    per_gene = out.matches.shape[1] * n_strata // n_segments
    untied_n, against_rest = -1, per_gene > 1 or n_classes == 2
    for scale in range(len(widths)):
        out.first[scale, 0] = 0
    for segment in range(n_segments):
        sizes = groups.size[groups.first_group[segment] : groups.first_group[segment + 1]]
        n, n_groups = sample_count(groups, segment), len(sizes)
        # Without ties, the bins are those of the segment before, if that was alike.
        is_repeat, untied_n = n_groups == n == untied_n, n if n_groups == n else -1
        for scale in range(len(widths)):
            first = out.first[scale, segment]
            merged = out.size[scale, first:]
            if is_repeat:
                earlier = out.size[scale, out.first[scale, segment - 1] : first]
                for b in range(len(earlier)):
                    merged[b] = earlier[b]
                n_bins = len(earlier)
            else:
                n_bins = _merge(sizes, n, widths[scale], work.middles, work.owners[scale], merged)
            sizes = merged[:n_bins]
            out.first[scale, segment + 1] = first + len(sizes)
        if n_groups == 0 or (len(sizes) == n_groups and n_strata == 1):
            continue
        n_bins = out.first[0, segment + 1] - out.first[0, segment]
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        n_entries = groups.first_entry[stop] - groups.first_entry[first]
        if n_bins * max(n_classes, LANES) > _CELLS_PER_ENTRY * n_entries:
            cases = segment // n_strata * per_gene, per_gene
            _add_by_entry(groups, segment, cases, against_rest, work, out)
            continue
        step = max(_MOST_CELLS // n_bins & -LANES, LANES)
        for lowest in range(0, n_classes, step):
            class_sizes = groups.class_sizes[segment, lowest : lowest + step]
            row = len(class_sizes) + LANES - 1 & -LANES
            _fill_table(groups, segment, lowest, row, n_bins, work)
            case = segment // n_strata * per_gene + (lowest if per_gene > 1 else 0)
            for scale in range(len(widths)):
                sizes = out.size[scale, out.first[scale, segment] : out.first[scale, segment + 1]]
                if scale:
                    n_finer = out.first[scale - 1, segment + 1] - out.first[scale - 1, segment]
                    _merge_rows(work.table, row, work.owners[scale, :n_finer])
                matches = out.matches[
                    scale, case : case + (len(class_sizes) if per_gene > 1 else 1)
                ]
                _add_matches(work.table, row, sizes, class_sizes, n, against_rest, matches)


@helper
def _merge(
    sizes: np.ndarray, n: int, width: int, middles: np.ndarray, owners: np.ndarray, out: np.ndarray
) -> int:
    """Put each group in the bin that holds its middle. Return the number of bins."""
    below = 0
    for g in range(0, len(sizes), LANES):
        own = load_within(sizes, g, LANES)
        within = running_sum(own)
        store(middles, g, within + within - own + 2 * below)
        below += lane(within, LANES - 1)
    store(middles, len(sizes), filled(np.int32(2**31 - 1), _SEARCH))
    # Equal bins, so that the last is not a remnant.
    doubled = 2 * (n / max((2 * n + width) // (2 * width), 1))
    group = n_bins = below = edges = 0
    while group < len(sizes):
        middle, start, edges = float(middles[np.uint64(group)]), group, edges + 1
        if not (edges - 1) * doubled + 0.25 < middle < edges * doubled - 0.25:
            edges = int(middle / doubled) + 1  # seldom needed, and the next bin would wait for it
        limit, passed = int(np.ceil(edges * doubled)), _SEARCH
        while passed == _SEARCH:
            store(owners, group, filled(np.int32(n_bins), _SEARCH))
            passed = bit_count(as_bits(load(middles, group, _SEARCH) < limit))
            group += passed
        group = max(group, start + 1)
        last = np.uint64(group - 1)
        above = (int64(middles[last]) + sizes[last]) >> 1
        out[n_bins], below, n_bins = above - below, above, n_bins + 1
    return n_bins


@helper
def _add_by_entry(
    groups: Groups, segment: int, cases: tuple[int, int], against_rest: bool, work: Work, out: Bins
) -> None:
    """Add a segment's matches at every width, where most bins lack most classes.

    `cases` are the gene's first, and their number.
    """
    first, stop = groups.first_group[segment], groups.first_group[segment + 1]
    entries = slice(groups.first_entry[first], groups.first_entry[stop])
    classes, counts = groups.entry_class[entries], groups.entry_count[entries]
    owners, bins, seen = groups.entry_group[entries], work.entry_bin, work.seen
    (case, n_cases), n = cases, sample_count(groups, segment)
    for i in range(len(owners)):
        bins[i] = owners[i] - first
    for scale in range(len(out.first)):
        sizes = out.size[scale, out.first[scale, segment] : out.first[scale, segment + 1]]
        for j in range(len(seen)):
            seen[j]["matches"], seen[j]["bin"] = 0.0, -2
        for i in range(len(classes)):
            b = bins[i] = work.owners[scale, bins[i]]
            last, count = seen[classes[i]], int64(counts[i])
            gap = b - last["bin"]
            same, follows = (gap - 1) >> 63, ((gap ^ 1) - 1) >> 63  # masks, as in `count_matches`
            here = last["count"] & same
            before = last["count_before"] & same | last["count"] & follows
            last["bin"], last["count"], last["count_before"] = b, here + count, before
            partners = 2 * here + count - 1 + before / sizes[np.uint64(max(b - 1, 0))]
            if against_rest:  # an end of the order saves one mismatch, where a match saves two
                partners += 0.5 * ((b == 0) + (b == len(sizes) - 1))
            last["matches"] += partners * count / sizes[b]
        for j in range(n_cases if against_rest else len(seen)):
            found = seen[j]["matches"]
            if against_rest:
                out.matches[scale, case + j] += n - 1 - 2 * (groups.class_sizes[segment, j] - found)
            else:
                out.matches[scale, case] += found


@helper
def _fill_table(
    groups: Groups, segment: int, lowest: int, row: int, n_bins: int, work: Work
) -> None:
    """Count the classes from `lowest` in the narrowest bins."""
    table, bin_of, first = work.table, work.owners[0], groups.first_group[segment]
    classes, owners, counts = groups.entry_class, groups.entry_group, groups.entry_count
    for cell in range(0, n_bins * row, LANES):
        store(table, cell, filled(np.int32(0), LANES))
    stop = groups.first_group[segment + 1]
    for entry in range(groups.first_entry[first], groups.first_entry[stop]):
        j = classes[entry] - lowest
        if np.uint64(j) < np.uint64(row):
            table[np.uint64(bin_of[np.uint64(owners[entry] - first)] * row + j)] += counts[entry]


@helper
def _merge_rows(table: np.ndarray, row: int, owners: np.ndarray) -> None:
    """In place, since no row's owner comes after it."""
    for j in range(0, row, LANES):
        counts = load(table, j, LANES)
        for finer in range(1, len(owners)):
            counts = counts * int64(owners[finer] == owners[finer - 1]) + load(
                table, finer * row + j, LANES
            )
            store(table, owners[finer] * row + j, counts)


@helper
def _add_matches(
    table: np.ndarray,
    row: int,
    sizes: np.ndarray,
    class_sizes: np.ndarray,
    n: int,
    against_rest: bool,
    out: np.ndarray,
) -> None:
    """As `count_matches` and `count_against_rest` do."""
    for j in range(0, row, LANES):
        matches = shares = filled(0.0, LANES)
        for b in range(len(sizes)):
            counts = as_floats(load(table, b * row + j, LANES))
            partners, shares = counts - 1.0 + shares, counts * (1 / np.int32(sizes[b]))
            matches += partners * shares
        if against_rest:
            ends = shares + as_floats(load(table, j, LANES)) / sizes[0]
            mismatches = 2.0 * (as_floats(load_within(class_sizes, j, LANES)) - matches) - ends
            store_within(out, j, load_within(out, j, LANES) + ((n - 1.0) - mismatches))
        else:
            out[0] += total(matches)

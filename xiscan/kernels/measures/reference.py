"""Each class against a reference class, from the gene's one table of groups by classes.

A class is described by where its groups fall among the reference's. Its matches and its rank sum
then follow from the reference's running totals, at the cost of its own groups alone. Any other
statistic gets the table of the two classes, into which the reference's group sizes are copied.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel, plain_kernel
from xiscan.kernels.compiler.lanes import LANES, filled
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.groups import Groups, largest, most_groups
from xiscan.kernels.measures.matches import add_two_classes
from xiscan.kernels.measures.rank_sums import add_cumulants

_N_POWERS = 5  # 0 to 4
_COPIED = 2 * LANES  # groups at once: arrays need capacity for so many after their last


class Located(NamedTuple):
    """In segment s, the reference has the groups `first[s]:first[s + 1]` of `size`, and class j has
    `start[s, j]:stop[s, j]` of `place` and `own_size`. Both are in value order."""

    class_sizes: np.ndarray  # int64, segments × classes
    first: np.ndarray  # int64
    n_tied: np.ndarray  # int64 for each segment: the reference's samples in groups of two or more
    size: np.ndarray  # uint32
    start: np.ndarray  # uint32, segments × classes
    stop: np.ndarray
    place: np.ndarray  # uint32: twice the reference's groups below, plus 1 if it ties with the next
    own_size: np.ndarray  # uint32


class Pairs(NamedTuple):
    """Cases, each of one gene and one class against the reference."""

    genes: np.ndarray  # int64
    classes: np.ndarray  # int64
    strata: np.ndarray  # int64: those that every case uses
    n_strata: int  # that a gene has
    reference: int


class Reference(NamedTuple):
    """The reference in one segment. With t a group's size and d twice its centred midrank among the
    reference alone, row g of `below` has Σ t d^k over the groups before g, for k from 0 to 4."""

    size: np.ndarray
    below: np.ndarray
    n: int
    size_squares: float
    bulk: int  # the first of the largest groups


@kernel
def locate_classes(groups: Groups, reference: int, out: Located) -> None:
    """Fill `out`, whose `class_sizes` must be those of `groups`, for that reference class."""
    n_segments, n_classes = groups.class_sizes.shape
    places = np.empty(most_groups(groups.first_group), np.uint32)
    last_group = np.empty(n_classes, np.int64)
    classes, owners, counts = groups.entry_class, groups.entry_group, groups.entry_count
    n_kept = out.first[0] = 0
    for segment in range(n_segments):
        first, end = groups.first_group[segment], groups.first_group[segment + 1]
        entries = range(groups.first_entry[first], groups.first_entry[end])
        start, stop = out.start[segment], out.stop[segment]
        for j in range(n_classes):
            stop[j], last_group[j] = 0, -1
        for g in range(end - first):
            places[g] = 0
        for entry in entries:  # for now, the reference's count in each group
            places[np.uint64(owners[entry] - first)] += counts[entry] * (
                classes[entry] == reference
            )
            stop[classes[entry]] += 1
        free, origin, n_tied = int64(groups.first_entry[first]), n_kept, 0
        for j in range(n_classes):
            start[j], stop[j], free = free, free, free + stop[j]
        for g in range(end - first):
            size = out.size[np.uint64(n_kept)] = places[g]
            places[g] = 2 * (n_kept - origin) + (size > 0)
            n_kept, n_tied = n_kept + (size > 0), n_tied + size * (size > 1)
        out.first[segment + 1], out.n_tied[segment] = n_kept, n_tied
        for entry in entries:  # a class may have several in a group, and they become one
            j, group = classes[entry], int64(owners[entry])
            repeats = int64(last_group[j] == group)
            own = np.uint64(stop[j] - repeats)
            out.place[own] = places[np.uint64(group - first)]
            out.own_size[own] = counts[entry] + out.own_size[own] * repeats
            stop[j], last_group[j] = own + np.uint64(1), group


@plain_kernel
def tabulate_pairs(located: Located, pairs: Pairs, out: Groups, totals: np.ndarray) -> None:
    """Fill `out` with a segment for each case and stratum of `pairs`, and add to their TOTALS.

    The case's class becomes class 0, and the reference class 1. `out` gets no values, and no
    entries for the reference.
    """
    new = group = entry = out.first_group[0] = out.first_entry[0] = 0
    for case in range(len(pairs.genes)):
        j = pairs.classes[case]
        for stratum in range(len(pairs.strata)):
            segment = pairs.genes[case] * pairs.n_strata + pairs.strata[stratum]
            out.class_sizes[new, 0] = located.class_sizes[segment, j]
            out.class_sizes[new, 1] = located.class_sizes[segment, pairs.reference]
            out.n_tied[new] = _add_totals(located, segment, j, pairs.reference, totals[case])
            first = copied = located.first[segment]
            stop = int64(located.stop[segment, j])
            for own in range(int64(located.start[segment, j]), stop + 1):
                place = int64(located.place[np.uint64(own)]) if own < stop else 0
                until = first + (place >> 1) if own < stop else located.first[segment + 1]
                for i in range(0, until - copied, _COPIED):
                    store(out.size, group + i, load(located.size, copied + i, _COPIED))
                    store(out.first_entry, group + i + 1, filled(np.int32(entry), _COPIED))
                group += until - copied
                if own == stop:
                    break
                is_tied, count, here = place & 1, located.own_size[np.uint64(own)], np.uint64(entry)
                out.entry_group[here], out.entry_class[here], out.entry_count[here] = (
                    group,
                    0,
                    count,
                )
                out.size[np.uint64(group)] = count + located.size[np.uint64(until)] * is_tied
                group, entry, copied = group + 1, entry + 1, until + is_tied
                out.first_entry[np.uint64(group)] = entry
            out.first_group[new + 1], new = group, new + 1


@kernel
def sum_against_reference(
    located: Located, reference: int, wanted: np.ndarray, totals: np.ndarray, sums: np.ndarray
) -> None:
    """Add to the TOTALS and the RANK_SUM of each case that is `wanted`, over the gene's strata.

    All three are genes × classes. The numbers are those of `count_matches`, but for ξ″'s, and of
    `sum_pooled_ranks` on the table of the class and the reference.
    """
    n_genes, n_classes = wanted.shape
    n_strata = len(located.n_tied) // n_genes
    below = np.empty((most_groups(located.first) + 1, _N_POWERS), np.float64)
    # All that the cumulants need of the groups is in the first, the largest and the last.
    sizes, scores = np.empty(3, np.uint32), np.empty(3, np.float64)
    own_size, no_covariances = np.empty(1, np.int64), np.empty((0, 0), np.float64)
    for segment in range(len(located.n_tied)):
        gene, n_wanted = segment // n_strata, 0
        for j in range(n_classes):
            n_wanted += wanted[gene, j]
        if not n_wanted:
            continue
        size = located.size[located.first[segment] : located.first[segment + 1]]
        n_others = located.class_sizes[segment, reference]
        size_squares = _fill_running_totals(size, n_others, below)
        others = Reference(size, below, n_others, size_squares, largest(size))
        for j in range(n_classes):
            m = own_size[0] = located.class_sizes[segment, j]
            if not wanted[gene, j]:
                continue
            _add_totals(located, segment, j, reference, totals[gene, j])
            own = slice(located.start[segment, j], located.stop[segment, j])
            places, counts = located.place[own], located.own_size[own]
            if m == 0 or n_others == 0:
                continue
            value, powers = _sum_scores(others, places, counts, m, sizes, scores)
            if sizes[0] < m + n_others:  # or else all are tied
                sums[gene, j]["value"] += value
                n, out = float(m + n_others), sums[gene, j : j + 1]
                add_cumulants(
                    sizes,
                    own_size,
                    n,
                    scores,
                    powers,
                    int64(1),
                    False,
                    out,
                    no_covariances,
                )


@helper
def _fill_running_totals(sizes: np.ndarray, n: int, below: np.ndarray) -> float:
    """Fill a Reference's `below`, and return the sum of the squared sizes."""
    size_squares = 0.0
    for power in range(_N_POWERS):
        below[0, power] = 0.0
    for g in range(len(sizes)):
        term = float(sizes[g])
        rank, size_squares = 2 * below[g, 0] + term - n, size_squares + term * term
        for power in range(_N_POWERS):
            below[g + 1, power], term = below[g, power] + term, term * rank
    return size_squares


@helper
def _add_totals(located: Located, segment: int, j: int, reference: int, totals: np.void) -> int:
    """Add class j's segment to its TOTALS, and return the pair's number of tied samples.

    The class has 2m − 2M_j − e mismatches, as in `count_against_rest`.
    """
    first, n_tied = located.first[segment], located.n_tied[segment]
    n_groups = n_others = located.first[segment + 1] - first
    matches = ends = share = 0.0
    passed, start = 0, located.start[segment, j]  # the first counts the reference's groups
    for i in range(start, located.stop[segment, j]):
        place, count = int64(located.place[i]), int64(located.own_size[i])
        n_below, is_tied = place >> 1, place & 1
        tied = located.size[np.uint64(first + n_below)] * is_tied
        share_before, share = share * (n_below == passed), count / (count + tied)
        matches += (count - 1 + share_before) * share
        ends += share * ((i == start) & (n_below == 0))
        n_tied += (count + tied) * (count + tied > 1) - tied * (tied > 1)
        n_groups, passed = n_groups + 1 - is_tied, n_below + is_tied
    m, ends = located.class_sizes[segment, j], ends + share * (passed == n_others)
    if n_groups:
        n = float(m + located.class_sizes[segment, reference])
        add_two_classes(m, n, 2 * (m - matches) - ends, n_groups, n_tied, totals)
    return n_tied


@helper
def _sum_scores(
    others: Reference,
    places: np.ndarray,
    counts: np.ndarray,
    m: int,
    sizes: np.ndarray,
    scores: np.ndarray,
) -> tuple[float, tuple[float, float, float, float, float]]:
    """Return one class's sum of scores, and the `power_sums` of the pair's scores.

    `sizes` and `scores` get the pair's first, largest and last group. Between two of the class's
    groups, every rank of the reference is moved by the same amount, so the binomial theorem gives
    the sums of their powers.
    """
    below, n, n_groups = others.below, float(m + others.n), len(others.size)
    value = p2 = p3 = p4 = own_below = bulk_rank = last_size = 0.0
    size_squares, bulk_size, passed = others.size_squares, 0.0, 0
    first_size = float(others.size[0])
    nearest = n  # the least distance of a boundary between groups from the middle, doubled
    for i in range(len(places) + 1):
        n_below = int64(places[i]) >> 1 if i < len(places) else n_groups
        low, high, shift = below[np.uint64(passed)], below[np.uint64(n_below)], 2 * own_below - m
        s0, s1, s2, s3 = high[0] - low[0], high[1] - low[1], high[2] - low[2], high[3] - low[3]
        p2 += s2 + shift * (2 * s1 + shift * s0)
        p3 += s3 + shift * (3 * s2 + shift * (3 * s1 + shift * s0))
        p4 += high[4] - low[4] + shift * (4 * s3 + shift * (6 * s2 + shift * (4 * s1 + shift * s0)))
        if passed <= others.bulk < n_below and others.size[others.bulk] > bulk_size:
            bulk_size = float(others.size[others.bulk])
            bulk_rank = 2 * (below[others.bulk, 0] + own_below) + bulk_size - n
        lowest, highest = 2 * (low[0] + own_below) - n, 2 * (high[0] + own_below) - n
        nearest = min(nearest, abs(lowest), abs(highest))
        if lowest < 0 < highest:
            nearest = min(nearest, _from_middle(below, passed, n_below, 2 * own_below - n))
        if i == len(places):
            last_size = float(others.size[n_groups - 1]) if passed < n_groups else last_size
            break
        is_tied, count = int64(places[i]) & 1, float(counts[i])
        tied = below[np.uint64(n_below + is_tied), 0] - high[0]
        last_size = count + tied
        rank = highest + last_size
        term = last_size * rank * rank
        value, p2, p3, p4 = value + count * rank, p2 + term, p3 + term * rank, p4 + term * rank**2
        size_squares += last_size * last_size - tied * tied
        if last_size > bulk_size:
            bulk_size, bulk_rank = last_size, rank
        if i == 0 and n_below == 0:
            first_size = last_size
        own_below, passed = own_below + count, n_below + is_tied
    unit = 0.5 / (n + 1)
    sizes[0], sizes[1], sizes[2] = first_size, bulk_size, last_size
    scores[0], scores[1], scores[2] = (
        (first_size - n) * unit,
        bulk_rank * unit,
        (n - last_size) * unit,
    )
    # The doubled ranks above a boundary with b samples below it sum to b(n − b).
    positive = 0.25 * (n - nearest) * (n + nearest) * unit
    return value * unit, (p2 * unit**2, p3 * unit**3, p4 * unit**4, positive, size_squares)


@helper
def _from_middle(below: np.ndarray, low: int, high: int, offset: float) -> float:
    """Return the least |2 × below[g, 0] + offset|, which changes sign from g = `low` to `high`."""
    while high - low > 1:
        middle = low + high >> 1
        is_below = 2 * below[np.uint64(middle), 0] + offset < 0
        low, high = middle if is_below else low, high if is_below else middle
    return min(-2 * below[low, 0] - offset, 2 * below[high, 0] + offset)

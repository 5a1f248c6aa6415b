"""Count same-class neighbours, M, and what chance alone would give, pooled over strata.

ξ′ is (M/(n − 1) − B)/(1 − B), where B is the sum of the squared class shares (Kim, Moon and Jung).
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import int64, trailing_zeros
from xiscan.kernels.compiler.jit import helper, kernel, plain_kernel
from xiscan.kernels.compiler.lanes import LANES, as_floats, filled, total
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.groups import Groups, largest_size, sample_count

# One record a gene. With n samples, shares p and B = Σp², each is a sum over the gene's strata.
TOTALS = np.dtype(
    [
        ("n", np.float64),
        ("n_tied", np.float64),
        ("n_groups", np.float64),
        ("n_varying_strata", np.float64),  # those with two classes and two values, or more
        ("pairs", np.float64),  # n − 1
        ("matches", np.float64),  # M
        ("expected_mismatches", np.float64),  # (n − 1)(1 − B)
        ("null_mean", np.float64),  # nB − 1
        ("wald_variance", np.float64),  # (n − 1)² σ² / n
        ("weighted_excess", np.float64),  # (n − 1) × the numerator of ξ″
        ("weighted_mismatches", np.float64),  # (n − 1) × its denominator
    ]
)

# What a stratum adds to the TOTALS whatever the values are, and the same for each of its classes.
BY_CHANCE = np.dtype([(name, float) for name in ("n", "impurity", "null_mean", "wald_variance")])
OF_CLASS = np.dtype([(name, float) for name in ("share", "matches", "weighted_mismatches")])


@helper
def expect(sizes: np.ndarray, chance: np.void, of_class: np.ndarray) -> None:
    """Fill in a BY_CHANCE record for a stratum with these class sizes, and an OF_CLASS for each."""
    n, top = 0.0, 0
    for j in range(len(sizes)):
        n += sizes[j]
        top = j if sizes[j] > sizes[top] else top
    # σ² = B(1 + B) − 2ρ cancels badly if one class dominates; these sums have no subtraction.
    minor_squares = 0.0
    for j in range(len(sizes)):
        minor_squares += 0.0 if j == top else (sizes[j] / n) * (sizes[j] / n)
    all_squares = minor_squares + (sizes[top] / n) * (sizes[top] / n)
    impurity = variance = same_pairs = 0.0
    for j in range(len(sizes)):
        share, rest, expected = sizes[j] / n, (n - sizes[j]) / n, of_class[j]
        other_squares = minor_squares if j == top else all_squares - share * share
        impurity += share * rest
        variance += share * share * (rest * rest + other_squares)
        same_pairs += sizes[j] * (sizes[j] - 1.0)
        expected["share"], expected["matches"] = share, (n - 1) * share * share
        expected["weighted_mismatches"] = (n - 1) * share * share * rest
    chance["n"], chance["impurity"], chance["null_mean"] = n, impurity, same_pairs / n
    chance["wald_variance"] = (n - 1) * (n - 1) * variance / n


@helper
def add_chance(chance: np.void, totals: np.void) -> None:
    totals["n"] += chance["n"]
    totals["pairs"] += chance["n"] - 1
    totals["expected_mismatches"] += (chance["n"] - 1) * chance["impurity"]
    totals["null_mean"] += chance["null_mean"]
    totals["wald_variance"] += chance["wald_variance"]


_CHUNK = 128  # groups checked for ties at once
_ROW = _CHUNK + 16  # capacity for them and the group before, in whole vectors
_FEW_CLASSES = 8

# The last group in which a class was seen, its count there so far, and that in the group before.
_SEEN = np.dtype([(name, np.int64) for name in ("group", "count", "count_before")])


@kernel
def count_matches(groups: Groups, totals: np.ndarray, excess: np.ndarray) -> None:
    """Add to each gene's TOTALS, and to `excess[gene, j]`: class j's matches less (n − 1) p_j².

    M is the mean over all orders of tied values: with group sizes t and class counts c,
    Σ c(c − 1)/t within groups plus Σ c c′/(t t′) between neighbouring ones (docs/method.md).
    """
    class_sizes, n_tied, first_group = groups.class_sizes, groups.n_tied, groups.first_group
    n_segments, n_classes = class_sizes.shape
    n_strata = n_segments // len(totals)
    matches, seen = np.empty(n_classes, np.float64), np.empty(n_classes, _SEEN)
    table, per_size = np.empty(_FEW_CLASSES * _ROW, np.uint32), np.empty(_ROW, np.float64)
    by_chance, of_class = np.empty(n_strata, BY_CHANCE), np.empty(n_strata * n_classes, OF_CLASS)

    for gene in range(len(totals)):
        for stratum in range(n_strata):
            segment, row = gene * n_strata + stratum, stratum * n_classes
            changed = int64(gene == 0)  # class sizes differ between genes only by missing values
            for j in range(n_classes if gene else 0):
                changed |= class_sizes[segment, j] ^ class_sizes[segment - n_strata, j]
            chance, own = by_chance[stratum], totals[gene]
            if changed:
                expect(class_sizes[segment], chance, of_class[row:])
            first, stop = first_group[segment], first_group[segment + 1]
            if first == stop:
                continue
            _count(groups, first, stop, n_tied[segment] == 0, table, per_size, seen, matches)
            found, weighted, limit = (
                own["matches"],
                own["weighted_excess"],
                own["weighted_mismatches"],
            )
            for j in range(n_classes):
                expected = of_class[np.uint64(row + j)]
                surplus = matches[j] - expected["matches"]
                excess[gene, j] += surplus
                found += matches[j]
                weighted += expected["share"] * surplus
                limit += expected["weighted_mismatches"]
            own["matches"], own["weighted_excess"], own["weighted_mismatches"] = (
                found,
                weighted,
                limit,
            )
            add_chance(chance, own)
            own["n_tied"] += n_tied[segment]
            own["n_groups"] += stop - first
            own["n_varying_strata"] += chance["impurity"] > 0 and stop - first > 1


@helper
def _count(
    groups: Groups,
    first: int,
    stop: int,
    untied: bool,
    table: np.ndarray,
    per_size: np.ndarray,
    seen: np.ndarray,
    matches: np.ndarray,
) -> None:
    """Set each class's `matches` in the groups `first:stop`. There are three ways to that one sum:
    for stretches without ties, for few classes, and for many."""
    sizes, first_entry = groups.size, groups.first_entry
    for j in range(len(matches)):
        matches[j], seen[j]["group"] = 0.0, -2
    start = first
    while start < stop:
        end = stop if untied else start
        while end < stop and sizes[end] == 1 == largest_size(sizes[end : min(end + _CHUNK, stop)]):
            end = min(end + _CHUNK, stop)
        # Of an untied stretch, only the link to the groups before it needs a general way.
        general_end = start + 1 if end > start else min(start + _CHUNK, stop)
        per_size[0] = 1 / sizes[start - 1] if start > first else 0.0
        for g in range(general_end - start):
            per_size[g + 1] = 1 / np.int32(sizes[np.uint64(start + g)])
        if len(matches) <= _FEW_CLASSES:
            before = start - (start > first)
            _add_by_class(groups, before, start, general_end, table, per_size, matches)
        else:
            _add_entries(groups, start, general_end, per_size, matches, seen)
        if end > start:
            classes = groups.entry_class[first_entry[start] : first_entry[end]]
            _add_untied(classes, matches)
            last = seen[classes[-1]]
            last["group"], last["count"] = end - 1, 1
        start = max(end, general_end)


@helper
def _add_untied(classes: np.ndarray, matches: np.ndarray) -> None:
    later = classes[1:]
    if len(matches) > _FEW_CLASSES:
        for start in range(0, len(later), 64):  # a bit for each pair; few of them match
            hits = 0
            for i in range(start, min(start + 64, len(later))):
                hits |= (later[np.uint64(i)] == classes[np.uint64(i)]) << (i - start)
            while hits:
                matches[later[np.uint64(start + trailing_zeros(hits))]] += 1
                hits &= hits - 1
        return
    for start in range(0, len(later), 255):  # a byte for each class, in one word
        hits = 0
        for i in range(start, min(start + 255, len(later))):
            j = later[np.uint64(i)]
            hits += (j == classes[np.uint64(i)]) << (8 * j)
        for j in range(len(matches)):
            matches[j] += hits >> (8 * j) & 255


@helper
def _add_by_class(
    groups: Groups,
    before: int,
    start: int,
    stop: int,
    table: np.ndarray,
    per_size: np.ndarray,
    matches: np.ndarray,
) -> None:
    """Through a table of classes × groups, whose first column is the group before `start`."""
    n_groups = stop - start
    width, in_vectors = n_groups + LANES & -LANES, n_groups & -LANES
    for cell in range(0, len(matches) * width, LANES):
        store(table, cell, filled(np.int32(0), LANES))
    classes, owners, counts = groups.entry_class, groups.entry_group, groups.entry_count
    for entry in range(groups.first_entry[before], groups.first_entry[stop]):
        table[np.uint64(classes[entry] * width + owners[entry] + 1 - start)] += counts[entry]
    for j in range(len(matches)):
        row, sums = j * width, filled(0.0, LANES)
        for g in range(0, in_vectors, LANES):
            count = as_floats(load(table, row + g + 1, LANES))
            share_before = as_floats(load(table, row + g, LANES)) * load(per_size, g, LANES)
            sums += (count - 1.0 + share_before) * count * load(per_size, g + 1, LANES)
        found = total(sums)
        for g in range(in_vectors, n_groups):
            own, earlier = table[np.uint64(row + g + 1)], table[np.uint64(row + g)]
            partners = own - 1.0 + earlier * per_size[np.uint64(g)]
            found += partners * own * per_size[np.uint64(g + 1)]
        matches[j] += found


@helper
def _add_entries(
    groups: Groups,
    start: int,
    stop: int,
    per_size: np.ndarray,
    matches: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Entry by entry. `per_size` opens with one over the size of the group before `start`."""
    classes, owners, counts = groups.entry_class, groups.entry_group, groups.entry_count
    begin, second = groups.first_entry[start], groups.first_entry[start + 1]
    if per_size[0] == 0 and second - begin < groups.size[start]:
        # The very first group, usually the zeros, has nothing before it and one entry a class.
        for entry in range(begin, second):
            j, count = classes[entry], int64(counts[entry])
            last = seen[j]
            last["group"], last["count"], last["count_before"] = start, count, 0
            matches[j] = count * per_size[1] * (count - 1)
        begin = second
    for entry in range(begin, groups.first_entry[stop]):
        j, group, count = classes[entry], owners[entry], counts[entry]
        last = seen[j]
        # Masks of 0 or −1, not branches, which no CPU could guess.
        gap = group - last["group"]
        same, follows = (gap - 1) >> 63, ((gap ^ 1) - 1) >> 63
        here, before = last["count"] & same, last["count_before"] & same | last["count"] & follows
        last["group"], last["count"], last["count_before"] = group, here + count, before
        g = group - start
        partners = 2 * here + count - 1 + before * per_size[np.uint64(g)]
        matches[j] += count * per_size[np.uint64(g + 1)] * partners


@kernel
def count_against_rest(groups: Groups, excess: np.ndarray, totals: np.ndarray) -> None:
    """Add to `totals`, which are the TOTALS of each gene's classes in turn. ξ″'s are left out.

    `excess` is segments × classes, from `count_matches`. Each sample has two neighbours, or one at
    an end of the order. So a class of m samples, with M_j matches and e of the two ends, has
    2m − 2M_j − e mismatches with the rest.
    """
    n_segments, n_classes = groups.class_sizes.shape
    n_strata, ends = n_segments * n_classes // len(totals), np.empty(n_classes, np.float64)
    at_end = np.empty(n_classes, np.int64)
    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        if first == stop:
            continue
        n = float(sample_count(groups, segment))
        for j in range(n_classes):
            ends[j] = at_end[j] = 0
        for group in (first, stop - 1):
            for entry in range(groups.first_entry[group], groups.first_entry[group + 1]):
                at_end[groups.entry_class[entry]] += groups.entry_count[entry]
            for j in range(n_classes):
                ends[j], at_end[j] = ends[j] + at_end[j] / groups.size[group], 0
        for j in range(n_classes):
            m, total = groups.class_sizes[segment, j], totals[segment // n_strata * n_classes + j]
            mismatches = 2 * (m - excess[segment, j] - (n - 1) * (m / n) * (m / n)) - ends[j]
            add_two_classes(m, n, mismatches, stop - first, groups.n_tied[segment], total)


@helper
def add_two_classes(
    m: int, n: float, mismatches: float, n_groups: int, n_tied: int, totals: np.void
) -> None:
    """Add to `totals` a stratum of n samples in two classes, of which one has m."""
    share, rest = m / n, (n - m) / n
    if n_tied == 0 or m == n:
        mismatches = np.floor(mismatches + 0.5)
    totals["n"] += n
    totals["n_tied"] += n_tied
    totals["n_groups"] += n_groups
    totals["n_varying_strata"] += 0 < m < n and n_groups > 1
    totals["pairs"] += n - 1
    totals["matches"] += n - 1 - mismatches
    totals["expected_mismatches"] += 2 * (n - 1) * share * rest
    totals["null_mean"] += n - 1 - 2 * m * rest
    totals["wald_variance"] += 4 * ((n - 1) * share * rest) ** 2 / n


@plain_kernel
def find_top_classes(
    class_sizes: np.ndarray, excess: np.ndarray, n_classes: np.ndarray, top_class: np.ndarray
) -> None:
    """Fill `n_classes` with how many classes each gene has, and `top_class` with the first of them
    that has the most `excess`. That and `class_sizes` are genes × classes.
    """
    for gene in range(len(excess)):
        n_present, top, most = 0, 0, -np.inf
        for j in range(excess.shape[1]):
            own = excess[gene, j] if class_sizes[gene, j] else -np.inf
            n_present, top = n_present + (class_sizes[gene, j] > 0), j if own > most else top
            most = max(most, own)
        n_classes[gene], top_class[gene] = n_present, top

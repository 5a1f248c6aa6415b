"""Count same-class neighbours, and what chance alone would give, pooled over strata."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import trailing_zeros
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.vectors import dot
from xiscan.kernels.groups import Groups, largest, largest_size

_CHUNK = 128  # groups checked for ties at once
_ROW = _CHUNK + 16  # room for them and the group before, in whole vectors
_FEW_CLASSES = 8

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


@kernel
def count_matches(groups: Groups, totals: np.ndarray, excess: np.ndarray) -> None:
    """Add to each gene's TOTALS, and to `excess[gene, j]`: class j's matches less (n − 1) p_j².

    M is the mean over all orders of tied values: with group sizes t and class counts c,
    Σ c(c − 1)/t within groups plus Σ c c′/(t t′) between neighbouring ones.
    """
    n_segments, n_classes = groups.class_sizes.shape
    n_strata = n_segments // len(totals)
    matches, seen = np.empty(n_classes, np.float64), np.empty((n_classes, 3), np.int64)
    counts, work = np.empty(_FEW_CLASSES * _ROW, np.uint32), np.empty((2, _ROW), np.float64)

    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        if first == stop:
            continue
        untied = groups.n_tied[segment] == 0
        _count_segment(groups, first, stop, untied, counts, work, seen, matches)
        gene = segment // n_strata
        total = totals[gene]
        impurity = _add_stratum(matches, groups.class_sizes[segment], total, excess[gene])
        total["n_tied"] += groups.n_tied[segment]
        total["n_groups"] += stop - first
        total["n_varying_strata"] += impurity > 0 and stop - first > 1


@helper
def _count_segment(
    groups: Groups,
    first: int,
    stop: int,
    untied: bool,
    counts: np.ndarray,
    work: np.ndarray,
    seen: np.ndarray,
    matches: np.ndarray,
) -> None:
    """Three ways to one sum: for stretches without ties, for few classes, and for many."""
    for j in range(len(matches)):
        matches[j], seen[j, 0] = 0.0, -2
    start = first
    while start < stop:
        end = stop if untied else start
        while end < stop and largest_size(groups.size[end : min(end + _CHUNK, stop)]) == 1:
            end = min(end + _CHUNK, stop)
        # Of an untied stretch, only the link to the groups before it needs a general way.
        general_end = start + 1 if end > start else min(start + _CHUNK, stop)
        per_size, sizes = work[0], groups.size[start:general_end]
        per_size[0] = 1 / groups.size[start - 1] if start > first else 0.0
        for g in range(len(sizes)):
            per_size[g + 1] = 1 / sizes[g]
        if len(matches) <= _FEW_CLASSES:
            _add_by_class(groups, max(start - 1, first), start, general_end, counts, work, matches)
        else:
            _add_entries(groups, start, general_end, per_size, matches, seen)
        if end > start:
            classes = groups.entry_class[groups.first_entry[start] : groups.first_entry[end]]
            _add_untied(classes, matches)
            seen[classes[-1], 0], seen[classes[-1], 1] = end - 1, 1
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
    counts: np.ndarray,
    work: np.ndarray,
    matches: np.ndarray,
) -> None:
    """Through a table of classes × groups, whose first column is the group before `start`."""
    per_size, terms, n_groups = work[0], work[1], stop - start
    for i in range(len(matches) * _ROW):
        counts[i] = 0
    for entry in range(groups.first_entry[before], groups.first_entry[stop]):
        cell = np.uint64(groups.entry_class[entry] * _ROW + groups.entry_group[entry] + 1 - start)
        counts[cell] += groups.entry_count[entry]
    for j in range(len(matches)):
        row = counts[j * _ROW :]
        for g in range(n_groups):
            terms[g] = (row[g + 1] - 1.0 + row[g] * per_size[g]) * row[g + 1]
        matches[j] += dot(terms[:n_groups], per_size[1:])


@helper
def _add_entries(
    groups: Groups,
    start: int,
    stop: int,
    per_size: np.ndarray,
    matches: np.ndarray,
    seen: np.ndarray,
) -> None:
    """`seen[j]` is the last group that class j was in, its count there so far, and its count in
    the group before that. `per_size[0]` is one over the size of the group before `start`."""
    for entry in range(groups.first_entry[start], groups.first_entry[stop]):
        j, group = groups.entry_class[entry], groups.entry_group[entry]
        # Masks of 0 or −1, not branches, which no CPU could guess.
        gap = group - seen[j, 0]
        same, follows = (gap - 1) >> 63, ((gap ^ 1) - 1) >> 63
        count, here = groups.entry_count[entry], seen[j, 1] & same
        before = seen[j, 2] & same | seen[j, 1] & follows
        seen[j, 0], seen[j, 1], seen[j, 2] = group, here + count, before
        g = group - start
        partners = 2 * here + count - 1 + before * per_size[np.uint64(g)]
        matches[j] += count * per_size[np.uint64(g + 1)] * partners


@helper
def _add_stratum(
    matches: np.ndarray, sizes: np.ndarray, total: np.ndarray, excess: np.ndarray
) -> float:
    n, top = 0.0, largest(sizes)
    for j in range(len(sizes)):
        n += sizes[j]
    # σ² = B(1 + B) − 2ρ cancels badly if one class dominates; these sums have no subtraction.
    minor_squares = 0.0
    for j in range(len(sizes)):
        minor_squares += 0.0 if j == top else (sizes[j] / n) ** 2
    all_squares = minor_squares + (sizes[top] / n) ** 2
    impurity = variance = same_pairs = 0.0
    for j in range(len(sizes)):
        share, rest = sizes[j] / n, (n - sizes[j]) / n
        other_squares = minor_squares if j == top else all_squares - share * share
        impurity += share * rest
        variance += share * share * (rest * rest + other_squares)
        same_pairs += sizes[j] * (sizes[j] - 1.0)
        surplus = matches[j] - (n - 1) * share * share
        excess[j] += surplus
        total["matches"] += matches[j]
        total["weighted_excess"] += share * surplus
        total["weighted_mismatches"] += (n - 1) * share * share * rest
    total["n"] += n
    total["pairs"] += n - 1
    total["expected_mismatches"] += (n - 1) * impurity
    total["null_mean"] += same_pairs / n
    total["wald_variance"] += (n - 1) * (n - 1) * variance / n
    return impurity

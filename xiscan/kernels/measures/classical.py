"""The measures that the paper compares ξ′ with, each in one pass over the tie groups."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, most_groups


@kernel
def between_class_share(groups: Groups, on_ranks: bool, out: np.ndarray) -> None:
    """Set `out[segment]` to η², the share of the sum of squares that lies between classes.

    With `on_ranks` it is that of the midranks: the Kruskal–Wallis statistic over n − 1.
    """
    n_segments, n_classes = groups.class_sizes.shape
    sums = np.empty(n_classes, np.float64)
    scores = np.empty(most_groups(groups.first_group), np.float64)
    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        sizes = groups.class_sizes[segment]
        _, total = _centred_scores(groups, first, stop, on_ranks, scores)
        for j in range(n_classes):
            sums[j] = 0.0
        for entry in range(groups.first_entry[first], groups.first_entry[stop]):
            score = scores[groups.entry_group[entry] - first]
            sums[groups.entry_class[entry]] += groups.entry_count[entry] * score
        between = 0.0
        for j in range(n_classes):
            between += sums[j] * sums[j] / max(sizes[j], 1)
        out[segment] = 1.0 if between > total else between / total


@kernel
def distance_correlation(groups: Groups, out: np.ndarray) -> None:
    """Set `out[segment]` to the dCor of Székely, Rizzo and Bakirov (2007) against one-hot labels.

    The values are sorted, so each sum of distances comes from running totals.
    """
    n_segments, n_classes = groups.class_sizes.shape
    scores = np.empty(most_groups(groups.first_group), np.float64)
    seen, seen_sum = np.empty(n_classes, np.float64), np.empty(n_classes, np.float64)
    within, class_rows = np.empty(n_classes, np.float64), np.empty(n_classes, np.float64)
    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        n, sum_of_squares = _centred_scores(groups, first, stop, False, scores)
        for j in range(n_classes):
            seen[j] = seen_sum[j] = within[j] = class_rows[j] = 0.0
        below = below_sum = rows = row_squares = 0.0
        for group in range(first, stop):
            x, size = scores[group - first], groups.size[group]
            row = x * (2 * below - n) - 2 * below_sum  # Σ|x − x′|, given that Σx′ = 0
            rows += size * row
            row_squares += size * row * row
            below += size
            below_sum += size * x
            for entry in range(groups.first_entry[group], groups.first_entry[group + 1]):
                j, count = groups.entry_class[entry], groups.entry_count[entry]
                within[j] += 2 * count * (x * seen[j] - seen_sum[j])
                class_rows[j] += count * row
                seen[j] += count
                seen_sum[j] += count * x

        mean_distance = rows / (n * n)
        covariance = b = rho = 0.0
        for j in range(n_classes):
            share = seen[j] / n
            covariance += (2 * share * class_rows[j] - within[j]) / (n * n)
            b += share**2
            rho += share**3
        covariance -= mean_distance * b
        x_variance = 2 * sum_of_squares / n + mean_distance**2 - 2 * row_squares / n**3
        ratio = covariance / math.sqrt(x_variance * max(b + b * b - 2 * rho, 0.0))
        out[segment] = 0.0 if ratio < 0 else math.sqrt(ratio)


@kernel
def chatterjee(groups: Groups, out: np.ndarray) -> None:
    """Set `out[segment]` to the ξ of Chatterjee (2021) of the class codes on the values.

    It is averaged over the orders of tied values.
    """
    n_segments, n_classes = groups.class_sizes.shape
    ranks = np.empty(n_classes, np.int64)
    for segment in range(n_segments):
        sizes, n = groups.class_sizes[segment], 0
        for j in range(n_classes):
            n += sizes[j]
            ranks[j] = n
        spread = jumps = 0.0
        for j in range(n_classes):
            spread += float(sizes[j]) * (ranks[j] - sizes[j]) * (n - ranks[j] + sizes[j])
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        for group in range(first, stop):
            size = float(groups.size[group])
            jumps += _rank_distances(groups, group, group, ranks) / size
            if group > first:
                across = _rank_distances(groups, group - 1, group, ranks)
                jumps += across / (size * groups.size[group - 1])
        out[segment] = 1 - n * jumps / (2 * spread)


@helper
def _rank_distances(groups: Groups, one: int, other: int, ranks: np.ndarray) -> float:
    total = 0.0
    for a in range(groups.first_entry[one], groups.first_entry[one + 1]):
        row = 0
        for b in range(groups.first_entry[other], groups.first_entry[other + 1]):
            distance = abs(ranks[groups.entry_class[a]] - ranks[groups.entry_class[b]])
            row += groups.entry_count[b] * distance
        total += float(groups.entry_count[a]) * row
    return total


@helper
def _centred_scores(
    groups: Groups, first: int, stop: int, on_ranks: bool, scores: np.ndarray
) -> tuple[float, float]:
    """Fill in each group's score, with mean zero. Return n and the sum of squares."""
    if stop - first < 2:
        return np.nan, np.nan
    # Shifted and scaled first, so that an offset loses no digits and no square overflows.
    origin = groups.value[(first + stop) // 2]
    extent = max(groups.value[stop - 1] - origin, origin - groups.value[first])
    n = mean = squares = 0.0
    for group in range(first, stop):
        size = groups.size[group]
        score = n + 0.5 * size if on_ranks else (groups.value[group] - origin) / extent
        scores[group - first] = score
        mean += size * score
        n += size
    for group in range(first, stop):
        scores[group - first] -= mean / n
        squares += groups.size[group] * scores[group - first] ** 2
    return n, squares

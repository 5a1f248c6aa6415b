"""Smooth rank statistics: how far each class's sums of rank scores lie from zero.

A sample's scores φ are the first few Legendre polynomials of its midrank, centred. The statistic
is Σ_j w_j Σ_{i≠l in class j} φ_i·φ_l. With one polynomial and w_j = 1/p_j it is Kruskal and
Wallis's, less the terms that pair a sample with itself; the second sees spread.
"""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.vectors import LANES, add_scaled_row, dot
from xiscan.kernels.groups import Groups, group_sizes, most_groups, sample_count
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.null_shape import longest_tail


@kernel
def rank_score_shape(
    groups: Groups, emphasis: np.ndarray, rarity_power: float, shapes: np.ndarray
) -> None:
    """Add the statistic's SHAPE to each gene's record.

    `emphasis` weights the polynomials of degree 1, 2, ... (up to 7); w_j is p_j^−rarity_power.
    """
    n_segments, n_classes = groups.class_sizes.shape
    degree = len(emphasis)
    scores = np.empty((degree, most_groups(groups)), np.float64)
    lengths, work = np.empty(scores.shape[1], np.float64), np.empty(scores.shape[1], np.float64)
    weights, sums = np.empty(n_classes, np.float64), np.empty((n_classes, LANES), np.float64)
    gram = np.empty((degree, degree), np.float64)
    rows = np.empty((scores.shape[1], LANES), np.float64)
    untied_n, longest, gram_cubed = -1.0, 0.0, 0.0
    positions = mantel.Side(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)

    for segment in range(n_segments):
        n, sizes = float(sample_count(groups, segment)), group_sizes(groups, segment)
        class_sizes = groups.class_sizes[segment]
        if n < 3 or len(sizes) < 2:
            continue
        if groups.n_tied[segment] or n != untied_n:  # untied genes share their scores
            longest = _fill_scores(sizes, n, emphasis, scores, lengths)
            positions = mantel.centre(_score_sums(sizes, n, scores, lengths, work, gram), n)
            _fill_rows(scores, lengths[: len(sizes)], rows)
            gram_cubed = _trace_of_cube(gram)
            untied_n = -1.0 if groups.n_tied[segment] else n

        heaviest, n_present = 0.0, 0
        for j in range(n_classes):
            weights[j] = (n / class_sizes[j]) ** rarity_power if class_sizes[j] > 1 else 0.0
            heaviest = max(heaviest, weights[j] * class_sizes[j])
            n_present += class_sizes[j] > 0
        if n_present < 2:
            continue
        statistic = _statistic(groups, segment, rows, weights, sums)

        labels = mantel.centre(mantel.class_weight_sums(class_sizes, weights, n), n)
        mean, variance, third = mantel.moments(positions, labels, n)
        shape = shapes[segment // (n_segments // len(shapes))]
        shape["excess"] += statistic - mean
        shape["variance"] += variance
        shape["third"] += third
        shape["coarseness"] += variance * mantel.pair_step(positions) * mantel.pair_step(labels) / 2
        # The scores' variance in their widest direction, or a little more.
        widest = gram_cubed ** (1 / 3) / n
        length = heaviest * longest_tail(widest, max(longest / widest, 1.0))
        shape["longest_tail"] = max(shape["longest_tail"], length)


@helper
def _fill_scores(
    sizes: np.ndarray, n: float, emphasis: np.ndarray, scores: np.ndarray, lengths: np.ndarray
) -> float:
    """Each group's scores and their squared length. Return the greatest of those."""
    below = longest = 0.0
    for g in range(len(sizes)):
        scores[0, g], lengths[g] = (2 * below + sizes[g]) / n - 1, 0.0
        below += sizes[g]
    for d in range(1, len(emphasis)):
        rise, fall = (2 * d + 1) / (d + 1), d / (d + 1)
        for g in range(len(sizes)):
            older = scores[d - 2, g] if d > 1 else 1.0
            scores[d, g] = rise * scores[0, g] * scores[d - 1, g] - fall * older
    for d in range(len(emphasis)):
        mean, scale = 0.0, math.sqrt(emphasis[d] * (2 * d + 3))
        for g in range(len(sizes)):
            mean += sizes[g] * scores[d, g]
        mean /= n
        for g in range(len(sizes)):
            scores[d, g] = (scores[d, g] - mean) * scale
            lengths[g] += scores[d, g] ** 2
    for g in range(len(sizes)):
        longest = max(longest, lengths[g])
    return longest


@helper
def _score_sums(
    sizes: np.ndarray,
    n: float,
    scores: np.ndarray,
    lengths: np.ndarray,
    work: np.ndarray,
    gram: np.ndarray,
) -> mantel.RawSums:
    """Of a_il = φ_i·φ_l, through the moments of φ. A row sums to −|φ_i|², its missing diagonal."""
    degree, n_groups = len(scores), len(sizes)
    length1 = length2 = length3 = 0.0
    for g in range(n_groups):
        length1 += sizes[g] * lengths[g]
        length2 += sizes[g] * lengths[g] ** 2
        length3 += sizes[g] * lengths[g] ** 3
    mean = length1 / n
    row_squares = row_cubes = 0.0
    for g in range(n_groups):
        row_squares += sizes[g] * (mean - lengths[g]) ** 2
        row_cubes += sizes[g] * (mean - lengths[g]) ** 3

    squares = cubes = by_length = form = 0.0
    for a in range(degree):
        for g in range(n_groups):
            work[g] = sizes[g] * lengths[g]
        form += dot(work[:n_groups], scores[a]) ** 2
        for b in range(a + 1):
            for g in range(n_groups):
                work[g] = sizes[g] * scores[a, g]
            gram[a, b] = gram[b, a] = dot(work[:n_groups], scores[b])
            for g in range(n_groups):
                work[g] *= scores[b, g]
            orders = 1 if a == b else 2
            squares += orders * gram[a, b] ** 2
            by_length += orders * gram[a, b] * dot(work[:n_groups], lengths)
            for c in range(b + 1):
                orders = 1 if a == c else 3 if a == b or b == c else 6
                cubes += orders * dot(work[:n_groups], scores[c]) ** 2
    squares -= length2
    return mantel.RawSums(
        -length1,
        squares,
        cubes - length3,
        _trace_of_cube(gram) - 3 * by_length + 2 * length3,
        row_squares,
        row_cubes,
        mean * squares - by_length + length3,
        form - (mean * row_squares - row_cubes),
    )


@helper
def _trace_of_cube(gram: np.ndarray) -> float:
    trace = 0.0
    for a in range(len(gram)):
        for b in range(len(gram)):
            for c in range(len(gram)):
                trace += gram[a, b] * gram[b, c] * gram[c, a]
    return trace


@helper
def _fill_rows(scores: np.ndarray, lengths: np.ndarray, rows: np.ndarray) -> None:
    """A row for each group: its scores, then zeros, and last their squared length."""
    for g in range(len(lengths)):
        for d in range(LANES - 1):
            rows[g, d] = scores[d, g] if d < len(scores) else 0.0
        rows[g, LANES - 1] = lengths[g]


@helper
def _statistic(
    groups: Groups, segment: int, rows: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> float:
    first, stop = groups.first_group[segment], groups.first_group[segment + 1]
    for j in range(len(sums)):
        for d in range(LANES):
            sums[j, d] = 0.0
    for entry in range(groups.first_entry[first], groups.first_entry[stop]):
        group, count = groups.entry_group[entry] - first, float(groups.entry_count[entry])
        add_scaled_row(sums, groups.entry_class[entry], rows, group, count)
    total = 0.0
    for j in range(len(sums)):
        total += weights[j] * (dot(sums[j, : LANES - 1], sums[j]) - sums[j, LANES - 1])
    return total

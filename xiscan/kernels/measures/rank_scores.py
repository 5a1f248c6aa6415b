"""Smooth rank statistics: how far each class's sums of rank scores lie from zero.

A sample's scores φ are the first few Legendre polynomials of its midrank, centred. The statistic
is Σ_j w_j Σ_{i≠l in class j} φ_i·φ_l. The first polynomial sees level, and the second spread. With
only the first, w_j = 1/p_j and the terms for i = l, it is Kruskal and Wallis's (1952).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper, helper, kernel
from xiscan.kernels.compiler.vectors import LANES, add_scaled_row, dot
from xiscan.kernels.groups import Groups, group_sizes, largest_size, most_groups, sample_count
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.label_cache import is_new, new_label_cache, store_side, stored_side

# A group's row is one vector: its scores, zeros for the unused, then 1 and |φ|².
_ONE, _LENGTH = LANES - 2, LANES - 1


class RankStatistic(NamedTuple):
    emphasis: np.ndarray  # the weights of the polynomials of degree 1, 2, ... (up to 6)
    is_kruskal: bool  # otherwise w_j is p_j^−¾, which trusts small classes a little less


@kernel
def rank_score_shape(
    groups: Groups, class_sizes: np.ndarray, statistic: RankStatistic, shapes: np.ndarray
) -> None:
    """Add the statistic's SHAPE to each case's record in `shapes`.

    If a gene has several cases, each is one of the classes of `groups` against the rest.
    """
    n_cases, n_strata, n_sides = class_sizes.shape
    per_gene = n_cases * n_strata // len(groups.n_tied)
    degree, room = len(statistic.emphasis), most_groups(groups)
    scores, gram = np.empty((degree, room), np.float64), np.empty((degree, degree), np.float64)
    lengths, rows = np.empty(room, np.float64), _new_rows(room)
    for g in range(room):
        for lane in range(LANES):
            rows[g, lane] = lane == _ONE
    products = _new_rows(int64(_ONE * (_ONE + 1) // 2))
    known = new_label_cache(per_gene * n_strata, n_sides)
    class_weights = np.empty(known.sizes.shape, np.float64)
    sums = _new_rows(groups.class_sizes.shape[1])
    untied_n, all_lengths, eigenvalue = -1.0, 0.0, 0.0
    positions = mantel.Side(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)

    for segment in range(len(groups.n_tied)):
        n, sizes = float(sample_count(groups, segment)), group_sizes(groups, segment)
        if n < 3 or len(sizes) < 2:
            continue
        if groups.n_tied[segment] or n != untied_n:  # untied genes share their scores
            all_lengths = fill_scores(sizes, n, statistic.emphasis, scores, lengths)
            _fill_rows(scores, lengths[: len(sizes)], rows)
            if statistic.is_kruskal:
                positions = mantel.centre(_distance_sums(sizes, n, scores[0]), n)
            else:
                positions = mantel.centre(_score_sums(sizes, n, rows, products, gram), n)
                eigenvalue = _typical_eigenvalue(gram)
            untied_n = -1.0 if groups.n_tied[segment] else n
        _sum_by_class(groups, segment, rows, sums)

        for contrast in range(per_gene):
            case = segment // n_strata * per_gene + contrast
            own, shape = class_sizes[case, segment % n_strata], shapes[case]
            slot = contrast * n_strata + segment % n_strata
            label, weights = known.labels[slot], class_weights[slot]
            if is_new(known, slot, own):
                label["n_present"] = fill_weights(own, n, statistic.is_kruskal, weights)
                store_side(mantel.centre(mantel.class_weight_sums(own, weights, n), n), label)
                label["eigenvalue"] = mantel.class_eigenvalue(own, weights, n)
            if label["n_present"] < 2:
                continue
            value = most = 0.0
            for j in range(n_sides):
                # The rest's scores sum to minus the class's.
                row = sums[contrast if per_gene > 1 else j]
                length = all_lengths - row[_LENGTH] if per_gene > 1 and j else row[_LENGTH]
                repeats = own[j] if statistic.is_kruskal else 1
                value += weights[j] * (dot(row[:degree], row) - repeats * length)
                most = max(most, weights[j] * (own[j] - repeats) * all_lengths)
            labels = stored_side(label)
            cumulants = mantel.moments(positions, labels, n)
            step = 0.5 * mantel.pair_step(positions) * mantel.pair_step(labels)
            typical = eigenvalue * label["eigenvalue"]
            shape["excess"] += value - cumulants.mean
            shape["variance"] += cumulants.variance
            shape["third"] += cumulants.third
            shape["extra_fourth"] += mantel.extra_fourth(positions, labels, n, typical, cumulants)
            shape["step_by_variance"] += step * cumulants.variance
            shape["is_beta_like"] = statistic.is_kruskal and _is_beta_like(sizes, own, n)
            shape["room"] += most - cumulants.mean


@helper
def _is_beta_like(sizes: np.ndarray, class_sizes: np.ndarray, n: float) -> bool:
    """A class's rank sum must be near enough normal: of several samples, and many values."""
    for j in range(len(class_sizes)):
        if 0 < class_sizes[j] < 3:
            return False
    return 2 * largest_size(sizes) <= n


@array_helper
def _new_rows(n_rows: int) -> np.ndarray:
    """Each is one cache line: adding to a vector that straddles two is several times slower."""
    memory = np.empty((n_rows + 1) * LANES, np.float64)
    start = -int64(memory.ctypes.data) % 64 // 8
    return memory[start : start + n_rows * LANES].reshape((n_rows, LANES))


@helper
def fill_weights(class_sizes: np.ndarray, n: float, is_kruskal: bool, weights: np.ndarray) -> int:
    """Each class's w_j, or 0 if it has no pair of samples. Return how many classes are present."""
    n_present = 0
    for j in range(len(class_sizes)):
        rarity = n / class_sizes[j] if class_sizes[j] > 1 else 0.0
        weights[j] = rarity if is_kruskal else math.sqrt(rarity * math.sqrt(rarity))
        n_present += class_sizes[j] > 0
    return n_present


@helper
def fill_scores(
    sizes: np.ndarray, n: float, emphasis: np.ndarray, scores: np.ndarray, lengths: np.ndarray
) -> float:
    """Each group's scores and their squared length. Return that length's sum over the samples."""
    below = total = 0.0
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
        total += sizes[g] * lengths[g]
    return total


@helper
def _score_sums(
    sizes: np.ndarray, n: float, rows: np.ndarray, products: np.ndarray, gram: np.ndarray
) -> mantel.RawSums:
    """Of a_il = φ_i·φ_l, through the moments of φ. A row sums to −|φ_i|², its missing diagonal.

    `products` is for Σ φ_a φ_b × the row, with a row for each b ≤ a.
    """
    degree, length1, length2, length3 = len(gram), 0.0, 0.0, 0.0
    for pair in range(len(products)):
        for lane in range(LANES):
            products[pair, lane] = 0.0
    for g in range(len(sizes)):
        pair, term = 0, sizes[g] * rows[g, _LENGTH]
        length1, length2 = length1 + term, length2 + term * rows[g, _LENGTH]
        length3 += term * rows[g, _LENGTH] ** 2
        if degree == 1:
            add_scaled_row(products, 0, rows, g, sizes[g] * rows[g, 0] ** 2)
            continue
        for a in range(_ONE):  # constant, so that the loops are unrolled
            weight = sizes[g] * rows[g, a]
            for b in range(a + 1):
                add_scaled_row(products, pair + b, rows, g, weight * rows[g, b])
            pair += a + 1
    mean = length1 / n
    row_squares = row_cubes = 0.0
    for g in range(len(sizes)):
        row_squares += sizes[g] * (mean - rows[g, _LENGTH]) ** 2
        row_cubes += sizes[g] * (mean - rows[g, _LENGTH]) ** 3

    squares = cubes = by_length = form = 0.0
    for a in range(degree):
        by_square = 0.0
        for b in range(degree):
            by_square += products[b * (b + 3) // 2, a]
        form += by_square**2
        for b in range(a + 1):
            pair, orders = a * (a + 1) // 2 + b, 1 if a == b else 2
            gram[a, b] = gram[b, a] = products[pair, _ONE]
            squares += orders * gram[a, b] ** 2
            by_length += orders * gram[a, b] * products[pair, _LENGTH]
            for c in range(degree):
                cubes += orders * products[pair, c] ** 2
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
def _distance_sums(sizes: np.ndarray, n: float, scores: np.ndarray) -> mantel.RawSums:
    """Kruskal and Wallis's statistic is a constant less Σ_j w_j Σ_{i≠l} (φ_i − φ_l)²/2."""
    p2 = p3 = p4 = p6 = 0.0
    for g in range(len(sizes)):
        square = scores[g] * scores[g]
        term = sizes[g] * square
        p2, p3, p4, p6 = p2 + term, p3 + term * scores[g], p4 + term * square, p6 + term * square**2
    return mantel.distance_sums(n, p2, p3, p4, p6)


@helper
def _typical_eigenvalue(gram: np.ndarray) -> float:
    """Σλ⁴/Σλ³."""
    fourths = 0.0
    for a in range(len(gram)):
        for b in range(a + 1):
            fourths += (1 if a == b else 2) * dot(gram[a], gram[b]) ** 2
    return fourths / _trace_of_cube(gram)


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
    for d in range(len(scores)):
        for g in range(len(lengths)):
            rows[g, d] = scores[d, g]
    for g in range(len(lengths)):
        rows[g, _LENGTH] = lengths[g]


@helper
def _sum_by_class(groups: Groups, segment: int, rows: np.ndarray, sums: np.ndarray) -> None:
    first, stop = groups.first_group[segment], groups.first_group[segment + 1]
    for j in range(len(sums)):
        for d in range(LANES):
            sums[j, d] = 0.0
    for entry in range(groups.first_entry[first], groups.first_entry[stop]):
        group, count = groups.entry_group[entry] - first, float(groups.entry_count[entry])
        add_scaled_row(sums, groups.entry_class[entry], rows, group, count)

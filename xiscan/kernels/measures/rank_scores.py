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
from xiscan.kernels.compiler.lanes import filled, lane, lane_numbers, total, where
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import Groups, group_sizes, largest_size, most_groups
from xiscan.kernels.measures.polynomials import (
    MOST_DEGREE,
    MOST_POINTS,
    N_NODES,
    Midranks,
    Points,
    Polynomials,
    centred_polynomials,
    fill_midranks,
    new_midranks,
    scores_at,
)
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.label_cache import (
    LabelCache,
    is_new,
    new_label_cache,
    store_side,
    stored_multipliers,
)
from xiscan.kernels.nulls.margins import Margins, is_shared, row_of, samples_in, split_by_gene

# After a point's scores, its vector has room for 1 and |φ|².
_ONE, _LENGTH = MOST_DEGREE, MOST_DEGREE + 1
_N_PAIRS = MOST_DEGREE * (MOST_DEGREE + 1) // 2


class RankStatistic(NamedTuple):
    emphasis: np.ndarray  # the weights of the polynomials of degree 1, 2, ... (up to 6)
    is_kruskal: bool  # otherwise w_j is p_j^−¾, which trusts small classes a little less


class Positions(NamedTuple):
    """A segment's side of one statistic."""

    side: mantel.Side
    eigenvalue: float


class ClassSums(NamedTuple):
    """A vector for each class. In the end, lane 0 is for the statistic and lane 1 for its first
    polynomial alone."""

    sums: np.ndarray  # of φ; in the end, |Σφ|²
    squares: np.ndarray  # of φ²; in the end, Σ|φ|²


class PointScores(NamedTuple):
    """Working room, for each of the Points."""

    scores: np.ndarray  # a vector: φ
    weighted: np.ndarray  # a vector: (φ, 1, |φ|²) × the point's weight
    lengths: np.ndarray  # |φ|²


@kernel
def rank_score_shape(
    groups: Groups,
    margins: Margins,
    statistic: RankStatistic,
    shapes: np.ndarray,
    level_shapes: np.ndarray,
) -> None:
    """Add the statistic's SHAPE to each case's record in `shapes`; and, unless `level_shapes` is
    empty, that of its first polynomial alone there.

    If a gene has several cases, each is one of the classes of `groups` against the rest.
    """
    _, n_contrasts, n_strata, n_sides = margins.class_sizes.shape
    degree, n_classes = len(statistic.emphasis), groups.class_sizes.shape[1]
    midranks = new_midranks(most_groups(groups.first_group), statistic.emphasis)
    products, gram = _new_rows(_N_PAIRS), _new_rows(MOST_DEGREE)
    of_points = PointScores(
        _new_rows(MOST_POINTS), _new_rows(MOST_POINTS), np.empty(MOST_POINTS, np.float64)
    )
    by_class = ClassSums(_new_rows(n_classes), _new_rows(n_classes))
    known = new_label_cache(n_contrasts * n_strata, n_sides)
    weights = np.empty((n_contrasts * n_strata, n_sides), np.float64)
    untied_n, polynomials = -1.0, centred_polynomials(midranks, Points(0, 0), 1.0)
    whole = level = Positions(mantel.Side(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0)

    for segment in range(len(groups.n_tied)):
        gene, stratum = split_by_gene(segment, n_strata)
        n, sizes = float(samples_in(margins, gene, stratum)), group_sizes(groups, segment)
        if n < 3 or len(sizes) < 2:
            continue
        if len(sizes) < n or n != untied_n:  # untied genes share their scores
            points = fill_midranks(sizes, n, 6 * degree, midranks)  # up to the cube of |φ|²
            polynomials, untied_n = (
                centred_polynomials(midranks, points, n),
                -1.0 if len(sizes) < n else n,
            )
            if degree == 1 or len(level_shapes):
                raw = _level_sums(midranks, points, n, polynomials, statistic.is_kruskal)
                whole = level = Positions(
                    mantel.centre(raw, n), 0.0 if statistic.is_kruskal else -raw.total
                )
            if degree > 1:
                _sum_products(midranks, points, polynomials, of_points, products)
                raw, eigenvalue = _score_sums(
                    midranks, points, n, of_points.lengths, products, gram
                )
                whole = Positions(mantel.centre(raw, n), eigenvalue)
        _sum_by_class(groups, segment, midranks.place, polynomials, degree, by_class)
        for column in range(2 if len(level_shapes) else 1):
            positions, out = level if column else whole, level_shapes if column else shapes
            place = (gene, stratum, column)
            _add_cases(
                margins,
                place,
                sizes,
                statistic.is_kruskal,
                positions,
                by_class,
                known,
                weights,
                out,
            )


@helper
def _add_cases(
    margins: Margins,
    place: tuple[int, int, int],
    sizes: np.ndarray,
    is_kruskal: bool,
    positions: Positions,
    by_class: ClassSums,
    known: LabelCache,
    class_weights: np.ndarray,
    shapes: np.ndarray,
) -> None:
    """`place` is the gene, the stratum, and the lane of `by_class`."""
    (gene, stratum, column), (sums, squares) = place, by_class
    _, n_contrasts, n_strata, n_sides = margins.class_sizes.shape
    n, all_lengths = float(samples_in(margins, gene, stratum)), 0.0
    for j in range(len(squares)):
        all_lengths += squares[j, column]
    # From the same sums as the value, so that their rounding cancels.
    pair_mean = -all_lengths / ((1 if is_kruskal else n) * (n - 1))
    half_step = 0.5 * mantel.pair_step(positions.side)
    for contrast in range(n_contrasts):
        own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
        slot, shape = contrast * n_strata + stratum, shapes[gene * n_contrasts + contrast]
        label, weights = known.labels[slot], class_weights[slot]
        if is_new(known, slot, own, is_shared(margins)):
            label["n_present"] = fill_weights(own, n, is_kruskal, weights)
            store_side(mantel.centre(mantel.class_weight_sums(own, weights, n), n), n, label)
            label["eigenvalue"] = mantel.class_eigenvalue(own, weights, n)
        if label["n_present"] < 2:
            continue
        value = most = 0.0
        for j in range(n_sides):
            # The rest's scores sum to minus the class's.
            given = contrast if n_contrasts > 1 else j
            length = squares[given, column]
            length = all_lengths - length if n_contrasts > 1 and j else length
            repeats = own[j] if is_kruskal else 1
            value += weights[j] * (sums[given, column] - repeats * length)
            most = max(most, weights[j] * (own[j] - repeats) * all_lengths)
        labels, mean = stored_multipliers(label), pair_mean * label["pair_total"]
        cumulants = mantel.moments(positions.side, labels)
        typical = positions.eigenvalue * label["eigenvalue"]
        shape["excess"] += value - mean
        shape["variance"] += cumulants.variance
        shape["third"] += cumulants.third
        shape["extra_fourth"] += mantel.extra_fourth(positions.side, labels, typical, cumulants)
        shape["step_by_variance"] += half_step * label["pair_step"] * cumulants.variance
        shape["is_beta_like"] = is_kruskal and _is_beta_like(sizes, own, n)
        shape["room"] += most - mean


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
def _sum_by_class(
    groups: Groups,
    segment: int,
    places: np.ndarray,
    polynomials: Polynomials,
    degree: int,
    out: ClassSums,
) -> None:
    sums, squares = out
    first, stop = groups.first_group[segment], groups.first_group[segment + 1]
    entries, offset = range(groups.first_entry[first], groups.first_entry[stop]), N_NODES - first
    owners, classes, counts = groups.entry_group, groups.entry_class, groups.entry_count
    for j in range(0, len(sums) * LANES, LANES):
        store(sums, j, filled(0.0, LANES))
        store(squares, j, filled(0.0, LANES))
    if degree == 1:
        constant, slope = lane(polynomials[0], 0), lane(polynomials[1], 0)
        for entry in entries:
            score = constant + slope * places[np.uint64(owners[entry] + offset)]
            term = score * counts[entry]
            sums[classes[entry], 0] += term
            squares[classes[entry], 0] += term * score
        for j in range(len(sums)):
            sums[j, 0] *= sums[j, 0]
        return
    for entry in entries:
        scores = scores_at(polynomials, places[np.uint64(owners[entry] + offset)])
        terms, j = scores * float(counts[entry]), int64(classes[entry]) * LANES
        store(sums, j, load(sums, j, LANES) + terms)
        store(squares, j, load(squares, j, LANES) + terms * scores)
    for j in range(len(sums)):
        own, lengths = load(sums, j * LANES, LANES), load(squares, j * LANES, LANES)
        sums[j, 0], sums[j, 1] = total(own * own), lane(own, 0) ** 2
        squares[j, 0], squares[j, 1] = total(lengths), lane(lengths, 0)


@helper
def _level_sums(
    midranks: Midranks, points: Points, n: float, polynomials: Polynomials, is_kruskal: bool
) -> mantel.RawSums:
    """`_score_sums` for the first polynomial alone, from the sums of its powers.

    Kruskal and Wallis's statistic is a constant less Σ_j w_j Σ_{i≠l} (φ_i − φ_l)²/2.
    """
    constant, slope = lane(polynomials[0], 0), lane(polynomials[1], 0)
    second = third = fourth = sixth = filled(0.0, LANES)
    for i in range(points.start, points.stop, LANES):
        scores = load(midranks.place, i, LANES) * slope + constant
        square = scores * scores
        term = load(midranks.weight, i, LANES) * square
        second, third = second + term, third + term * scores
        fourth, sixth = fourth + term * square, sixth + term * square * square
    p2, p3, p4, p6 = total(second), total(third), total(fourth), total(sixth)
    if is_kruskal:
        return mantel.distance_sums(n, p2, p3, p4, p6)
    mean = p2 / n
    row_squares, row_cubes = p4 - mean * p2, mean * (3 * p4 - 2 * mean * p2) - p6
    return _product_sums(
        n, (p2, p4, p6), (row_squares, row_cubes), (p2**2, p2**3), p3**2, p3**2, p2 * p4
    )


@helper
def _sum_products(
    midranks: Midranks, points: Points, polynomials: Polynomials, work: PointScores, out: np.ndarray
) -> None:
    """Σ φ_a φ_b × (φ, 1, |φ|²) over the samples, in a row of `out` for each b ≤ a."""
    lanes, n_points = lane_numbers(LANES), points.stop - points.start
    for i in range(n_points):
        scores = scores_at(polynomials, midranks.place[np.uint64(points.start + i)])
        work.lengths[i] = length = total(scores * scores)
        extras = where(lanes < _LENGTH, filled(1.0, LANES), length)
        weight = midranks.weight[np.uint64(points.start + i)]
        store(work.scores, i * LANES, scores)
        store(work.weighted, i * LANES, where(lanes < _ONE, scores, extras) * weight)
    # Rows a and 5 − a have seven pairs between them, which are summed in registers.
    for a in range(MOST_DEGREE // 2):
        late = MOST_DEGREE - 1 - a
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = filled(0.0, LANES)
        for i in range(n_points):
            own, weighted = work.scores[i], load(work.weighted, i * LANES, LANES)
            early_terms, terms = weighted * own[a], weighted * own[late]
            s0, s1, s2, s3 = (
                s0 + terms * own[0],
                s1 + terms * own[1],
                s2 + terms * own[2],
                s3 + terms * own[3],
            )
            s4 += (terms if a < 2 else early_terms) * own[4 if a < 2 else 2]
            s5 += (terms if a < 1 else early_terms) * own[5 if a < 1 else 1]
            s6 += early_terms * own[0]
        first, second = late * (late + 1) // 2, a * (a + 1) // 2
        store(out, first * LANES, s0)
        store(out, (first + 1) * LANES, s1)
        store(out, (first + 2) * LANES, s2)
        store(out, (first + 3) * LANES, s3)
        store(out, (first + 4 if a < 2 else second + 2) * LANES, s4)
        store(out, (first + 5 if a < 1 else second + 1) * LANES, s5)
        store(out, second * LANES, s6)


@helper
def _score_sums(
    midranks: Midranks,
    points: Points,
    n: float,
    lengths: np.ndarray,
    products: np.ndarray,
    gram: np.ndarray,
) -> tuple[mantel.RawSums, float]:
    """Of a_il = φ_i·φ_l, through the moments of φ; and Σλ⁴/Σλ³ of the matrix `gram`, Σ φφ′."""
    by_length = squares = filled(0.0, LANES)
    pair, gram_by_length, is_score = 0, 0.0, lane_numbers(LANES) < _ONE
    for a in range(MOST_DEGREE):
        store(gram, a * LANES, filled(0.0, LANES))
        for b in range(a + 1):
            own, orders = load(products, pair * LANES, LANES), 1.0 if a == b else 2.0
            gram[a, b] = gram[b, a] = products[pair, _ONE]
            gram_by_length += orders * products[pair, _ONE] * products[pair, _LENGTH]
            squares, pair = squares + own * own * orders, pair + 1
        by_length += own
    trace2 = trace3 = trace4 = filled(0.0, LANES)
    for a in range(MOST_DEGREE):
        own, squared = load(gram, a * LANES, LANES), filled(0.0, LANES)
        for b in range(MOST_DEGREE):
            squared += load(gram, b * LANES, LANES) * gram[a, b]
        trace2, trace3 = trace2 + own * own, trace3 + squared * own
        trace4 += squared * squared

    mean = 0.0
    for a in range(MOST_DEGREE):
        mean += gram[a, a] / n
    length2 = length3 = row_squares = row_cubes = filled(0.0, LANES)
    for i in range(points.start, points.stop, LANES):
        weights = load(midranks.weight, i, LANES)
        length = where(
            lane_numbers(LANES) < points.stop - i, load(lengths, i - points.start, LANES), 0.0
        )
        squared, row = weights * length * length, mean - length
        length2, length3 = length2 + squared, length3 + squared * length
        row_squares, row_cubes = (
            row_squares + weights * row * row,
            row_cubes + weights * row * row * row,
        )
    raw = _product_sums(
        n,
        (mean * n, total(length2), total(length3)),
        (total(row_squares), total(row_cubes)),
        (total(trace2), total(trace3)),
        total(where(is_score, squares, 0.0)),
        total(where(is_score, by_length * by_length, 0.0)),
        gram_by_length,
    )
    return raw, total(trace4) / total(trace3)


@helper
def _product_sums(
    n: float,
    lengths: tuple[float, float, float],
    rows: tuple[float, float],
    traces: tuple[float, float],
    third_squared: float,
    by_length_squared: float,
    gram_by_length: float,
) -> mantel.RawSums:
    """Take the diagonal out of a_il = φ_i·φ_l. A row then sums to −|φ_i|².

    With G = Σ φφ′, the arguments are: the sums of |φ|², |φ|⁴ and |φ|⁶; of the squares and cubes of
    the centred row sums; the traces of G² and G³; |Σ φ⊗φ⊗φ|²; |Σ |φ|² φ|²; and Σ |φ|² φ′Gφ.
    """
    (length1, length2, length3), (row_squares, row_cubes) = lengths, rows
    mean, squares = length1 / n, traces[0] - length2
    return mantel.RawSums(
        -length1,
        squares,
        third_squared - length3,
        traces[1] - 3 * gram_by_length + 2 * length3,
        row_squares,
        row_cubes,
        mean * squares - gram_by_length + length3,
        by_length_squared - (mean * row_squares - row_cubes),
    )

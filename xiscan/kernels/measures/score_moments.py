"""The sums that the null moments need of a gene's rank scores, whatever its classes are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import filled, lane, lane_numbers, total, where
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.measures.polynomials import (
    MOST_DEGREE,
    Midranks,
    Points,
    Polynomials,
    scores_at,
)
from xiscan.kernels.nulls import mantel

# After a point's scores, its vector has room for 1 and |φ|².
_ONE, _LENGTH = MOST_DEGREE, MOST_DEGREE + 1
N_PAIRS = MOST_DEGREE * (MOST_DEGREE + 1) // 2


class PointScores(NamedTuple):
    """Working room, for each of the Points."""

    scores: np.ndarray  # a vector: φ
    weighted: np.ndarray  # a vector: (φ, 1, |φ|²) × the point's weight
    lengths: np.ndarray  # |φ|²


@helper
def level_sums(
    midranks: Midranks, points: Points, n: float, polynomials: Polynomials, is_kruskal: bool
) -> mantel.RawSums:
    """`score_sums` for the first polynomial alone, from the sums of its powers.

    Kruskal and Wallis's statistic is a constant less Σ_j w_j Σ_{i≠l} (φ_i − φ_l)²/2.
    """
    constant, slope = lane(polynomials.constant, 0), lane(polynomials.first, 0)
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
def sum_products(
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
            s0 = s0 + terms * own[0]
            s1 = s1 + terms * own[1]
            s2 = s2 + terms * own[2]
            s3 = s3 + terms * own[3]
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
def score_sums(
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
        row_squares = row_squares + weights * row * row
        row_cubes = row_cubes + weights * row * row * row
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

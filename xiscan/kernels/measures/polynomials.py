"""Rank scores: the first six Legendre polynomials of a midrank, each in a lane of one vector.

Every moment of the scores is a sum, over a gene's samples, of some polynomial of the midrank. For a
gene with many values such a sum is taken over 40 fixed points, whose weights give each polynomial
up to degree 36 the same sum as the samples do. So nothing is approximated. The null's moments
need only such sums, whatever the classes are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import (
    LANES,
    Vector,
    as_floats,
    filled,
    lane,
    lane_numbers,
    running_sum,
    total,
    where,
)
from xiscan.kernels.compiler.memory import load, load_within, store
from xiscan.kernels.nulls import mantel

MOST_DEGREE = 6
N_NODES = 40
MOST_POINTS = 64  # up to this many groups are quicker to take as they are
_STRIDE = 3 * LANES

# The rows are those of Polynomials, but for the constants, which come from centring.
_POWERS = np.zeros((MOST_DEGREE // 2, LANES))
for _degree in range(1, MOST_DEGREE + 1):
    _own = legendre.leg2poly([0] * _degree + [1])[2 - _degree % 2 :: 2]
    _POWERS[: len(_own), _degree - 1] = _own
_NODES = chebyshev.chebpts1(N_NODES)
# Row k has each node's weight for each unit of the sum of Chebyshev's polynomial T_k.
_NODE_WEIGHTS = chebyshev.chebvander(_NODES, N_NODES - 1).T * 2 / N_NODES
_NODE_WEIGHTS[0] /= 2
_NODE_WEIGHTS = _NODE_WEIGHTS.ravel()


class Polynomials(NamedTuple):
    """The coefficients of 1, u, u³ and u⁵; or, for an even degree, of 1, u², u⁴ and u⁶."""

    constant: Vector
    first: Vector
    second: Vector
    third: Vector


class Midranks(NamedTuple):
    """Scratch space. Group g has the place and the weight at `N_NODES + g`, after the nodes'."""

    place: np.ndarray  # the midrank, from −1 to 1
    weight: np.ndarray  # how many samples it stands for
    chebyshev_sums: np.ndarray  # a vector for each degree
    powers: np.ndarray  # _POWERS, scaled


class Points(NamedTuple):
    """The stretch of Midranks to sum over. Weights of zero follow it, up to a whole vector."""

    start: int
    stop: int


@array_helper
def new_midranks(most_groups: int, emphasis: np.ndarray) -> Midranks:
    """Without ties, the scores of degree d will have the variance `emphasis[d − 1]`."""
    capacity = N_NODES + most_groups + _STRIDE
    place, powers = np.empty(capacity, np.float64), np.empty(_POWERS.size, np.float64)
    for node in range(N_NODES):
        place[node] = _NODES[node]
    for d in range(LANES):
        scale = math.sqrt(emphasis[d] * (2 * d + 3)) if d < len(emphasis) else 0.0
        for k in range(len(_POWERS)):
            powers[k * LANES + d] = _POWERS[k, d] * scale
    sums = np.empty(N_NODES * LANES, np.float64)
    return Midranks(place, np.empty(capacity, np.float64), sums, powers)


@helper
def fill_midranks(sizes: np.ndarray, n: float, highest_degree: int, out: Midranks) -> Points:
    """Place the groups. Return the points that sum polynomials of up to the given degree."""
    place, weight, below, per_n = out.place[N_NODES:], out.weight[N_NODES:], 0.0, 1 / n
    for g in range(0, len(sizes), LANES):
        own = load_within(sizes, g, LANES)
        size, within = as_floats(own), as_floats(running_sum(own))
        store(place, g, (within + within - size + (2 * below - n)) * per_n)
        store(weight, g, size)
        below += lane(within, LANES - 1)
    for g in range(len(sizes), len(sizes) + _STRIDE, LANES):
        store(place, g, filled(0.0, LANES))
        store(weight, g, filled(0.0, LANES))
    if len(sizes) <= MOST_POINTS:
        return Points(int64(N_NODES), N_NODES + len(sizes))
    _sum_chebyshev(place, weight, len(sizes), highest_degree, out.chebyshev_sums)
    sums = out.chebyshev_sums
    for k in range(highest_degree + 1):
        sums[k] = total(load(sums, k * LANES, LANES))
    for node in range(0, N_NODES, LANES):
        weights = filled(0.0, LANES)
        for k in range(highest_degree + 1):
            weights += load(_NODE_WEIGHTS, k * N_NODES + node, LANES) * sums[k]
        store(out.weight, node, weights)
    return Points(int64(0), int64(N_NODES))


@helper
def _sum_chebyshev(
    place: np.ndarray, weight: np.ndarray, n_groups: int, highest: int, sums: np.ndarray
) -> None:
    """Σ weight × T_k(place), by T_(k+1) = 2u T_k − T_(k−1), up to the even degree `highest`.

    Three vectors hide each other's wait, and with AVX2 they are all that the registers hold.
    """
    for k in range(highest + 2):
        store(sums, k * LANES, filled(0.0, LANES))
    for g in range(0, n_groups, _STRIDE):
        (u0, u1, u2), (a0, a1, a2) = _three(place, g), _three(weight, g)
        b0, b1, b2 = a0 * u0, a1 * u1, a2 * u2
        u0, u1, u2 = u0 + u0, u1 + u1, u2 + u2
        for k in range(0, (highest + 1) * LANES, 2 * LANES):
            store(sums, k, load(sums, k, LANES) + (a0 + a1 + a2))
            a0, a1, a2 = u0 * b0 - a0, u1 * b1 - a1, u2 * b2 - a2
            store(sums, k + LANES, load(sums, k + LANES, LANES) + (b0 + b1 + b2))
            b0, b1, b2 = u0 * a0 - b0, u1 * a1 - b1, u2 * a2 - b2


@helper
def _three(values: np.ndarray, at: int) -> tuple[Vector, Vector, Vector]:
    return (
        load(values, at, LANES),
        load(values, at + LANES, LANES),
        load(values, at + 2 * LANES, LANES),
    )


@helper
def centred_polynomials(midranks: Midranks, points: Points, n: float) -> Polynomials:
    """Those whose scores sum to zero over the gene's samples."""
    powers, sums = midranks.powers, filled(0.0, LANES)
    c = Polynomials(
        sums, load(powers, 0, LANES), load(powers, LANES, LANES), load(powers, 2 * LANES, LANES)
    )
    for i in range(np.uint64(points.start), np.uint64(points.stop)):
        sums += scores_at(c, midranks.place[i]) * midranks.weight[i]
    return Polynomials(c.constant - sums / n, c.first, c.second, c.third)


@helper
def scores_at(c: Polynomials, place: float) -> Vector:
    square = filled(place * place, LANES)
    lowest = where(has_odd_degree(), filled(place, LANES), square)
    return c.constant + lowest * (c.first + square * (c.second + square * c.third))


@helper
def has_odd_degree() -> Vector:
    return lane_numbers(LANES) & 1 == 0


@helper
def fill_scores(
    sizes: np.ndarray, n: float, midranks: Midranks, scores: np.ndarray, lengths: np.ndarray
) -> None:
    """Each group's scores, in a row of LANES, and their squared length."""
    polynomials = centred_polynomials(midranks, fill_midranks(sizes, n, MOST_DEGREE, midranks), n)
    for g in range(len(sizes)):
        own = scores_at(polynomials, midranks.place[N_NODES + g])
        store(scores, g * LANES, own)
        lengths[g] = total(own * own)


# After a point's scores, its vector has capacity for 1 and |φ|².
_ONE, _LENGTH = MOST_DEGREE, MOST_DEGREE + 1
N_PAIRS = MOST_DEGREE * (MOST_DEGREE + 1) // 2


class PointScores(NamedTuple):
    """Scratch space, for each of the Points."""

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

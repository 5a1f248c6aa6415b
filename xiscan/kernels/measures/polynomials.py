"""Rank scores: the first six Legendre polynomials of a midrank, each in a lane of one vector.

Every moment of the scores is a sum, over a gene's samples, of some polynomial of the midrank. For a
gene with many values such a sum is taken over 40 fixed points, whose weights give each polynomial
up to degree 36 the same sum as the samples do. So nothing is approximated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import (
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
from xiscan.kernels.compiler.vectors import LANES

MOST_DEGREE = 6
N_NODES = 40
MOST_POINTS = 64  # up to this many groups are quicker to take as they are
_STRIDE = 4 * LANES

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
    """Working room. Group g has the place and the weight at `N_NODES + g`, after the nodes'."""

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
    room = N_NODES + most_groups + _STRIDE
    place, powers = np.empty(room, np.float64), np.empty(_POWERS.size, np.float64)
    for node in range(N_NODES):
        place[node] = _NODES[node]
    for d in range(LANES):
        scale = math.sqrt(emphasis[d] * (2 * d + 3)) if d < len(emphasis) else 0.0
        for k in range(len(_POWERS)):
            powers[k * LANES + d] = _POWERS[k, d] * scale
    sums = np.empty(N_NODES * LANES, np.float64)
    return Midranks(place, np.empty(room, np.float64), sums, powers)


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
    for node in range(0, N_NODES, LANES):
        store(out.weight, node, filled(0.0, LANES))
    for k in range(highest_degree + 1):
        moment = total(load(out.chebyshev_sums, k * LANES, LANES))
        for node in range(0, N_NODES, LANES):
            term = load(_NODE_WEIGHTS, k * N_NODES + node, LANES) * moment
            store(out.weight, node, load(out.weight, node, LANES) + term)
    return Points(int64(0), int64(N_NODES))


@helper
def _sum_chebyshev(
    place: np.ndarray, weight: np.ndarray, n_groups: int, highest: int, sums: np.ndarray
) -> None:
    """Σ weight × T_k(place), by T_(k+1) = 2u T_k − T_(k−1). Four vectors hide each other's wait."""
    for k in range(highest + 1):
        store(sums, k * LANES, filled(0.0, LANES))
    for g in range(0, n_groups, _STRIDE):
        (u0, u1, u2, u3), (a0, a1, a2, a3) = _four(place, g), _four(weight, g)
        b0, b1, b2, b3 = a0 * u0, a1 * u1, a2 * u2, a3 * u3
        u0, u1, u2, u3 = u0 + u0, u1 + u1, u2 + u2, u3 + u3
        for k in range(0, (highest + 1) * LANES, LANES):
            store(sums, k, load(sums, k, LANES) + ((a0 + a1) + (a2 + a3)))
            a0, b0 = b0, u0 * b0 - a0
            a1, b1 = b1, u1 * b1 - a1
            a2, b2 = b2, u2 * b2 - a2
            a3, b3 = b3, u3 * b3 - a3


@helper
def _four(values: np.ndarray, at: int) -> tuple[Vector, Vector, Vector, Vector]:
    return (
        load(values, at, LANES),
        load(values, at + LANES, LANES),
        load(values, at + 2 * LANES, LANES),
        load(values, at + 3 * LANES, LANES),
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

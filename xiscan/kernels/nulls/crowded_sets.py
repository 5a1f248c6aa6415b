"""The sets of samples that a small class can crowd into, as each statistic sees them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import trailing_zeros
from xiscan.kernels.compiler.elementary import polynomial
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import as_bits, filled, total, where
from xiscan.kernels.compiler.memory import load, load_within
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import largest, largest_size
from xiscan.kernels.measures.polynomials import (
    N_NODES,
    Midranks,
    centred_polynomials,
    fill_midranks,
    has_odd_degree,
    scores_at,
)
from xiscan.kernels.measures.rank_scores import RankStatistic

SMALL_GROUP = 32  # groups up to this size are counted, and taken together
_CHUNK = 64  # groups, a bit each


class Block(NamedTuple):
    """A set of samples, as one side of the statistic sees it. On average a pair is worth a
    constant, plus `single` for each of its samples that is in the set, plus `pair` if both are."""

    size: float
    single: float
    pair: float


@helper
def _block(size: float, inside: float, rows: float, overall: float, n: float) -> Block:
    """From the sums of a matrix within the set, over the set's rows and over all. A set of more
    than half the samples is replaced by the others."""
    within = inside / max(size * (size - 1), 1.0)
    across = (rows - inside) / (size * (n - size))
    outside = (overall - 2 * rows + inside) / max((n - size) * (n - size - 1), 1.0)
    pair = within - 2 * across + outside
    if 2 * size > n:
        return Block(n - size, across - within, pair)
    return Block(size, across - outside, pair)


@helper
def list_tie_groups(
    sizes: np.ndarray, n: float, tally: np.ndarray, sets: np.ndarray, repeats: np.ndarray
) -> int:
    """List M's sets as rows of Block fields, with how many are alike. Return their number."""
    bulk, last, n_sets = largest(sizes), len(sizes) - 1, 0
    runner_up = max(largest_size(sizes[:bulk]), largest_size(sizes[bulk + 1 :]))
    for small in range(len(tally)):
        tally[small] = 0
    for start in range(0, len(sizes), _CHUNK):
        wanted = (start == 0) | (start + _CHUNK > last) << (last - start & _CHUNK - 1)  # the ends
        for g in range(start, min(start + _CHUNK, len(sizes)), LANES):
            wanted |= as_bits(load_within(sizes, g, LANES) > 1) << g - start
        while wanted:
            g, wanted = start + trailing_zeros(wanted), wanted & wanted - 1
            size = float(sizes[np.uint64(g)])
            is_end = g == 0 or g == last  # and so lacks half a link
            if not (size > SMALL_GROUP or g == bulk or is_end):
                tally[sizes[np.uint64(g)]] += 1
            # Else the samples outside this group are much the same set as the runner-up.
            elif 2 * size <= n or 2 * runner_up <= n - size:
                block = _block(size, size - 1, size - 0.5 * is_end, n - 1, n)
                (sets[n_sets, 0], sets[n_sets, 1], sets[n_sets, 2]), repeats[n_sets] = block, 1.0
                n_sets += 1
    for small in range(2, min(runner_up + 1, len(tally))):
        if tally[small]:
            block = _block(float(small), small - 1.0, float(small), n - 1, n)
            sets[n_sets, 0], sets[n_sets, 1], sets[n_sets, 2] = block
            repeats[n_sets] = tally[small]
            n_sets += 1
    return n_sets


@helper
def list_extremes(
    sizes: np.ndarray,
    n: float,
    statistic: RankStatistic,
    midranks: Midranks,
    sets: np.ndarray,
    repeats: np.ndarray,
) -> int:
    """As `list_tie_groups`, for rank scores. Along the direction of the lowest value's scores,
    and of the highest's, the samples are taken as two sets of the same variance and skewness."""
    degree = len(statistic.emphasis)
    n_sets = 1 if degree == 1 or len(sizes) == 2 else 2
    points = fill_midranks(sizes, n, 3 * degree, midranks)
    c = centred_polynomials(midranks, points, n)
    for side in range(n_sets):
        end = scores_at(c, midranks.place[N_NODES + side * (len(sizes) - 1)])
        odd = where(has_odd_degree(), end, 0.0)
        even = end - odd
        towards_end = (
            total(c.constant * end),
            total(odd * c.first), total(even * c.first), total(odd * c.second),
            total(even * c.second), total(odd * c.third), total(even * c.third),
        )  # fmt: skip
        squares = cubes = filled(0.0, LANES)
        for i in range(points.start, points.stop, LANES):
            along = polynomial(towards_end, load(midranks.place, i, LANES))
            terms = load(midranks.weight, i, LANES) * along * along
            squares, cubes = squares + terms, cubes + terms * along
        length, second, third = total(end * end), total(squares) / n, total(cubes) / n
        skewness = abs(third) / (second * math.sqrt(second))
        if degree > 1 and third > 0:
            # The end stands out from its set. Go halfway to the set that has the end's own score.
            reach = length / math.sqrt(second)
            skewness = max(skewness, 0.5 * (skewness + reach - 1 / reach))
        size = max(np.floor(0.5 * n * (1 - skewness / math.sqrt(skewness**2 + 4)) + 0.5), 1.0)
        pair = second / length * n * n / (size * (n - size))
        single = -pair * (0.5 if statistic.is_kruskal else size / n)
        sets[side, 0], sets[side, 1], sets[side, 2] = Block(size, single, pair)
        repeats[side] = 1.0
    return n_sets


@helper
def list_classes(
    class_sizes: np.ndarray, weights: np.ndarray, n: float, out: np.ndarray
) -> tuple[int, int]:
    """Fill the columns of `out` with Block fields. Return their number, and that of the classes
    that are present."""
    overall, n_present, n_listed = 0.0, 0, 0
    for j in range(len(class_sizes)):
        overall += weights[j] * class_sizes[j] * (class_sizes[j] - 1.0)
        n_present += class_sizes[j] > 0
    for j in range(len(class_sizes) if n_present > 1 else 0):
        size = float(class_sizes[j])
        if size == 0 or (n_present == 2 and 2 * size > n):  # the other class says the same
            continue
        inside = weights[j] * size * (size - 1)
        out[0, n_listed], out[1, n_listed], out[2, n_listed] = _block(
            size, inside, inside, overall, n
        )
        n_listed += 1
    return n_listed, n_present

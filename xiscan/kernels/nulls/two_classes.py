"""Quicker ways to list one stratum's tables if there are two classes.

A table is then the count c of the first class in each group, and every statistic is a quadratic
form in those counts. So the list can be grown a group at a time, in vectors.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.elementary import log
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import as_floats, greater, lane_numbers, total
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import largest
from xiscan.kernels.nulls.table_search import Scores, Tables

_MOST_GROUPS = 17
_MOST_EXPANDED = 2 ** (_MOST_GROUPS - 1)
_MOST_WASTE = 6  # expanded tables for each that is possible
_VALUE, _LOG_WAYS, _USED, _SLOPES = range(4)  # rows of the work; there is a slope for each group


class Form(NamedTuple):
    """The statistic is c′ `square` c + `linear`′c, up to a constant."""

    square: np.ndarray
    linear: np.ndarray
    work: np.ndarray


@array_helper
def new_form(tables: Tables) -> Form:
    width = min(_MOST_WASTE * len(tables.log_weight), _MOST_EXPANDED) + LANES
    square = np.empty((_MOST_GROUPS, _MOST_GROUPS), np.float64)
    linear = np.empty(_MOST_GROUPS, np.float64)
    return Form(square, linear, np.empty((_SLOPES + _MOST_GROUPS) * width, np.float64))


@helper
def is_worth_expanding(sizes: np.ndarray, class_sizes: np.ndarray, most_tables: float) -> bool:
    """Expanding tries every count in every group, which is wasteful if a class is very small."""
    if len(class_sizes) != 2 or len(sizes) > _MOST_GROUPS or class_sizes[0] * class_sizes[1] == 0:
        return False
    return _n_expanded(sizes) <= min(_MOST_WASTE * most_tables, float(_MOST_EXPANDED))


@helper
def _n_expanded(sizes: np.ndarray) -> float:
    count, bulk = 1.0, largest(sizes)
    for g in range(len(sizes)):
        count *= 1.0 if g == bulk else sizes[g] + 1.0
    return count


@helper
def fill_matches(sizes: np.ndarray, out: Form) -> None:
    for g in range(len(sizes)):
        for h in range(len(sizes)):
            out.square[g, h] = 0.0
    for g in range(len(sizes)):
        n_links = (g > 0) + (g < len(sizes) - 1)
        out.square[g, g], out.linear[g] = 2 / sizes[g], -2 - n_links / sizes[g]
        if g:
            out.square[g, g - 1] = out.square[g - 1, g] = 1 / (float(sizes[g]) * sizes[g - 1])


@helper
def fill_scores(n_groups: int, class_sizes: np.ndarray, scores: Scores, out: Form) -> None:
    own, other = scores.weights[0], scores.weights[1]
    repeats = own * class_sizes[0] - other * class_sizes[1] if scores.is_kruskal else own - other
    for g in range(n_groups):
        out.linear[g], row = -repeats * scores.lengths[g], load(scores.of_groups, g * LANES, LANES)
        for h in range(g + 1):
            product = total(row * load(scores.of_groups, h * LANES, LANES))
            out.square[g, h] = out.square[h, g] = (own + other) * product


@helper
def fill_sum(scores: np.ndarray, out: Form) -> None:
    for g in range(len(scores)):
        out.linear[g] = scores[g]
        for h in range(len(scores)):
            out.square[g, h] = 0.0


@helper
def expand(
    sizes: np.ndarray, m: int, form: Form, is_sum: bool, log_factorials: np.ndarray, out: Tables
) -> int:
    """List the tables of a first class of m samples, and return their number. The largest group
    takes what the others leave. A plain sum keeps its constant."""
    square, linear, work = form
    bulk, width, n, n_others = largest(sizes), int(_n_expanded(sizes)) + LANES, 1, 0
    work[_VALUE * width] = m * linear[bulk] if is_sum else 0.0
    work[_LOG_WAYS * width] = work[_USED * width] = 0.0
    for g in range(len(sizes)):  # the gain from a first sample in g, but for its square
        of_bulk = 2 * m * (square[g, bulk] - square[bulk, bulk]) - linear[bulk]
        work[(_SLOPES + g) * width] = linear[g] + of_bulk
    for g in range(len(sizes)):
        size = 0 if g == bulk else int64(sizes[g])
        away = square[bulk, bulk] - square[g, bulk]
        curvature = square[g, g] - square[g, bulk] + away
        for c in range(1, size + 1):
            log_ways = log_factorials[size] - log_factorials[c] - log_factorials[size - c]
            for i in range(0, n, LANES):
                gain = (load(work, (_SLOPES + g) * width + i, LANES) + c * curvature) * float(c)
                store(
                    work, _VALUE * width + c * n + i, load(work, _VALUE * width + i, LANES) + gain
                )
            _copy(work, _LOG_WAYS * width, n, c, log_ways)
            _copy(work, _USED * width, n, c, float(c))
            for h in range(g + 1, len(sizes)):
                if h != bulk:
                    steeper = 2 * c * (square[g, h] - square[h, bulk] + away)
                    _copy(work, (_SLOPES + h) * width, n, c, steeper)
        n, n_others = n * (size + 1), n_others + size

    of_bulk_by_used, least = work[_SLOPES * width :], m - int64(sizes[bulk])
    _fill_log_ways(int64(sizes[bulk]), m, min(n_others, m), of_bulk_by_used)
    n_listed = 0
    for i in range(n):
        used, place = int(work[np.uint64(_USED * width + i)]), np.uint64(n_listed)
        out.log_weight[place] = (
            work[np.uint64(_LOG_WAYS * width + i)] + of_bulk_by_used[np.uint64(used)]
        )
        out.value[0, place] = work[np.uint64(_VALUE * width + i)]
        n_listed += (least <= used) & (used <= m)
    return n_listed


@helper
def _copy(work: np.ndarray, row: int, n: int, copy: int, added: float) -> None:
    for i in range(row, row + n, LANES):
        store(work, i + copy * n, load(work, i, LANES) + added)


@helper
def _fill_log_ways(size: int, m: int, most_used: int, out: np.ndarray) -> None:
    """log C(size, m − used), up to a constant. From ratios, since the group may be very large."""
    for start in range(0, most_used, LANES):
        left = float(m - start) - as_floats(lane_numbers(LANES))
        store(out, start + 1, log(greater(left, 1.0) / greater(size + 1.0 - left, 1.0)))
    running = out[0] = 0.0
    for used in range(1, most_used + 1):
        out[used] = running = running + out[used]


@array_helper
def list_rank_sums(sizes: np.ndarray, class_sizes: np.ndarray, unit: float, out: Tables) -> int:
    """One table for all that have the same rank sum. A small study has only a few hundred sums."""
    is_smaller, n = class_sizes[0] <= class_sizes[1], class_sizes[0] + class_sizes[1]
    m, n_listed = min(class_sizes[0], class_sizes[1]), 0
    ways = _count_rank_sums(sizes, n, m)
    for u in range(len(ways)):
        if ways[u]:
            out.log_weight[n_listed], centred = math.log(ways[u]), (u - m * (n - m)) * unit
            out.value[0, n_listed], n_listed = centred if is_smaller else -centred, n_listed + 1
    return n_listed


@array_helper
def _count_rank_sums(sizes: np.ndarray, n: int, m: int) -> np.ndarray:
    """For each u, the ways to choose m of the n samples so that twice their sum of midranks is
    m(m + 1) + u. `sizes` are those of the groups of equal values, in order; m is at most n/2.
    The method is Streitberg and Röhmel's (1986)."""
    width = 2 * m * (n - m) + 1 + 2 * LANES + 2 * n
    ways = np.empty((m + 1) * width, np.float64)  # a row for each number chosen so far
    for cell in range(len(ways)):
        ways[cell] = 0.0
    ways[0], seen = 1.0, int64(0)
    for g in range(len(sizes)):
        doubled, end = 2 * seen + sizes[g] + 1, seen + sizes[g]
        for _ in range(sizes[g]):
            seen += 1
            for k in range(min(m, seen), max(m - (n - seen), 1) - 1, -1):
                shift, longest = doubled - 2 * k, 2 * (k - 1) * (end - k + 1) + 1
                # What the shift would take out of row k is zero, and falls in the spare room.
                for u in range(max(-shift, 0), longest, LANES):
                    to = k * width + u + shift
                    store(ways, to, load(ways, to, LANES) + load(ways, (k - 1) * width + u, LANES))
    return ways[m * width : m * width + 2 * m * (n - m) + 1]

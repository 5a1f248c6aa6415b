"""Every table of groups by classes that has a stratum's margins, for any number of classes.

The cells outside the largest group and the largest class determine the rest. A depth-first search
adds one sample at a time to those cells, and updates the statistic and the table's probability.
So it suits a rare gene, a small class and a small study alike.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.groups import largest

_STEP = np.dtype(  # of the search, as it was before a sample was added
    [
        *((name, np.int64) for name in ("group", "column", "majority_left")),
        *((name, np.float64) for name in ("value", "log_weight")),
    ]
)


class Tables(NamedTuple):
    log_weight: np.ndarray  # for each table: its probability, up to a constant
    value: np.ndarray  # 1 × tables: the statistic, up to a constant; or a row for each rank sum


class Scores(NamedTuple):
    """One stratum's side of a rank statistic."""

    degree: int
    of_groups: np.ndarray  # groups × polynomials, of which the first `degree` count
    lengths: np.ndarray  # for each group: |φ|²
    weights: np.ndarray  # for each class
    is_kruskal: bool
    by_class: bool  # whether each class's rank sum is wanted, in place of the statistic


@array_helper
def search_tables(
    sizes: np.ndarray, class_sizes: np.ndarray, scores: Scores | None, out: Tables
) -> int:
    """List one stratum's tables, and return their number; or 0 if it has a single class."""
    majority, bulk = largest(class_sizes), largest(sizes) + 1
    classes, last, minorities = np.empty(len(class_sizes), np.int64), int64(0), int64(0)
    for j in range(len(class_sizes)):
        if class_sizes[j] and j != majority:
            classes[last], last, minorities = j, last + 1, minorities + class_sizes[j]
    if last == 0:
        return 0
    classes[last] = majority  # `classes` names the table's columns
    # Rows count from 1, between two empty ones. At first the bulk has all the minorities, and so
    # perhaps fewer than none of the majority: such tables are passed through, but not listed.
    table = np.empty((len(sizes) + 2, last + 1), np.int64)
    per_size, steps = np.empty(len(sizes) + 2, np.float64), np.empty(minorities + 1, _STEP)
    for row in range(len(table)):
        size = int64(sizes[row - 1]) if 0 < row <= len(sizes) else 0
        per_size[row] = 1 / size if size else 0.0
        for column in range(last):
            table[row, column] = class_sizes[classes[column]] if row == bulk else 0
        table[row, last] = size - minorities * (row == bulk)
    if scores is not None:
        sums = np.empty((last + 1, scores.degree), np.float64)
        _start_sums(class_sizes, classes, bulk, scores, sums)

    row, column, depth, majority_left = int64(1), int64(0), int64(0), class_sizes[majority]
    n_listed, value, log_weight, is_new = 0, 0.0, 0.0, True
    while True:
        if is_new and table[bulk, last] >= 0:
            out.log_weight[n_listed], out.value[0, n_listed] = log_weight, value
            if scores is not None and scores.by_class:
                for j in range(len(out.value)):
                    out.value[j, n_listed] = 0.0
                for j in range(last + 1):
                    if classes[j] < len(out.value):
                        out.value[classes[j], n_listed] = sums[j, 0]
            n_listed += 1
        is_new, change = False, 0
        if depth == minorities or row > len(sizes) or majority_left < 0:
            if depth == 0:
                return n_listed
            depth, change = depth - 1, -1
            step = steps[depth]
            row, column, majority_left = step["group"], step["column"], step["majority_left"]
            value, log_weight = step["value"], step["log_weight"]
        elif row == bulk or column == last or table[row, last] == 0:
            majority_left -= 0 if row == bulk else table[row, last]
            row, column = row + 1, int64(0)
        elif table[bulk, column] == 0:
            column += 1
        else:
            step = steps[depth]
            step["group"], step["column"], step["majority_left"] = row, column, majority_left
            step["value"], step["log_weight"] = value, log_weight
            depth, change, is_new = depth + 1, 1, True
            gained = (table[row, column] + 1.0) * max(table[bulk, last] + 1, 1)
            log_weight += math.log(table[row, last] * table[bulk, column] / gained)
        if change:
            gain = _move(table, per_size, row, bulk, column, change)
            gain += _move(table, per_size, bulk, row, last, change)
            if scores is not None:
                own, other = classes[column], majority
                gain = _move_scores(scores, row, bulk, change, own, class_sizes[own], sums[column])
                gain += _move_scores(
                    scores, bulk, row, change, other, class_sizes[other], sums[last]
                )
            value, column = (value + gain, column) if is_new else (value, column + 1)


@helper
def _move(
    table: np.ndarray, per_size: np.ndarray, to: int, source: int, column: int, change: int
) -> float:
    """Move a sample of one class between groups, or back. Return M's gain by moving it there."""
    j, gain = np.uint64(column), 0.0
    table[np.uint64(source), j] -= change
    for row, sign in ((source, -1.0), (to, 1.0)):
        before, here, after = np.uint64(row - 1), np.uint64(row), np.uint64(row + 1)
        beside = table[before, j] * per_size[before] + table[after, j] * per_size[after]
        gain += sign * per_size[here] * (2 * table[here, j] + beside)
    table[np.uint64(to), j] += change
    return gain


@helper
def _start_sums(
    class_sizes: np.ndarray, classes: np.ndarray, bulk: int, scores: Scores, sums: np.ndarray
) -> None:
    last = len(sums) - 1
    for d in range(sums.shape[1]):
        sums[last, d] = 0.0
        for column in range(last):
            sums[column, d] = class_sizes[classes[column]] * scores.of_groups[bulk - 1, d]
            sums[last, d] -= sums[column, d]


@helper
def _move_scores(
    scores: Scores, to: int, source: int, change: int, j: int, size: int, sums: np.ndarray
) -> float:
    """As `_move`, for a rank statistic and the class j, whose size and sums of scores these are."""
    gain = scores.lengths[np.uint64(source - 1)] - scores.lengths[np.uint64(to - 1)]
    gain *= size if scores.is_kruskal else 1
    for d in range(len(sums)):
        step = scores.of_groups[np.uint64(to - 1), d] - scores.of_groups[np.uint64(source - 1), d]
        gain += step * (2 * sums[d] + step)
        sums[d] += change * step
    return gain * scores.weights[np.uint64(j)]

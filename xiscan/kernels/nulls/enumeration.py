"""Exact tails, from every table of groups by classes that has a case's margins.

The cells outside the largest group and the largest class determine the rest. A depth-first search
adds one sample at a time to those cells, and updates the statistic and the table's probability.
So it suits a rare gene, a small class and a small study alike.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper, helper, kernel
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import Groups, group_sizes, largest, most_groups, sample_count
from xiscan.kernels.measures.polynomials import fill_scores, new_midranks
from xiscan.kernels.measures.pooled_ranks import fill_rank_scores
from xiscan.kernels.measures.rank_scores import RankStatistic, fill_weights
from xiscan.kernels.nulls.rank_sum_counts import count_rank_sums
from xiscan.kernels.nulls.shuffles import TOLERANCE

_FEW_SAMPLES, _FEW_TABLES = 48, 200  # between these, counting rank sums beats listing tables
_STEP = np.dtype(  # of the search, as it was before a sample was added
    [
        *((name, np.int64) for name in ("group", "column", "majority_left")),
        *((name, np.float64) for name in ("value", "log_weight")),
    ]
)


class Tables(NamedTuple):
    log_weight: np.ndarray  # for each table: its probability, up to a constant
    value: np.ndarray  # tables × 1: the statistic, up to a constant; or × classes: the rank sums


class Scores(NamedTuple):
    """One stratum's side of a rank statistic."""

    degree: int
    of_groups: np.ndarray  # groups × polynomials, of which the first `degree` count
    lengths: np.ndarray  # for each group: |φ|²
    weights: np.ndarray  # for each class
    is_kruskal: bool
    by_class: bool  # whether each class's rank sum is wanted, in place of the statistic


@kernel
def list_tails(
    groups: Groups,
    class_sizes: np.ndarray,
    statistic: RankStatistic | None,
    cases: np.ndarray,
    counts: np.ndarray,
    excess: np.ndarray,
    log_p: np.ndarray,
) -> None:
    """Set `log_p[case]` to the chance of `excess[case]` or more over the mean, for a statistic
    that is a sum over strata; without one, for M.

    `counts` are the COUNTS of `cases`. Neighbouring cases with the same margins share one list.
    """
    n_cases, n_strata, n_classes = class_sizes.shape
    per_gene = n_cases * n_strata // len(groups.n_tied)
    found, spare = _new_tables(counts, int64(1)), _new_tables(counts, int64(1))
    chances, n_found, n = np.empty(len(found.log_weight), np.float64), 0, 0
    mean = slack = 0.0
    if statistic is not None:
        room = most_groups(groups)
        midranks = new_midranks(room, statistic.emphasis)
        scores = Scores(
            len(statistic.emphasis),
            np.empty((room, LANES), np.float64),
            np.empty(room, np.float64),
            np.empty(n_classes, np.float64),
            statistic.is_kruskal,
            False,
        )
    for i in range(len(cases)):
        case = cases[i]
        if i == 0 or counts[i]["margins"] != counts[i - 1]["margins"]:
            n_found = _start(found)
            for stratum in range(n_strata):
                segment, own = case // per_gene * n_strata + stratum, class_sizes[case, stratum]
                sizes, n = group_sizes(groups, segment), sample_count(groups, segment)
                if len(sizes) < 2:
                    continue
                if statistic is None:
                    n_new = _search(sizes, own, None, spare)
                else:
                    fill_scores(sizes, float(n), midranks, scores.of_groups, scores.lengths)
                    fill_weights(own, float(n), statistic.is_kruskal, scores.weights)
                    n_new = _search(sizes, own, scores, spare)
                n_found = _combine(found, n_found, spare, n_new)
            mean, slack = _weigh(found, n_found, chances)
        elif excess[case] == excess[cases[i - 1]]:
            log_p[case] = log_p[cases[i - 1]]
            continue
        n = 0
        for stratum in range(n_strata):
            n += sample_count(groups, case // per_gene * n_strata + stratum)
        log_p[case] = _log_tail(
            found, chances[:n_found], mean + excess[case] - slack - TOLERANCE * n
        )


@kernel
def list_pooled_tails(
    groups: Groups,
    class_sizes: np.ndarray,
    aligned: bool,
    cases: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    observed: np.ndarray,
    log_p: np.ndarray,
) -> None:
    """As `list_tails`, for the `weights` and the statistics that `pooled_rank_test` gives."""
    n_cases, n_strata, n_classes = class_sizes.shape
    per_gene, room = n_cases * n_strata // len(groups.n_tied), most_groups(groups)
    found, spare = _new_tables(counts, n_classes), _new_tables(counts, n_classes)
    chances, n_found = np.empty(len(found.log_weight), np.float64), 0
    doubled, unused = np.empty(room, np.int64), np.zeros(max(room, n_classes), np.float64)
    ranks = np.empty(room, np.float64)
    scores = Scores(int64(1), ranks.reshape((room, 1)), unused, unused, False, True)
    for i in range(len(cases)):
        case = cases[i]
        if i == 0 or counts[i]["margins"] != counts[i - 1]["margins"]:
            n_found = _start(found)
            for stratum in range(n_strata):
                segment = case // per_gene * n_strata + stratum
                sizes = group_sizes(groups, segment)
                if len(sizes) > 1:
                    own = class_sizes[case, stratum]
                    unit = fill_rank_scores(groups, segment, aligned, doubled, ranks)
                    has_few_sums = (
                        n_classes == 2 and not aligned and own[0] + own[1] <= _FEW_SAMPLES
                    )
                    if has_few_sums and n_strata == 1 and counts[i]["tables"] > _FEW_TABLES:
                        n_new = _list_rank_sums(sizes, own, unit, spare)
                    else:
                        n_new = _search(sizes, own, scores, spare)
                    n_found = _combine(found, n_found, spare, n_new)
            for table in range(n_found):
                total = 0.0
                for j in range(n_classes):
                    total += weights[case, j] * found.value[table, j] ** 2
                found.value[table, 0] = total
            _weigh(found, n_found, chances)
        elif observed[case] == observed[cases[i - 1]]:
            log_p[case] = log_p[cases[i - 1]]
            continue
        log_p[case] = _log_tail(found, chances[:n_found], observed[case] * (1 - 1e-10) - 1e-12)


@array_helper
def _list_rank_sums(sizes: np.ndarray, class_sizes: np.ndarray, unit: float, out: Tables) -> int:
    """As `_search` for two classes, with one table for all that have the same rank sums."""
    smaller, n = int64(class_sizes[1] < class_sizes[0]), class_sizes[0] + class_sizes[1]
    m, n_listed = class_sizes[smaller], int64(0)
    ways = count_rank_sums(sizes, n, m)
    for u in range(len(ways)):
        if ways[u]:
            out.log_weight[n_listed], centred = math.log(ways[u]), (u - m * (n - m)) * unit
            out.value[n_listed, smaller], out.value[n_listed, 1 - smaller] = centred, -centred
            n_listed += 1
    return n_listed


@array_helper
def _new_tables(counts: np.ndarray, n_values: int) -> Tables:
    most = 1
    for i in range(len(counts)):
        most = max(most, int(counts[i]["tables"]) + 1)
    return Tables(np.empty(most, np.float64), np.empty((most, n_values), np.float64))


@helper
def _start(found: Tables) -> int:
    """The one table of no strata."""
    found.log_weight[0] = 0.0
    for j in range(found.value.shape[1]):
        found.value[0, j] = 0.0
    return int64(1)


@helper
def _combine(found: Tables, n_found: int, new: Tables, n_new: int) -> int:
    """Pair every table so far with every one of another stratum, in place."""
    if n_new == 0:
        return n_found
    for other in range(n_new - 1, -1, -1):
        for old in range(n_found):
            place = np.uint64(other * n_found + old)
            found.log_weight[place] = found.log_weight[old] + new.log_weight[np.uint64(other)]
            for j in range(found.value.shape[1]):
                found.value[place, j] = found.value[old, j] + new.value[np.uint64(other), j]
    return n_found * n_new


@helper
def _weigh(found: Tables, n_found: int, chances: np.ndarray) -> tuple[float, float]:
    """Normalise the weights. Return the mean value, and how far rounding may move a value."""
    heaviest, total, mean, furthest = -np.inf, 0.0, 0.0, 0.0
    for table in range(n_found):
        heaviest = max(heaviest, found.log_weight[table])
    for table in range(n_found):
        chances[table] = math.exp(found.log_weight[table] - heaviest)
        total += chances[table]
        mean += chances[table] * found.value[table, 0]
        furthest = max(furthest, abs(found.value[table, 0]))
    per_total, log_total = 1 / total, heaviest + math.log(total)
    for table in range(n_found):
        chances[table] *= per_total
        found.log_weight[table] -= log_total
    return mean / total, 1e-11 * furthest


@helper
def _log_tail(found: Tables, chances: np.ndarray, threshold: float) -> float:
    tail, log_largest = 0.0, -np.inf
    for table in range(len(chances)):
        tail += chances[table] * (found.value[table, 0] >= threshold)
    if tail > 1e-280:
        return math.log(tail) if tail < 1 - 1e-12 else 0.0
    tail = 0.0
    for table in range(len(chances)):
        if found.value[table, 0] >= threshold:
            log_largest = max(log_largest, found.log_weight[table])
    for table in range(len(chances)):
        if found.value[table, 0] >= threshold:
            tail += math.exp(found.log_weight[table] - log_largest)
    return log_largest + math.log(tail)


@array_helper
def _search(sizes: np.ndarray, class_sizes: np.ndarray, scores: Scores | None, out: Tables) -> int:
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
            out.log_weight[n_listed], out.value[n_listed, 0] = log_weight, value
            if scores is not None and scores.by_class:
                for j in range(len(class_sizes)):
                    out.value[n_listed, j] = 0.0
                for j in range(last + 1):
                    out.value[n_listed, classes[j]] = sums[j, 0]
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

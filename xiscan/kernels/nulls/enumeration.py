"""Exact tails, from every table of groups by classes that has a case's margins."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.elementary import exp, log
from xiscan.kernels.compiler.jit import array_helper, helper, kernel
from xiscan.kernels.compiler.lanes import (
    LANES,
    as_floats,
    filled,
    greater,
    highest,
    lane_numbers,
    magnitude,
    total,
    where,
)
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.groups import largest, most_groups
from xiscan.kernels.measures.polynomials import fill_scores, new_midranks
from xiscan.kernels.measures.rank_scores import RankStatistic, fill_weights
from xiscan.kernels.measures.rank_sums import fill_rank_scores
from xiscan.kernels.nulls.margins import Margins, groups_of, row_of, samples_in, split_by_gene
from xiscan.kernels.nulls.shuffles import TOLERANCE

# Every table of groups by classes that has a stratum's margins, for any number of classes.
#
# The cells outside the largest group and the largest class determine the rest. A depth-first search
# adds one sample at a time to those cells, and updates the statistic and the table's probability.
# So it suits a rare gene, a small class and a small study alike.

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
    """Enumerate one stratum's tables, and return their number; or 0 if it has a single class."""
    majority, bulk = largest(class_sizes), largest(sizes) + 1
    classes, last, minorities = np.empty(len(class_sizes), np.int64), int64(0), int64(0)
    for j in range(len(class_sizes)):
        if class_sizes[j] and j != majority:
            classes[last], last, minorities = j, last + 1, minorities + class_sizes[j]
    if last == 0:
        return 0
    classes[last] = majority  # `classes` names the table's columns
    # Rows count from 1, between two empty ones. At first the bulk has all the minorities, and so
    # perhaps fewer than none of the majority: such tables are passed through, but not kept.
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
    n_found, value, log_weight, is_new = 0, 0.0, 0.0, True
    while True:
        if is_new and table[bulk, last] >= 0:
            out.log_weight[n_found], out.value[0, n_found] = log_weight, value
            if scores is not None and scores.by_class:
                for j in range(len(out.value)):
                    out.value[j, n_found] = 0.0
                for j in range(last + 1):
                    if classes[j] < len(out.value):
                        out.value[classes[j], n_found] = sums[j, 0]
            n_found += 1
        is_new, change = False, 0
        if depth == minorities or row > len(sizes) or majority_left < 0:
            if depth == 0:
                return n_found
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


# Quicker ways to enumerate one stratum's tables if there are two classes.
#
# A table is then the count c of the first class in each group, and every statistic is a quadratic
# form in those counts. So the list can be grown a group at a time, in vectors.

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
def is_worth_expanding(sizes: np.ndarray, class_sizes: np.ndarray, max_tables: float) -> bool:
    """Expanding tries every count in every group, which is wasteful if a class is very small."""
    if len(class_sizes) != 2 or len(sizes) > _MOST_GROUPS or class_sizes[0] * class_sizes[1] == 0:
        return False
    return _n_expanded(sizes) <= min(_MOST_WASTE * max_tables, float(_MOST_EXPANDED))


@helper
def _n_expanded(sizes: np.ndarray) -> float:
    count, bulk = 1.0, largest(sizes)
    for g in range(len(sizes)):
        count *= 1.0 if g == bulk else sizes[g] + 1.0
    return count


@helper
def _form_of_matches(sizes: np.ndarray, out: Form) -> None:
    for g in range(len(sizes)):
        for h in range(len(sizes)):
            out.square[g, h] = 0.0
    for g in range(len(sizes)):
        n_links = (g > 0) + (g < len(sizes) - 1)
        out.square[g, g], out.linear[g] = 2 / sizes[g], -2 - n_links / sizes[g]
        if g:
            out.square[g, g - 1] = out.square[g - 1, g] = 1 / (float(sizes[g]) * sizes[g - 1])


@helper
def _form_of_scores(n_groups: int, class_sizes: np.ndarray, scores: Scores, out: Form) -> None:
    own, other = scores.weights[0], scores.weights[1]
    repeats = own * class_sizes[0] - other * class_sizes[1] if scores.is_kruskal else own - other
    for g in range(n_groups):
        out.linear[g], row = -repeats * scores.lengths[g], load(scores.of_groups, g * LANES, LANES)
        for h in range(g + 1):
            product = total(row * load(scores.of_groups, h * LANES, LANES))
            out.square[g, h] = out.square[h, g] = (own + other) * product


@helper
def _form_of_sum(scores: np.ndarray, out: Form) -> None:
    for g in range(len(scores)):
        out.linear[g] = scores[g]
        for h in range(len(scores)):
            out.square[g, h] = 0.0


@helper
def expand(
    sizes: np.ndarray, m: int, form: Form, is_sum: bool, log_factorials: np.ndarray, out: Tables
) -> int:
    """Enumerate the tables of a first class of m samples; return their number. The largest group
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
    n_found = 0
    for i in range(n):
        used, place = int(work[np.uint64(_USED * width + i)]), np.uint64(n_found)
        out.log_weight[place] = (
            work[np.uint64(_LOG_WAYS * width + i)] + of_bulk_by_used[np.uint64(used)]
        )
        out.value[0, place] = work[np.uint64(_VALUE * width + i)]
        n_found += (least <= used) & (used <= m)
    return n_found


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
def _enumerate_rank_sums(
    sizes: np.ndarray, class_sizes: np.ndarray, unit: float, out: Tables
) -> int:
    """One table for all that have the same rank sum. A small study has only a few hundred sums."""
    is_smaller, n = class_sizes[0] <= class_sizes[1], class_sizes[0] + class_sizes[1]
    m, n_found = min(class_sizes[0], class_sizes[1]), 0
    ways = _count_rank_sums(sizes, n, m)
    for u in range(len(ways)):
        if ways[u]:
            out.log_weight[n_found], centred = math.log(ways[u]), (u - m * (n - m)) * unit
            out.value[0, n_found], n_found = centred if is_smaller else -centred, n_found + 1
    return n_found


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
                # What the shift would take out of row k is zero, and falls in the padding.
                for u in range(max(-shift, 0), longest, LANES):
                    to = k * width + u + shift
                    store(ways, to, load(ways, to, LANES) + load(ways, (k - 1) * width + u, LANES))
    return ways[m * width : m * width + 2 * m * (n - m) + 1]


_FEW_SAMPLES, _FEW_TABLES = 48, 1000  # between these, counting rank sums beats enumerating


class Weighed(NamedTuple):
    """A list of tables, whose chances are `exp(log_weight − heaviest) / total`."""

    n_tables: int
    heaviest: float
    total: float
    mean: float  # value
    slack: float  # how far rounding may move a value


@kernel
def enumerate_tails(
    margins: Margins,
    statistic: RankStatistic | None,
    to_enumerate: np.ndarray,
    shapes: np.ndarray,
    log_factorials: np.ndarray,
    log_p: np.ndarray,
) -> None:
    """Set `log_p[case]` to the chance of its SHAPE's excess or more, for a statistic that is a sum
    over strata; without one, for M.

    `to_enumerate` are records of TO_ENUMERATE. Neighbours with the same margins share their tables.
    """
    _, n_contrasts, n_strata, n_classes = margins.class_sizes.shape
    found, spare = _new_tables(to_enumerate, int64(1)), _new_tables(to_enumerate, int64(1))
    chances, form = np.empty(len(found.log_weight), np.float64), new_form(found)
    weighed, n_new = Weighed(0, 0.0, 0.0, 0.0, 0.0), 0
    if statistic is not None:
        capacity = most_groups(margins.first_group)
        midranks = new_midranks(capacity, statistic.emphasis)
        scores = Scores(
            len(statistic.emphasis),
            np.empty((capacity, LANES), np.float64),
            np.empty(capacity, np.float64),
            np.empty(n_classes, np.float64),
            statistic.is_kruskal,
            False,
        )
    for i in range(len(to_enumerate)):
        case = to_enumerate[i]["case"]
        gene, contrast = split_by_gene(case, n_contrasts)
        if i == 0 or to_enumerate[i]["margins"] != to_enumerate[i - 1]["margins"]:
            n_found = 0
            for stratum in range(n_strata):
                sizes = margins.group_size[groups_of(margins, gene * n_strata + stratum)]
                own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
                out = spare if n_found else found
                if len(sizes) < 2:
                    continue
                expands = is_worth_expanding(sizes, own, to_enumerate[i]["tables"])
                if statistic is None:
                    if expands:
                        _form_of_matches(sizes, form)
                    else:
                        n_new = search_tables(sizes, own, None, out)
                else:
                    here = float(samples_in(margins, gene, stratum))
                    fill_scores(sizes, here, midranks, scores.of_groups, scores.lengths)
                    fill_weights(own, here, statistic.is_kruskal, scores.weights)
                    if expands:
                        _form_of_scores(len(sizes), own, scores, form)
                    else:
                        n_new = search_tables(sizes, own, scores, out)
                if expands:
                    n_new = expand(sizes, own[0], form, False, log_factorials, out)
                n_found = _combine(found, n_found, spare, n_new)
            weighed = _weigh(found, n_found, chances)
        n = 0
        for stratum in range(n_strata):
            n += samples_in(margins, gene, stratum)
        threshold = weighed.mean + shapes[case]["excess"] - weighed.slack - TOLERANCE * n
        log_p[case] = _log_tail(found, chances, weighed, threshold)


@kernel
def enumerate_pooled_tails(
    margins: Margins,
    aligned_ranks: np.ndarray,
    to_enumerate: np.ndarray,
    weights: np.ndarray,
    observed: np.ndarray,
    log_factorials: np.ndarray,
    log_p: np.ndarray,
) -> None:
    """As `enumerate_tails`, for the sum of the classes' squared rank sums, with these `weights`.

    `aligned_ranks` are the groups' values, or empty if midranks are the scores.
    """
    _, n_contrasts, n_strata, n_classes = margins.class_sizes.shape
    capacity, n_sums = most_groups(margins.first_group), n_classes if n_classes > 2 else int64(1)
    found, spare = _new_tables(to_enumerate, n_sums), _new_tables(to_enumerate, n_sums)
    chances, form = np.empty(len(found.log_weight), np.float64), new_form(found)
    doubled, unused = np.empty(capacity, np.int64), np.empty(max(capacity, n_classes), np.float64)
    for i in range(len(unused)):
        unused[i] = 0.0
    ranks, weighed = np.empty((capacity, 1), np.float64), Weighed(0, 0.0, 0.0, 0.0, 0.0)
    scores, of_groups = (
        Scores(int64(1), ranks, unused, unused, False, True),
        ranks.reshape(capacity),
    )
    for i in range(len(to_enumerate)):
        case, tables = to_enumerate[i]["case"], to_enumerate[i]["tables"]
        if i == 0 or to_enumerate[i]["margins"] != to_enumerate[i - 1]["margins"]:
            (gene, contrast), n_found = split_by_gene(case, n_contrasts), 0
            for stratum in range(n_strata):
                segment, n = gene * n_strata + stratum, samples_in(margins, gene, stratum)
                sizes = margins.group_size[groups_of(margins, segment)]
                out = spare if n_found else found
                if len(sizes) < 2:
                    continue
                own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
                values = aligned_ranks[margins.first_group[segment] :]
                unit = fill_rank_scores(sizes, n, values, doubled, of_groups)
                has_few_sums = n_classes == 2 and len(values) == 0 and n <= _FEW_SAMPLES
                if has_few_sums and n_strata == 1 and tables > _FEW_TABLES:
                    n_new = _enumerate_rank_sums(sizes, own, unit, out)
                elif is_worth_expanding(sizes, own, tables):
                    _form_of_sum(of_groups[: len(sizes)], form)
                    n_new = expand(sizes, own[0], form, True, log_factorials, out)
                else:
                    n_new = search_tables(sizes, own, scores, out)
                n_found = _combine(found, n_found, spare, n_new)
            _square_sums(found, n_found, weights[case])
            weighed = _weigh(found, n_found, chances)
        log_p[case] = _log_tail(found, chances, weighed, observed[case] * (1 - 1e-10) - 1e-12)


@array_helper
def _new_tables(to_enumerate: np.ndarray, n_values: int) -> Tables:
    most = 0
    for i in range(len(to_enumerate)):
        most = max(most, int(to_enumerate[i]["tables"]))
    capacity = most + LANES
    return Tables(np.empty(capacity, np.float64), np.empty((n_values, capacity), np.float64))


@helper
def _combine(found: Tables, n_found: int, new: Tables, n_new: int) -> int:
    """Pair every table so far with every one of another stratum, in place. The first stratum's
    are already in `found`."""
    if n_found == 0 or n_new == 0:
        return n_found + n_new
    for other in range(n_new - 1, -1, -1):
        for old in range(n_found):
            place = np.uint64(other * n_found + old)
            found.log_weight[place] = found.log_weight[old] + new.log_weight[np.uint64(other)]
            for j in range(len(found.value)):
                found.value[j, place] = found.value[j, old] + new.value[j, np.uint64(other)]
    return n_found * n_new


@helper
def _square_sums(found: Tables, n_found: int, weights: np.ndarray) -> None:
    """Replace each table's first rank sum by the statistic."""
    for table in range(0, n_found, LANES):
        statistic = filled(0.0, LANES)
        for j in range(len(found.value)):
            sums = load(found.value[j], table, LANES)
            statistic += sums * sums * weights[j]
        store(found.value, table, statistic)


@helper
def _weigh(found: Tables, n_tables: int, chances: np.ndarray) -> Weighed:
    """Fill in `chances`, and fill up the last vector with tables that have none."""
    weights = means = furthest = filled(0.0, LANES)
    heaviest = filled(-np.inf, LANES)
    store(found.log_weight, n_tables, heaviest)
    store(found.value, n_tables, weights)
    for table in range(0, n_tables, LANES):
        heaviest = greater(heaviest, load(found.log_weight, table, LANES))
    most = highest(heaviest)
    for table in range(0, n_tables, LANES):
        own = exp(load(found.log_weight, table, LANES) - most)
        values = load(found.value, table, LANES)
        store(chances, table, own)
        weights, means = weights + own, means + own * values
        furthest = greater(furthest, magnitude(values))
    weight = total(weights)
    return Weighed(n_tables, most, weight, total(means) / weight, 1e-11 * highest(furthest))


@helper
def _log_tail(found: Tables, chances: np.ndarray, weighed: Weighed, threshold: float) -> float:
    tails = filled(0.0, LANES)
    for table in range(0, weighed.n_tables, LANES):
        is_beyond = load(found.value, table, LANES) >= threshold
        tails += where(is_beyond, load(chances, table, LANES), 0.0)
    tail = total(tails) / weighed.total
    if tail > 1e-280:
        return math.log(tail) if tail < 1 - 1e-12 else 0.0
    tail, log_largest = 0.0, -np.inf
    for table in range(weighed.n_tables):
        if found.value[0, table] >= threshold:
            log_largest = max(log_largest, found.log_weight[table])
    for table in range(weighed.n_tables):
        if found.value[0, table] >= threshold:
            tail += math.exp(found.log_weight[table] - log_largest)
    return log_largest - weighed.heaviest + math.log(tail / weighed.total)

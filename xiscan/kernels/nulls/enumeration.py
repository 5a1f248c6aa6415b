"""Exact tails, from every table of groups by classes that has a case's margins."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.elementary import exp
from xiscan.kernels.compiler.jit import array_helper, helper, kernel
from xiscan.kernels.compiler.lanes import filled, greater, highest, magnitude, total, where
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import most_groups
from xiscan.kernels.measures.polynomials import fill_scores, new_midranks
from xiscan.kernels.measures.pooled_ranks import fill_rank_scores
from xiscan.kernels.measures.rank_scores import RankStatistic, fill_weights
from xiscan.kernels.nulls import two_classes
from xiscan.kernels.nulls.margins import Margins, groups_of, row_of, samples_in, split_by_gene
from xiscan.kernels.nulls.shuffles import TOLERANCE
from xiscan.kernels.nulls.table_search import Scores, Tables, search_tables

_FEW_SAMPLES, _FEW_TABLES = 48, 1000  # between these, counting rank sums beats listing tables


class Weighed(NamedTuple):
    """A list of tables, whose chances are `exp(log_weight − heaviest) / total`."""

    n_tables: int
    heaviest: float
    total: float
    mean: float  # value
    slack: float  # how far rounding may move a value


@kernel
def list_tails(
    margins: Margins,
    statistic: RankStatistic | None,
    to_list: np.ndarray,
    shapes: np.ndarray,
    log_factorials: np.ndarray,
    log_p: np.ndarray,
) -> None:
    """Set `log_p[case]` to the chance of its SHAPE's excess or more, for a statistic that is a sum
    over strata; without one, for M.

    `to_list` are records of TO_LIST. Neighbours with the same margins share one list.
    """
    _, n_contrasts, n_strata, n_classes = margins.class_sizes.shape
    found, spare = _new_tables(to_list, int64(1)), _new_tables(to_list, int64(1))
    chances, form = np.empty(len(found.log_weight), np.float64), two_classes.new_form(found)
    weighed, n_new = Weighed(0, 0.0, 0.0, 0.0, 0.0), 0
    if statistic is not None:
        room = most_groups(margins.first_group)
        midranks = new_midranks(room, statistic.emphasis)
        scores = Scores(
            len(statistic.emphasis),
            np.empty((room, LANES), np.float64),
            np.empty(room, np.float64),
            np.empty(n_classes, np.float64),
            statistic.is_kruskal,
            False,
        )
    for i in range(len(to_list)):
        case = to_list[i]["case"]
        gene, contrast = split_by_gene(case, n_contrasts)
        if i == 0 or to_list[i]["margins"] != to_list[i - 1]["margins"]:
            n_found = 0
            for stratum in range(n_strata):
                sizes = margins.group_size[groups_of(margins, gene * n_strata + stratum)]
                own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
                out = spare if n_found else found
                if len(sizes) < 2:
                    continue
                expands = two_classes.is_worth_expanding(sizes, own, to_list[i]["tables"])
                if statistic is None:
                    if expands:
                        two_classes.fill_matches(sizes, form)
                    else:
                        n_new = search_tables(sizes, own, None, out)
                else:
                    here = float(samples_in(margins, gene, stratum))
                    fill_scores(sizes, here, midranks, scores.of_groups, scores.lengths)
                    fill_weights(own, here, statistic.is_kruskal, scores.weights)
                    if expands:
                        two_classes.fill_scores(len(sizes), own, scores, form)
                    else:
                        n_new = search_tables(sizes, own, scores, out)
                if expands:
                    n_new = two_classes.expand(sizes, own[0], form, False, log_factorials, out)
                n_found = _combine(found, n_found, spare, n_new)
            weighed = _weigh(found, n_found, chances)
        n = 0
        for stratum in range(n_strata):
            n += samples_in(margins, gene, stratum)
        threshold = weighed.mean + shapes[case]["excess"] - weighed.slack - TOLERANCE * n
        log_p[case] = _log_tail(found, chances, weighed, threshold)


@kernel
def list_pooled_tails(
    margins: Margins,
    aligned_ranks: np.ndarray,
    to_list: np.ndarray,
    weights: np.ndarray,
    observed: np.ndarray,
    log_factorials: np.ndarray,
    log_p: np.ndarray,
) -> None:
    """As `list_tails`, for the sum of the classes' squared rank sums, with these `weights`.

    `aligned_ranks` are the groups' values, or empty if midranks are the scores.
    """
    _, n_contrasts, n_strata, n_classes = margins.class_sizes.shape
    room, n_sums = most_groups(margins.first_group), n_classes if n_classes > 2 else int64(1)
    found, spare = _new_tables(to_list, n_sums), _new_tables(to_list, n_sums)
    chances, form = np.empty(len(found.log_weight), np.float64), two_classes.new_form(found)
    doubled, unused = np.empty(room, np.int64), np.empty(max(room, n_classes), np.float64)
    for i in range(len(unused)):
        unused[i] = 0.0
    ranks, weighed = np.empty((room, 1), np.float64), Weighed(0, 0.0, 0.0, 0.0, 0.0)
    scores, of_groups = Scores(int64(1), ranks, unused, unused, False, True), ranks.reshape(room)
    for i in range(len(to_list)):
        case, tables = to_list[i]["case"], to_list[i]["tables"]
        if i == 0 or to_list[i]["margins"] != to_list[i - 1]["margins"]:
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
                    n_new = two_classes.list_rank_sums(sizes, own, unit, out)
                elif two_classes.is_worth_expanding(sizes, own, tables):
                    two_classes.fill_sum(of_groups[: len(sizes)], form)
                    n_new = two_classes.expand(sizes, own[0], form, True, log_factorials, out)
                else:
                    n_new = search_tables(sizes, own, scores, out)
                n_found = _combine(found, n_found, spare, n_new)
            _square_sums(found, n_found, weights[case])
            weighed = _weigh(found, n_found, chances)
        log_p[case] = _log_tail(found, chances, weighed, observed[case] * (1 - 1e-10) - 1e-12)


@array_helper
def _new_tables(to_list: np.ndarray, n_values: int) -> Tables:
    most = 0
    for i in range(len(to_list)):
        most = max(most, int(to_list[i]["tables"]))
    room = most + LANES
    return Tables(np.empty(room, np.float64), np.empty((n_values, room), np.float64))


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

"""Choose each case's null distribution, by how many tables and labellings it has."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import GOLDEN_STEP, float_bits, int64, scramble
from xiscan.kernels.compiler.jit import helper, plain_kernel
from xiscan.kernels.groups import largest
from xiscan.kernels.nulls.margins import Margins, groups_of, row_of, samples_in

# A case comes as one of the first three, and may leave as any. NEARLY_RUNS is for M where ties
# leave it nearly the distribution of runs.
FITTED, NEARLY_RUNS, RUNS, LISTED = range(4)
TO_LIST = np.dtype(
    [
        ("case", np.int64),
        ("tables", np.float64),  # a bound on their number
        ("margins", np.int64),  # a hash of them: cases that share it share their null
    ]
)
# Up to this many labellings, a quadratic statistic's curve is up to a tenth too low near 0.03.
LOG_ROUGH_STUDY, LOG_MARGIN = math.log(1e15), math.log(1.1)
_LOG_SMALL_STUDY = math.log(1e9)  # labellings: about 32 samples in two classes, or 22 in three
_LOG_TINY_STUDY, _LOG_AFFORDABLE_STUDY = math.log(25_000.5), math.log(60_000.5)
_LOG_COUNTABLE = math.log(1e17)  # counting labellings stops a little above this
_TOO_MANY, _TOO_MANY_GROUPS = 1e7, 25  # counting tables stops here; 2²⁴ is more
_LOG_USEFUL = math.log(0.1)


class Effort(NamedTuple):
    """How many tables are worth listing. The limits on p are for the fitted p-value."""

    always: float
    if_promising: float
    promising_p: float
    small_study_p: float  # below this, a small study's gene gets 60,000
    crowding_p: float = 0.02  # crowding is rare, and changes nothing above this
    is_whole_test: bool = True
    has_margin: bool = False  # LOG_MARGIN, in a rough study
    most_tables: float = math.inf


@plain_kernel
def choose_nulls(
    margins: Margins,
    values: np.ndarray,
    effort: Effort,
    log_to_beat: np.ndarray,
    log_factorials: np.ndarray,
    log_p: np.ndarray,
    choices: np.ndarray,
    to_list: np.ndarray,
) -> int:
    """Settle `choices` (int8), and hold the fitted `log_p` within what is possible. Return how many
    records of TO_LIST were filled.

    A part of a larger test is left alone where it is no better than `log_to_beat`. Unless the
    groups' `values` are empty, the null depends on them too.
    """
    n_contrasts, n_listed = margins.class_sizes.shape[1], 0
    log_promising, log_delicate = math.log(effort.promising_p), math.log(effort.small_study_p)
    for gene in range(len(log_p) // n_contrasts):
        ways_of_two = 0.0  # to share the first stratum's groups between two classes
        for contrast in range(n_contrasts):
            case = gene * n_contrasts + contrast
            fitted, choice = log_p[case], choices[case]
            is_useful = effort.is_whole_test or fitted < min(_LOG_USEFUL, log_to_beat[case])
            if choice == RUNS or not (is_useful or choice == NEARLY_RUNS):
                continue
            if not ways_of_two:
                first = groups_of(margins, gene * margins.class_sizes.shape[2])
                ways_of_two = _ways_of_groups(margins.group_size[first], 2)
            tables, log_ways = _count(margins, gene, contrast, ways_of_two, log_factorials)
            is_small = log_ways <= _LOG_SMALL_STUDY
            if log_ways < _LOG_COUNTABLE:
                # Whatever a curve says, nothing is rarer than one labelling.
                margin = LOG_MARGIN * (effort.has_margin and log_ways <= LOG_ROUGH_STUDY)
                log_p[case] = min(max(fitted + margin, -log_ways), 0.0)
            if is_small:  # with few labellings, even one tie puts steps between those of the runs
                choices[case] = FITTED

            listed = tables <= (effort.if_promising if fitted < log_promising else effort.always)
            # In a small study a fitted curve is at its worst. This covers 8 against 8, and 21
            # against 4. A gene that may be a hit is worth more: 9 against 9, or 20 against 5.
            listed |= log_ways <= (
                _LOG_AFFORDABLE_STUDY if fitted < _LOG_USEFUL else _LOG_TINY_STUDY
            )
            listed |= is_small and fitted < log_delicate and tables <= 60_000
            if tables == 1:
                log_p[case], choices[case] = 0.0, LISTED
            elif listed and tables <= effort.most_tables:
                choices[case], own = LISTED, to_list[n_listed]
                own["case"], own["tables"] = case, tables
                own["margins"], n_listed = _hash(margins, values, gene, contrast), n_listed + 1
    return n_listed


@helper
def _count(
    margins: Margins, gene: int, contrast: int, ways_of_two: float, log_factorials: np.ndarray
) -> tuple[float, float]:
    """A bound on the number of tables, and the logarithm of that of labellings."""
    n_strata, tables, log_labellings = margins.class_sizes.shape[2], 1.0, 0.0
    for stratum in range(n_strata):
        own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
        sizes = margins.group_size[groups_of(margins, gene * n_strata + stratum)]
        n_present, log_ways = 0, log_factorials[np.uint64(samples_in(margins, gene, stratum))]
        for j in range(len(own)):
            n_present += own[j] > 0
            log_ways -= log_factorials[np.uint64(own[j])]
        log_labellings += log_ways
        if tables >= _TOO_MANY and log_labellings > _LOG_COUNTABLE:
            break
        if n_present > 1 and len(sizes) > 1 and tables < _TOO_MANY:
            is_known = stratum == 0 and n_present == 2
            ways = ways_of_two if is_known else _ways_of_groups(sizes, n_present)
            ways = _ways_to_fill(own, len(sizes), ways)
            tables *= min(ways, np.ceil(math.exp(log_ways) + 0.01)) if log_ways < 17 else ways
    return min(tables, _TOO_MANY), log_labellings


@helper
def _ways_of_groups(sizes: np.ndarray, n_classes: int) -> float:
    return (
        _ways_to_fill(sizes, n_classes, _TOO_MANY) if len(sizes) < _TOO_MANY_GROUPS else _TOO_MANY
    )


@helper
def _ways_to_fill(sizes: np.ndarray, n_places: int, most: float) -> float:
    """The ways in which each margin but the largest can be shared among so many places."""
    above, below, skipped = 1.0, 1.0, largest(sizes)
    for i in range(len(sizes)):
        size = 0 if i == skipped else int64(sizes[i])
        for k in range(min(size, n_places - 1)):
            above, below = above * (size + n_places - 1 - k), below * (k + 1)
            if above >= most * below:
                return most
    return np.floor(above / below + 0.5)


@helper
def _hash(margins: Margins, values: np.ndarray, gene: int, contrast: int) -> int:
    n_strata, key = margins.class_sizes.shape[2], np.uint64(0)
    for stratum in range(n_strata):
        segment = gene * n_strata + stratum
        first, stop = margins.first_group[segment], margins.first_group[segment + 1]
        if stop - first < 2:
            continue
        for g in range(first, stop):
            key = scramble(key + np.uint64(margins.group_size[np.uint64(g)]))
            if len(values):
                key = scramble(key + np.uint64(float_bits(values[g])))
        own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
        for j in range(len(own)):
            key = scramble(key + GOLDEN_STEP + np.uint64(own[j]))
    return int64(key)

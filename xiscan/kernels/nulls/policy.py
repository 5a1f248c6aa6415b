"""Which null distribution a case gets: the table of thresholds, and the kernel that applies it.

From the best to the last resort, a p-value comes from the exact distribution without ties
(`untied`), from every table with the case's margins (`enumeration`), or from a curve fitted to
exact cumulants (`fitted`), whose far tail `crowding` may raise.

Beside each threshold, the brackets name what holds it. A test or a check of `make verify` covers
the cases that it decides; `bench` means that it is there for speed or memory.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import GOLDEN_STEP, float_bits, int64, scramble
from xiscan.kernels.compiler.jit import helper, plain_kernel
from xiscan.kernels.groups import largest
from xiscan.kernels.nulls.margins import Margins, groups_of, row_of, samples_in


class EnumerationLimits(NamedTuple):
    """How many tables are worth enumerating for one statistic. Each p is the fitted p-value."""

    max_tables: float  # whatever the p-value
    max_promising_tables: float  # below `promising_p`
    promising_p: float
    small_study_p: float  # below this, a gene of a small study gets MAX_SMALL_STUDY_TABLES
    crowding_p: float  # crowding is rare, and changes nothing above this
    is_whole_test: bool  # or one part of a larger test
    has_margin: bool  # whether a rough study gets LOG_MARGIN
    capacity: float = math.inf  # the tables that fit in memory


# ---- What each statistic enumerates

# The fitted tail of a rare gene can be three times too large, so many count as promising. In a
# small study M's is safe, except near the end of its range. [tail-auto, small-studies]
MATCHES = EnumerationLimits(
    max_tables=400.0,
    max_promising_tables=4000.0,
    promising_p=0.3,
    small_study_p=1e-4,
    crowding_p=0.02,
    is_whole_test=True,
    has_margin=True,
)
# A rank sum with ties has uneven steps, which no curve follows in a small study.
# [test_small_studies_are_exact, small-studies-shuffled]
KRUSKAL = MATCHES._replace(small_study_p=0.1)
# In a large study a rank sum's saddlepoint is close, even for a count of non-zeros.
# [tail-shift, test_a_rare_gene_in_a_small_class_is_no_rarer_than_its_count]
POOLED = KRUSKAL._replace(
    max_tables=40.0, max_promising_tables=300.0, promising_p=0.02, has_margin=False
)
# One part of the multiscale test matters only if it can make the gene a hit. But with few tables,
# as for a gene of two values, its fitted tail near 0.03 can be four times too small.
# [test_a_gene_of_two_values_keeps_its_level, tail-multiscale]
PART = EnumerationLimits(
    max_tables=0.0,
    max_promising_tables=300.0,
    promising_p=0.1,
    small_study_p=1e-4,
    crowding_p=0.005,
    is_whole_test=False,
    has_margin=False,
)
# Above this p-value, a gene or a part cannot be a hit, and gets no further effort. [bench]
LOG_USEFUL_P = math.log(0.1)
# An enumerated table holds a rank sum for each class, and this many sums are kept. [bench]
MAX_ENUMERATED_SUMS = 2e6

# ---- Small studies, by their number of labellings

# Always enumerated, as a fitted curve is at its worst: 8 against 8, or 21 against 4.
# [small-studies, test_a_few_replicates_in_equal_classes_keep_their_level]
LOG_TINY_STUDY = math.log(25_000.5)
# Enumerated if the gene may be a hit: 9 against 9, or 20 against 5. [small-studies]
LOG_AFFORDABLE_STUDY = math.log(60_000.5)
# About 32 samples in two classes, or 22 in three. Even one tie then puts steps between those of
# the runs, and a gene is enumerated if it has few enough tables.
# [small-studies-shuffled, test_two_classes_with_many_tables_are_exact]
LOG_SMALL_STUDY = math.log(1e9)
MAX_SMALL_STUDY_TABLES = 60_000
# Up to here a quadratic statistic's curve is up to a tenth too low near 0.03, so its p-value is
# multiplied by 1.1. [small-studies-shuffled]
LOG_ROUGH_STUDY = math.log(1e15)
LOG_MARGIN = math.log(1.1)
# Up to here no p-value may be below the chance of one labelling; counting stops above it.
# [test_one_non_zero_in_a_rare_class_is_no_rarer_than_the_class]
LOG_COUNTABLE_STUDY = math.log(1e17)
# Counting tables stops here, far above every limit. So many groups have 2²⁴, which is more. [bench]
TOO_MANY_TABLES = 1e7
TOO_MANY_GROUPS = 25

# ---- Kruskal and Wallis's statistic

# A class of one sample seldom lies outside a sparse gene's largest group, and then adds so much
# that the fitted curve gives every other table about that event's chance. Where fewer such samples
# than this are expected outside, the p-value is at least that of the other classes' chi-squared,
# with and without that event.
# [test_a_class_of_one_does_not_make_every_sparse_gene_rare]
SELDOM_OUTSIDE = 0.2

# ---- Without ties

# Ties that leave M this share of its variance leave it the shape of the runs' distribution.
# [test_each_approximation_is_close_to_many_shuffles]
NEARLY_UNTIED = 0.95
# Steps of the recursion for runs that may be spent once on all complete genes: enough for any
# classes up to n = 30,000. [approximations, test_a_million_samples_in_200_classes]
SHARED_RUNS_STEPS = 1e9
# And on a gene with class sizes of its own. The saddlepoint is poor only where these suffice.
# [approximations, test_each_gene_is_tested_on_its_own_class_sizes]
RUNS_STEPS_PER_GENE = 6000
RUNS_STEPS_PER_SAMPLE = 20
# What it costs to begin one pass of that recursion, in steps. [bench]
RUNS_STEPS_PER_PASS = 24
# The rank sum of a rare class is far from normal, and its tail ends abruptly: for 4 against 146 the
# saddlepoint is up to 78 times off. So a class up to this size gets Wilcoxon's exact distribution.
# [test_a_rare_class_without_ties_is_exact]
RARE_CLASS = 20
# So does one up to this size, below this fitted p-value; above it the saddlepoint is within 0.1%.
# Much larger classes would lose digits in the recursion.
# [test_a_small_class_is_exact_in_the_tail]
SMALL_CLASS = 50
LOG_SMALL_CLASS_P = math.log(1e-3)
# Rank sums in half of that distribution: 20 among 25,000 samples, or 4 among 125,000. [bench]
MAX_RANK_SUMS = 250_000

# A case comes as one of the first three, and may leave as any. UNTIED is an exact distribution
# without ties, and NEARLY_RUNS is for M where ties leave it nearly the distribution of runs.
FITTED, NEARLY_RUNS, UNTIED, ENUMERATED = range(4)
TO_ENUMERATE = np.dtype(
    [
        ("case", np.int64),
        ("tables", np.float64),  # a bound on their number
        ("margins", np.int64),  # a hash of them: cases that share it share their null
    ]
)


@plain_kernel
def choose_nulls(
    margins: Margins,
    values: np.ndarray,
    limits: EnumerationLimits,
    log_to_beat: np.ndarray,
    log_factorials: np.ndarray,
    log_p: np.ndarray,
    choices: np.ndarray,
    to_enumerate: np.ndarray,
) -> int:
    """Choose each case's null distribution, and return how many cases are to be enumerated.

    Args:
        values: the groups' values if the null depends on them too, or else empty.
        log_to_beat: for a part of a larger test, which is left alone where it is no better.
        log_p: the fitted tails, which are held within what the number of labellings allows.
        choices: int8, FITTED and so on; settled in place.
        to_enumerate: gets a TO_ENUMERATE record for each such case.
    """
    n_contrasts, n_chosen = margins.class_sizes.shape[1], 0
    log_promising, log_delicate = math.log(limits.promising_p), math.log(limits.small_study_p)
    for gene in range(len(log_p) // n_contrasts):
        ways_of_two = 0.0  # to share the first stratum's groups between two classes
        for contrast in range(n_contrasts):
            case = gene * n_contrasts + contrast
            fitted, choice = log_p[case], choices[case]
            is_useful = limits.is_whole_test or fitted < min(LOG_USEFUL_P, log_to_beat[case])
            if choice == UNTIED or not (is_useful or choice == NEARLY_RUNS):
                continue
            if not ways_of_two:
                first = groups_of(margins, gene * margins.class_sizes.shape[2])
                ways_of_two = _ways_of_groups(margins.group_size[first], 2)
            tables, log_ways = _count(margins, gene, contrast, ways_of_two, log_factorials)
            is_small = log_ways <= LOG_SMALL_STUDY
            if log_ways < LOG_COUNTABLE_STUDY:
                # Whatever a curve says, nothing is rarer than one labelling.
                margin = LOG_MARGIN * (limits.has_margin and log_ways <= LOG_ROUGH_STUDY)
                log_p[case] = min(max(fitted + margin, -log_ways), 0.0)
            if is_small:  # with few labellings, even one tie puts steps between those of the runs
                choices[case] = FITTED

            is_promising, may_be_hit = fitted < log_promising, fitted < LOG_USEFUL_P
            wanted = tables <= (limits.max_promising_tables if is_promising else limits.max_tables)
            wanted |= log_ways <= (LOG_AFFORDABLE_STUDY if may_be_hit else LOG_TINY_STUDY)
            wanted |= is_small and fitted < log_delicate and tables <= MAX_SMALL_STUDY_TABLES
            if tables == 1:
                log_p[case], choices[case] = 0.0, ENUMERATED
            elif wanted and tables <= limits.capacity:
                choices[case], own = ENUMERATED, to_enumerate[n_chosen]
                own["case"], own["tables"] = case, tables
                own["margins"], n_chosen = _hash(margins, values, gene, contrast), n_chosen + 1
    return n_chosen


@helper
def _count(
    margins: Margins, gene: int, contrast: int, ways_of_two: float, log_factorials: np.ndarray
) -> tuple[float, float]:
    """Return a bound on a case's number of tables, and the log of its number of labellings."""
    n_strata, tables, log_labellings = margins.class_sizes.shape[2], 1.0, 0.0
    for stratum in range(n_strata):
        own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
        sizes = margins.group_size[groups_of(margins, gene * n_strata + stratum)]
        n_present, log_ways = 0, log_factorials[np.uint64(samples_in(margins, gene, stratum))]
        for j in range(len(own)):
            n_present += own[j] > 0
            log_ways -= log_factorials[np.uint64(own[j])]
        log_labellings += log_ways
        if tables >= TOO_MANY_TABLES and log_labellings > LOG_COUNTABLE_STUDY:
            break
        if n_present > 1 and len(sizes) > 1 and tables < TOO_MANY_TABLES:
            is_known = stratum == 0 and n_present == 2
            ways = ways_of_two if is_known else _ways_of_groups(sizes, n_present)
            ways = _ways_to_fill(own, len(sizes), ways)
            tables *= min(ways, np.ceil(math.exp(log_ways) + 0.01)) if log_ways < 17 else ways
    return min(tables, TOO_MANY_TABLES), log_labellings


@helper
def _ways_of_groups(sizes: np.ndarray, n_classes: int) -> float:
    return (
        _ways_to_fill(sizes, n_classes, TOO_MANY_TABLES)
        if len(sizes) < TOO_MANY_GROUPS
        else TOO_MANY_TABLES
    )


@helper
def _ways_to_fill(sizes: np.ndarray, n_places: int, most: float) -> float:
    """Count the ways in which each margin but the largest can be shared among the places."""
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

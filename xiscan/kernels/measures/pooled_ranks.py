"""Each class's rank sum, added over strata before it is squared (van Elteren 1960).

A sample's score is its midrank within its stratum, over n + 1. For aligned ranks (Hodges and
Lehmann 1962) the values are already ranks, and are the scores. Either is centred in its stratum.
A class's sum has exact cumulants, and from them a saddlepoint normal score. With two classes that
gives the two-sided p-value of Wilcoxon's test. With more, it is combined with the sum of
the scores' squares, which does better if several classes differ.
"""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import as_floats, filled, load, total, where
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import Groups, group_sizes, largest, most_groups, sample_count
from xiscan.kernels.nulls.saddlepoint_tail import (
    gamma_like,
    log_normal_tail,
    normal_score,
    sum_like,
)

# One record for each class of a gene. Every field is a sum over the strata.
_RANK_SUM = np.dtype(
    [
        ("value", np.float64),
        ("variance", np.float64),
        ("third", np.float64),  # cumulant
        ("fourth", np.float64),
        ("most", np.float64),  # bounds on the value, upwards
        ("least", np.float64),  # and downwards, as a distance
        ("step_by_variance", np.float64),  # the step between scores outside the largest group
        ("count_variance", np.float64),  # of the class's count in the largest group
        ("gap_by_count_variance", np.float64),  # the gap between that group's score and others'
        ("unpooled_variance", np.float64),  # had its samples been drawn with replacement
    ]
)
_MOST_EXACT_CLASSES = 64  # with more, the cube of their correlations is bounded, not computed


@kernel
def pooled_rank_test(
    groups: Groups,
    n_strata: int,
    aligned: bool,
    log_p: np.ndarray,
    weights: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Fill `log_p` for each case. If a gene has several, each is one class against the rest.

    `statistics` gets Σ_j w_j S_j² of the rank sums S, and `weights` (cases × classes) the w_j.
    In one stratum that is the Kruskal–Wallis statistic.
    """
    n_genes, n_classes = len(groups.n_tied) // n_strata, groups.class_sizes.shape[1]
    per_gene, n_linked = len(log_p) // n_genes, n_classes if weights.shape[1] > 2 else 0
    scores, sums = np.empty(most_groups(groups), np.float64), np.empty(n_classes, _RANK_SUM)
    doubled, tally = np.empty(len(scores), np.int64), np.empty(n_classes, np.int64)
    links = np.empty((n_linked, n_linked), np.float64)  # minus the covariances of the rank sums
    nothing = np.zeros(1, _RANK_SUM)

    for gene in range(n_genes):
        for j in range(n_classes):
            sums[j] = nothing[0]
        for j in range(n_linked):
            for k in range(n_linked):
                links[j, k] = 0.0
        for segment in range(gene * n_strata, (gene + 1) * n_strata):
            if len(group_sizes(groups, segment)) > 1:
                unit = fill_rank_scores(groups, segment, aligned, doubled, scores)
                _add_values(groups, segment, doubled, scores, unit, tally, sums)
                _add_cumulants(groups, segment, scores, aligned, sums, links)
        if n_linked:
            log_p[gene], statistics[gene] = _log_p_of_many(sums, links), 0.0
            for j in range(n_classes):
                spread = sums[j]["unpooled_variance"]
                weights[gene, j] = 1 / spread if spread > 0 else 0.0
                statistics[gene] += weights[gene, j] * sums[j]["value"] ** 2
            continue
        for j in range(per_gene):
            case, own = gene * per_gene + j, sums[j]
            log_p[case] = _two_sided_log_p(own)
            weights[case, 0], weights[case, 1] = 1 / max(own["variance"], 1e-300), 0.0
            statistics[case] = weights[case, 0] * own["value"] ** 2


@helper
def fill_rank_scores(
    groups: Groups, segment: int, aligned: bool, doubled: np.ndarray, scores: np.ndarray
) -> float:
    """Fill in each group's centred score, and twice its rank as a whole number, whose sums do not
    depend on the order of adding. Return what one of those is worth as a score."""
    first, sizes = groups.first_group[segment], group_sizes(groups, segment)
    n, below, overall = sample_count(groups, segment), 0, 0
    if aligned:
        for g in range(len(sizes)):
            doubled[g] = int(2 * groups.value[first + g])
            overall += sizes[g] * doubled[g]
    else:
        for g in range(len(sizes)):
            size = int64(sizes[g])
            doubled[g], below = 2 * below + size - n, below + size
    unit, mean = 0.5 if aligned else 0.5 / (n + 1), overall / n
    for g in range(len(sizes)):
        scores[g] = (doubled[g] - mean) * unit
    return unit


@helper
def _add_values(
    groups: Groups,
    segment: int,
    doubled: np.ndarray,
    scores: np.ndarray,
    unit: float,
    tally: np.ndarray,
    sums: np.ndarray,
) -> None:
    first, stop = groups.first_group[segment], groups.first_group[segment + 1]
    for j in range(len(tally)):
        tally[j] = 0
    for entry in range(groups.first_entry[first], groups.first_entry[stop]):
        rank = doubled[np.uint64(groups.entry_group[entry] - first)]
        tally[groups.entry_class[entry]] += groups.entry_count[entry] * rank
    mean = doubled[0] * unit - scores[0]
    for j in range(len(tally)):
        sums[j]["value"] += tally[j] * unit - groups.class_sizes[segment, j] * mean


@helper
def _add_cumulants(
    groups: Groups,
    segment: int,
    scores: np.ndarray,
    aligned: bool,
    sums: np.ndarray,
    links: np.ndarray,
) -> None:
    """Those of m scores drawn from n without replacement."""
    sizes, class_sizes = group_sizes(groups, segment), groups.class_sizes[segment]
    n, bulk = float(sample_count(groups, segment)), largest(sizes)
    p2, p3, p4, positive, size_squares = _power_sums(sizes, scores)
    top, bottom, others = scores[len(sizes) - 1], -scores[0], n - sizes[bulk]
    # A pair's aligned ranks are ±2, ±4 and so on, so exchanging them moves a sum by fours.
    step = 4.0 if aligned else (size_squares - float(sizes[bulk]) ** 2) / (others * (n + 1))
    gap, per2 = abs(scores[bulk]) * n / others, 1 / (n * (n - 1))
    per3 = per2 / (n - 2) if n > 2 else 0.0
    per4 = per3 / (n - 3) if n > 3 else 0.0

    for j in range(len(class_sizes)):
        m, own = float(class_sizes[j]), sums[j]
        pairs = m * (n - m)
        if pairs == 0:
            continue
        variance, fourth = pairs * p2 * per2, p4 / n
        if n > 3:
            fourth = pairs * per4 * ((n * n + n - 6 * pairs) * p4 + 3 * (pairs - n + 1) * p2 * p2)
        count_variance = pairs * per2 * others * sizes[bulk] / n
        own["variance"] += variance
        own["third"] += pairs * (n - 2 * m) * p3 * per3
        own["fourth"] += fourth - 3 * variance * variance
        own["most"] += min(m * top, positive, (n - m) * bottom)
        own["least"] += min(m * bottom, positive, (n - m) * top)
        own["step_by_variance"] += step * variance
        own["count_variance"] += count_variance
        own["gap_by_count_variance"] += gap * count_variance
        own["unpooled_variance"] += m * p2 / (n - 1)
        shared = m * p2 * per2
        for k in range(len(links)):
            links[j, k] += shared * class_sizes[k]


@helper
def _power_sums(sizes: np.ndarray, scores: np.ndarray) -> tuple[float, float, float, float, float]:
    """Of the samples' scores: their powers 2, 3 and 4, and the positive ones. Then Σ size²."""
    squares = cubes = fourths = above = ties = filled(0.0, LANES)
    in_vectors = len(sizes) & -LANES
    for g in range(0, in_vectors, LANES):
        size, score = as_floats(load(sizes, g, LANES)), load(scores, g, LANES)
        terms = size * score * score
        squares, cubes = squares + terms, cubes + terms * score
        fourths, ties = fourths + terms * score * score, ties + size * size
        above += where(score < 0.0, filled(0.0, LANES), size * score)
    p2, p3, p4 = total(squares), total(cubes), total(fourths)
    positive, size_squares = total(above), total(ties)
    for g in range(in_vectors, len(sizes)):
        term = sizes[g] * scores[g] ** 2
        p2, p3, p4 = p2 + term, p3 + term * scores[g], p4 + term * scores[g] ** 2
        positive += sizes[g] * max(scores[g], 0.0)
        size_squares += float(sizes[g]) ** 2
    return p2, p3, p4, positive, size_squares


@helper
def _half_step(own: np.void) -> float:
    """The continuity correction. Most of a sparse gene's rank sum is a count of non-zeros times
    one gap, and that lattice shows unless the other scores blur it."""
    gap = own["gap_by_count_variance"] / own["count_variance"]
    blur = max(own["variance"] - gap * own["gap_by_count_variance"], 0.0)
    lattice = gap * math.exp(-(math.pi**2) * blur / (gap * gap)) if gap > 0 else 0.0
    return 0.5 * max(lattice, own["step_by_variance"] / own["variance"])


@helper
def _score(own: np.void, side: float, distance: float) -> float:
    end = own["most"] if side > 0 else own["least"]
    return normal_score(
        sum_like(own["variance"], side * own["third"], own["fourth"], end), distance, 0.0
    )


@helper
def _two_sided_log_p(own: np.void) -> float:
    if own["variance"] <= 0:
        return 0.0
    side = 1.0 if own["value"] > 0 else -1.0
    distance = side * own["value"] - _half_step(own)
    if distance <= 0:
        return 0.0
    log_p = log_normal_tail(_score(own, side, distance))
    if side * own["value"] <= (own["least"] if side > 0 else own["most"]) * (1 + 1e-9):
        opposite = log_normal_tail(_score(own, -side, distance))
        log_p = max(log_p, opposite) + math.log1p(math.exp(-abs(log_p - opposite)))
    return min(log_p, 0.0)


@helper
def _log_p_of_many(sums: np.ndarray, links: np.ndarray) -> float:
    """Simes' rule on two tests: of the most extreme class, by Bonferroni's, and of all together."""
    log_least, n_compared = 0.0, 0
    for j in range(len(sums)):
        log_least = min(log_least, _two_sided_log_p(sums[j]))
        n_compared += sums[j]["variance"] > 0
    one = min(log_least + math.log(max(n_compared, 1)), 0.0)
    together = _log_p_of_squares(sums, links)
    return min(min(one, together) + math.log(2), max(one, together))


@helper
def _log_p_of_squares(sums: np.ndarray, links: np.ndarray) -> float:
    """Σ_j d_j z_j² of the classes' normal scores, as if they were jointly normal. It is nearly
    chi-squared with d_j = variance / unpooled variance, which is 1 − p_j in one stratum."""
    n_classes, statistic = len(sums), 0.0
    for j in range(n_classes):
        own = sums[j]
        links[j, j] = -own["variance"]
        if own["variance"] > 0:
            side = 1.0 if own["value"] > 0 else -1.0
            # Mid-p scores, since a correction for each class would add up to far too much. But a
            # mid-p is at least half the whole p-value, also at the very end of the range.
            middle = _score(own, side, side * own["value"])
            whole = max(_score(own, side, side * own["value"] - _half_step(own)), 0.0)
            statistic += (
                min(middle**2, whole**2 + 2 * math.log(2))
                * own["variance"]
                / own["unpooled_variance"]
            )
    for j in range(n_classes):  # the powers of this matrix have the traces that are needed
        scale = -1 / sums[j]["unpooled_variance"] if sums[j]["variance"] > 0 else 0.0
        for k in range(n_classes):
            links[j, k] *= scale
    trace = squares = cubes = 0.0
    for j in range(n_classes):
        trace += links[j, j]
        for k in range(n_classes):
            squares += links[j, k] * links[k, j]
            for i in range(n_classes if n_classes <= _MOST_EXACT_CLASSES else 0):
                cubes += links[j, k] * links[k, i] * links[i, j]
    if trace <= 0:
        return 0.0
    if n_classes > _MOST_EXACT_CLASSES:
        cubes = 2 * squares  # no eigenvalue is above 2
    extra_fourth = 48 * cubes * max(min(cubes * cubes * trace / squares**3, 2.0) - 1, 0.0)
    curve = gamma_like(2 * squares, 8 * cubes, extra_fourth * cubes / squares, np.inf, 0.0)
    return log_normal_tail(normal_score(curve, statistic - trace, 0.0))

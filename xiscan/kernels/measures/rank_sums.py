"""Each class's rank sum, added over strata before it is squared (van Elteren 1960).

A sample's score is its midrank within its stratum, over n + 1. For aligned ranks (Hodges and
Lehmann 1962) the values are already ranks, and are the scores. Either is centred in its stratum.
A class's sum has exact cumulants.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import LANES, as_floats, filled, lane, running_sum, total, where
from xiscan.kernels.compiler.memory import load, load_within, store_within
from xiscan.kernels.groups import Groups, group_sizes, largest, most_groups, sample_count

# One record for each class of a gene. Every field is a sum over the strata.
RANK_SUM = np.dtype(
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
# One record a gene: the traces of the first three powers of its rank sums' covariances, each row
# of which is divided by that class's unpooled variance.
LINKS = np.dtype([(name, np.float64) for name in ("trace", "squares", "cubes")])
_FEW_CLASSES = 6  # so many passes in vectors beat one that adds in memory
_MOST_EXACT_CLASSES = 64  # with more, the cubes are bounded, not computed


@kernel
def sum_pooled_ranks(groups: Groups, aligned: bool, sums: np.ndarray, links: np.ndarray) -> None:
    """Add each class's rank sum and its cumulants to `sums`, genes × classes of RANK_SUM.

    `sums` may hold only the first class. If `aligned`, the groups' values are the ranks. Unless
    `links` is empty, it gets each gene's LINKS.
    """
    (n_genes, n_classes) = (len(sums), groups.class_sizes.shape[1])
    capacity = most_groups(groups.first_group)
    n_strata, n_linked = len(groups.n_tied) // n_genes, n_classes if len(links) else 0
    scores, doubled = np.empty(capacity, np.float64), np.empty(capacity, np.int64)
    tally, covariances = (
        np.empty(n_classes, np.int64),
        np.empty((n_linked, n_linked), np.float64),
    )
    untied_n, unit, bulk, powers = -1, 0.0, int64(0), (0.0, 0.0, 0.0, 0.0, 0.0)
    for gene in range(n_genes):
        for j in range(n_linked):
            for k in range(n_linked):
                covariances[j, k] = 0.0
        for segment in range(gene * n_strata, (gene + 1) * n_strata):
            sizes, n = group_sizes(groups, segment), sample_count(groups, segment)
            if len(sizes) < 2:
                continue
            if len(sizes) < n or n != untied_n:  # untied genes share their scores
                values = groups.value[
                    groups.first_group[segment] if aligned else len(groups.value) :
                ]
                unit = fill_rank_scores(sizes, n, values, doubled, scores)
                powers, bulk = power_sums(sizes, scores), largest(sizes)
                untied_n = n if len(sizes) == n and not aligned else -1
            _add_values(groups, segment, doubled, scores, unit, tally, sums[gene])
            of_classes, own = groups.class_sizes[segment], sums[gene]
            add_cumulants(
                sizes, of_classes, float(n), scores, powers, bulk, aligned, own, covariances
            )
        if n_linked:
            sum_links(sums[gene], covariances, links[gene])


@helper
def fill_rank_scores(
    sizes: np.ndarray, n: int, aligned_ranks: np.ndarray, doubled: np.ndarray, scores: np.ndarray
) -> float:
    """Fill in each group's centred score, and twice its rank as a whole number, whose sums do not
    depend on the order of adding. Return what one of those is worth as a score.

    If `aligned_ranks` is empty, the ranks are midranks.
    """
    below = overall = 0
    if len(aligned_ranks):
        for g in range(len(sizes)):
            doubled[g] = int(2 * aligned_ranks[g])
            overall += sizes[g] * doubled[g]
    elif len(sizes) == n:
        for g in range(len(sizes)):
            doubled[g] = 2 * g + 1 - n
    else:
        for g in range(0, len(sizes), LANES):
            own = load_within(sizes, g, LANES)
            within = running_sum(own)
            store_within(doubled, g, filled(2 * below - n, LANES) + within + (within - own))
            below += lane(within, LANES - 1)
    unit, mean = 0.5 if len(aligned_ranks) else 0.5 / (n + 1), overall / n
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
    classes, owners, counts = groups.entry_class, groups.entry_group, groups.entry_count
    start, end = int64(groups.first_entry[first]), int64(groups.first_entry[stop])
    if groups.n_tied[segment] == 0 and end - start == stop - first and len(tally) <= _FEW_CLASSES:
        in_vectors = end - start & -LANES
        for j in range(len(sums)):
            own = filled(0, LANES)
            for g in range(0, in_vectors, LANES):
                own += where(load(classes, start + g, LANES) == j, load(doubled, g, LANES), 0)
            tally[j] = total(own)
        start += in_vectors
    for entry in range(np.uint64(start), np.uint64(end)):
        tally[classes[entry]] += counts[entry] * doubled[np.uint64(owners[entry] - first)]
    mean = doubled[0] * unit - scores[0]
    for j in range(len(sums)):
        sums[j]["value"] += tally[j] * unit - groups.class_sizes[segment, j] * mean


@helper
def add_cumulants(
    sizes: np.ndarray,
    class_sizes: np.ndarray,
    n: float,
    scores: np.ndarray,
    powers: tuple[float, float, float, float, float],
    bulk: int,
    aligned: bool,
    sums: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """Add to each class's RANK_SUM the cumulants of m scores drawn from n without replacement.

    `sizes` and `scores` are the groups', `powers` their `power_sums`, and `bulk` the largest group.
    """
    p2, p3, p4, positive, size_squares = powers
    top, bottom, others = scores[len(sizes) - 1], -scores[0], n - sizes[bulk]
    # A pair's aligned ranks are ±2, ±4 and so on, so exchanging them moves a sum by fours.
    step = 4.0 if aligned else (size_squares - float(sizes[bulk]) ** 2) / (others * (n + 1))
    gap, per2 = abs(scores[bulk]) * n / others, 1 / (n * (n - 1))
    per_n = 1 / n
    per3 = per2 / (n - 2) if n > 2 else 0.0
    per4 = per3 / (n - 3) if n > 3 else 0.0

    for j in range(len(sums)):
        m, own = float(class_sizes[j]), sums[j]
        pairs = m * (n - m)
        if pairs == 0:
            continue
        variance, fourth = pairs * p2 * per2, p4 * per_n
        if n > 3:
            fourth = pairs * per4 * ((n * n + n - 6 * pairs) * p4 + 3 * (pairs - n + 1) * p2 * p2)
        count_variance = pairs * per2 * others * sizes[bulk] * per_n
        own["variance"] += variance
        own["third"] += pairs * (n - 2 * m) * p3 * per3
        own["fourth"] += fourth - 3 * variance * variance
        own["most"] += min(m * top, positive, (n - m) * bottom)
        own["least"] += min(m * bottom, positive, (n - m) * top)
        own["step_by_variance"] += step * variance
        own["count_variance"] += count_variance
        own["gap_by_count_variance"] += gap * count_variance
        own["unpooled_variance"] += m * p2 * per2 * n
        shared = m * p2 * per2
        for k in range(len(covariances)):
            covariances[j, k] += shared * class_sizes[k]


@helper
def power_sums(sizes: np.ndarray, scores: np.ndarray) -> tuple[float, float, float, float, float]:
    """Return the sums of the samples' scores to the powers 2, 3 and 4, of the positive scores, and
    of the groups' squared sizes.
    """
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
def sum_links(sums: np.ndarray, covariances: np.ndarray, out: np.void) -> None:
    """Fill a LINKS record from a gene's RANK_SUMs and their `covariances`, which come with their
    signs changed, and are used up.
    """
    n_classes = len(sums)
    for j in range(n_classes):
        covariances[j, j] = -sums[j]["variance"]
        scale = -1 / sums[j]["unpooled_variance"] if sums[j]["variance"] > 0 else 0.0
        for k in range(n_classes):
            covariances[j, k] *= scale
    trace = squares = cubes = 0.0
    for j in range(n_classes):
        trace += covariances[j, j]
        for k in range(n_classes):
            squares += covariances[j, k] * covariances[k, j]
            for i in range(n_classes if n_classes <= _MOST_EXACT_CLASSES else 0):
                cubes += covariances[j, k] * covariances[k, i] * covariances[i, j]
    out["trace"], out["squares"] = trace, squares
    out["cubes"] = (
        cubes if n_classes <= _MOST_EXACT_CLASSES else 2 * squares
    )  # no eigenvalue is above 2


@kernel
def add_rank_sums(groups: Groups, sums: np.ndarray) -> None:
    """Add Σ (midrank / (n + 1) − ½) over each class's samples to `sums`, genes × classes.

    Ranks and n are those of the sample's stratum, which is the weighting of van Elteren (1960).
    """
    n_segments, n_classes = groups.class_sizes.shape
    doubled = np.empty(most_groups(groups.first_group), np.int64)
    own = np.empty(n_classes, np.int64)
    for segment in range(n_segments):
        first, stop = groups.first_group[segment], groups.first_group[segment + 1]
        n, below = sample_count(groups, segment), 0
        for g in range(stop - first):  # whole numbers, so that no order of adding matters
            size = groups.size[np.uint64(first + g)]
            doubled[g] = 2 * below + size - n
            below += size
        for j in range(n_classes):
            own[j] = 0
        for entry in range(groups.first_entry[first], groups.first_entry[stop]):
            score = doubled[np.uint64(groups.entry_group[entry] - first)]
            own[groups.entry_class[entry]] += groups.entry_count[entry] * score
        for j in range(n_classes):
            sums[segment // (n_segments // len(sums)), j] += own[j] / (2 * (n + 1))

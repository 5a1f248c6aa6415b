"""The shape of M's null distribution under a gene's own ties."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, group_sizes, largest, largest_size, sample_count
from xiscan.kernels.nulls import mantel

# One record a gene, for a statistic that is a sum over independent strata.
SHAPE = np.dtype(
    [
        ("excess", np.float64),  # the statistic less its null mean
        ("variance", np.float64),
        ("third", np.float64),  # central moment
        ("coarseness", np.float64),  # the typical step between attainable values × the variance
        ("lump", np.float64),  # the most that one pair can add, where that comes rarely
        ("shortest_tail", np.float64),  # far out, the tail falls by e over a distance
        ("longest_tail", np.float64),  # between these two
        ("untied_variance", np.float64),  # of M, had nothing been tied
        ("shuffle_cost", np.float64),  # samples to draw, for one shuffle
        ("enumeration_cost", np.float64),  # steps to list every table
    ]
)


@kernel
def matches_shape(groups: Groups, totals: np.ndarray, shapes: np.ndarray) -> None:
    """Add the SHAPE of M to each gene's record."""
    n_strata, work = len(groups.n_tied) // len(shapes), np.empty(mantel.WORK_SHAPE, np.float64)
    for segment in range(len(groups.n_tied)):
        gene, n = segment // n_strata, float(sample_count(groups, segment))
        shape, sizes = shapes[gene], group_sizes(groups, segment)
        shape["excess"] = totals[gene]["matches"] - totals[gene]["null_mean"]
        class_sizes = groups.class_sizes[segment]
        bulk = largest(sizes) if groups.n_tied[segment] else 0
        bulk_size = sizes[bulk] if len(sizes) else 0
        shape["shuffle_cost"] += n - max(bulk_size, largest_size(class_sizes))
        if n < 3:
            continue
        labels = mantel.centre(mantel.mismatch_sums(class_sizes, n), n)
        weights = mantel.centre(mantel.untied_sums(n), n)
        shape["untied_variance"] += mantel.moments(weights, labels, n)[1]
        if len(sizes) < 2 or labels.total == 0:
            continue
        heaviest_pair, room_to_crowd = 1.0, 0.0
        if groups.n_tied[segment]:
            weights = mantel.centre(mantel.neighbour_sums(sizes, n, work), n)
            heaviest_pair = _heaviest_pair(sizes)
            runner_up = max(largest_size(sizes[:bulk]), largest_size(sizes[bulk + 1 :]))
            room_to_crowd = (1 - 1 / runner_up) ** 2
            shape["enumeration_cost"] = _enumeration_cost(sizes, bulk, class_sizes)
        _, variance, third = mantel.moments(weights, labels, n)
        shape["variance"] += variance
        shape["third"] -= third  # the moments are those of the mismatches
        # Beside one dominant class, matches come in twos.
        b = 1 - labels.total / (n * n)
        shape["coarseness"] += variance * min(mantel.pair_step(weights), 1.0) * max(1.0, 2 * b)
        shape["lump"] = max(shape["lump"], heaviest_pair * (2 * b - 1))
        at_first, at_most = _tail_lengths(class_sizes, n, b)
        shape["shortest_tail"] = max(shape["shortest_tail"], at_first * room_to_crowd)
        shape["longest_tail"] = max(shape["longest_tail"], at_most)


@helper
def _heaviest_pair(sizes: np.ndarray) -> float:
    least = np.inf
    for g in range(len(sizes)):
        least = min(least, 0.5 * sizes[g] if sizes[g] > 1 else np.inf)
        least = min(least, float(sizes[g]) * sizes[g - 1] if g else np.inf)
        if least == 1:
            break
    return 1 / least


@helper
def _enumeration_cost(sizes: np.ndarray, bulk: int, class_sizes: np.ndarray) -> float:
    n_present = 0
    for j in range(len(class_sizes)):
        n_present += class_sizes[j] > 0
    tables, n_drawn = 1.0, 0
    for g in range(len(sizes)):
        for i in range(0 if g == bulk else sizes[g]):
            tables, n_drawn = tables * (n_present + i) / (i + 1), n_drawn + 1
            if tables * n_drawn > 1e9:
                return np.inf
    return tables * (n_drawn + n_present)


@helper
def _tail_lengths(class_sizes: np.ndarray, n: float, b: float) -> tuple[float, float]:
    """Matches gained for each unit of log-probability as one class crowds into a large group:
    at first, and at most. That is the cheapest way to a large M."""
    at_first = at_most = 0.0
    for j in range(len(class_sizes)):
        share, rest = class_sizes[j] / n, (n - class_sizes[j]) / n
        if share:
            variance = share * rest * (1 + min(max(b - share * share, 0.0) / (rest * rest), 1.0))
            at_first = max(at_first, 2 * variance)
            at_most = max(at_most, longest_tail(variance, rest / share))
    return at_first, at_most


@helper
def longest_tail(variance: float, odds: float) -> float:
    """Twice the sub-Gaussian variance of a two-point variable with these odds (Kearns and Saul)."""
    if abs(odds - 1) < 1e-6:
        return 2 * variance
    return variance * (odds - 1 / odds) / math.log(odds)

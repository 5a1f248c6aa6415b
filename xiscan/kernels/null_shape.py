"""The shape of M's null distribution under a gene's own ties."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels import mantel
from xiscan.kernels.groups import Groups, group_sizes, sample_count
from xiscan.kernels.jit import helper, kernel

# One record a gene, for a statistic that is a sum over independent strata.
SHAPE = np.dtype(
    [
        ("excess", np.float64),  # the statistic less its null mean
        ("variance", np.float64),
        ("third", np.float64),  # central moment
        ("coarseness", np.float64),  # the typical step between attainable values × the variance
        ("tail_length", np.float64),  # far out, the tail falls by e within this distance
        ("untied_variance", np.float64),  # of M, had nothing been tied
    ]
)


@kernel
def matches_shape(groups: Groups, totals: np.ndarray, shapes: np.ndarray) -> None:
    """Add the SHAPE of M to each gene's record."""
    n_strata = len(groups.n_tied) // len(shapes)
    for segment in range(len(groups.n_tied)):
        gene, n = segment // n_strata, float(sample_count(groups, segment))
        shape, sizes = shapes[gene], group_sizes(groups, segment)
        shape["excess"] = totals[gene]["matches"] - totals[gene]["null_mean"]
        class_sizes = groups.class_sizes[segment]
        if n < 3:
            continue
        labels = mantel.centre(mantel.mismatch_sums(class_sizes, n), n)
        weights = mantel.centre(mantel.untied_sums(n), n)
        shape["untied_variance"] += mantel.moments(weights, labels, n)[1]
        if len(sizes) < 2 or labels.total == 0:
            continue
        if groups.n_tied[segment]:
            weights = mantel.centre(mantel.neighbour_sums(sizes, n), n)
        _, variance, third = mantel.moments(weights, labels, n)
        shape["variance"] += variance
        shape["third"] -= third  # the moments are those of the mismatches
        # Beside one dominant class, matches come in twos.
        b = 1 - labels.total / (n * n)
        shape["coarseness"] += variance * min(mantel.pair_step(weights), 1.0) * max(1.0, 2 * b)
        shape["tail_length"] = max(shape["tail_length"], _tail_length(class_sizes, n, b))


@helper
def _tail_length(class_sizes: np.ndarray, n: float, b: float) -> float:
    """Matches gained for each unit of log-probability when one class crowds into a large group.

    That is the cheapest way to a large M. Its cost is bounded by Kearns and Saul's inequality.
    """
    longest = 0.0
    for size in class_sizes:
        if size:
            share, rest = size / n, (n - size) / n
            proxy = (rest - share) / math.log(rest / share) if 2 * size != n else 0.5
            others = min(max(b - share * share, 0.0) / (rest * rest), 1.0)
            longest = max(longest, proxy * (1 + others))
    return longest

"""The shape of M's null distribution under a gene's own ties."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, group_sizes, sample_count
from xiscan.kernels.nulls import mantel

# Matches. The last few come more easily than in a binomial count: a class can fill a tie group.
_SPARE_ROOM = 2


@kernel
def matches_shape(groups: Groups, class_sizes: np.ndarray, shapes: np.ndarray) -> None:
    """Add all of M's SHAPE but its excess to each case's record in `shapes`.

    The three cumulants are exact (Mantel 1967).
    """
    n_cases, n_strata, n_classes = class_sizes.shape
    per_gene = n_cases * n_strata // len(groups.n_tied)
    work, ones = np.empty(mantel.WORK_SHAPE, np.float64), np.empty(n_classes, np.float64)
    for j in range(n_classes):
        ones[j] = 1.0
    for segment in range(len(groups.n_tied)):
        n, sizes = float(sample_count(groups, segment)), group_sizes(groups, segment)
        first_case, stratum = segment // n_strata * per_gene, segment % n_strata
        if n < 3:
            continue
        mostly_untied = 2 * len(sizes) > n
        if not mostly_untied:
            for case in range(first_case, first_case + per_gene):
                shapes[case]["untied_variance"] = np.inf
        if len(sizes) < 2:
            continue
        weights = untied = mantel.centre(mantel.neighbour_sums(sizes, n, work), n)
        n_links, n_untied = max(4 * weights.cubes, 0.0), _untied_links(sizes)
        if mostly_untied and groups.n_tied[segment]:
            untied = mantel.centre(mantel.untied_sums(n), n)
        for case in range(first_case, first_case + per_gene):
            own, shape = class_sizes[case, stratum], shapes[case]
            labels = mantel.centre(mantel.mismatch_sums(own, n), n)
            if labels.total > 0:
                eigenvalue = mantel.class_eigenvalue(own, ones, n)
                _add_stratum(weights, _of_matches(labels, n), own, n, eigenvalue, shape)
                shape["extra_fourth"] += _chain_fourth(own, n, n_links, n_untied)
                if mostly_untied:
                    shape["untied_variance"] += mantel.moments(untied, labels, n).variance


@helper
def _untied_links(sizes: np.ndarray) -> float:
    count, later = 0, sizes[1:]
    for g in range(len(later)):
        count += (sizes[g] == 1) & (later[g] == 1)
    return float(count)


@helper
def _of_matches(side: mantel.Side, n: float) -> mantel.Side:
    """From the side of mismatches, whose sums keep their digits if one class dominates."""
    return mantel.Side(
        n * (n - 1) - side.total, side.row_squares, -side.row_cubes, side.squares,
        -side.cubes, -side.triangles, -side.row_by_squares, -side.row_form,
    )  # fmt: skip


@helper
def _add_stratum(
    weights: mantel.Side,
    labels: mantel.Side,
    class_sizes: np.ndarray,
    n: float,
    eigenvalue: float,
    shape: np.ndarray,
) -> None:
    cumulants, n_present = mantel.moments(weights, labels, n), 0
    for j in range(len(class_sizes)):
        n_present += class_sizes[j] > 0
    shape["variance"] += cumulants.variance
    shape["third"] += cumulants.third
    shape["room"] += n - n_present - cumulants.mean + _SPARE_ROOM
    # Moving a sample of a rare class beside another saves two mismatches, not one.
    same_class = (labels.total + n) / (n * n)
    step = min(mantel.pair_step(weights), 1.0) * max(1.0, 2 * same_class)
    shape["step_by_variance"] += step * cumulants.variance
    shape["extra_fourth"] += mantel.extra_fourth(weights, labels, n, eigenvalue, cumulants)


@helper
def _chain_fourth(class_sizes: np.ndarray, n: float, n_links: float, n_untied: float) -> float:
    """What pairs of neighbours add to the fourth cumulant, beyond a gamma's. They are worth
    `n_links` untied pairs, and `n_untied` really are such.

    Successive pairs share a sample, so matches of a small class come in runs. A pair of classes
    a and b scores h = 1{a = b} − p_a − p_b + B, and the fourth cumulant for each link is
    E h⁴ − 3 (E h²)² + 6 Var E(h² | a). The class totals fix a part of that last variance.
    """
    b = t3 = t4 = t5 = 0.0  # sums of the shares' powers
    for j in range(len(class_sizes)):
        p = class_sizes[j] / n
        b, t3, t4, t5 = b + p**2, t3 + p**3, t4 + p**4, t5 + p**5
    # The mean powers of d = p_a − B/2, for h = 1{a = b} − d_a − d_b.
    half = 0.5 * b
    d1, d2 = half, t3 - 3 * half**2
    d3 = t4 - 3 * half * t3 + 5 * half**3
    d4 = t5 - 4 * half * t4 + 6 * half**2 * t3 - 7 * half**4
    h2, h3, h4 = 2 * d2 + 2 * d1 * d1, -2 * d3 - 6 * d1 * d2, 2 * d4 + 8 * d1 * d3 + 6 * d2 * d2
    given_squared = 0.0
    for j in range(len(class_sizes)):
        p = class_sizes[j] / n
        apart, same = b - 2 * p, 1 + b - 2 * p
        h2 += p * p * (same**2 - apart**2)
        h3 += p * p * (same**3 - apart**3)
        h4 += p * p * (same**4 - apart**4)
        given_squared += p * ((p - half) * (p + half) + d2 + p * (same**2 - apart**2)) ** 2
    clustering = 6 * (given_squared - h2 * h2) * max(1 - n_links / n, 0.0)
    fourth = max(h4 - 3 * h2 * h2 + clustering, h3 * h3 / max(h2, 1e-30))  # at least a Poisson's
    extra = fourth - 1.5 * h3 * h3 / max(h2, 1e-30)
    # Small tie groups act like links, but three of a class in one keep the tail from being lighter.
    return extra * (n_links if extra > 0 else min(n_links, n_untied))

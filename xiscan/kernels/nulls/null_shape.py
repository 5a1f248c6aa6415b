"""The shape of M's null distribution under a gene's own ties."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, group_sizes, sample_count
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.label_cache import is_new, new_label_cache, store_side, stored_side

# Matches. The last few come more easily than in a binomial count: a class can fill a tie group.
_SPARE_ROOM = 2


@kernel
def matches_shape(
    groups: Groups, class_sizes: np.ndarray, wanted: np.ndarray, shapes: np.ndarray
) -> None:
    """Add all of M's SHAPE but its excess to `shapes`, for each case of the `wanted` genes.

    The three cumulants are exact (Mantel 1967).
    """
    n_cases, n_strata, n_classes = class_sizes.shape
    per_gene = n_cases * n_strata // len(groups.n_tied)
    work, ones = np.empty(mantel.WORK_SHAPE, np.float64), np.empty(n_classes, np.float64)
    known = new_label_cache(per_gene * n_strata, n_classes)
    for j in range(n_classes):
        ones[j] = 1.0
    for segment in range(len(groups.n_tied)):
        if not wanted[segment // n_strata]:
            continue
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
        n_untied = _untied_links(sizes)
        if mostly_untied and groups.n_tied[segment]:
            untied = mantel.centre(mantel.untied_sums(n), n)
        for contrast in range(per_gene):
            case, slot = first_case + contrast, contrast * n_strata + stratum
            own, shape, label = class_sizes[case, stratum], shapes[case], known.labels[slot]
            if is_new(known, slot, own):
                _describe_label(own, ones, n, label)
            if label["n_present"] > 1:
                _add_stratum(weights, label, n, n_untied, shape)
                if mostly_untied:
                    shape["untied_variance"] += mantel.moments(
                        untied, stored_side(label), n
                    ).variance


@helper
def _untied_links(sizes: np.ndarray) -> float:
    count, later = 0, sizes[1:]
    for g in range(len(later)):
        count += (sizes[g] == 1) & (later[g] == 1)
    return float(count)


@helper
def _add_stratum(
    weights: mantel.Side, label: np.void, n: float, n_untied: float, shape: np.void
) -> None:
    labels = stored_side(label)
    cumulants = mantel.moments(weights, labels, n)
    shape["variance"] += cumulants.variance
    shape["third"] += cumulants.third
    shape["room"] += n - label["n_present"] - cumulants.mean + _SPARE_ROOM
    # Moving a sample of a rare class beside another saves two mismatches, not one.
    same_class = (labels.total + n) / (n * n)
    step = min(mantel.pair_step(weights), 1.0) * max(1.0, 2 * same_class)
    shape["step_by_variance"] += step * cumulants.variance
    shape["extra_fourth"] += mantel.extra_fourth(weights, labels, n, label["eigenvalue"], cumulants)

    # Small tie groups act like so many links between untied neighbours. The class totals fix a
    # part of the links' clustering, and a gamma's fourth cumulant is 1.5 times a Poisson's.
    n_links = max(4 * weights.cubes, 0.0)
    fourth = label["link_fourth"] + label["link_clustering"] * max(1 - n_links / n, 0.0)
    extra = max(fourth, label["link_poisson"]) - 1.5 * label["link_poisson"]
    # Only true links make the tail lighter: a group can hold three of a class.
    shape["extra_fourth"] += extra * (n_links if extra > 0 else min(n_links, n_untied))


@helper
def _describe_label(class_sizes: np.ndarray, ones: np.ndarray, n: float, label: np.void) -> None:
    # From the side of mismatches, whose sums keep their digits if one class dominates.
    side = mantel.centre(mantel.mismatch_sums(class_sizes, n), n)
    side = mantel.Side(
        n * (n - 1) - side.total, side.row_squares, -side.row_cubes, side.squares,
        -side.cubes, -side.triangles, -side.row_by_squares, -side.row_form,
    )  # fmt: skip
    store_side(side, label)
    label["eigenvalue"], label["n_present"] = mantel.class_eigenvalue(class_sizes, ones, n), 0
    for j in range(len(class_sizes)):
        label["n_present"] += class_sizes[j] > 0
    _describe_link(class_sizes, n, label)


@helper
def _describe_link(class_sizes: np.ndarray, n: float, label: np.void) -> None:
    """A link between classes a and b scores h = 1{a = b} − p_a − p_b + B.

    Its fourth cumulant is E h⁴ − 3 (E h²)². Successive links share a sample, so that matches of a
    small class come in runs, which adds 6 Var E(h² | a).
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
    label["link_fourth"], label["link_clustering"] = h4 - 3 * h2 * h2, 6 * (given_squared - h2 * h2)
    label["link_poisson"] = h3 * h3 / max(h2, 1e-30)

"""The shape of M's null distribution under a gene's own ties."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import as_bits, lane_numbers, total, where
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.label_cache import (
    LabelCache,
    is_new,
    new_label_cache,
    store_side,
    stored_multipliers,
)
from xiscan.kernels.nulls.margins import Margins, is_shared, row_of, samples_in

# Matches. The last few come more easily than in a binomial count: a class can fill a tie group.
_SPARE_ROOM = 2
_SLOT_BITS = 10
_SCATTER = (np.arange(1, LANES + 1) ** 0.5 * 0.618 % 1 * 2**32).astype(np.uint32) | 1  # for a hash


class Ties(NamedTuple):
    """What the shape needs to know of one segment's groups."""

    side: mantel.Side
    pair_step: float
    n_untied_links: float


class KnownTies(NamedTuple):
    """Rare genes and small strata have few groups, whose sizes come again and again."""

    sizes: np.ndarray  # a vector for each slot
    ties: np.ndarray  # slots × the numbers of a Ties


@kernel
def matches_shape(
    margins: Margins, wanted: np.ndarray, shapes: np.ndarray, untied_variances: np.ndarray
) -> None:
    """Add all of M's SHAPE but its excess to `shapes`, for each case of the `wanted` genes. Add
    the variance that it would have without ties too, or infinity if much is tied.

    The three cumulants are exact (Mantel 1967).
    """
    _, n_contrasts, n_strata, n_classes = margins.class_sizes.shape
    labels = new_label_cache(n_contrasts * n_strata, n_classes)
    ones = np.empty(n_classes, np.float64)
    known = KnownTies(
        np.empty(LANES << _SLOT_BITS, np.uint32), np.empty((1 << _SLOT_BITS, 10), np.float64)
    )
    for slot in range(1 << _SLOT_BITS):
        known.sizes[slot * LANES] = 0
    for j in range(n_classes):
        ones[j] = 1.0
    for gene in range(len(wanted)):
        if wanted[gene]:
            _add_gene(margins, gene, known, labels, ones, shapes, untied_variances)


@helper
def _add_gene(
    margins: Margins,
    gene: int,
    known: KnownTies,
    labels: LabelCache,
    ones: np.ndarray,
    shapes: np.ndarray,
    untied_variances: np.ndarray,
) -> None:
    _, n_contrasts, n_strata, _ = margins.class_sizes.shape
    for stratum in range(n_strata):
        n, segment = float(samples_in(margins, gene, stratum)), gene * n_strata + stratum
        if n < 3:
            continue
        first, stop = margins.first_group[segment], margins.first_group[segment + 1]
        mostly_untied = 2 * (stop - first) > n
        for contrast in range(0 if mostly_untied else n_contrasts):
            untied_variances[gene * n_contrasts + contrast] = np.inf
        if stop - first < 2:
            continue
        ties = _ties_of(margins.group_size, first, stop, n, known)
        untied = ties.side
        if mostly_untied and stop - first < n:
            untied = mantel.centre(mantel.untied_sums(n), n)
        for contrast in range(n_contrasts):
            case, slot = gene * n_contrasts + contrast, contrast * n_strata + stratum
            own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
            label = labels.labels[slot]
            if is_new(labels, slot, own, is_shared(margins)):
                _describe_label(own, ones, n, label)
            if label["n_present"] > 1:
                _add_stratum(ties, label, n, shapes[case])
                if mostly_untied:
                    moments = mantel.moments(untied, stored_multipliers(label))
                    untied_variances[case] += moments.variance


@helper
def _ties_of(sizes: np.ndarray, first: int, stop: int, n: float, known: KnownTies) -> Ties:
    few = where(lane_numbers(LANES) < stop - first, load(sizes, first, LANES), 0)
    slot = (int64(total(few * load(_SCATTER, 0, LANES))) & 2**32 - 1) >> 32 - _SLOT_BITS
    row = known.ties[slot]
    if stop - first > LANES or as_bits(load(known.sizes, slot * LANES, LANES) != few):
        sums, n_untied_links = mantel.neighbour_sums(sizes, first, stop, n)
        side = mantel.centre(sums, n)
        store(known.sizes, slot * LANES, few * int64(stop - first <= LANES))
        row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7] = side
        row[8], row[9] = min(mantel.pair_step(side), 1.0), n_untied_links
    side = mantel.Side(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])
    return Ties(side, row[8], row[9])


@helper
def _add_stratum(ties: Ties, label: np.void, n: float, shape: np.void) -> None:
    weights, labels = ties.side, stored_multipliers(label)
    cumulants = mantel.moments(weights, labels)
    shape["variance"] += cumulants.variance
    shape["third"] += cumulants.third
    shape["room"] += n - label["n_present"] - cumulants.mean + _SPARE_ROOM
    shape["step_by_variance"] += ties.pair_step * label["pair_step"] * cumulants.variance
    unequal_terms = mantel.extra_fourth(weights, labels, label["eigenvalue"], cumulants)

    # Small tie groups act like so many links between untied neighbours. The class totals fix a
    # part of the links' clustering, and a gamma's fourth cumulant is 1.5 times a Poisson's.
    n_links = max(4 * weights.cubes, 0.0)
    fourth = label["link_fourth"] + label["link_clustering"] * max(1 - n_links / n, 0.0)
    extra = max(fourth, label["link_poisson"]) - 1.5 * label["link_poisson"]
    # Only true links make the tail lighter: a group can hold three of a class.
    of_links = extra * (n_links if extra > 0 else min(n_links, ties.n_untied_links))
    shape["extra_fourth"] += unequal_terms + of_links


@helper
def _describe_label(class_sizes: np.ndarray, ones: np.ndarray, n: float, label: np.void) -> None:
    # From the side of mismatches, whose sums keep their digits if one class dominates.
    side = mantel.centre(mantel.mismatch_sums(class_sizes, n), n)
    side = mantel.Side(
        n * (n - 1) - side.total, side.row_squares, -side.row_cubes, side.squares,
        -side.cubes, -side.triangles, -side.row_by_squares, -side.row_form,
    )  # fmt: skip
    store_side(side, n, label)
    # Moving a sample of a rare class beside another saves two mismatches, not one.
    label["pair_step"] = max(1.0, 2 * (side.total + n) / (n * n))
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

"""Smooth rank statistics: how far each class's sums of rank scores lie from zero.

A sample's scores φ are the first few Legendre polynomials of its midrank, centred. The statistic
is Σ_j w_j Σ_{i≠l in class j} φ_i·φ_l. The first polynomial sees level, and the second spread. With
only the first, w_j = 1/p_j and the terms for i = l, it is Kruskal and Wallis's (1952).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import array_helper, helper, kernel
from xiscan.kernels.compiler.lanes import LANES, filled, lane, total
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.groups import Groups, group_sizes, largest_size, most_groups
from xiscan.kernels.measures.polynomials import (
    MOST_DEGREE,
    MOST_POINTS,
    N_NODES,
    N_PAIRS,
    Points,
    PointScores,
    Polynomials,
    centred_polynomials,
    fill_midranks,
    level_sums,
    new_midranks,
    score_sums,
    scores_at,
    sum_products,
)
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.mantel import (
    LabelCache,
    is_new,
    new_label_cache,
    store_side,
    stored_multipliers,
)
from xiscan.kernels.nulls.margins import Margins, is_shared, row_of, samples_in, split_by_gene


class RankStatistic(NamedTuple):
    emphasis: np.ndarray  # the weights of the polynomials of degree 1, 2, ... (up to 6)
    is_kruskal: bool  # otherwise w_j is p_j^−¾, which trusts small classes a little less


class Positions(NamedTuple):
    """A segment's side of one statistic."""

    side: mantel.Side
    eigenvalue: float


class ClassSums(NamedTuple):
    """A vector for each class. In the end, lane 0 is for the statistic and lane 1 for its first
    polynomial alone."""

    sums: np.ndarray  # of φ; in the end, |Σφ|²
    squares: np.ndarray  # of φ²; in the end, Σ|φ|²


@kernel
def rank_score_shape(
    groups: Groups,
    margins: Margins,
    statistic: RankStatistic,
    shapes: np.ndarray,
    level_shapes: np.ndarray,
) -> None:
    """Add the statistic's SHAPE to each case's record in `shapes`; and, unless `level_shapes` is
    empty, that of its first polynomial alone there. The cumulants are Mantel's (1967).

    `margins` are those of `groups`. If a gene has several cases, each is one of the classes of
    `groups` against the rest.
    """
    _, n_contrasts, n_strata, n_sides = margins.class_sizes.shape
    degree, n_classes = len(statistic.emphasis), groups.class_sizes.shape[1]
    midranks = new_midranks(most_groups(groups.first_group), statistic.emphasis)
    products, gram = _new_rows(N_PAIRS), _new_rows(MOST_DEGREE)
    of_points = PointScores(
        _new_rows(MOST_POINTS), _new_rows(MOST_POINTS), np.empty(MOST_POINTS, np.float64)
    )
    by_class = ClassSums(_new_rows(n_classes), _new_rows(n_classes))
    known = new_label_cache(n_contrasts * n_strata, n_sides)
    weights = np.empty((n_contrasts * n_strata, n_sides), np.float64)
    untied_n, polynomials = -1.0, centred_polynomials(midranks, Points(0, 0), 1.0)
    whole = level = Positions(mantel.Side(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0)

    for segment in range(len(groups.n_tied)):
        gene, stratum = split_by_gene(segment, n_strata)
        n, sizes = float(samples_in(margins, gene, stratum)), group_sizes(groups, segment)
        if n < 3 or len(sizes) < 2:
            continue
        if len(sizes) < n or n != untied_n:  # untied genes share their scores
            points = fill_midranks(sizes, n, 6 * degree, midranks)  # up to the cube of |φ|²
            polynomials = centred_polynomials(midranks, points, n)
            untied_n = -1.0 if len(sizes) < n else n
            if degree == 1 or len(level_shapes):
                raw = level_sums(midranks, points, n, polynomials, statistic.is_kruskal)
                whole = level = Positions(
                    mantel.centre(raw, n), 0.0 if statistic.is_kruskal else -raw.total
                )
            if degree > 1:
                sum_products(midranks, points, polynomials, of_points, products)
                raw, eigenvalue = score_sums(midranks, points, n, of_points.lengths, products, gram)
                whole = Positions(mantel.centre(raw, n), eigenvalue)
        _sum_by_class(groups, segment, midranks.place, polynomials, degree, by_class)
        for column in range(2 if len(level_shapes) else 1):
            positions, out = level if column else whole, level_shapes if column else shapes
            place = (gene, stratum, column)
            _add_cases(
                margins,
                place,
                sizes,
                statistic.is_kruskal,
                positions,
                by_class,
                known,
                weights,
                out,
            )


@helper
def _add_cases(
    margins: Margins,
    place: tuple[int, int, int],
    sizes: np.ndarray,
    is_kruskal: bool,
    positions: Positions,
    by_class: ClassSums,
    known: LabelCache,
    class_weights: np.ndarray,
    shapes: np.ndarray,
) -> None:
    """`place` is the gene, the stratum, and the lane of `by_class`."""
    (gene, stratum, column), (sums, squares) = place, by_class
    _, n_contrasts, n_strata, n_sides = margins.class_sizes.shape
    n, all_lengths = float(samples_in(margins, gene, stratum)), 0.0
    for j in range(len(squares)):
        all_lengths += squares[j, column]
    is_one_class = n_contrasts > 1 or len(squares) == 2  # against the rest
    if len(squares) == 2:  # the second class may have no entries
        all_lengths = -positions.side.total / (n if is_kruskal else 1.0)
    # From the same sums as the value, so that their rounding cancels.
    pair_mean = -all_lengths / ((1 if is_kruskal else n) * (n - 1))
    half_step = 0.5 * mantel.pair_step(positions.side)
    for contrast in range(n_contrasts):
        own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
        slot, shape = contrast * n_strata + stratum, shapes[gene * n_contrasts + contrast]
        label, weights = known.labels[slot], class_weights[slot]
        if is_new(known, slot, own, is_shared(margins)):
            label["n_present"] = fill_weights(own, n, is_kruskal, weights)
            store_side(mantel.centre(mantel.class_weight_sums(own, weights, n), n), n, label)
            label["eigenvalue"] = mantel.class_eigenvalue(own, weights, n)
        if label["n_present"] < 2:
            continue
        value = most = 0.0
        for j in range(n_sides):
            # The rest's scores sum to minus the class's.
            given = contrast if is_one_class else j
            length = squares[given, column]
            length = all_lengths - length if is_one_class and j else length
            repeats = own[j] if is_kruskal else 1
            value += weights[j] * (sums[given, column] - repeats * length)
            most = max(most, weights[j] * (own[j] - repeats) * all_lengths)
        labels, mean = stored_multipliers(label), pair_mean * label["pair_total"]
        cumulants = mantel.moments(positions.side, labels)
        typical = positions.eigenvalue * label["eigenvalue"]
        shape["excess"] += value - mean
        shape["variance"] += cumulants.variance
        shape["third"] += cumulants.third
        shape["extra_fourth"] += mantel.extra_fourth(positions.side, labels, typical, cumulants)
        shape["step_by_variance"] += half_step * label["pair_step"] * cumulants.variance
        shape["is_beta_like"] = is_kruskal and is_beta_like(sizes, own, n)
        shape["room"] += most - mean


@helper
def is_beta_like(sizes: np.ndarray, class_sizes: np.ndarray, n: float) -> bool:
    """A class's rank sum must be near enough normal: of several samples, and many values."""
    for j in range(len(class_sizes)):
        if 0 < class_sizes[j] < 3:
            return False
    return 2 * largest_size(sizes) <= n


@array_helper
def _new_rows(n_rows: int) -> np.ndarray:
    """Each is one cache line: adding to a vector that straddles two is several times slower."""
    memory = np.empty((n_rows + 1) * LANES, np.float64)
    start = -int64(memory.ctypes.data) % 64 // 8
    return memory[start : start + n_rows * LANES].reshape((n_rows, LANES))


@helper
def fill_weights(class_sizes: np.ndarray, n: float, is_kruskal: bool, weights: np.ndarray) -> int:
    """Each class's w_j, or 0 if it has no pair of samples. Return how many classes are present."""
    n_present = 0
    for j in range(len(class_sizes)):
        rarity = n / class_sizes[j] if class_sizes[j] > 1 else 0.0
        weights[j] = rarity if is_kruskal else math.sqrt(rarity * math.sqrt(rarity))
        n_present += class_sizes[j] > 0
    return n_present


@helper
def _sum_by_class(
    groups: Groups,
    segment: int,
    places: np.ndarray,
    polynomials: Polynomials,
    degree: int,
    out: ClassSums,
) -> None:
    sums, squares = out
    first, stop = groups.first_group[segment], groups.first_group[segment + 1]
    entries, offset = range(groups.first_entry[first], groups.first_entry[stop]), N_NODES - first
    owners, classes, counts = groups.entry_group, groups.entry_class, groups.entry_count
    for j in range(0, len(sums) * LANES, LANES):
        store(sums, j, filled(0.0, LANES))
        store(squares, j, filled(0.0, LANES))
    if degree == 1:
        constant, slope = lane(polynomials.constant, 0), lane(polynomials.first, 0)
        for entry in entries:
            score = constant + slope * places[np.uint64(owners[entry] + offset)]
            term = score * counts[entry]
            sums[classes[entry], 0] += term
            squares[classes[entry], 0] += term * score
        for j in range(len(sums)):
            sums[j, 0] *= sums[j, 0]
        return
    for entry in entries:
        scores = scores_at(polynomials, places[np.uint64(owners[entry] + offset)])
        terms, j = scores * float(counts[entry]), int64(classes[entry]) * LANES
        store(sums, j, load(sums, j, LANES) + terms)
        store(squares, j, load(squares, j, LANES) + terms * scores)
    for j in range(len(sums)):
        own, lengths = load(sums, j * LANES, LANES), load(squares, j * LANES, LANES)
        sums[j, 0], sums[j, 1] = total(own * own), lane(own, 0) ** 2
        squares[j, 0], squares[j, 1] = total(lengths), lane(lengths, 0)

"""An upper tail from a statistic's cumulants and the end of its range.

Tilting a distribution by e^(θx) moves its mean up by u and changes its variance to V(u). That
function determines the distribution (Morris 1982), and is a short polynomial for the normal,
Poisson, binomial and gamma families. So V is matched to what is known exactly. Then θ = ∫ du/V and
the rate J = ∫ (x − u) du/V give the saddlepoint tail, by Barndorff-Nielsen's (1986) r*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.elementary import exp, log, log1p, log_normal_tail
from xiscan.kernels.compiler.jit import helper, kernel, plain_kernel
from xiscan.kernels.compiler.lanes import (
    LANES,
    Vector,
    as_bits,
    filled,
    greater,
    lane_numbers,
    lesser,
    magnitude,
    sqrt,
    total,
    where,
)
from xiscan.kernels.compiler.memory import load, load_field, load_within, store, store_within
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.mantel import (
    LabelCache,
    is_new,
    new_label_cache,
    store_side,
    stored_multipliers,
)
from xiscan.kernels.nulls.margins import Margins, is_shared, row_of, samples_in

# One record a case, for a quadratic statistic that is a sum over independent strata.
SHAPE = np.dtype(
    [
        ("excess", np.float64),  # the statistic less its null mean
        ("variance", np.float64),
        ("third", np.float64),  # cumulant
        ("extra_fourth", np.float64),  # what the fourth cumulant has beyond a gamma's
        ("step_by_variance", np.float64),  # the typical step between its values × the variance
        ("room", np.float64),  # a bound on the excess
        ("is_beta_like", np.float64),  # 1 if it is a share of a fixed total, as H is of n − 1
    ]
)
NO_VARIANCE = 1e-13

_GAUSS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = (_GAUSS[0] + 1) / 2, _GAUSS[1] / 2
_NEAR_MEAN = 1e-3  # in standard deviations; r* is 0/0 at the mean
_NEAR_END = 1 - 1e-6
_MOST_HALF_TILT = 2.0  # beyond it the next step holds the whole tail, and the correction overshoots


class Curve(NamedTuple):
    """V(u) = variance × (1 + linear u + square u² + quartic u⁴), and at least `variance` ×
    (1 − u/end)². It is then multiplied by (1 − u/end) to the power `closing`, which is 1 for a
    binomial and 2 for a beta. Each lane holds a curve of its own."""

    variance: Vector
    linear: Vector
    square: Vector
    quartic: Vector
    end: Vector
    closing: Vector


@plain_kernel
def fit_tails(shapes: np.ndarray, log_p: np.ndarray) -> None:
    """Fill `log_p` with log P(statistic ≥ observed) for each SHAPE; 0 where it cannot vary."""
    for case in range(0, len(shapes), LANES):
        variance, tails = load_field(shapes, case, "variance", LANES), filled(0.0, LANES)
        if as_bits(variance > NO_VARIANCE):
            half_step = 0.5 * load_field(shapes, case, "step_by_variance", LANES) / variance
            curve = gamma_like(
                variance,
                load_field(shapes, case, "third", LANES),
                load_field(shapes, case, "extra_fourth", LANES),
                load_field(shapes, case, "room", LANES),
                load_field(shapes, case, "is_beta_like", LANES) + 1.0,
            )
            excess = load_field(shapes, case, "excess", LANES) - half_step
            z = normal_score(curve, excess, half_step)
            tails = where(variance > NO_VARIANCE, log_normal_tail(z), 0.0)
        store_within(log_p, case, tails)


@helper
def gamma_like(
    variance: Vector, third: Vector, extra_fourth: Vector, room: Vector, closing: Vector
) -> Curve:
    """A sum of chi-squared terms, whose V(u) is (1 + cu)², but within a bounded range."""
    per_square = 1.0 / (variance * variance)
    linear = greater(third * per_square + closing / room, 0.0)
    square = greater(0.25 * linear * linear + 0.5 * extra_fourth * per_square / variance, 0.0)
    return Curve(variance, linear, square, filled(0.0, LANES), room, closing)


@helper
def sum_like(variance: Vector, third: Vector, fourth: Vector, end: Vector) -> Curve:
    """A sum of bounded scores. Four cumulants give a quadratic V(u), exact for a binomial count;
    the quartic term keeps it from reaching zero before the end of the range."""
    linear = third / (variance * variance)
    square = 0.5 * (fourth / (variance * variance * variance) - linear * linear)
    quartic = greater(-1.0 - end * (linear + end * square), 0.0) / (end * end * (end * end))
    return Curve(variance, linear, square, quartic, end, filled(0.0, LANES))


@helper
def normal_score(curve: Curve, excess: Vector, half_step: Vector) -> Vector:
    """The z whose upper normal tail is the curve's beyond `excess`.

    If the statistic moves in steps, `excess` lies halfway between two, and this is Daniels's (1987)
    second continuity correction.
    """
    deviation, per_end = sqrt(curve.variance), 1.0 / curve.end
    x = lesser(greater(excess, _NEAR_MEAN * deviation), _NEAR_END * curve.end)
    tilt, rate = _integrals(curve, per_end, x)
    root = sqrt(rate + rate)
    # The variance vanishes at the end of the range, where r* would turn back up.
    spread = greater(tilt * sqrt(_variance_at(curve, per_end, x)) / root, 0.5)
    half_tilt = lesser(tilt * half_step, _MOST_HALF_TILT)
    if as_bits(half_tilt > 1e-3):
        grown = exp(half_tilt)
        correction = (grown * grown - 1.0) / (2.0 * grown * half_tilt)
        spread = where(half_tilt > 1e-3, spread * correction, spread)
    z = root + log(spread) / root
    if as_bits(excess < 0.0):  # p is then about a half or more, and a gamma as skewed will do
        skewness = (curve.linear - curve.closing * per_end) * deviation
        z = where(excess < 0.0, gamma_score(lesser(excess / deviation, -1e-300), skewness), z)
    return z


@helper
def _integrals(curve: Curve, per_end: Vector, x: Vector) -> tuple[Vector, Vector]:
    """θ and J. Where V grows much over the range, they are taken over log(1 + growth × u)."""
    growth = 0.5 * curve.linear
    is_steep = growth * x > 1.0
    tilt = rate = span = per_growth = filled(0.0, LANES)
    if as_bits(is_steep):
        span, per_growth = log(1.0 + growth * x), 1.0 / growth
    for node in range(len(_NODES)):
        u, width = x * _NODES[node], x
        if as_bits(is_steep):
            grown = exp(span * _NODES[node])
            u = where(is_steep, (grown - 1.0) * per_growth, u)
            width = where(is_steep, span * grown * per_growth, x)
        term = width * _WEIGHTS[node] / _variance_at(curve, per_end, u)
        tilt, rate = tilt + term, rate + term * (x - u)
    return tilt, rate


@helper
def gamma_score(z: Vector, skewness: Vector) -> Vector:
    """`normal_score` for a gamma variable that is z standard deviations above its mean."""
    y, shift = 0.5 * skewness * z, skewness * (1 / 6)
    shrinkage = sqrt(2.0 * (y - log1p(y))) / magnitude(y)
    root = z * shrinkage
    score = root + shift
    if as_bits(z >= 0.0):
        score = where(z >= 0.0, root - log(shrinkage) / root, score)
    score = where(magnitude(y) < 1e-4, z + shift, score)
    return where(y <= -1.0, filled(-np.inf, LANES), score)


@helper
def _variance_at(curve: Curve, per_end: Vector, u: Vector) -> Vector:
    left = 1.0 - u * per_end
    polynomial = 1.0 + u * (curve.linear + u * (curve.square + u * u * curve.quartic))
    closed = where(curve.closing > 0.0, where(curve.closing > 1.0, left * left, left), 1.0)
    return curve.variance * greater(polynomial, left * left) * closed


# The shape of M's null distribution under a gene's own ties.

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
def matches_side(class_sizes: np.ndarray, n: float) -> mantel.Side:
    """Return the Side of the matrix that is 1 for two samples of the same class."""
    # From the side of mismatches, whose sums keep their digits if one class dominates.
    side = mantel.centre(mantel.mismatch_sums(class_sizes, n), n)
    return mantel.Side(
        n * (n - 1) - side.total, side.row_squares, -side.row_cubes, side.squares,
        -side.cubes, -side.triangles, -side.row_by_squares, -side.row_form,
    )  # fmt: skip


@helper
def _describe_label(class_sizes: np.ndarray, ones: np.ndarray, n: float, label: np.void) -> None:
    side = matches_side(class_sizes, n)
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


# The tails of rank sums, by the saddlepoint from their exact cumulants.

_PI_SQUARED, _TWICE_LOG_2 = np.pi**2, 2 * np.log(2)


@plain_kernel
def rank_sum_tails(sums: np.ndarray, log_p: np.ndarray, squared_scores: np.ndarray) -> None:
    """For each RANK_SUM, Wilcoxon's two-sided log p; 0 where it cannot vary.

    Unless `squared_scores` is empty, it gets the square of the sum's normal score, for adding up.
    """
    for i in range(0, len(sums), LANES):
        value = load_field(sums, i, "value", LANES)
        variance = load_field(sums, i, "variance", LANES)
        is_up, size = value > 0.0, magnitude(value)
        most, least = load_field(sums, i, "most", LANES), load_field(sums, i, "least", LANES)
        end, other_end = where(is_up, most, least), where(is_up, least, most)
        third, fourth = load_field(sums, i, "third", LANES), load_field(sums, i, "fourth", LANES)
        third, zero = where(is_up, third, 0.0 - third), filled(0.0, LANES)
        distance = size - _half_step(sums, i, variance)

        curve = sum_like(variance, third, fourth, end)
        z = normal_score(curve, distance if len(squared_scores) else greater(distance, 0.0), zero)
        tails, has_other_side = log_normal_tail(z), size <= other_end * (1 + 1e-9)
        if as_bits(has_other_side & (distance > 0.0)):
            other = sum_like(variance, 0.0 - third, fourth, other_end)
            opposite = log_normal_tail(normal_score(other, greater(distance, 0.0), zero))
            both = greater(tails, opposite) + log(1.0 + exp(0.0 - magnitude(tails - opposite)))
            tails = where(has_other_side, both, tails)
        store_within(log_p, i, where((variance > 0.0) & (distance > 0.0), lesser(tails, 0.0), 0.0))
        if len(squared_scores):
            # Mid-p scores, since a correction for each class would add up to far too much. But a
            # mid-p is at least half the whole p-value, also at the very end of the range.
            middle, whole = normal_score(curve, size, zero), greater(z, 0.0)
            squares = lesser(middle * middle, whole * whole + _TWICE_LOG_2)
            store_within(squared_scores, i, where(variance > 0.0, squares, 0.0))


@helper
def _half_step(sums: np.ndarray, i: int, variance: Vector) -> Vector:
    """The continuity correction. Most of a sparse gene's rank sum is a count of non-zeros times
    one gap, and that lattice shows unless the other scores blur it."""
    by_count = load_field(sums, i, "gap_by_count_variance", LANES)
    gap = by_count / load_field(sums, i, "count_variance", LANES)
    blur = greater(variance - gap * by_count, 0.0)
    lattice = where(gap > 0.0, gap * exp(blur * -_PI_SQUARED / (gap * gap)), 0.0)
    return 0.5 * greater(lattice, load_field(sums, i, "step_by_variance", LANES) / variance)


# Combine tests by the weighted Simes rule (Benjamini and Hochberg 1997).
#
# It holds its level for tests that are independent or positively dependent.


@plain_kernel
def weighted_simes(log_p: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`log_p` is tests × cases, and the tests' `weights` sum to 1."""
    for case in range(0, len(out), LANES):
        least = filled(0.0, LANES)
        for test in range(len(weights)):
            own, spent = load_within(log_p[test], case, LANES), filled(0.0, LANES)
            for other in range(len(weights)):
                is_better = load_within(log_p[other], case, LANES) <= own
                spent += where(is_better, filled(weights[other], LANES), 0.0)
            # So written that a NaN is passed on.
            least = where(least == least, lesser(own - log(spent), least), least)
        store_within(out, case, least)

"""Exact moments of Σ_{i≠l} a_il b_il when the samples behind b are shuffled (Mantel's statistic).

Each symmetric matrix is split into its mean, row effects u and a remainder ã whose rows sum to
zero. The statistic is then a linear part in the u plus a quadratic part in the ã, and its first
three moments are short sums of products, free of the cancellation in the raw formulas.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_count
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import (
    LANES,
    as_bits,
    as_floats,
    filled,
    lane_numbers,
    total,
    where,
)
from xiscan.kernels.compiler.memory import load


class RawSums(NamedTuple):
    """Sums over a matrix with a zero diagonal; ρ is its row sums less their mean."""

    total: float  # Σ a
    squares: float  # Σ a²
    cubes: float  # Σ a³
    triangles: float  # trace a³
    row_squares: float  # Σ ρ²
    row_cubes: float  # Σ ρ³
    row_by_squares: float  # Σ ρ_i a_il²
    row_form: float  # ρ′aρ


class Side(NamedTuple):
    """What the moments need to know of one matrix."""

    total: float
    row_squares: float  # Σ u²
    row_cubes: float  # Σ u³
    squares: float  # Σ ã²
    cubes: float  # Σ ã³
    triangles: float  # trace ã³
    row_by_squares: float  # Σ u_i ã_il²
    row_form: float  # u′ãu


class Multipliers(NamedTuple):
    """What each field of the other Side is multiplied by, in the one cumulant that it enters."""

    total: float
    row_squares: float
    row_cubes: float
    squares: float
    cubes: float
    triangles: float
    row_by_squares: float
    row_form: float
    limit_squares: float  # these two give Σλ² and Σλ³; see `extra_fourth`
    limit_triangles: float


class Cumulants(NamedTuple):
    mean: float
    variance: float
    third: float


@helper
def centre(raw: RawSums, n: float) -> Side:
    """Needs n ≥ 3."""
    mean = raw.total / (n * (n - 1))
    u2, u3 = raw.row_squares / (n - 2) ** 2, raw.row_cubes / (n - 2) ** 3
    # First without the mean, then without the row effects.
    squares = raw.squares - mean * raw.total
    cubes = raw.cubes - 3 * mean * raw.squares + 2 * mean * mean * raw.total
    paths = raw.row_squares + raw.total * raw.total / n - raw.squares
    triangles = raw.triangles - 3 * mean * paths + 2 * mean * mean * (n - 2) * raw.total
    by_squares = (raw.row_by_squares - 2 * mean * raw.row_squares) / (n - 2)
    form = (raw.row_form + mean * raw.row_squares) / (n - 2) ** 2
    return Side(
        raw.total,
        u2,
        u3,
        squares - 2 * (n - 2) * u2,
        cubes - 6 * by_squares + 6 * form + 4 * (n - 1) * u3,
        triangles + 6 * by_squares + 8 * u3 - 3 * n * (form + 2 * u3),
        by_squares - 2 * form - n * u3,
        form + 2 * u3,
    )


@helper
def multipliers(b: Side, n: float) -> Multipliers:
    # One over the number of ways to pick 2, ..., 6 samples in order; no terms if there are none.
    per2 = 1 / (n * (n - 1))
    per3 = per2 / (n - 2)
    per4 = per3 / (n - 3) if n > 3 else 0.0
    per5 = per4 / (n - 4) if n > 4 else 0.0
    per6 = per5 / (n - 5) if n > 5 else 0.0
    scale, two_edges = 2 * (n - 2), 2 * per2 + 4 * per3 + 4 * per4
    two_edges_and_a_row = 4 * per2 + 20 * per3 + 52 * per4 + 64 * per5
    of_four = 24 * per4 * (b.cubes - b.triangles)
    of_more = (48 * per5 + 64 * per6) * (2 * b.cubes - b.triangles)
    return Multipliers(
        b.total * per2,
        scale**2 * b.row_squares / (n - 1),
        scale**3 * n * n * per3 * b.row_cubes,
        two_edges * b.squares,
        (4 * per2 + 24 * per3 + 56 * per4) * b.cubes + of_four + 2 * of_more,
        8 * per3 * b.triangles - of_four - of_more,
        3 * scale * two_edges_and_a_row * b.row_by_squares,
        3 * scale**2 * two_edges * b.row_form,
        b.squares / n**2,
        b.triangles / n**3,
    )


@helper
def moments(a: Side, b: Multipliers) -> Cumulants:
    variance = a.row_squares * b.row_squares + a.squares * b.squares
    of_rows = a.row_cubes * b.row_cubes + a.row_form * b.row_form
    of_edges = a.cubes * b.cubes + a.triangles * b.triangles
    return Cumulants(
        a.total * b.total, variance, of_rows + a.row_by_squares * b.row_by_squares + of_edges
    )


@helper
def pair_step(side: Side) -> float:
    """The typical weight of one pair, in both orders, among those that make up the variance."""
    return 2 * max(side.cubes, 0.0) / side.squares if side.squares > 1e-12 else 0.0


@helper
def neighbour_sums(sizes: np.ndarray, first: int, stop: int, n: float) -> tuple[RawSums, float]:
    """The weights of M, for the groups `first:stop`, which are two or more: 1/t within one, and
    1/(2 t t′) between neighbours. Also how many links join two groups of one."""
    squares = cubes = triangles = filled(0.0, LANES)
    n_plain = n_untied = 0
    for g in range(first, stop - 1, LANES):  # each group but the first, with the one before
        before, here = load(sizes, g, LANES), load(sizes, g + 1, LANES)
        if g + LANES < stop and not as_bits((before | here) != 1):
            n_plain += LANES
            continue
        inside = lane_numbers(LANES) < stop - 1 - g
        n_untied += bit_count(as_bits(inside & ((before | here) == 1)))
        earlier, size = as_floats(where(inside, before, 1)), as_floats(where(inside, here, 1))
        link = as_floats(where(inside, filled(np.int32(1), LANES), 0)) / (earlier * size)
        inverse = link * earlier
        term = (size - 1.0) * inverse
        squares += term + 0.5 * link
        cubes += term * inverse + 0.25 * link * link
        beside = term + (earlier - 1.0) * size * link
        triangles += term * (term - inverse) + 0.75 * link * beside
    opening = (1.0 / sizes[first], 1.0 / sizes[first + 1])
    closing = (1.0 / sizes[stop - 1], 1.0 / sizes[stop - 2])
    alone = 1 - opening[0]
    sums = _with_ends(
        total(squares) + alone + 0.5 * n_plain,
        total(cubes) + alone * opening[0] + 0.25 * n_plain,
        total(triangles) + alone * (alone - opening[0]),
        opening,
        closing,
        stop - first == 2,
        n,
    )
    return sums, float(n_untied + n_plain)


@helper
def untied_sums(n: float) -> RawSums:
    """`neighbour_sums` for n groups of one."""
    return _with_ends(0.5 * (n - 1), 0.25 * (n - 1), 0.0, (1.0, 1.0), (1.0, 1.0), n == 2, n)


@helper
def _with_ends(
    squares: float,
    cubes: float,
    triangles: float,
    first: tuple[float, float],
    last: tuple[float, float],
    ends_touch: bool,
    n: float,
) -> RawSums:
    """Rows sum to 1, less 1/(2t) in an end group. Each end is its 1/t and its neighbour's."""
    by_squares, form = squares / n, (n - 1) / (n * n)
    shortfall = row_cubes = 0.0
    for end, beside in (first, last):
        by_squares -= 0.5 * end * (1 - end + 0.25 * end * beside)
        form += 0.25 * end * (1 - end) - (1 - 0.5 * end) / n
        shortfall += 0.25 * end
        row_cubes -= 0.125 * end * end
    if ends_touch:
        form += 0.25 * first[0] * last[0]
    row_cubes += 3 * shortfall / n - 2 / (n * n)
    return RawSums(n - 1, squares, cubes, triangles, shortfall - 1 / n, row_cubes, by_squares, form)


@helper
def mismatch_sums(sizes: np.ndarray, n: float) -> RawSums:
    """b = 1 for samples of different classes. Its sums stay small if one class dominates."""
    seen = pairs = triples = 0.0
    for j in range(len(sizes)):
        triples += pairs * sizes[j]
        pairs += seen * sizes[j]
        seen += sizes[j]
    row_squares = row_cubes = form = 0.0
    for j in range(len(sizes)):
        row = n - sizes[j] - 2 * pairs / n
        row_squares += sizes[j] * row * row
        row_cubes += sizes[j] * row * row * row
        form -= (sizes[j] * row) ** 2
    total = 2 * pairs
    return RawSums(total, total, total, 6 * triples, row_squares, row_cubes, row_squares, form)


@helper
def class_weight_sums(sizes: np.ndarray, weights: np.ndarray, n: float) -> RawSums:
    """b = the weight of class j for two samples of that class, and 0 across classes."""
    total = 0.0
    for j in range(len(sizes)):
        total += weights[j] * sizes[j] * (sizes[j] - 1.0)
    squares = cubes = triangles = row_squares = row_cubes = by_squares = form = 0.0
    for j in range(len(sizes)):
        weight, pairs = weights[j], sizes[j] * (sizes[j] - 1.0)
        row = weight * (sizes[j] - 1) - total / n
        squares += pairs * weight**2
        cubes += pairs * weight**3
        triangles += pairs * (sizes[j] - 2) * weight**3
        row_squares += sizes[j] * row**2
        row_cubes += sizes[j] * row**3
        by_squares += row * pairs * weight**2
        form += row**2 * pairs * weight
    return RawSums(total, squares, cubes, triangles, row_squares, row_cubes, by_squares, form)


@helper
def distance_sums(n: float, p2: float, p3: float, p4: float, p6: float) -> RawSums:
    """a = −(x_i − x_l)²/2, for centred x whose sums of powers these are."""
    spread = p4 - p2 * p2 / n
    return RawSums(
        -n * p2,
        0.5 * n * p4 + 1.5 * p2 * p2,
        -0.25 * n * p6 - 3.75 * p4 * p2 + 2.5 * p3 * p3,
        -0.75 * (n * (p2 * p4 - p3 * p3) - p2**3),
        0.25 * n * n * spread,
        -0.125 * n * (n * n * p6 - 3 * n * p4 * p2 + 2 * p2**3),
        -0.125 * n * (n * p6 - p4 * p2 + 6 * p2 * spread - 4 * p3 * p3),
        0.25 * n * n * p3 * p3,
    )


@helper
def extra_fourth(a: Side, b: Multipliers, eigenvalue: float, cumulants: Cumulants) -> float:
    """What unequal chi-squared terms add to the fourth cumulant, beyond a gamma's.

    In large samples the statistic is Σ λ χ², with cumulants 2Σλ², 8Σλ³ and 48Σλ⁴. `eigenvalue` is
    Σλ⁴/Σλ³. In small ones, the terms shrink as the exact third cumulant does.
    """
    squares, cubes = a.squares * b.limit_squares, a.triangles * b.limit_triangles
    if min(a.triangles, b.limit_triangles, squares) <= 0:
        return 0.0
    shrinkage = min(max(cumulants.third / (8 * cubes), 0.5), 1.0)
    return 48 * shrinkage**2 * cubes * max(eigenvalue - cubes / squares, 0.0)


@helper
def class_eigenvalue(sizes: np.ndarray, weights: np.ndarray, n: float) -> float:
    """Σλ⁴/Σλ³ of the centred matrix of `class_weight_sums`, over n."""
    # That matrix is diagonal, less one of rank one; m_k and d_k are sums of k-th powers in each.
    m1 = m2 = m3 = m4 = d3 = d4 = 0.0
    for j in range(len(sizes)):
        share, own = sizes[j] / n, weights[j] * max(sizes[j] - 1, 0) / n
        m1, m2 = m1 + share * own, m2 + share * own**2
        m3, m4 = m3 + share * own**3, m4 + share * own**4
        d3, d4 = d3 + own**3, d4 + own**4
    cubes = d3 - 3 * m3 + 3 * m1 * m2 - m1**3
    fourths = d4 - 4 * m4 + 4 * m1 * m3 + 2 * m2 * m2 - 4 * m1 * m1 * m2 + m1**4
    return fourths / cubes if cubes > 1e-9 * d3 else 0.0


# What a null distribution needs to know of the class sizes, kept from one gene to the next.
#
# Genes without missing values all have the same. There is a slot for each stratum of each contrast.

_LABEL = np.dtype(
    [
        *((name, np.float64) for name in Multipliers._fields),
        ("n_present", np.float64),  # classes
        ("pair_total", np.float64),  # of the matrix's Side
        ("pair_step", np.float64),
        ("eigenvalue", np.float64),  # `mantel.class_eigenvalue`
        # For M alone: the cumulants of one link between untied neighbours.
        ("link_fourth", np.float64),
        ("link_clustering", np.float64),  # what the fourth gains from neighbouring links
        ("link_poisson", np.float64),  # the fourth of a Poisson with the same second and third
    ]
)


class LabelCache(NamedTuple):
    sizes: np.ndarray  # slots × classes
    labels: np.ndarray  # a _LABEL for each slot


@array_helper
def new_label_cache(n_slots: int, n_classes: int) -> LabelCache:
    sizes = np.empty((n_slots, n_classes), np.int64)
    for slot in range(n_slots):
        sizes[slot, 0] = -1
    return LabelCache(sizes, np.empty(n_slots, _LABEL))


@helper
def is_new(cache: LabelCache, slot: int, class_sizes: np.ndarray, never_change: bool) -> bool:
    """Whether the slot is for other sizes. It is then taken for these, and must be filled."""
    if never_change and cache.sizes[slot, 0] >= 0:
        return False
    differences = 0
    for j in range(len(class_sizes)):
        differences |= cache.sizes[slot, j] ^ class_sizes[j]
        cache.sizes[slot, j] = class_sizes[j]
    return differences != 0


@helper
def store_side(side: Side, n: float, label: np.void) -> None:
    found = multipliers(side, n)
    label["total"], label["row_squares"], label["row_cubes"], label["squares"] = found[:4]
    label["cubes"], label["triangles"], label["row_by_squares"], label["row_form"] = found[4:8]
    label["limit_squares"], label["limit_triangles"] = found[8:]
    label["pair_total"], label["pair_step"] = side.total, pair_step(side)


@helper
def stored_multipliers(label: np.void) -> Multipliers:
    return Multipliers(
        label["total"], label["row_squares"], label["row_cubes"], label["squares"],
        label["cubes"], label["triangles"], label["row_by_squares"], label["row_form"],
        label["limit_squares"], label["limit_triangles"],
    )  # fmt: skip

"""Where each class lies among the samples that it is compared with, and its plain averages.

The "others" are the rest of the stratum, or its reference class. One walk over a gene's entries
serves every class. `measure_extent` finds the values' range, from which their scale is judged.
"""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import (
    LANES,
    as_bits,
    as_floats,
    filled,
    greater,
    lane_numbers,
    magnitude,
    total,
    where,
)
from xiscan.kernels.compiler.memory import gather, list_lanes, load, store
from xiscan.kernels.groups import Groups, most_groups, sample_count

REST = -1  # in place of a reference class
_FEW_CLASSES = 10

# One record for each gene and class. What has no sample to rest on is NaN.
PLACEMENT = np.dtype(
    [
        ("auc", np.float64),
        ("spread", np.float64),  # from −1, all at the others' median, to 1, all beyond their range
        ("score", np.float64),
        ("mean_in", np.float64),
        ("mean_out", np.float64),
        ("detected_in", np.float64),
        ("detected_out", np.float64),
        ("n_in", np.int32),
        ("n_out", np.int32),
    ]
)

# A class's running sums within one stratum. T(t) = t³ − t is the usual term for a group of t ties.
_IN_STRATUM = np.dtype(
    [
        ("tally", np.int64),  # its samples in the group at hand
        ("offset", np.int64),  # falls by 2 for each of its samples, from 0 or from the rest's −n
        ("lead", np.int64),  # pairs in which it is above another, less those in which it is below
        ("distance", np.float64),  # from the others' median, in half places
        ("total", np.float64),  # of its values
        ("ties", np.float64),  # what it adds to the reference's Σ T(t)
        ("tied_ranks", np.float64),  # and to its Σ T(t) × (2 × midrank − 1)
    ]
)
# A class's sums over strata, each weighted by 1/(n + 1) as in van Elteren (1960).
_IN_GENE = np.dtype(
    [
        ("pairs", np.float64),
        ("lead", np.float64),
        ("spread", np.float64),
        ("variance", np.float64),  # of `lead`, under shuffled labels
        ("third_moment", np.float64),
        ("n", np.float64),
        ("n_zeros", np.float64),
        ("total", np.float64),
        ("later_total", np.float64),  # of the classes after this one
    ]
)


@kernel
def place_classes(groups: Groups, reference: int, out: np.ndarray) -> None:
    """Fill `out`, genes × classes of PLACEMENT, from `groups`, which must hold their values.

    `reference` is the class that each is compared with, or REST. The AUC is Mann and Whitney's
    (1947) U over the number of pairs, with ties counted as a half.
    """
    n_genes, n_classes = out.shape
    n_strata = len(groups.n_tied) // n_genes
    running, sums = np.empty(n_classes, _IN_STRATUM), np.empty(n_classes, _IN_GENE)
    no_running, no_sums = np.zeros(1, _IN_STRATUM), np.zeros(1, _IN_GENE)
    places = np.empty(most_groups(groups.first_group) + 2 * LANES, np.uint32)
    for gene in range(n_genes):
        for j in range(n_classes):
            sums[j] = no_sums[0]
        for segment in range(gene * n_strata, (gene + 1) * n_strata):
            for j in range(n_classes):
                running[j] = no_running[0]
            if reference == REST and groups.n_tied[segment] == 0 and n_classes <= _FEW_CLASSES:
                _place_untied(groups, segment, places, running, sums)
                ties = tied_ranks = 0.0
            elif reference == REST:
                ties, tied_ranks = _walk_against_rest(groups, segment, running, sums)
            else:
                ties, tied_ranks = _walk_against(reference, groups, segment, running, sums)
            _add_stratum(groups, segment, reference, ties, tied_ranks, running, sums)
        _describe(sums, reference, out[gene])


@helper
def _walk_against_rest(
    groups: Groups, segment: int, running: np.ndarray, sums: np.ndarray
) -> tuple[float, float]:
    """Returns the stratum's Σ T(t) and Σ T(t) × (2 × midrank − 1)."""
    n, below, ties, tied_ranks = sample_count(groups, segment), 0, 0.0, 0.0
    sizes = groups.class_sizes[segment]
    for j in range(len(sizes)):
        running[j]["offset"] = sizes[j] - n
    for g in range(np.uint64(groups.first_group[segment]), groups.first_group[segment + 1]):
        here = np.uint64(g)
        size, value = int64(groups.size[here]), groups.value[here]
        if size == 1 and value != 0:
            own = running[groups.entry_class[groups.first_entry[here]]]
            lead = 2 * below + own["offset"]
            own["offset"] -= 2
            own["lead"] += lead
            own["distance"] += max(abs(lead), 0.5)
            own["total"] += value
        else:
            entries = range(groups.first_entry[here], groups.first_entry[np.uint64(g + 1)])
            for entry in entries:
                running[groups.entry_class[entry]]["tally"] += groups.entry_count[entry]
            for entry in entries:  # a class's first entry takes its whole tally
                j = groups.entry_class[entry]
                own = running[j]
                count, others_below = own["tally"], below - (sizes[j] - n - own["offset"] >> 1)
                _place(own, sums[j], value, others_below, size - count, n - sizes[j])
            ties += _tie_term(size)
            tied_ranks += _tie_term(size) * (2 * below + size)
        below += size
    return ties, tied_ranks


@helper
def _place_untied(
    groups: Groups, segment: int, places: np.ndarray, running: np.ndarray, sums: np.ndarray
) -> None:
    """As `_walk_against_rest`, class by class. `places` is scratch space."""
    first, stop = groups.first_group[segment], groups.first_group[segment + 1]
    n, zero = stop - first, filled(0.0, LANES)
    classes = groups.entry_class[groups.first_entry[first] :]
    for j in range(len(running)):
        count, size = int64(0), groups.class_sizes[segment, j]
        for i in range(0, n, LANES):
            # Any that lie past the end are listed last, and are not used.
            count = list_lanes(load(classes, i, LANES) == j, i, places, count)
        store(places, size, filled(np.int32(0), LANES))
        leads = distances = totals = zero
        for i in range(0, size, LANES):
            inside, own_below = lane_numbers(LANES) < size - i, lane_numbers(LANES) + i
            lead = 2.0 * as_floats(load(places, i, LANES) - own_below) + (size - n)
            values = gather(groups.value, first, places, i, LANES)
            leads += where(inside, lead, 0.0)
            distances += where(inside, greater(magnitude(lead), 0.5), 0.0)
            totals += where(inside, values, 0.0)
            if as_bits(inside & (values == 0.0)):
                sums[j]["n_zeros"] += 1
        own = running[j]
        own["lead"], own["distance"], own["total"] = total(leads), total(distances), total(totals)


@helper
def _walk_against(
    reference: int, groups: Groups, segment: int, running: np.ndarray, sums: np.ndarray
) -> tuple[float, float]:
    """Returns the reference's own Σ T(t) and Σ T(t) × (2 × midrank − 1)."""
    sizes, below, ties, tied_ranks = groups.class_sizes[segment], 0, 0.0, 0.0
    for g in range(groups.first_group[segment], groups.first_group[segment + 1]):
        entries = range(groups.first_entry[np.uint64(g)], groups.first_entry[np.uint64(g + 1)])
        for entry in entries:
            running[groups.entry_class[entry]]["tally"] += groups.entry_count[entry]
        tied = running[reference]["tally"]
        alone = _tie_term(tied)
        ties += alone
        tied_ranks += alone * (2 * below + tied)
        for entry in entries:
            j = groups.entry_class[entry]
            own = running[j]
            count = own["tally"]
            added = _tie_term(tied + count) - alone
            own["ties"] += added
            own["tied_ranks"] += added * (2 * below - own["offset"] + tied + count)
            # These samples also raise the rank of this tie, and of every later one, of the
            # reference. Those are its whole sum, added below, less the ties so far.
            own["tied_ranks"] += count * (alone - 2 * ties)
            _place(own, sums[j], groups.value[np.uint64(g)], below, tied, sizes[reference])
        below += tied
    for j in range(len(running)):
        running[j]["tied_ranks"] += 2 * sizes[j] * ties
    return ties, tied_ranks


@helper
def _tie_term(size: int) -> float:
    return (size - 1.0) * size * (size + 1.0)


@helper
def _place(
    own: np.ndarray, sums: np.ndarray, value: float, below: int, tied: int, n_others: int
) -> None:
    """Take up a class's tally. `below` of the others are lower, and `tied` are equal."""
    count, lead, width = own["tally"], 2 * below + tied - n_others, tied + 1.0
    # A sample may stand anywhere among its ties: this is the mean of |x| over lead ± width.
    inside = max(width - abs(lead), 0.0)
    own["distance"] += count * (abs(lead) + inside * inside / (2 * width))
    own["lead"] += count * lead
    own["total"] += count * value if count else 0.0
    own["offset"] -= 2 * count
    own["tally"] = 0
    if value == 0:
        sums["n_zeros"] += count


@helper
def _add_stratum(
    groups: Groups,
    segment: int,
    reference: int,
    ties: float,
    tied_ranks: float,
    running: np.ndarray,
    sums: np.ndarray,
) -> None:
    sizes, everyone = groups.class_sizes[segment], sample_count(groups, segment)
    for j in range(len(sizes)):
        own, so_far, n_in = running[j], sums[j], 1.0 * sizes[j]
        n_out = everyone - n_in if reference == REST else 1.0 * sizes[reference]
        so_far["n"] += n_in
        so_far["total"] += own["total"]
        if n_in * n_out == 0 or j == reference:
            continue
        n, pairs, all_ties = n_in + n_out, n_in * n_out, ties + own["ties"]
        weight = 1 / (n + 1)
        so_far["pairs"] += weight * pairs
        so_far["lead"] += weight * own["lead"]
        so_far["spread"] += weight * n_out * (2 * own["distance"] / (n_out + 1) - n_in)
        # The lead is a sum of d = 2 × midrank − (n + 1), drawn without replacement.
        squares = ((n - 1) * n * (n + 1) - all_ties) / 3
        cubes = n * all_ties - (tied_ranks + own["tied_ranks"])
        share = weight * weight * pairs / (n * (n - 1))
        so_far["variance"] += share * squares
        so_far["third_moment"] += weight * share * cubes * (n_out - n_in) / max(n - 2, 1.0)


@helper
def _describe(sums: np.ndarray, reference: int, out: np.ndarray) -> None:
    # The rest's total is what comes before plus what comes after. A difference would lose digits.
    n = n_zeros = later = earlier = 0.0
    for j in range(len(sums) - 1, -1, -1):
        sums[j]["later_total"] = later
        later += sums[j]["total"]
        n, n_zeros = n + sums[j]["n"], n_zeros + sums[j]["n_zeros"]
    for j in range(len(sums)):
        own, cell = sums[j], out[j]
        if reference == REST:
            n_out, zeros_out = n - own["n"], n_zeros - own["n_zeros"]
            total_out = earlier + own["later_total"]
        else:
            other = sums[reference]
            n_out, zeros_out, total_out = other["n"], other["n_zeros"], other["total"]
        earlier += own["total"]
        cell["n_in"], cell["n_out"] = own["n"], n_out
        cell["mean_in"], cell["mean_out"] = own["total"] / own["n"], total_out / n_out
        cell["detected_in"] = (own["n"] - own["n_zeros"]) / own["n"]
        cell["detected_out"] = (n_out - zeros_out) / n_out
        cell["auc"] = 0.5 + 0.5 * own["lead"] / own["pairs"]
        cell["spread"] = own["spread"] / own["pairs"]
        cell["score"] = _score(own["lead"], own["variance"], own["third_moment"])


@helper
def _score(lead: float, variance: float, third_moment: float) -> float:
    """Wilcoxon's z, corrected for skew: the signed root deviance of a Poisson count that has
    these moments. Plain z would put one rare count in a small class above a real shift."""
    z = lead / math.sqrt(variance)
    excess = max(lead * third_moment / (variance * variance), -1 + 1e-12)
    if abs(excess) < 1e-4:
        return z * (1 - excess / 6)
    return z * math.sqrt(2 * ((1 + excess) * math.log1p(excess) - excess)) / abs(excess)


# One record a gene. The extremes are those of its finite values and zero.
EXTENT = np.dtype(
    [
        ("smallest", np.float64),
        ("largest", np.float64),
        ("n_values", np.int64),
        ("n_zeros", np.int64),
        ("is_whole", np.bool_),
    ],
    align=True,
)


@kernel
def measure_extent(groups: Groups, out: np.ndarray) -> None:
    """Fill `out` with an EXTENT record for each gene of `groups`, over all its strata."""
    n_strata = len(groups.n_tied) // len(out)
    for gene in range(len(out)):
        low, high, n_values, n_zeros, whole = 0.0, 0.0, 0, 0, True
        for segment in range(gene * n_strata, (gene + 1) * n_strata):
            first, stop = groups.first_group[segment], groups.first_group[segment + 1]
            n_values += sample_count(groups, segment)
            if first < stop and math.isinf(groups.value[first]):
                first += 1
            if first < stop and math.isinf(groups.value[stop - 1]):
                stop -= 1
            if first == stop:
                continue
            low, high = min(low, groups.value[first]), max(high, groups.value[stop - 1])
            if low == 0 and groups.value[first] == 0:  # with negative values, zeros say nothing
                n_zeros += groups.size[first]
            while whole and first < stop:
                whole = groups.value[first] == np.floor(groups.value[first])
                first += 1
        own = out[gene]
        own["smallest"], own["largest"], own["is_whole"] = low, high, whole
        own["n_values"], own["n_zeros"] = n_values, n_zeros

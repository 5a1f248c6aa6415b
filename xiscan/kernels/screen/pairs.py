"""Measure chosen pairs of a gene and a label, to the numbers of a scan by that label.

A gene is sorted once, and then arranged for each layout, which is a set of samples with their
strata. All labels of a layout share that arrangement. A pair then costs the samples outside its
largest class and one pass over the tie groups, where a scan tabulates every sample.

Pairs come in rows: one arrangement with a fixed number of labels. To `kernels.nulls` a row is a
gene, and its labels are contrasts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import LANES, as_floats, filled, lane, total
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.groups import largest, most_groups
from xiscan.kernels.measures.matches import BY_CHANCE, OF_CLASS, add_chance, expect
from xiscan.kernels.measures.polynomials import (
    centred_polynomials,
    fill_midranks,
    level_sums,
    new_midranks,
)
from xiscan.kernels.measures.rank_scores import (
    RankStatistic,
    fill_weights,
    is_beta_like,
)
from xiscan.kernels.measures.rank_sums import add_cumulants, fill_rank_scores, power_sums, sum_links
from xiscan.kernels.nulls import mantel
from xiscan.kernels.nulls.margins import Margins, groups_of
from xiscan.kernels.sorting.sort import Sorted

NO_LABEL = -1  # fills up a row
GAP = 2 * LANES  # empty slots before each stratum's groups, so that vectors may overrun


class Ordered(NamedTuple):
    """A tile's genes, each with all the samples that were sorted, zeros included."""

    samples: np.ndarray  # uint32, genes × samples, in value order; missing values are left off
    ties: np.ndarray  # uint32, beside them: equal for equal values
    n_present: np.ndarray  # int64 for each gene


class Arranged(NamedTuple):
    """Genes under layouts. Segment `arrangement * n_strata + stratum` is as in Margins.

    A group's slot is its number within the arrangement, plus GAP for each stratum up to its own.
    """

    first_group: np.ndarray  # int64
    group_size: np.ndarray  # uint32
    n_samples: np.ndarray  # int64, arrangements × strata
    samples: np.ndarray  # uint32, arrangements × samples: by stratum, and then by value
    slot_of: np.ndarray  # uint32, arrangements × samples of the matrix; 0 for one that is left out


class Members(NamedTuple):
    """Class j of label i has `samples[first[i * n_classes + j]:]`, up to the next class's first.
    The `largest` class of each label lists none."""

    samples: np.ndarray  # uint32
    first: np.ndarray  # int64
    largest: np.ndarray  # int64


class Measured(NamedTuple):
    """An entry for each case, which is `row * labels in a row + place in the row`."""

    totals: np.ndarray  # TOTALS, without those of ξ″
    rank_sums: np.ndarray  # cases × classes, as the value of a RANK_SUM
    highest: np.ndarray  # int32: the class with the highest mean rank
    auc: np.ndarray  # that class's, against the rest


class _Slots(NamedTuple):
    counts: np.ndarray  # uint32: of the class in hand; otherwise zero
    per_size: np.ndarray  # one over the group's size
    links: np.ndarray  # that times the same for the group before
    ranks: np.ndarray  # twice its midrank, less n + 1


@kernel
def order_samples(genes: Sorted, used: np.ndarray, out: Ordered) -> None:
    """Put the zeros back among each gene's sorted values. `used` (uint8) is as for the sort."""
    is_zero = np.empty(len(used), np.uint8)
    zeros = np.empty(len(used) + 1, np.uint32)
    for gene in range(len(genes.n_sorted)):
        start, stop, n_sorted = genes.offsets[gene], genes.offsets[gene + 1], genes.n_sorted[gene]
        values, names = genes.values[start : start + n_sorted], genes.samples[start:stop]
        n_zeros = 0
        if n_sorted + genes.n_missing[gene] < out.samples.shape[1]:
            for sample in range(len(used)):
                is_zero[sample] = used[sample]
            for i in range(n_sorted):
                is_zero[names[i]] = 0
            for i in range(len(names) - genes.n_missing[gene], len(names)):
                is_zero[names[np.uint64(i)]] = 0
            for sample in range(len(used)):
                zeros[np.uint64(n_zeros)] = sample
                n_zeros += is_zero[sample]
        samples, ties = out.samples[gene], out.ties[gene]
        n_negative, tie, last = 0, 0, 0.0
        for i in range(n_sorted):
            value = values[i]
            tie, last, n_negative = tie + (value != last), value, n_negative + (value < 0)
            place = np.uint64(i + n_zeros * (value > 0))
            samples[place], ties[place] = names[i], tie
        for i in range(n_zeros):
            samples[np.uint64(n_negative + i)], ties[np.uint64(n_negative + i)] = zeros[i], 0
        out.n_present[gene] = n_sorted + n_zeros


@kernel
def arrange_genes(
    ordered: Ordered, genes: np.ndarray, layouts: np.ndarray, stratum_of: np.ndarray, out: Arranged
) -> None:
    """Arrange each of `genes` under the layout beside it in `layouts`.

    `stratum_of` (int32, layouts × samples) is −1 for a sample that the layout leaves out.
    """
    n_strata, capacity = out.n_samples.shape[1], ordered.samples.shape[1] + 1
    names, ties = np.empty(capacity, np.uint32), np.empty(capacity, np.uint32)
    ends, places = np.empty(capacity + 1, np.uint32), np.empty(n_strata, np.int64)
    by_stratum = np.empty(capacity, np.uint32)
    n_groups = out.first_group[0] = 0
    for a in range(len(genes)):
        strata, counts, samples = stratum_of[layouts[a]], out.n_samples[a], out.samples[a]
        given, given_ties, n = ordered.samples[genes[a]], ordered.ties[genes[a]], 0
        for i in range(ordered.n_present[genes[a]]):
            names[np.uint64(n)], ties[np.uint64(n)] = given[i], given_ties[i]
            n += strata[given[i]] >= 0
        if n_strata == 1:
            counts[0] = n
            for i in range(n):
                samples[i], by_stratum[i] = names[i], ties[i]
        else:
            _split_strata(names[:n], ties, strata, counts, places, samples, by_stratum)
        slot_of, start = out.slot_of[a], 0
        for sample in range(len(slot_of)):
            slot_of[sample] = 0
        for stratum in range(n_strata):
            slot = n_groups - out.first_group[a * n_strata] + GAP * (stratum + 1) - 1
            found, last, ends[0] = 0, -1, start
            for i in range(np.uint64(start), np.uint64(start + counts[stratum])):
                found, last = found + (int64(by_stratum[i]) != last), int64(by_stratum[i])
                slot_of[samples[i]], ends[np.uint64(found)] = slot + found, int64(i) + 1
            sizes = out.group_size[n_groups:]
            for g in range(found):
                sizes[g] = ends[g + 1] - ends[g]
            n_groups, start = n_groups + found, start + counts[stratum]
            out.first_group[a * n_strata + stratum + 1] = n_groups


@helper
def _split_strata(
    names: np.ndarray,
    ties: np.ndarray,
    strata: np.ndarray,
    counts: np.ndarray,
    places: np.ndarray,
    out_names: np.ndarray,
    out_ties: np.ndarray,
) -> None:
    """Sort `names` and their `ties` by stratum, stably, and fill in each stratum's count."""
    for stratum in range(len(counts)):
        counts[stratum] = 0
    for i in range(len(names)):
        counts[np.uint32(strata[names[i]])] += 1
    start = 0
    for stratum in range(len(counts)):
        places[stratum], start = start, start + counts[stratum]
    for i in range(len(names)):
        own = np.uint32(strata[names[i]])
        place = np.uint64(places[own])
        out_names[place], out_ties[place], places[own] = names[i], ties[i], places[own] + 1


@kernel
def measure_pairs(
    arranged: Arranged,
    members: Members,
    arrangements: np.ndarray,
    labels: np.ndarray,
    margins: Margins,
    out: Measured,
) -> None:
    """Fill in the rows' `margins`, and add to `out`. Both must come as zeros, but for the groups.

    Args:
        arrangements: one for each row. Rows that share one should be neighbours.
        labels: rows × labels in a row. NO_LABEL gets a single class, and so cannot be tested.
    """
    _, width, n_strata, n_classes = margins.class_sizes.shape
    capacity = arranged.samples.shape[1] + GAP * (n_strata + 1)
    slots = _Slots(
        np.zeros(capacity, np.uint32), np.zeros(capacity), np.zeros(capacity), np.zeros(capacity)
    )
    bounds, tallies = np.empty((n_strata, 2), np.int64), np.empty((n_strata, n_classes), np.float64)
    chance, of_class = np.empty(1, BY_CHANCE), np.empty(n_classes, OF_CLASS)
    n_tied = 0
    for row in range(len(labels)):
        a, n_samples = arrangements[row], margins.n_samples[row]
        _copy_groups(arranged, a, row, margins)
        if row == 0 or a != arrangements[row - 1]:
            n_tied = _describe_slots(margins, row, bounds, slots)
        for place in range(width):
            case, label = row * width + place, labels[row, place]
            class_sizes, totals = margins.class_sizes[row, place], out.totals[case]
            for stratum in range(n_strata):
                class_sizes[stratum, 0] = n_samples[stratum]
            if label == NO_LABEL:
                continue
            totals["n_tied"] = n_tied
            totals["matches"] = _count_classes(
                members, label, arranged.slot_of[a], bounds, slots, class_sizes, tallies
            )
            for stratum in range(n_strata):
                n_groups = bounds[stratum, 1] - bounds[stratum, 0]
                if n_groups > 0:
                    expect(class_sizes[stratum], chance[0], of_class)
                    add_chance(chance[0], totals)
                    totals["n_groups"] += n_groups
                    totals["n_varying_strata"] += chance[0]["impurity"] > 0 and n_groups > 1
            out.highest[case], out.auc[case] = _pool_ranks(
                class_sizes, n_samples, tallies, out.rank_sums[case]
            )


@helper
def _copy_groups(arranged: Arranged, a: int, row: int, margins: Margins) -> None:
    n_strata = arranged.n_samples.shape[1]
    first, stop = arranged.first_group[a * n_strata], arranged.first_group[(a + 1) * n_strata]
    start = margins.first_group[row * n_strata]
    sizes, copy = arranged.group_size[first:stop], margins.group_size[start:]
    for g in range(len(sizes)):
        copy[g] = sizes[g]
    for stratum in range(n_strata):
        end = arranged.first_group[a * n_strata + stratum + 1] - first + start
        margins.first_group[row * n_strata + stratum + 1] = end
        margins.n_samples[row, stratum] = arranged.n_samples[a, stratum]


@helper
def _describe_slots(margins: Margins, row: int, bounds: np.ndarray, slots: _Slots) -> int:
    """Fill in `slots` and each stratum's first and last + 1. Return the number of tied samples."""
    n_strata, slot, n_tied = len(bounds), 0, 0
    for stratum in range(n_strata):
        sizes = margins.group_size[groups_of(margins, row * n_strata + stratum)]
        slot, doubled = slot + GAP, -margins.n_samples[row, stratum]
        per_size, links, ranks = slots.per_size[slot:], slots.links[slot:], slots.ranks[slot:]
        for g in range(len(sizes)):
            per_size[g] = 1 / np.float64(np.int32(sizes[g]))
            n_tied += int64(sizes[g]) * (sizes[g] > 1)
        for g in range(len(sizes) - 1):
            links[g + 1] = per_size[g + 1] * per_size[g]
        for g in range(len(sizes)):
            ranks[g], doubled = doubled + int64(sizes[g]), doubled + 2 * int64(sizes[g])
        bounds[stratum, 0], bounds[stratum, 1], slot = slot, slot + len(sizes), slot + len(sizes)
    return n_tied


@helper
def _count_classes(
    members: Members,
    label: int,
    slot_of: np.ndarray,
    bounds: np.ndarray,
    slots: _Slots,
    class_sizes: np.ndarray,
    tallies: np.ndarray,
) -> float:
    """Return M, and fill in each stratum's class sizes and sums of doubled ranks (`tallies`).
    `class_sizes` comes with all samples in its first class.

    The largest class is not counted. If the others together have m samples, Q matches among
    themselves, and the shares e and e′ of the two end groups, it has n − 1 − 2m + Q + e + e′.
    """
    n_strata, n_classes = class_sizes.shape
    first, major, matches = members.first[label * n_classes :], members.largest[label], 0.0
    _count_members(members.samples[first[0] : first[n_classes]], slot_of, slots.counts)
    for stratum in range(n_strata):
        n, start, stop = class_sizes[stratum, 0], bounds[stratum, 0], bounds[stratum, 1]
        m, tally, among, ends = _take_counts(slots, start, stop)
        class_sizes[stratum, major], tallies[stratum, major] = n - m, -tally
        matches += max(n - 1, 0) - 2 * m + among + ends
        if n_classes == 2:
            class_sizes[stratum, 1 - major], tallies[stratum, 1 - major] = m, tally
            matches += among
    for j in range(n_classes if n_classes > 2 else 0):
        if j != major:
            _count_members(members.samples[first[j] : first[j + 1]], slot_of, slots.counts)
            for stratum in range(n_strata):
                m, tally, among, _ = _take_counts(slots, bounds[stratum, 0], bounds[stratum, 1])
                class_sizes[stratum, j], tallies[stratum, j] = m, tally
                matches += among
    return matches


@helper
def _count_members(samples: np.ndarray, slot_of: np.ndarray, counts: np.ndarray) -> None:
    for i in range(len(samples)):
        counts[slot_of[samples[i]]] += np.uint32(1)


@helper
def _take_counts(slots: _Slots, start: int, stop: int) -> tuple[int, float, float, float]:
    """Return one stratum's counted samples, their doubled ranks' sum, their matches, and their
    shares of the end groups. The counts are set to zero."""
    counts, per_size, links, ranks = slots
    ends = counts[start] * per_size[start] + counts[stop - 1] * per_size[stop - 1]
    samples = none = filled(np.int32(0), LANES)
    tally = matches = filled(0.0, LANES)
    before = load(counts, start - 1, LANES)
    for g in range(start, stop, LANES):
        here = load(counts, g, LANES)
        count = as_floats(here)
        partners = (count - 1.0) * load(per_size, g, LANES)
        matches += count * (partners + as_floats(before) * load(links, g, LANES))
        samples, tally = samples + here, tally + count * load(ranks, g, LANES)
        before = load(counts, g + LANES - 1, LANES)
        store(counts, g, none)
    return int(total(samples)), total(tally), total(matches), ends


@helper
def _pool_ranks(
    class_sizes: np.ndarray, n_samples: np.ndarray, tallies: np.ndarray, rank_sums: np.ndarray
) -> tuple[int, float]:
    """Add up each class's rank sum with van Elteren's weights. Return the class whose mean is
    highest, and its AUC against the rest."""
    highest, highest_mean, auc = 0, -np.inf, 0.5
    for j in range(len(rank_sums)):
        value, pairs, size = 0.0, 0.0, 0
        for stratum in range(len(n_samples)):
            n, m = n_samples[stratum], class_sizes[stratum, j]
            unit = 0.5 / (n + 1)
            value, pairs, size = (
                value + tallies[stratum, j] * unit,
                pairs + m * (n - m) * unit,
                size + m,
            )
        rank_sums[j] = value
        if size and value / size > highest_mean:
            highest, highest_mean = j, value / size
            auc = 0.5 + 0.5 * value / pairs if pairs else 0.5
    return highest, auc


@kernel
def add_rank_cumulants(margins: Margins, sums: np.ndarray, links: np.ndarray) -> None:
    """As `sum_pooled_ranks`, for each case of the rows, but without the sums' values.

    `sums` is cases × classes of RANK_SUM, with one column and no `links` for two classes.
    """
    n_rows, width, n_strata, n_classes = margins.class_sizes.shape
    capacity, n_linked = most_groups(margins.first_group), n_classes if len(links) else 0
    scores, doubled = np.empty(capacity, np.float64), np.empty(capacity, np.int64)
    covariances = np.empty((width, n_linked, n_linked), np.float64)
    cells = covariances.reshape(covariances.size)
    for row in range(n_rows):
        for cell in range(len(cells)):
            cells[cell] = 0.0
        for stratum in range(n_strata):
            sizes = margins.group_size[groups_of(margins, row * n_strata + stratum)]
            if len(sizes) < 2:
                continue
            n = margins.n_samples[row, stratum]
            fill_rank_scores(sizes, n, scores[:0], doubled, scores)
            powers, bulk = power_sums(sizes, scores), largest(sizes)
            for place in range(width):
                own, case = margins.class_sizes[row, place, stratum], row * width + place
                add_cumulants(
                    sizes,
                    own,
                    float(n),
                    scores,
                    powers,
                    bulk,
                    False,
                    sums[case],
                    covariances[place],
                )
        for place in range(width if n_linked else 0):
            sum_links(sums[row * width + place], covariances[place], links[row * width + place])


@kernel
def kruskal_shapes(
    margins: Margins, statistic: RankStatistic, rank_sums: np.ndarray, shapes: np.ndarray
) -> None:
    """As `rank_score_shape` for Kruskal and Wallis's statistic, from each case's `rank_sums` in a
    single stratum. `shapes` must come as zeros."""
    n_rows, width, _, n_classes = margins.class_sizes.shape
    midranks = new_midranks(most_groups(margins.first_group), statistic.emphasis)
    weights = np.empty(n_classes, np.float64)
    for row in range(n_rows):
        sizes, n = margins.group_size[groups_of(margins, row)], float(margins.n_samples[row, 0])
        if n < 3 or len(sizes) < 2:
            continue
        points = fill_midranks(sizes, n, int64(6), midranks)
        polynomials = centred_polynomials(midranks, points, n)
        raw = level_sums(midranks, points, n, polynomials, statistic.is_kruskal)
        side, squares = mantel.centre(raw, n), -raw.total / n  # Σ φ²
        to_scores = lane(polynomials.first, 0) * 2 * (n + 1) / n
        for place in range(width):
            own, case = margins.class_sizes[row, place, 0], row * width + place
            if fill_weights(own, n, statistic.is_kruskal, weights) < 2:
                continue
            classes = mantel.centre(mantel.class_weight_sums(own, weights, n), n)
            multipliers, value = mantel.multipliers(classes, n), -n * squares
            for j in range(n_classes):
                value += n / own[j] * (rank_sums[case, j] * to_scores) ** 2 if own[j] else 0.0
            cumulants, shape = mantel.moments(side, multipliers), shapes[case]
            mean, step = -squares / (n - 1) * classes.total, mantel.pair_step(side)
            shape["excess"], shape["room"] = value - mean, -mean
            shape["variance"], shape["third"] = cumulants.variance, cumulants.third
            shape["step_by_variance"] = 0.5 * step * mantel.pair_step(classes) * cumulants.variance
            shape["is_beta_like"] = is_beta_like(sizes, own, n)

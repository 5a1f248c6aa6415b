"""Count matches within strata, in one walk along the sorted gene.

Splitting a gene makes a table for every stratum, with its zeros in every class. With many small
strata, that is far more work than a sparse gene has values. Here each value only updates its own
cell of strata × classes, and the zeros are taken a vector of cells at a time. A cell's sum never
depends on the order of tied samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import LANES, as_floats, filled, lane_numbers, total, where
from xiscan.kernels.compiler.memory import load, load_within, store, store_within
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.matches import BY_CHANCE, OF_CLASS, TOTALS, add_chance, expect
from xiscan.kernels.sorting.sort import Sorted

_UNSEEN = -2


class Strata(NamedTuple):
    """A stratum's cells fill whole vectors: class j's is `stratum * width + j`."""

    cell_of: np.ndarray  # int32 for each sample; negative if it has no class
    stratum_of: np.ndarray  # uint32 for each sample
    cell_sizes: np.ndarray  # int32, strata × width, for a gene without missing values


class StrataMeasures(NamedTuple):
    """Each has a row for each gene, and comes as zeros. `rank_sums` may be empty."""

    totals: np.ndarray
    excess: np.ndarray
    class_sizes: np.ndarray
    rank_sums: np.ndarray


class Cells(NamedTuple):
    size: np.ndarray
    share: np.ndarray  # of its stratum
    zeros: np.ndarray
    slot: np.ndarray  # the last group in which it was seen,
    n_here: np.ndarray  # its count there so far,
    n_before: np.ndarray  # and that in the group before
    sum: np.ndarray


class Slots(NamedTuple):
    """Each stratum has a slot for each group that it could have, after an empty one."""

    size: np.ndarray  # for each slot
    rank: np.ndarray  # for each slot: twice the midrank of its group, centred
    of_strata: np.ndarray  # a _STRATUM for each
    of_values: np.ndarray  # a _VALUE for each of the gene's non-zeros that has a class


class Chance(NamedTuple):
    """What the class sizes in hand decide."""

    totals: np.ndarray  # one record
    matches: np.ndarray  # for each class, over all strata
    class_sizes: np.ndarray
    of_stratum: np.ndarray  # these three are scratch space
    of_class: np.ndarray
    sizes: np.ndarray


_STRATUM = np.dtype(
    [
        *((name, np.int32) for name in ("start", "slot", "zero_slot", "n", "n_zeros", "is_mixed")),
        ("value", np.float64),  # of the group in `slot`
    ]
)
_VALUE = np.dtype([(name, np.uint32) for name in ("cell", "slot")])


@kernel
def count_in_strata(genes: Sorted, strata: Strata, table: Groups, out: StrataMeasures) -> None:
    """Fill `out` as `tabulate`, `count_matches` and `add_rank_sums` would, but from sorted `genes`
    that are not split into their `strata`.

    Of `table`, only the groups' sizes are filled in, and the classes' if it has capacity for them.
    """
    (n_strata, width), n_samples = strata.cell_sizes.shape, len(strata.cell_of)
    n_cells = n_strata * width
    n_slots = n_samples + n_strata + LANES
    n_classes = out.excess.shape[1]
    whole, fractions = np.empty((5, n_cells), np.int32), np.empty((2, n_cells), np.float64)
    cells = Cells(whole[0], fractions[0], whole[1], whole[2], whole[3], whole[4], fractions[1])
    slots = Slots(
        np.empty(n_slots, np.int32),
        np.empty(n_slots, np.int32),
        np.empty(n_strata, _STRATUM),
        np.empty(n_samples, _VALUE),
    )
    chance = Chance(
        np.zeros(1, TOTALS),
        np.empty(n_classes, np.float64),
        np.empty(n_classes, np.int64),
        np.empty(1, BY_CHANCE),
        np.empty(n_classes, OF_CLASS),
        np.empty(n_classes, np.int64),
    )
    _count_genes(genes, strata, cells, slots, chance, np.empty(width, np.float64), table, out)


@helper
def _count_genes(
    genes: Sorted,
    strata: Strata,
    cells: Cells,
    slots: Slots,
    chance: Chance,
    by_class: np.ndarray,
    table: Groups,
    out: StrataMeasures,
) -> None:
    n_strata, n_classes = len(slots.of_strata), out.excess.shape[1]
    table.first_group[0] = 0
    for slot in range(len(slots.size)):
        slots.size[slot] = 0
    for gene in range(len(genes.n_sorted)):
        start, stop = genes.offsets[gene], genes.offsets[gene + 1]
        if gene == 0 or genes.n_missing[gene] or genes.n_missing[gene - 1]:
            _expect_gene(
                genes.samples[stop - genes.n_missing[gene] : stop], strata, cells, slots, chance
            )
        values = genes.values[start : start + genes.n_sorted[gene]]
        n_negative, n_values = _find_groups(values, genes.samples[start:], strata, cells, slots)
        _add_values(slots.of_values[:n_negative], slots.size, cells)
        _add_zeros(slots, len(by_class), cells)
        _add_values(slots.of_values[n_negative:n_values], slots.size, cells)

        out.totals[gene] = chance.totals[0]
        own = out.totals[gene]
        own["weighted_excess"] += _collect(cells, by_class)
        for j in range(n_classes):
            own["matches"] += by_class[j]
            out.excess[gene, j] = by_class[j] - chance.matches[j]
            out.class_sizes[gene, j] = chance.class_sizes[j]
        if len(out.rank_sums):
            _add_rank_sums(slots, n_values, cells, len(by_class), out.rank_sums[gene])
        _take_groups(slots, table.first_group[gene * n_strata :], table.size, own)
        for stratum in range(n_strata if len(table.class_sizes) else 0):
            for j in range(n_classes):
                table.class_sizes[gene * n_strata + stratum, j] = cells.size[
                    stratum * len(by_class) + j
                ]


@helper
def _expect_gene(
    missing: np.ndarray, strata: Strata, cells: Cells, slots: Slots, chance: Chance
) -> None:
    """Start afresh, for a gene that lacks these samples."""
    (n_strata, width), n_classes, own = strata.cell_sizes.shape, len(chance.sizes), chance.totals[0]
    for cell in range(0, n_strata * width, LANES):
        store(cells.size, cell, load(strata.cell_sizes, cell, LANES))
        store(cells.share, cell, filled(0.0, LANES))
    for i in range(len(missing)):
        if strata.cell_of[missing[i]] >= 0:
            cells.size[strata.cell_of[missing[i]]] -= 1
    for cell in range(0, n_strata * width, LANES):
        _clear(cells, cell)
    own["n"] = own["pairs"] = own["expected_mismatches"] = own["null_mean"] = 0.0
    own["wald_variance"] = own["weighted_excess"] = own["weighted_mismatches"] = 0.0
    for j in range(n_classes):
        chance.matches[j] = chance.class_sizes[j] = 0
    start = 0
    for stratum in range(n_strata):
        n, here, by_chance = 0, slots.of_strata[stratum], chance.of_stratum[0]
        for j in range(n_classes):
            chance.sizes[j] = cells.size[stratum * width + j]
            n += chance.sizes[j]
        here["start"], here["n"], here["is_mixed"], start = start, n, 0, start + n + 1
        if n == 0:
            continue
        expect(chance.sizes, by_chance, chance.of_class)
        add_chance(by_chance, own)
        here["is_mixed"] = by_chance["impurity"] > 0
        for j in range(n_classes):
            expected = chance.of_class[j]
            cells.share[stratum * width + j] = expected["share"]
            chance.matches[j] += expected["matches"]
            chance.class_sizes[j] += chance.sizes[j]
            own["weighted_excess"] -= expected["share"] * expected["matches"]
            own["weighted_mismatches"] += expected["weighted_mismatches"]


@helper
def _clear(cells: Cells, first: int) -> None:
    """One vector of cells, for the next gene."""
    store(cells.zeros, first, load(cells.size, first, LANES))
    store(cells.slot, first, filled(np.int32(_UNSEEN), LANES))
    store(cells.sum, first, filled(0.0, LANES))


@helper
def _find_groups(
    values: np.ndarray, samples: np.ndarray, strata: Strata, cells: Cells, slots: Slots
) -> tuple[int, int]:
    """Fill in the slots and the cells' zeros. Return how many values are negative, and all."""
    of_strata, of_values, n_values, n_negative = slots.of_strata, slots.of_values, 0, 0
    for stratum in range(len(of_strata)):
        here = of_strata[stratum]
        here["slot"], here["n_zeros"], here["value"] = here["start"], here["n"], 0.0
    for i in range(len(values)):
        cell, here = strata.cell_of[samples[i]], of_strata[strata.stratum_of[samples[i]]]
        if cell >= 0:
            cells.zeros[np.uint64(cell)] -= 1
            here["n_zeros"] -= 1
            n_negative += values[i] < 0
    has_placed_zeros = False
    for i in range(len(values) + 1):
        if not has_placed_zeros and (i == len(values) or values[i] > 0):
            has_placed_zeros = True
            for stratum in range(len(of_strata)):
                here = of_strata[stratum]
                here["zero_slot"] = here["slot"] + 1
                slots.size[np.uint64(here["zero_slot"])] = here["n_zeros"]
                here["slot"] += here["n_zeros"] > 0
        if i < len(values) and strata.cell_of[samples[i]] >= 0:
            here, found = of_strata[strata.stratum_of[samples[i]]], of_values[np.uint64(n_values)]
            slot = here["slot"] + (values[i] != here["value"])
            here["slot"], here["value"], n_values = slot, values[i], n_values + 1
            found["cell"], found["slot"] = strata.cell_of[samples[i]], slot
    for i in range(n_values):
        slots.size[of_values[i]["slot"]] += 1
    return n_negative, n_values


@helper
def _add_values(values: np.ndarray, sizes: np.ndarray, cells: Cells) -> None:
    for i in range(len(values)):
        cell, slot = values[i]["cell"], int64(values[i]["slot"])
        # Masks of 0 or −1, not branches, which no CPU could guess.
        gap, count = slot - cells.slot[cell], cells.n_here[cell]
        same, follows = (gap - 1) >> 63, ((gap ^ 1) - 1) >> 63
        here, before = count & same, cells.n_before[cell] & same | count & follows
        cells.slot[cell], cells.n_here[cell], cells.n_before[cell] = slot, here + 1, before
        earlier = float(sizes[np.uint64(slot - 1)] | (sizes[np.uint64(slot - 1)] == 0))
        cells.sum[cell] += (2 * here * earlier + before) / (earlier * sizes[np.uint64(slot)])


@helper
def _add_zeros(slots: Slots, width: int, cells: Cells) -> None:
    for stratum in range(len(slots.of_strata)):
        here = slots.of_strata[stratum]
        if here["n_zeros"] == 0:
            continue
        slot, per_size = here["zero_slot"], 1 / here["n_zeros"]
        earlier = slots.size[np.uint64(slot - 1)]
        per_earlier = 1 / earlier if earlier else 0.0
        for cell in range(stratum * width, (stratum + 1) * width, LANES):
            zeros = load(cells.zeros, cell, LANES)
            partners, sums = as_floats(zeros - 1), filled(0.0, LANES)
            if earlier:
                follows = load(cells.slot, cell, LANES) == slot - 1
                partners += (
                    as_floats(where(follows, load(cells.n_here, cell, LANES), 0)) * per_earlier
                )
                sums = load(cells.sum, cell, LANES)
            store(cells.sum, cell, sums + as_floats(zeros) * per_size * partners)
            store(cells.slot, cell, filled(slot, LANES))
            store(cells.n_here, cell, zeros)


@helper
def _collect(cells: Cells, by_class: np.ndarray) -> float:
    """Add up each class's cells, and clear them. Return their sum when weighted by share."""
    weighted = filled(0.0, LANES)
    for j in range(0, len(by_class), LANES):
        store(by_class, j, weighted)
    for first in range(0, len(cells.sum), len(by_class)):
        for j in range(0, len(by_class), LANES):
            sums = load(cells.sum, first + j, LANES)
            store(by_class, j, load(by_class, j, LANES) + sums)
            weighted += sums * load(cells.share, first + j, LANES)
            _clear(cells, first + j)
    return total(weighted)


@helper
def _add_rank_sums(slots: Slots, n_values: int, cells: Cells, width: int, out: np.ndarray) -> None:
    """A cell's ranks are added as whole numbers, so that no order of adding matters."""
    for stratum in range(len(slots.of_strata)):
        here, below = slots.of_strata[stratum], 0
        for slot in range(here["start"] + 1, here["slot"] + 1):
            slots.rank[slot] = 2 * below + slots.size[slot] - here["n"]
            below = below + slots.size[slot]
    for i in range(n_values):
        found = slots.of_values[i]
        cells.sum[found["cell"]] += slots.rank[found["slot"]]
        cells.zeros[found["cell"]] -= 1
    for stratum in range(len(slots.of_strata)):
        here = slots.of_strata[stratum]
        of_zeros = float(slots.rank[here["zero_slot"]] if here["n_zeros"] else 0)
        unit = 2.0 * (here["n"] + 1)
        for j in range(0, len(out), LANES):
            cell = stratum * width + j
            own = (
                load(cells.sum, cell, LANES) + as_floats(load(cells.zeros, cell, LANES)) * of_zeros
            )
            store_within(out, j, load_within(out, j, LANES) + own / unit)
            _clear(cells, cell)


@helper
def _take_groups(slots: Slots, first_group: np.ndarray, sizes: np.ndarray, totals: np.void) -> None:
    """Move the groups' sizes out of their slots, which are left empty."""
    group, n_varying, n_tied = first_group[0], 0, filled(np.int32(0), LANES)
    for stratum in range(len(slots.of_strata)):
        here = slots.of_strata[stratum]
        first, n_groups = here["start"] + 1, here["slot"] - here["start"]
        for g in range(0, n_groups, LANES):
            found, is_own = load(slots.size, first + g, LANES), lane_numbers(LANES) < n_groups - g
            store(sizes, group + g, found)
            store(slots.size, first + g, where(is_own, found - found, found))
            n_tied += where(is_own & (found > 1), found, 0)
        group, n_varying = group + n_groups, n_varying + (here["is_mixed"] & (n_groups > 1))
        first_group[stratum + 1] = group
    totals["n_tied"], totals["n_groups"] = total(n_tied), group - first_group[0]
    totals["n_varying_strata"] = n_varying

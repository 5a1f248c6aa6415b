"""Sort the non-zero values of each gene.

Zeros are never sorted, in dense input either: they are whatever is left of each class. So a
sparse gene costs its non-zeros, and takes the same path as its dense form from here on.

Each value becomes a 32-bit item for the sorting network: a key, which is the value's place in the
range that the gene really spans, above a tag that says whose value it is. Counts, and most float32,
fit in one whole beside their sample's name. Other values keep only their leading bits, beside their
position. Long runs that those bits leave tied are sorted again on their own range, and one
insertion pass settles the rest. Small counts are not sorted, but counted in a table by class.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import (
    bit_count,
    bit_length,
    bits_float,
    float_bits,
    int64,
    scramble,
    trailing_zeros,
    uniform,
)
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import (
    LANES,
    as_bits,
    filled,
    floor,
    greater,
    highest,
    lesser,
    magnitude,
    reinterpret,
    total,
    union,
    where,
)
from xiscan.kernels.compiler.memory import load, load_within, store
from xiscan.kernels.compiler.network import BLOCK, ITEM_BITS, sort_items

_MAGNITUDE, _SIGN = 2**63 - 1, -(2**63)  # of a float's bits
_ALL = 2**LANES - 1


class Survey(NamedTuple):
    """Of the bits of some values, zeros aside. With a NaN, only the first two fields hold."""

    n_non_zeros: int
    has_nan: bool
    least: int  # magnitude
    span: int  # from there to the greatest
    has_negatives: bool
    constant_bits: int  # last bits that are never set: many, for whole numbers and float32


@helper
def survey(values: np.ndarray) -> Survey:
    # As floats, since AVX2 has no least or greatest of 64-bit integers.
    """Return the Survey of some values, from one pass over them."""
    zero, skipped = filled(0.0, LANES), reinterpret(filled(-1, LANES))  # a NaN
    lows, highs, sums = zero + np.inf, zero, zero
    counts = any_set = reinterpret(zero)
    for i in range(0, len(values), LANES):
        own = load_within(values, i, LANES)
        size, is_zero = magnitude(own), own == 0.0
        lows, highs = lesser(lows, where(is_zero, skipped, size)), greater(highs, size)
        sums, counts, any_set = sums + size, counts + is_zero, any_set | reinterpret(own)
    most, bits = float_bits(highest(highs)), union(any_set)
    least = min(float_bits(-highest(zero - lows)) & _MAGNITUDE, most)
    count, has_nan = (
        (len(values) + LANES - 1 & -LANES) - total(counts),
        as_bits(sums >= 0.0) != _ALL,
    )
    return Survey(count, has_nan, least, most - least, bits < 0, trailing_zeros(bits | 1 << 62))


@helper
def exact_key_bits(found: Survey) -> int:
    """Return the key bits needed to keep this gene's distinct values distinct."""
    return bit_length(found.span >> found.constant_bits) + found.has_negatives


@helper
def make_items(
    values: np.ndarray,
    found: Survey,
    key_bits: int,
    tags: np.ndarray,
    tag_bits: int,
    items: np.ndarray,
) -> None:
    """Fill `items` with each value's key above its tag.

    With fewer than the exact bits, keys lose their last ones. Zeros get the last item of all.
    """
    shift = found.constant_bits + max(exact_key_bits(found) - key_bits, 0)
    first_positive = (found.span >> shift) + 1 if found.has_negatives else 0
    none, last = filled(0, LANES), filled(-1, LANES)
    for i in range(0, len(values), LANES):
        own = load_within(values, i, LANES)
        step = reinterpret(magnitude(own)) - found.least >> shift
        key = (step ^ where(own < 0.0, last, none)) + first_positive
        item = key << tag_bits | load_within(tags, i, LANES)
        store(items, i, where(own == 0.0, last, item))


@helper
def read_items(
    items: np.ndarray, found: Survey, tag_bits: int, values: np.ndarray, tags: np.ndarray
) -> None:
    """The reverse of `make_items`, for exact keys."""
    first_positive = (found.span >> found.constant_bits) + 1 if found.has_negatives else 0
    for i in range(len(values)):
        step = (items[i] >> tag_bits) - first_positive
        size = found.least + ((step ^ step >> 63) << found.constant_bits)
        values[i], tags[i] = bits_float(size | step & _SIGN), items[i] & (1 << tag_bits) - 1


@helper
def count_by_value(
    values: np.ndarray,
    classes: np.ndarray,
    found: Survey,
    n_classes: int,
    cells: np.ndarray,
    table: np.ndarray,
) -> int:
    """Fill `table` with a row of classes for 0, 1, 2 and so on, and return the number of cells.

    Return 0 unless the values are whole, and `table` has capacity. `cells` is scratch space.
    """
    n_cells = (bits_float(found.least + found.span) + 1) * n_classes
    if found.has_negatives or not 0 < n_cells <= len(table):
        return 0
    for i in range(0, len(values), LANES):
        own = load_within(values, i, LANES)
        if as_bits(own != floor(own)):
            return 0
        store(cells, i, load_within(classes, i, LANES) + own * n_classes)
    for cell in range(int(n_cells)):
        table[cell] = 0
    for i in range(len(values)):
        table[cells[i]] += 1
    return int64(n_cells)


_INSERTION_LIMIT = 24
_FEW = 32  # items that are quicker to rank by counting than to pass through the network
_RUN = np.dtype([("start", np.int64), ("stop", np.int64)])
_ONE = np.uint64(1)


class Tile(NamedTuple):
    """A few genes. Gene g is `values[offsets[g]:offsets[g + 1]]`."""

    offsets: np.ndarray  # int64
    values: np.ndarray  # float64
    samples: np.ndarray  # uint32, beside values; empty if every gene lists all samples in order


class Sorted(NamedTuple):
    """Segment s owns the slot `offsets[s]:offsets[s + 1]`. A segment is a gene, or one stratum
    of a gene. Its sorted non-zeros open the slot; the samples that it lacks close it.

    A negative `n_sorted` means that so many `samples` hold the table of `count_by_value` instead.
    """

    offsets: np.ndarray  # int64
    n_sorted: np.ndarray  # int64
    n_missing: np.ndarray  # int64
    values: np.ndarray  # float64
    samples: np.ndarray  # uint32


class Work(NamedTuple):
    """Scratch space for one gene."""

    values: np.ndarray
    samples: np.ndarray
    listed: np.ndarray  # the aliases of a sparse gene's samples
    positions: np.ndarray  # 0, 1, 2, ...
    items: np.ndarray
    runs: np.ndarray  # a stack of the stretches of the output that are still to be sorted


@kernel
def sort_genes(
    tile: Tile, used: np.ndarray, aliases: np.ndarray, n_classes: int, out: Sorted
) -> None:
    """Sort each gene into `out`, over the samples for which `used` (uint8) is set.

    Unless `aliases` (uint32) is empty, a sample goes by that in `out`: its class, of `n_classes`.
    That spares a later look-up, and lets small counts be counted.
    """
    capacity = len(used) + 1
    work = Work(
        np.empty(capacity, np.float64),
        np.empty(capacity, np.uint32),
        np.empty(capacity, np.uint32),
        np.empty(capacity, np.uint32),
        np.empty(capacity + 2 * BLOCK, np.uint32),
        np.empty(capacity // _INSERTION_LIMIT + 1, _RUN),
    )
    _sort_tile(tile, used, aliases, n_classes, out, work)


@helper
def _sort_tile(
    tile: Tile, used: np.ndarray, aliases: np.ndarray, n_classes: int, out: Sorted, work: Work
) -> None:
    offsets, all_values, all_samples = tile
    values, samples, listed, positions, spare_items, _ = work
    is_dense, has_aliases = len(all_samples) == 0, len(aliases) > 0
    items = spare_items[-int64(spare_items.ctypes.data) % 64 // 4 :]  # a vector is one cache line
    all_used, name_bits = np.uint8(1), bit_length(n_classes - 1 if has_aliases else len(used))
    for sample in range(len(used)):
        all_used = np.uint8(all_used & used[sample])
    for position in range(len(used) if is_dense else min(len(used), len(all_samples))):
        positions[position] = position

    for gene in range(len(offsets) - 1):
        start, stop = offsets[gene], offsets[gene + 1]
        names = owners = positions if is_dense else all_samples[start:stop]
        if has_aliases:
            names = aliases if is_dense else listed
            for i in range(0 if is_dense else len(owners)):
                listed[i] = aliases[owners[i]]
        given, n_missing = all_values[start:stop], 0
        found = survey(given)
        n, is_all_wanted = found.n_non_zeros, all_used and not found.has_nan
        # A few zeros are quicker to sort to the end than to take out.
        if not is_all_wanted or (n < len(given) and (n <= _FEW or 4 * n < 3 * len(given))):
            if found.has_nan:
                n_missing = _list_missing(given, owners, names, used, out.samples[start:stop])
            n = _gather(given, owners, names, used, all_used, values, samples)
            given, names = values[:n], samples
            found = found if is_all_wanted else survey(given)
        out.n_sorted[gene], out.n_missing[gene] = n, n_missing
        to_values, to_names = out.values[start : start + n], out.samples[start : start + n]
        n_cells = count_by_value(given, names, found, n_classes, items, to_names)
        if n_cells:
            out.n_sorted[gene] = -n_cells
        elif n > _FEW and exact_key_bits(found) + name_bits <= ITEM_BITS:
            make_items(given, found, ITEM_BITS, names, name_bits, items)
            sort_items(items, len(given))
            read_items(items, found, name_bits, to_values, to_names)
        else:
            _sort_by_leading_bits(given, names, found, to_values, to_names, items, work)


@helper
def _list_missing(
    given: np.ndarray, owners: np.ndarray, names: np.ndarray, used: np.ndarray, slot: np.ndarray
) -> int:
    """Put the names of the used samples that lack a value at the end of `slot`, and count them."""
    n_missing = 0
    for i in range(len(given)):
        if given[i] != given[i] and used[owners[i]]:
            n_missing += 1
            slot[len(slot) - n_missing] = names[i]
    return n_missing


@helper
def _gather(
    given: np.ndarray,
    owners: np.ndarray,
    names: np.ndarray,
    used: np.ndarray,
    all_used: np.uint8,
    values: np.ndarray,
    samples: np.ndarray,
) -> int:
    """Copy out the non-zeros of the used samples."""
    n = 0
    for start in range(0, len(given), 64):
        wanted, stop = 0, min(start + 64, len(given))
        for i in range(start, stop):
            wanted |= (abs(given[np.uint64(i)]) > 0) << (i - start)
        for i in range(start, start if all_used else stop):
            wanted &= ~((used[owners[np.uint64(i)]] == 0) << (i - start))
        while wanted:
            here = np.uint64(start + trailing_zeros(wanted))
            values[np.uint64(n)], samples[np.uint64(n)] = given[here], names[here]
            n, wanted = n + 1, wanted & (wanted - 1)
    return n


@helper
def _sort_by_leading_bits(
    values: np.ndarray,
    samples: np.ndarray,
    found: Survey,
    out_values: np.ndarray,
    out_samples: np.ndarray,
    items: np.ndarray,
    work: Work,
) -> None:
    """Sort the non-zero `values` into `out_values`, if their keys do not fit beside a name."""
    runs, settled = work.runs, True
    runs[0]["start"], runs[0]["stop"], n_runs = 0, len(out_values), 1
    while n_runs:
        n_runs -= 1
        start, stop = runs[n_runs]["start"], runs[n_runs]["stop"]
        n, part_values, part_samples = stop - start, values, samples
        to_values, to_samples = out_values[start:stop], out_samples[start:stop]
        if n < len(out_values):
            part_values, part_samples = work.values[:n], work.samples
            for i in range(n):
                part_values[i], part_samples[i] = to_values[i], to_samples[i]
            found = survey(part_values)
        position_bits = bit_length(len(part_values))
        # A few items are compared as signed numbers, so they leave the top bit clear.
        key_bits = ITEM_BITS - position_bits - (n <= _FEW)
        make_items(part_values, found, key_bits, work.positions, position_bits, items)
        keys_are_exact = exact_key_bits(found) <= key_bits
        settled &= keys_are_exact
        if n <= _FEW:
            few = load(items, 0, _FEW)
            for i in range(n):
                rank = np.uint64(bit_count(as_bits(few < items[i]) & (1 << n) - 1))
                to_values[rank], to_samples[rank] = part_values[i], part_samples[i]
            continue
        sort_items(items, len(part_values))
        for i in range(n):
            source = np.uint64(items[i] & (1 << position_bits) - 1)
            to_values[i], to_samples[i] = part_values[source], part_samples[source]
        if not keys_are_exact:
            n_runs = _list_long_runs(items[:n], position_bits, start, runs, n_runs)
    if not settled:
        _insertion_sort(out_values, out_samples)


@helper
def _list_long_runs(
    items: np.ndarray, position_bits: int, offset: int, runs: np.ndarray, n_runs: int
) -> int:
    """Stack each run of equal keys that is too long for insertion; return the stack's height."""
    stride = _INSERTION_LIMIT // 2
    start = 0
    while start + stride < len(items):
        key, stop = items[np.uint64(start)] >> position_bits, start + stride
        if items[np.uint64(stop)] >> position_bits == key:
            while start > 0 and items[start - 1] >> position_bits == key:
                start -= 1
            while stop < len(items) and items[stop] >> position_bits == key:
                stop += 1
            if stop - start > _INSERTION_LIMIT:
                runs[n_runs]["start"], runs[n_runs]["stop"] = offset + start, offset + stop
                n_runs += 1
        start = stop
    return n_runs


@helper
def _insertion_sort(values: np.ndarray, samples: np.ndarray) -> None:
    """For values that are nearly in order: their few descents are found 64 at a time."""
    for start in range(1, len(values), 64):
        descents, stop = 0, min(start + 64, len(values))
        for i in range(start, stop):
            descents |= (values[np.uint64(i)] < values[np.uint64(i - 1)]) << (i - start)
        while descents:
            i = start + trailing_zeros(descents)
            descents &= descents - 1
            while i < stop and values[np.uint64(i)] < values[np.uint64(i - 1)]:
                place = np.uint64(i)
                value, sample = values[place], samples[place]
                while place and value < values[place - _ONE]:
                    values[place], samples[place] = values[place - _ONE], samples[place - _ONE]
                    place -= _ONE
                values[place], samples[place] = value, sample
                i += 1


@kernel
def split_strata(genes: Sorted, stratum_of: np.ndarray, n_strata: int, out: Sorted) -> None:
    """Make segment `gene * n_strata + stratum` of each gene, keeping the sorted order.

    `stratum_of` (uint32) gives each sample's stratum. All of `out` is filled in, its offsets too.
    """
    next_free = np.empty(n_strata, np.int64)
    out.offsets[0] = 0
    for gene in range(len(genes.n_sorted)):
        start, stop, first = genes.offsets[gene], genes.offsets[gene + 1], gene * n_strata
        present = range(start, start + genes.n_sorted[gene])
        missing = range(stop - genes.n_missing[gene], stop)
        for segment in range(first, first + n_strata):
            out.n_sorted[segment] = out.n_missing[segment] = 0
        for i in present:
            out.n_sorted[first + stratum_of[genes.samples[i]]] += 1
        for i in missing:
            out.n_missing[first + stratum_of[genes.samples[i]]] += 1
        for segment in range(first, first + n_strata):
            next_free[segment - first] = out.offsets[segment]
            size = out.n_sorted[segment] + out.n_missing[segment]
            out.offsets[segment + 1] = out.offsets[segment] + size
        for part in (present, missing):
            for i in part:
                stratum = stratum_of[genes.samples[i]]
                out.values[next_free[stratum]] = genes.values[i]
                out.samples[next_free[stratum]] = genes.samples[i]
                next_free[stratum] += 1


@kernel
def jitter_ranks(
    genes: Sorted, gene_keys: np.ndarray, sample_keys: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out[gene, sample]` with values in the same order, but with ties in a random order.

    That order depends on the gene's and the sample's key (uint64),
    not on where a gene or sample stands in the matrix.
    """
    n_samples = len(sample_keys)
    for gene in range(len(genes.n_sorted)):
        start, key = genes.offsets[gene], gene_keys[gene]
        stop = start + genes.n_sorted[gene]
        first_positive = start
        while first_positive < stop and genes.values[first_positive] < 0:
            first_positive += 1
        # Each tie group spreads over as many ranks as it has members; the zeros over n_samples.
        for sample in range(n_samples):
            draw = uniform(scramble(key) ^ sample_keys[sample])
            out[gene, sample] = 1 + first_positive - start + draw * n_samples
        group_start = start
        while group_start < stop:
            group_stop = group_start + 1
            while group_stop < stop and genes.values[group_stop] == genes.values[group_start]:
                group_stop += 1
            rank = 1 + group_start - start + (n_samples if group_start >= first_positive else 0)
            for i in range(group_start, group_stop):
                draw = uniform(scramble(key) ^ sample_keys[genes.samples[i]])
                out[gene, genes.samples[i]] = rank + 0.5 * draw * (group_stop - group_start)
            group_start = group_stop
        for i in range(genes.offsets[gene + 1] - genes.n_missing[gene], genes.offsets[gene + 1]):
            out[gene, genes.samples[i]] = np.nan

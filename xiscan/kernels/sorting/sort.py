"""Sort the non-zero values of each gene.

Zeros are never sorted, in dense input either: they are whatever is left of each class. So a
sparse gene costs its non-zeros, and takes the same path as its dense form from here on.

Each value becomes a 32-bit item for the sorting network: its position, under the leading bits of
its place in the range that the gene really spans. Long runs that those bits leave tied are sorted
again on their own range, and one insertion pass settles the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import (
    bit_count,
    bit_length,
    float_bits,
    int64,
    prefetch,
    trailing_zeros,
)
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import as_bits
from xiscan.kernels.compiler.memory import load
from xiscan.kernels.compiler.network import BLOCK, ITEM_BITS, sort_items

_INSERTION_LIMIT = 24
_FEW = 32  # items that are quicker to rank by counting than to pass through the network
_RUN = np.dtype([("start", np.int64), ("stop", np.int64)])
_ONE = np.uint64(1)
_MAGNITUDE = 2**63 - 1


class Tile(NamedTuple):
    """A few genes. Gene g is `values[offsets[g]:offsets[g + 1]]`."""

    offsets: np.ndarray  # int64
    values: np.ndarray  # float64
    samples: np.ndarray  # uint32, beside values; empty if every gene lists all samples in order


class Sorted(NamedTuple):
    """Segment s owns the slot `offsets[s]:offsets[s + 1]`. A segment is a gene, or one stratum
    of a gene. Its sorted non-zeros open the slot; the samples that it lacks close it."""

    offsets: np.ndarray  # int64
    n_sorted: np.ndarray  # int64
    n_missing: np.ndarray  # int64
    values: np.ndarray  # float64
    samples: np.ndarray  # uint32


@kernel
def sort_genes(tile: Tile, used: np.ndarray, aliases: np.ndarray, out: Sorted) -> None:
    """Sort each gene into `out`, over the samples for which `used` (uint8) is set.

    Unless `aliases` (uint32) is empty, a sample goes by its alias in `out`. With its class for an
    alias, that spares a later look-up.
    """
    room = len(used) + 1
    values, samples = np.empty(room, np.float64), np.empty(room, np.uint32)
    items, listed = np.empty(room + 2 * BLOCK, np.uint32), np.empty(room, np.uint32)
    runs = np.empty(room // _INSERTION_LIMIT + 1, _RUN)
    _sort_tile(tile, used, aliases, out, values, samples, listed, items, runs)


@helper
def _sort_tile(
    tile: Tile,
    used: np.ndarray,
    aliases: np.ndarray,
    out: Sorted,
    values: np.ndarray,
    samples: np.ndarray,
    listed: np.ndarray,
    spare_items: np.ndarray,
    runs: np.ndarray,
) -> None:
    """The arguments after `out` are working room for one gene."""
    offsets, all_values, all_samples = tile
    is_dense, has_aliases = len(all_samples) == 0, len(aliases) > 0
    items = spare_items[-int64(spare_items.ctypes.data) % 64 // 4 :]  # a vector is one cache line
    all_used = np.uint8(1)
    for sample in range(len(used)):
        all_used = np.uint8(all_used & used[sample])
    for sample in range(len(used) if is_dense else 0):
        listed[sample] = sample

    for gene in range(len(offsets) - 1):
        start, stop = offsets[gene], offsets[gene + 1]
        names = owners = listed if is_dense else all_samples[start:stop]
        if has_aliases:
            names = aliases if is_dense else listed
            for i in range(0 if is_dense else len(owners)):
                listed[i] = aliases[owners[i]]
        slot_values, slot_samples = out.values[start:stop], out.samples[start:stop]
        given, n, n_missing = all_values[start:stop], stop - start, 0
        if not all_used or _count_non_zeros(given) < n:
            n_missing = _list_missing(given, owners, names, used, slot_samples)
            n = _gather(given, owners, names, used, all_used, values, samples)
            given, names = values[:n], samples
        out.n_sorted[gene], out.n_missing[gene] = n, n_missing
        following = all_values[stop:]
        _sort(given, names, slot_values, slot_samples, values, samples, items, runs, following)


@helper
def _count_non_zeros(values: np.ndarray) -> int:
    count = 0
    for i in range(len(values)):
        count += abs(values[i]) > 0
    return count


@helper
def _list_missing(
    given: np.ndarray, owners: np.ndarray, names: np.ndarray, used: np.ndarray, slot: np.ndarray
) -> int:
    """Put the names of the used samples that lack a value at the end of `slot`, and count them."""
    n_missing = any_missing = 0
    for i in range(len(given)):
        any_missing |= given[i] != given[i]
    for i in range(len(given) if any_missing else 0):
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
def _sort(
    values: np.ndarray,
    samples: np.ndarray,
    out_values: np.ndarray,
    out_samples: np.ndarray,
    spare_values: np.ndarray,
    spare_samples: np.ndarray,
    items: np.ndarray,
    runs: np.ndarray,
    following: np.ndarray,
) -> None:
    """`runs` is a stack of the stretches of the output that are still to be sorted.

    Meanwhile the `following` values are fetched from memory.
    """
    runs[0]["start"], runs[0]["stop"], n_runs = 0, len(values), int64(1)
    settled = True
    while n_runs:
        n_runs -= 1
        start, stop = runs[n_runs]["start"], runs[n_runs]["stop"]
        n = stop - start
        part_values, part_samples = values, samples
        to_values, to_samples = out_values[start:stop], out_samples[start:stop]
        if n < len(values):
            part_values, part_samples = spare_values[:n], spare_samples
            for i in range(n):
                part_values[i], part_samples[i] = to_values[i], to_samples[i]
        position_bits = bit_length(n)
        # A few items are compared as signed numbers, so they leave the top bit clear.
        key_room = ITEM_BITS - position_bits - (n <= _FEW)
        keys_are_exact = _make_items(part_values, position_bits, key_room, items)
        settled &= keys_are_exact
        if n <= _FEW:
            few = load(items, 0, _FEW)
            for i in range(n):
                rank = np.uint64(bit_count(as_bits(few < items[i]) & (1 << n) - 1))
                to_values[rank], to_samples[rank] = part_values[i], part_samples[i]
            continue
        sort_items(items, n)
        for i in range(n):
            source = np.uint64(items[i] & (1 << position_bits) - 1)
            to_values[i], to_samples[i] = part_values[source], part_samples[source]
            prefetch(following, i)
        if not keys_are_exact:
            n_runs = _list_long_runs(items[:n], position_bits, start, runs, n_runs)
    if not settled:
        _insertion_sort(out_values[: len(values)], out_samples)


@helper
def _make_items(values: np.ndarray, position_bits: int, key_room: int, items: np.ndarray) -> bool:
    """Put each value's key above its position, and say whether the keys lose nothing."""
    least, most, any_set, all_set = _MAGNITUDE, 0, 0, -1
    for i in range(len(values)):
        bits = float_bits(values[i])
        least, most = min(least, bits & _MAGNITUDE), max(most, bits & _MAGNITUDE)
        any_set |= bits
        all_set &= bits
    sign_bit = 1 if any_set < 0 <= all_set else 0
    varying = (any_set ^ all_set) & _MAGNITUDE
    constant_bits = trailing_zeros(varying) if varying else 0  # many, for whole numbers
    span = max(most - least, 0)
    needed = bit_length(span >> constant_bits) + sign_bit
    key_bits = min(needed, key_room)
    shift = constant_bits + needed - key_bits
    last_negative = span >> shift
    first_positive = last_negative + 1 if sign_bit else 0
    for i in range(len(values)):
        bits = float_bits(values[i])
        step = ((bits & _MAGNITUDE) - least) >> shift
        key = last_negative - step if bits < 0 else first_positive + step
        items[i] = key << position_bits | i
    return key_bits == needed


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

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

from xiscan.kernels.compiler.bits import bit_length, float_bits, int64, trailing_zeros
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.network import BLOCK, ITEM_BITS, sort_items

_INSERTION_LIMIT = 24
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
def sort_genes(tile: Tile, used: np.ndarray, aliases: np.ndarray | None, out: Sorted) -> None:
    """Sort each gene over the samples for which `used` is set.

    With `aliases` (uint32), a sample goes by its alias in `out`, which spares a later look-up.
    """
    room, is_dense = len(used) + 1, len(tile.samples) == 0
    values, samples = np.empty(room, np.float64), np.empty(room, np.uint32)
    items = np.empty(room + 2 * BLOCK, np.uint32)
    items = items[-int64(items.ctypes.data) % 64 // 4 :]  # so that a vector is one cache line
    pending = np.empty(2 * (room // _INSERTION_LIMIT + 1), np.int64)
    in_order, renamed = np.empty(room, np.uint32), np.empty(room, np.uint32)
    for sample in range(len(used) if is_dense else 0):
        in_order[sample] = sample
    all_used = np.uint8(1)
    for sample in range(len(used)):
        all_used = np.uint8(all_used & used[sample])

    for gene in range(len(tile.offsets) - 1):
        start, stop = tile.offsets[gene], tile.offsets[gene + 1]
        names = owners = in_order[: stop - start] if is_dense else tile.samples[start:stop]
        if aliases is not None:
            names = aliases if is_dense else renamed
            for i in range(0 if is_dense else len(owners)):
                renamed[i] = aliases[owners[i]]
        slot_values, slot_samples = out.values[start:stop], out.samples[start:stop]
        given, n, n_missing = tile.values[start:stop], stop - start, 0
        if not all_used or _count_non_zeros(given) < n:
            n_missing = _list_missing(given, owners, names, used, slot_samples)
            n = _gather(given, owners, names, used, all_used, values, samples)
            given, names = values[:n], samples[:n]
        out.n_sorted[gene], out.n_missing[gene] = n, n_missing
        _sort(given, names, slot_values[:n], slot_samples[:n], values, samples, items, pending)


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
    pending: np.ndarray,
) -> None:
    pending[0], pending[1], n_pending = 0, len(values), 2
    settled = True
    while n_pending:
        n_pending -= 2
        start, stop = pending[n_pending], pending[n_pending + 1]
        n = stop - start
        part_values, part_samples = values, samples
        to_values, to_samples = out_values[start:stop], out_samples[start:stop]
        if n < len(values):
            part_values, part_samples = spare_values[:n], spare_samples[:n]
            for i in range(n):
                part_values[i], part_samples[i] = to_values[i], to_samples[i]
        position_bits = bit_length(n)
        keys_are_exact = _make_items(part_values, position_bits, items)
        sort_items(items, n)
        for i in range(n):
            source = np.uint64(items[i] & (1 << position_bits) - 1)
            to_values[i], to_samples[i] = part_values[source], part_samples[source]
        if not keys_are_exact:
            settled = False
            n_pending = _list_long_runs(items[:n], position_bits, start, pending, n_pending)
    if not settled:
        _insertion_sort(out_values, out_samples)


@helper
def _make_items(values: np.ndarray, position_bits: int, items: np.ndarray) -> bool:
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
    key_bits = min(needed, ITEM_BITS - position_bits)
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
    items: np.ndarray, position_bits: int, offset: int, pending: np.ndarray, n_pending: int
) -> int:
    """Queue each run of equal keys that is too long for insertion."""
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
                pending[n_pending], pending[n_pending + 1] = offset + start, offset + stop
                n_pending += 2
        start = stop
    return n_pending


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

"""Sort the non-zero values of each gene.

Zeros are never sorted, in dense input either: they are whatever is left of each class. So a
sparse gene costs its non-zeros, and takes the same path as its dense form from here on.

The sort is an LSD radix sort on only as many leading bits, of the range that the gene really
spans, as it takes to separate nearly all values. Long runs that those bits leave tied are sorted
again on their own range, and one insertion pass settles the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.bits import bit_length, float_bits, trailing_zeros
from xiscan.kernels.jit import helper, kernel

_INSERTION_LIMIT = 24
_SPARE_BITS = 7  # key bits beyond log2(n); they make collisions rare
_WIDEST_DIGIT = 11
_MAGNITUDE = 2**63 - 1
_LOW_HALF = 2**32 - 1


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
def sort_genes(tile: Tile, used: np.ndarray, out: Sorted) -> None:
    """Sort each gene over the samples for which `used` is set."""
    room = len(used) + 1
    values, samples = np.empty(room, np.float64), np.empty(room, np.uint32)
    items, spare = np.empty(room, np.int64), np.empty(room, np.int64)
    buckets = np.empty(1 << _WIDEST_DIGIT, np.uint32)
    pending = np.empty(2 * (room // _INSERTION_LIMIT + 1), np.int64)
    in_order = np.empty(room, np.uint32)
    for sample in range(0 if len(tile.samples) else len(used)):
        in_order[sample] = sample
    all_used = np.uint8(1)
    for sample in range(len(used)):
        all_used = np.uint8(all_used & used[sample])

    for gene in range(len(tile.offsets) - 1):
        start, stop = tile.offsets[gene], tile.offsets[gene + 1]
        owners = tile.samples[start:stop] if len(tile.samples) else in_order[: stop - start]
        slot_values, slot_samples = out.values[start:stop], out.samples[start:stop]
        given, n, n_missing = tile.values[start:stop], stop - start, 0
        if not all_used or _count_non_zeros(given) < n:
            n, n_missing = _gather(given, owners, used, all_used, values, samples, slot_samples)
            given, owners = values[:n], samples[:n]
        out.n_sorted[gene], out.n_missing[gene] = n, n_missing
        _sort(
            given, owners, slot_values[:n], slot_samples[:n],
            values, samples, items, spare, buckets, pending,
        )  # fmt: skip


@helper
def _count_non_zeros(values: np.ndarray) -> int:
    count = 0
    for i in range(len(values)):
        count += abs(values[i]) > 0
    return count


@helper
def _gather(
    given: np.ndarray,
    owners: np.ndarray,
    used: np.ndarray,
    all_used: np.uint8,
    values: np.ndarray,
    samples: np.ndarray,
    slot: np.ndarray,
) -> tuple[int, int]:
    """Copy out the non-zeros, and list the missing samples at the end of the slot."""
    n = n_missing = any_missing = 0
    for i in range(len(given)):
        any_missing |= given[i] != given[i]
    for start in range(0, len(given), 64):
        wanted, stop = 0, min(start + 64, len(given))
        for i in range(start, stop):
            wanted |= (abs(given[np.uint64(i)]) > 0) << (i - start)
        for i in range(start, start if all_used else stop):
            wanted &= ~((used[owners[np.uint64(i)]] == 0) << (i - start))
        while wanted:
            here = np.uint64(start + trailing_zeros(wanted))
            values[np.uint64(n)], samples[np.uint64(n)] = given[here], owners[here]
            n, wanted = n + 1, wanted & (wanted - 1)
    if any_missing:
        for i in range(len(given)):
            if given[i] != given[i] and used[owners[i]]:
                n_missing += 1
                slot[len(slot) - n_missing] = owners[i]
    return n, n_missing


@helper
def _sort(
    values: np.ndarray,
    samples: np.ndarray,
    out_values: np.ndarray,
    out_samples: np.ndarray,
    spare_values: np.ndarray,
    spare_samples: np.ndarray,
    items: np.ndarray,
    spare: np.ndarray,
    buckets: np.ndarray,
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
        key_bits, keys_are_exact = _make_items(part_values, items)
        n_passes = _radix_sort(items[:n], spare[:n], key_bits, buckets)
        order = spare[:n] if n_passes % 2 else items[:n]
        for i in range(n):
            source = order[i] & _LOW_HALF
            to_values[i], to_samples[i] = part_values[source], part_samples[source]
        if not keys_are_exact:
            settled = False
            n_pending = _list_long_runs(order, start, pending, n_pending)
    if not settled:
        _insertion_sort(out_values, out_samples)


@helper
def _make_items(values: np.ndarray, items: np.ndarray) -> tuple[int, bool]:
    """Fill items with key << 32 | position. Return the key's width and whether it is lossless."""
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
    key_bits = min(needed, bit_length(len(values)) + _SPARE_BITS, 31)
    shift = constant_bits + needed - key_bits
    last_negative = span >> shift
    first_positive = last_negative + 1 if sign_bit else 0
    for i in range(len(values)):
        bits = float_bits(values[i])
        step = ((bits & _MAGNITUDE) - least) >> shift
        items[i] = (last_negative - step if bits < 0 else first_positive + step) << 32 | i
    return key_bits, key_bits == needed


@helper
def _radix_sort(items: np.ndarray, spare: np.ndarray, key_bits: int, buckets: np.ndarray) -> int:
    """Return the number of passes; each moves the items to the other array."""
    if key_bits == 0:
        return 0
    widest = min(_WIDEST_DIGIT, max(bit_length(len(items)), 5))
    n_passes = (key_bits + widest - 1) // widest
    width = (key_bits + n_passes - 1) // n_passes
    counts = buckets[: 1 << width]
    for shift in range(32, 32 + n_passes * width, width):
        for digit in range(len(counts)):
            counts[digit] = 0
        _count_digits(items, shift, counts)
        total = 0
        for digit in range(len(counts)):
            counts[digit], total = total, total + counts[digit]
        _scatter(items, shift, counts, spare)
        items, spare = spare, items
    return n_passes


# These two take four items at a time. A load can be held up until the address of every earlier
# store is known, and loading first makes them almost twice as fast.
@helper
def _count_digits(items: np.ndarray, shift: int, counts: np.ndarray) -> None:
    for batch in range(len(items) // 4):
        a, b, c, d = (
            items[4 * batch],
            items[4 * batch + 1],
            items[4 * batch + 2],
            items[4 * batch + 3],
        )
        _claim(counts, a, shift), _claim(counts, b, shift)
        _claim(counts, c, shift), _claim(counts, d, shift)
    for i in range(len(items) // 4 * 4, len(items)):
        _claim(counts, items[i], shift)


@helper
def _scatter(items: np.ndarray, shift: int, counts: np.ndarray, out: np.ndarray) -> None:
    for batch in range(len(items) // 4):
        a, b, c, d = (
            items[4 * batch],
            items[4 * batch + 1],
            items[4 * batch + 2],
            items[4 * batch + 3],
        )
        to_a, to_b = _claim(counts, a, shift), _claim(counts, b, shift)
        to_c, to_d = _claim(counts, c, shift), _claim(counts, d, shift)
        out[to_a], out[to_b], out[to_c], out[to_d] = a, b, c, d
    for i in range(len(items) // 4 * 4, len(items)):
        out[_claim(counts, items[i], shift)] = items[i]


@helper
def _claim(counts: np.ndarray, item: int, shift: int) -> int:
    """Count the item's digit, and return its count before."""
    digit = np.uint64(item >> shift & len(counts) - 1)
    before = counts[digit]
    counts[digit] = before + 1
    return before


@helper
def _list_long_runs(items: np.ndarray, offset: int, pending: np.ndarray, n_pending: int) -> int:
    """Queue each run of equal keys that is too long for insertion."""
    stride = _INSERTION_LIMIT // 2
    start = 0
    while start + stride < len(items):
        key, stop = items[start] >> 32, start + stride
        if items[stop] >> 32 == key:
            while start > 0 and items[start - 1] >> 32 == key:
                start -= 1
            while stop < len(items) and items[stop] >> 32 == key:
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
            while i < stop and values[i] < values[i - 1]:
                value, sample, place = values[i], samples[i], i
                while place > 0 and value < values[place - 1]:
                    values[place], samples[place] = values[place - 1], samples[place - 1]
                    place -= 1
                values[place], samples[place] = value, sample
                i += 1

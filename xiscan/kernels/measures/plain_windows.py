"""Neighbourhoods where no values or distances are tied. Each is a window of k samples in a row.

The sums over classes are made for every window, in whole numbers, and each sample picks its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_length, int64
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import as_bits, as_floats, filled, lane_numbers, where
from xiscan.kernels.compiler.memory import gather, load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.measures.line import Keys, Line, LineLayout
from xiscan.kernels.measures.windows import Sums, add_lanes

_STRETCH = 512  # windows whose counts are packed at once
_MOST_WORDS = 32  # for one window: more classes than this slide


class Terms(NamedTuple):
    """For each window, which holds c_j of the n_j samples in class j."""

    squares: np.ndarray  # Σc²
    cubes: np.ndarray  # Σc³
    mixed: np.ndarray  # Σn_j c
    mixed_squares: np.ndarray  # Σn_j c²
    unit: np.ndarray  # for each class: what a sample adds to the word in hand, or zero
    below: np.ndarray  # for each sample: the word of all before it
    words: np.ndarray  # for each word and window of a stretch: the counts of several classes


@array_helper
def new_terms(n_classes: int, n_groups: int) -> Terms:
    room, unit = n_groups + 2 * LANES, np.empty(n_classes, np.uint32)
    for j in range(n_classes):
        unit[j] = 0
    return Terms(
        np.empty(room, np.float64),
        np.empty(room, np.float64),
        np.empty(room, np.float64),
        np.empty(room, np.float64),
        unit,
        np.empty(room, np.uint32),
        np.empty(_MOST_WORDS * _STRETCH, np.uint32),
    )


@helper
def are_plain(
    line: Line, keys: Keys, layout: LineLayout, sizes: np.ndarray, first: int, count: int
) -> bool:
    """Whether that holds, beyond doubt, for `count` groups from `first`, and each of them has
    the full pair weight."""
    start, stop = line.window[first], line.window[first + count - 1] + layout.k + 1
    before, after = first - (first > 0), first + count - (first + count == len(sizes))
    if layout.crowded or sizes[before] > 1 or sizes[after] > 1:
        return False
    if (
        not layout.untied
        and np.int32(line.group[stop]) - np.int32(line.group[start]) != stop - start
    ):
        return False
    doubtful = 0
    for g in range(first, first + count, LANES):
        midpoint = gather(keys.midpoint, 0, line.window, g, LANES)
        doubtful |= as_bits(midpoint <= load(keys.above, g, LANES))
    return doubtful == 0


@helper
def add_plain(
    classes: np.ndarray,
    class_sizes: np.ndarray,
    k: int,
    windows: np.ndarray,
    count: int,
    counts: np.ndarray | None,
    terms: Terms,
    sums: Sums,
) -> Sums:
    """Add the first `count` of `windows`. `classes` are those of the samples, from the first's.

    With room in `counts` for each class, the window slides. Without, n k² must fit in 31 bits.
    """
    offset, n_windows = -int64(windows[0]), windows[count - 1] - windows[0] + 1
    if counts is None:
        for start in range(0, n_windows, _STRETCH):
            _from_words(classes, class_sizes, k, start, min(_STRETCH, n_windows - start), terms)
    else:
        _by_sliding(classes, class_sizes, k, n_windows, counts, terms)
    zero = squares = squares_squared = cubes = filled(0.0, LANES)
    mixed = squares_mixed = mixed_squares = zero
    for i in range(0, count, LANES):
        inside = lane_numbers(LANES) < count - i
        own = where(inside, gather(terms.squares, offset, windows, i, LANES), zero)
        own_mixed = where(inside, gather(terms.mixed, offset, windows, i, LANES), zero)
        squares, squares_squared = squares + own, squares_squared + own * own
        mixed, squares_mixed = mixed + own_mixed, squares_mixed + own * own_mixed
        cubes += where(inside, gather(terms.cubes, offset, windows, i, LANES), zero)
        mixed_squares += where(inside, gather(terms.mixed_squares, offset, windows, i, LANES), zero)
    pair_variance = squares * (k * k) - cubes * (2 * k) + squares_squared
    weight = filled(count / LANES, LANES)
    return add_lanes(
        sums,
        Sums(
            squares,
            squares_squared,
            cubes,
            mixed,
            squares_mixed,
            mixed_squares,
            pair_variance,
            weight,
        ),
    )


@helper
def _from_words(
    classes: np.ndarray, class_sizes: np.ndarray, k: int, start: int, count: int, terms: Terms
) -> None:
    """Fill in `count` windows from `start`. Several classes share a 32-bit word, a field each."""
    unit, below, words = terms.unit, terms.below, terms.words
    width, n_classes, place = bit_length(k), len(class_sizes), 0
    fields = 32 // width
    for lowest in range(0, n_classes, fields):
        packed = range(lowest, min(lowest + fields, n_classes))
        for j in packed:
            unit[j] = 1 << (j - lowest) * width
        running = below[0] = 0
        for i in range(count + k - 1):
            running += unit[classes[np.uint64(start + i)]]
            below[i + 1] = running
        for j in packed:
            unit[j] = 0
        for s in range(0, count, LANES):
            store(words, place + s, load(below, s + k, LANES) - load(below, s, LANES))
        place += _STRETCH
    for s in range(0, count, LANES):
        squares = cubes = mixed = mixed_squares = word = filled(np.int32(0), LANES)
        place, fields_left = s, 0
        for j in range(n_classes):
            if not fields_left:
                word, place, fields_left = load(words, place, LANES), place + _STRETCH, fields
            near = word & (1 << width) - 1
            square, sized = near * near, near * class_sizes[j]
            squares, cubes = squares + square, cubes + square * near
            mixed, mixed_squares = mixed + sized, mixed_squares + sized * near
            word, fields_left = word >> width, fields_left - 1
        store(terms.squares, start + s, as_floats(squares))
        store(terms.cubes, start + s, as_floats(cubes))
        store(terms.mixed, start + s, as_floats(mixed))
        store(terms.mixed_squares, start + s, as_floats(mixed_squares))


@helper
def _by_sliding(
    classes: np.ndarray,
    class_sizes: np.ndarray,
    k: int,
    n_windows: int,
    counts: np.ndarray,
    terms: Terms,
) -> None:
    for j in range(len(counts)):
        counts[j] = 0
    squares = cubes = mixed = mixed_squares = 0
    for i in range(n_windows + k - 1):
        j = classes[i]
        near, size = counts[j], class_sizes[j]
        counts[j] = near + 1
        squares, cubes = squares + 2 * near + 1, cubes + 3 * near * (near + 1) + 1
        mixed, mixed_squares = mixed + size, mixed_squares + size * (2 * near + 1)
        if i >= k - 1:
            s = np.uint64(i - k + 1)
            terms.squares[s], terms.cubes[s] = squares, cubes
            terms.mixed[s], terms.mixed_squares[s] = mixed, mixed_squares
            j = classes[s]
            near, size = counts[j] - 1, class_sizes[j]
            counts[j] = near
            squares, cubes = squares - 2 * near - 1, cubes - 3 * near * (near + 1) - 1
            mixed, mixed_squares = mixed - size, mixed_squares - size * (2 * near + 1)

"""Neighbourhoods where no values or distances are tied. Each is a window of k samples in a row.

The sums over classes are whole numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_length, int64
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import (
    Vector,
    as_bits,
    as_floats,
    filled,
    lane,
    lane_numbers,
    running_sum,
    where,
)
from xiscan.kernels.compiler.memory import gather, load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.measures.line import Keys, Line, LineLayout
from xiscan.kernels.measures.windows import Sums, add_lanes

_MOST_WINDOWS = 2048  # in a batch, unless they slide: k is then at most 1,290


class Terms(NamedTuple):
    """For each window, which holds c_j of the n_j samples in class j. Those of `words` are for a
    few classes, and the four sums for many."""

    squares: np.ndarray  # Σc²
    cubes: np.ndarray  # Σc³
    mixed: np.ndarray  # Σn_j c
    mixed_squares: np.ndarray  # Σn_j c²
    words: np.ndarray  # for each word and window: the counts of several classes, a field each
    below: np.ndarray  # for each sample: the word of all before it


@array_helper
def new_terms(n_classes: int, n_groups: int, slides: bool) -> Terms:
    room = n_groups + 2 * LANES
    sums = np.empty((4, room * slides), np.float64)
    words = np.empty((0 if slides else n_classes // 2 + 1, min(room, _MOST_WINDOWS)), np.uint32)
    return Terms(sums[0], sums[1], sums[2], sums[3], words, np.empty(room, np.uint32))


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
        above = load(line.centre, g + 1, LANES) + layout.error - layout.origin
        doubtful |= as_bits(midpoint <= above) & (1 << min(first + count - g, LANES)) - 1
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
    width = bit_length(k)
    if counts is None:
        _pack(classes, len(class_sizes), k, width, n_windows, terms)
    else:
        _by_sliding(classes, class_sizes, k, n_windows, counts, terms)
    zero = squares = squares_squared = cubes = filled(0.0, LANES)
    mixed = squares_mixed = mixed_squares = zero
    for i in range(0, count, LANES):
        inside = lane_numbers(LANES) < count - i
        if counts is None:
            own = _from_words(terms.words, class_sizes, width, offset, windows, i, inside)
        else:
            own = (
                where(inside, gather(terms.squares, offset, windows, i, LANES), zero),
                where(inside, gather(terms.cubes, offset, windows, i, LANES), zero),
                where(inside, gather(terms.mixed, offset, windows, i, LANES), zero),
                where(inside, gather(terms.mixed_squares, offset, windows, i, LANES), zero),
            )
        squares, squares_squared = squares + own[0], squares_squared + own[0] * own[0]
        mixed, squares_mixed = mixed + own[2], squares_mixed + own[0] * own[2]
        cubes, mixed_squares = cubes + own[1], mixed_squares + own[3]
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
def _pack(
    classes: np.ndarray, n_classes: int, k: int, width: int, count: int, terms: Terms
) -> None:
    """Fill in the words of `count` windows. A total may overflow its field; a difference is right
    all the same."""
    below, fields, none = terms.below, 32 // width, filled(np.int32(0), LANES)
    below[0] = 0
    for word in range((n_classes + fields - 1) // fields):
        running = none
        for i in range(0, count + k - 1, LANES):
            field = load(classes, i, LANES) - word * fields
            is_packed = (field >= 0) & (field < fields)
            within = running_sum(where(is_packed, none + 1 << (field * width & 31), none))
            store(below, i + 1, within + running)
            running += lane(within, LANES - 1)
        for s in range(0, count, LANES):
            store(terms.words[word], s, load(below, s + k, LANES) - load(below, s, LANES))


@helper
def _from_words(
    words: np.ndarray,
    class_sizes: np.ndarray,
    width: int,
    offset: int,
    windows: np.ndarray,
    first: int,
    inside: Vector,
) -> tuple[Vector, Vector, Vector, Vector]:
    """The four sums of Terms, for a vector of `windows`. They are zero unless `inside`."""
    squares = cubes = mixed = mixed_squares = word = filled(np.int32(0), LANES)
    bits_left = 0
    for j in range(len(class_sizes)):
        if bits_left < width:
            word = where(inside, gather(words, offset, windows, first, LANES), 0)
            offset, bits_left = offset + words.shape[1], 32
        near = word & (1 << width) - 1
        square, size = near * near, class_sizes[j]
        squares, cubes = squares + square, cubes + square * near
        mixed, mixed_squares = mixed + near * size, mixed_squares + square * size
        word, bits_left = word >> width, bits_left - width
    return as_floats(squares), as_floats(cubes), as_floats(mixed), as_floats(mixed_squares)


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

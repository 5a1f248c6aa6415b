"""Sums over the class counts in a batch of neighbourhoods.

A neighbourhood's counts are a difference of two running totals. Several classes share one 64-bit
word, a field each, so that one subtraction serves them all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_length, int64
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import as_bits, as_floats, filled, total
from xiscan.kernels.compiler.memory import gather, load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import Groups, largest_size
from xiscan.kernels.measures.line import Bounds


class Sums(NamedTuple):
    """Sums over the samples. A sample's k neighbours hold c_j of the n_j in class j."""

    squares: float  # Σc²
    squares_squared: float  # (Σc²)²
    cubes: float  # Σc³
    mixed: float  # Σn_j c
    squares_mixed: float  # Σc² × Σn_j c
    mixed_squares: float  # Σn_j c²
    pair_variance: float  # k²Σc² − 2kΣc³ + (Σc²)², counted by pair weight and not by sample
    pair_weight: float


NO_SUMS = Sums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Batch(NamedTuple):
    """The neighbourhoods of some groups of equal values."""

    bounds: Bounds
    size: np.ndarray  # the group's samples; zero in the spare lanes of the last vector
    pair_weight: np.ndarray  # likewise


class Words(NamedTuple):
    """Packed counts. The first field of the first word counts the samples of every class."""

    unit: np.ndarray  # for each class: what a sample adds to the word in hand, or zero
    below: np.ndarray  # for each group: the word of all before it
    whole: np.ndarray  # for each word and neighbourhood: the samples that count in full
    edge: np.ndarray  # likewise, those that share the weight that is left


@array_helper
def new_words(n_classes: int, n_groups: int, batch_room: int) -> Words:
    unit, room = np.empty(n_classes, np.int64), (n_classes + 1) * batch_room
    for j in range(n_classes):
        unit[j] = 0
    below = np.empty(n_groups + 1, np.int64)
    return Words(unit, below, np.empty(room, np.int64), np.empty(room, np.int64))


@helper
def add_neighbourhood(
    sums: Sums,
    size: float,
    pair_weight: float,
    k: float,
    terms: tuple[float, float, float, float],
) -> Sums:
    """For numbers, or for vectors of them."""
    squares, cubes, mixed, mixed_squares = terms
    by_squares = size * squares
    return Sums(
        sums.squares + by_squares,
        sums.squares_squared + by_squares * squares,
        sums.cubes + size * cubes,
        sums.mixed + size * mixed,
        sums.squares_mixed + by_squares * mixed,
        sums.mixed_squares + size * mixed_squares,
        sums.pair_variance + pair_weight * (squares * (squares + k * k) - 2 * k * cubes),
        sums.pair_weight + pair_weight,
    )


@helper
def add_batch(
    groups: Groups, segment: int, k: int, batch: Batch, count: int, words: Words, sums: Sums
) -> Sums:
    """Add the first `count` neighbourhoods."""
    width, has_edges = _pack(groups, segment, k, batch.bounds, count, words)
    class_sizes, field = groups.class_sizes[segment], (1 << width) - 1
    whole_words, edge_words, room = words.whole, words.edge, count + LANES - 1 & -LANES
    zero = filled(0.0, LANES)
    own = Sums(zero, zero, zero, zero, zero, zero, zero, zero)
    for i in range(0, count, LANES):
        whole = edge = load(whole_words, i, LANES)
        edge_weight = squares = cubes = mixed = mixed_squares = zero
        if has_edges:
            edge = load(edge_words, i, LANES)
            edge_weight = (k - as_floats(whole & field)) / as_floats(edge & field)
        place, shift = i, width
        for j in range(len(class_sizes)):
            if shift + width > 64:
                place, shift = place + room, 0
                whole, edge = load(whole_words, place, LANES), load(edge_words, place, LANES)
            near = as_floats(whole >> shift & field)
            if has_edges:
                near += edge_weight * as_floats(edge >> shift & field)
            square, sized = near * near, near * class_sizes[j]
            squares, cubes = squares + square, cubes + square * near
            mixed, mixed_squares = mixed + sized, mixed_squares + sized * near
            shift += width
        size, pair_weight = load(batch.size, i, LANES), load(batch.pair_weight, i, LANES)
        terms = (squares, cubes, mixed, mixed_squares)
        own = add_neighbourhood(own, size, pair_weight, float(k), terms)
    return add_lanes(sums, own)


@helper
def add_lanes(sums: Sums, vectors: Sums) -> Sums:
    return Sums(
        sums.squares + total(vectors.squares),
        sums.squares_squared + total(vectors.squares_squared),
        sums.cubes + total(vectors.cubes),
        sums.mixed + total(vectors.mixed),
        sums.squares_mixed + total(vectors.squares_mixed),
        sums.mixed_squares + total(vectors.mixed_squares),
        sums.pair_variance + total(vectors.pair_variance),
        sums.pair_weight + total(vectors.pair_weight),
    )


@helper
def _pack(
    groups: Groups, segment: int, k: int, bounds: Bounds, count: int, words: Words
) -> tuple[int, bool]:
    """Fill in the words. Return the bits in a field, and whether any edge is shared."""
    low, inner_low, inner_high, high = bounds
    unit, below, whole, edge = words
    start, stop = low[0], high[0]
    for i in range(count):
        start, stop = low[i] if low[i] < start else start, high[i] if high[i] > stop else stop
    first, n_classes = groups.first_group[segment], len(unit)
    entries = range(groups.first_entry[first + start], groups.first_entry[first + stop])
    classes, counts, owners = groups.entry_class, groups.entry_count, groups.entry_group
    sizes = groups.size[first + start : first + stop]
    # An edge is one group on each side, unless rounding has put more at the same distance.
    widest_edge = np.uint32(0)
    for i in range(count):
        edge_groups = np.uint32(high[i] - inner_high[i] + inner_low[i] - low[i])
        widest_edge = edge_groups if edge_groups > widest_edge else widest_edge
    width = bit_length(k + int64(widest_edge) * largest_size(sizes))
    width = width if width < 32 else 32
    fields, room = 64 // width, count + LANES - 1 & -LANES

    has_edges, place = False, 0
    for lowest in range(-1, n_classes, fields):
        packed = range(lowest + (lowest < 0), min(lowest + fields, n_classes))
        for j in packed:
            unit[j] = 1 << (j - lowest) * width
        running, any_class = 0, int64(lowest < 0)
        below[start] = 0
        for entry in entries:  # a total may overflow its field; a difference is right all the same
            running += counts[entry] * (unit[classes[entry]] + any_class)
            below[np.uint64(owners[entry] + 1 - first)] = running
        for j in packed:
            unit[j] = 0
        for i in range(0, count, LANES):
            outer = gather(below, 0, high, i, LANES) - gather(below, 0, low, i, LANES)
            store(whole, place + i, outer)
            has_edges |= any_class * as_bits(outer & (1 << width) - 1 != k) != 0
        for i in range(0, count if has_edges else 0, LANES):
            inner = gather(below, 0, inner_high, i, LANES) - gather(below, 0, inner_low, i, LANES)
            store(edge, place + i, load(whole, place + i, LANES) - inner)
            store(whole, place + i, inner)
        place += room
    return width, has_edges

"""Sums over the class counts in a batch of neighbourhoods.

A neighbourhood's counts are a difference of two running totals, with a class in each lane.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64, trailing_zeros
from xiscan.kernels.compiler.jit import array_helper, helper
from xiscan.kernels.compiler.lanes import as_bits, as_floats, filled, lane_numbers, total, where
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES, turn_differences
from xiscan.kernels.groups import Groups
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


class Counts(NamedTuple):
    """The tables have a row for the samples of every class together, and then one for each."""

    below: np.ndarray  # for each group: a vector of such counts, of all groups before it
    outer: np.ndarray  # rows × neighbourhoods: the samples within the k-th distance
    inner: np.ndarray  # those strictly within it; only where `outer` has more than k in a vector


@array_helper
def new_counts(n_classes: int, n_groups: int, batch_room: int) -> Counts:
    shape = (n_classes + LANES & -LANES, batch_room + LANES)  # rows must not share cache sets
    below = np.empty((n_groups + 3) * LANES, np.uint32)
    below = below[-int64(below.ctypes.data) % 64 // 4 :]  # so that no vector straddles two lines
    return Counts(below, np.empty(shape, np.uint32), np.empty(shape, np.uint32))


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
    groups: Groups, segment: int, k: int, batch: Batch, count: int, counts: Counts, sums: Sums
) -> Sums:
    """Add the first `count` neighbourhoods, which fill at most 64 vectors."""
    with_edges = _count(groups, segment, k, batch.bounds, count, counts)
    class_sizes, outer, inner = groups.class_sizes[segment], counts.outer, counts.inner
    zero = filled(0.0, LANES)
    own = Sums(zero, zero, zero, zero, zero, zero, zero, zero)
    for i in range(0, count, LANES):
        edge_weight = squares = cubes = mixed = mixed_squares = zero
        has_edges, place, with_edges = with_edges & 1, i, with_edges >> 1
        if has_edges:
            whole = load(inner, i, LANES)
            edge_weight = (k - as_floats(whole)) / as_floats(load(outer, i, LANES) - whole)
        for j in range(len(class_sizes)):
            place += outer.shape[1]
            if has_edges:
                whole = load(inner, place, LANES)
                near = as_floats(whole) + edge_weight * as_floats(load(outer, place, LANES) - whole)
            else:
                near = as_floats(load(outer, place, LANES))
            square, sized = near * near, near * class_sizes[j]
            squares, cubes = squares + square, cubes + square * near
            mixed, mixed_squares = mixed + sized, mixed_squares + sized * near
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
def _count(groups: Groups, segment: int, k: int, bounds: Bounds, count: int, out: Counts) -> int:
    """Fill in the tables. Return a bit for each vector in which an edge is shared."""
    low, inner_low, inner_high, high = bounds
    below, outer, inner = out
    start, stop = low[0], high[0]
    for i in range(count):
        start, stop = low[i] if low[i] < start else start, high[i] if high[i] > stop else stop
    first, step, with_edges = groups.first_group[segment], outer.shape[1], 0
    origin = int64(start)
    entries = range(groups.first_entry[first + start], groups.first_entry[first + stop])
    classes, counts, owners = groups.entry_class, groups.entry_count, groups.entry_group

    for row in range(0, len(outer), LANES):
        wanted, running = lane_numbers(LANES) + (row - 1), filled(np.int32(0), LANES)
        compared = where(wanted < 0, running, -1)  # all bits of a class, or none
        store(below, 0, running)
        for entry in entries:
            is_counted = (wanted ^ classes[entry]) & compared == 0
            running += where(is_counted, filled(counts[entry], LANES), 0)
            store(below, (owners[entry] + 1 - first - origin) * LANES, running)
        for i in range(0, count, LANES):
            turn_differences(below, (low, high, i, origin), outer, (row * step + i, step))
            with_edges |= (as_bits(load(outer, i, LANES) != k) != 0) << i // LANES
        left = with_edges
        while left:
            i, left = trailing_zeros(left) * LANES, left & left - 1
            turn_differences(
                below, (inner_low, inner_high, i, origin), inner, (row * step + i, step)
            )
    return with_edges

"""The far tail that comes from a small class crowding into a small set of samples.

Such an event is too rare to show in the first few cumulants, yet it is the cheapest way to a large
statistic. The number c of a class's samples in a set is hypergeometric, and the statistic's mean
given c is an exact quadratic in c. Gains of about a quarter of the observed excess or more are
added up as independent events, on a grid. What is left of the statistic gets a gamma tail.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_count, int64, trailing_zeros
from xiscan.kernels.compiler.elementary import exp
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import (
    Vector,
    as_bits,
    as_floats,
    ceil,
    filled,
    floor,
    greater,
    highest,
    lane,
    lane_numbers,
    lesser,
    running_product,
    sqrt,
    where,
)
from xiscan.kernels.compiler.memory import load, look_up, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import most_groups
from xiscan.kernels.measures.polynomials import new_midranks
from xiscan.kernels.measures.rank_scores import RankStatistic, fill_weights
from xiscan.kernels.nulls.crowded_sets import (
    SMALL_GROUP,
    list_classes,
    list_extremes,
    list_tie_groups,
)
from xiscan.kernels.nulls.gains import (
    BINS,
    FIRST_BIN,
    GAINS,
    MANY,
    MOST_NOTED,
    bin_gains,
    clear_gains,
    convolve,
    log_tail_with_gains,
    note_gains,
)
from xiscan.kernels.nulls.margins import (
    Margins,
    groups_of,
    is_shared,
    row_of,
    samples_in,
    split_by_gene,
)

_LEAST_SKEW = 0.4  # of (1 − 2 × the set's share)(1 − 2 × the class's); less is near enough normal
_LOG_NEGLIGIBLE = -40.0
_LEAST_RATE = 1e-25
_LOG_UNIMPORTANT = -6.0
_EVENTS_AT_ONCE = 128
_T, _M, _SQUARE, _SLOPE, _OFFSET, _REPEATS, _LOG_MARGINS = range(7)  # the rows of listed Events


class Events(NamedTuple):
    """In each lane, a set of t samples and a class of m. An overlap of c gains the statistic
    c × (square × c + slope) − offset."""

    t: Vector
    m: Vector
    square: Vector
    slope: Vector
    offset: Vector
    repeats: Vector  # how many sets are alike
    log_margins: Vector  # the part of an overlap's log chance that does not depend on c


@kernel
def add_crowding(
    margins: Margins,
    statistic: RankStatistic | None,
    shapes: np.ndarray,
    cases: np.ndarray,
    log_factorials: np.ndarray,
    log_p: np.ndarray,
) -> None:
    """Raise `log_p[case]` to that tail, for each of `cases`. Without a statistic, it is M's."""
    _, n_contrasts, n_strata, n_classes = margins.class_sizes.shape
    room = most_groups(margins.first_group) + 2
    sets, repeats = np.empty((room, 3), np.float64), np.empty(room, np.float64)
    # A column of `classes` is a Block, and then its part of the log margins.
    weights, classes = np.empty(n_classes, np.float64), np.empty((4, n_classes + LANES), np.float64)
    events = np.empty((_LOG_MARGINS + 1, _EVENTS_AT_ONCE + n_classes + LANES), np.float64)
    tally, work = np.empty(SMALL_GROUP + 1, np.int64), np.empty(1, GAINS)
    if statistic is not None:
        midranks = new_midranks(room, statistic.emphasis)
    for j in range(n_classes):
        weights[j] = 1.0
    sets_of = classes_of = -1
    n_sets = n_listed = n_present = 0
    work[0]["log_unimportant"] = _LOG_UNIMPORTANT - math.log(n_classes * n_strata)

    for i in range(len(cases)):
        case, gains = cases[i], work[0]  # taken here, since a record does not keep its array alive
        clear_gains(shapes[case]["excess"], log_p[case], gains)
        gene, contrast = split_by_gene(case, n_contrasts)
        for stratum in range(n_strata):
            segment, n = gene * n_strata + stratum, float(samples_in(margins, gene, stratum))
            sizes = margins.group_size[groups_of(margins, segment)]
            if n < 4 or len(sizes) < 2:
                continue
            if segment != sets_of:
                if statistic is None:
                    n_sets = list_tie_groups(sizes, n, tally, sets, repeats)
                else:
                    n_sets = list_extremes(sizes, n, statistic, midranks, sets, repeats)
            if not is_shared(margins) or contrast * n_strata + stratum != classes_of:
                own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
                if statistic is not None:
                    fill_weights(own, n, statistic.is_kruskal, weights)
                n_listed, n_present = list_classes(own, weights, n, classes)
                for j in range(n_listed):
                    classes[3, j] = _log_margins(classes[0, j], n, log_factorials)
            sets_of, classes_of, n_events = segment, contrast * n_strata + stratum, 0
            for k in range(n_sets):
                _list_events(
                    sets[k], repeats[k], classes, n_listed, n, log_factorials, events, n_events
                )
                n_events += n_listed
                if n_events >= _EVENTS_AT_ONCE or k == n_sets - 1:
                    _add_events(events, n_events, n, n_present, log_factorials, gains)
                    n_events = 0
        pooled = gains["has_pool"] != 0
        if pooled:
            bin_gains(gains)
            convolve(gains, pooled, int64(MANY))
        tail = max(gains["log_floor"], log_tail_with_gains(shapes[case], gains))
        log_p[case] = min(max(log_p[case], tail), 0.0)


@helper
def _list_events(
    chosen: np.ndarray,
    repeats: float,
    classes: np.ndarray,
    n_classes: int,
    n: float,
    log_factorials: np.ndarray,
    events: np.ndarray,
    start: int,
) -> None:
    """One set with each class, into the columns of `events` from `start`."""
    t, set_single, set_pair = chosen[0], chosen[1], chosen[2]
    log_margins = _log_margins(t, n, log_factorials) - log_factorials[int(n)]
    for j in range(0, n_classes, LANES):
        m = load(classes[0], j, LANES)
        single = load(classes[1], j, LANES)
        pair = load(classes[2], j, LANES)
        square = pair * set_pair
        slope = (single * (n - 2) + pair * (m - 1.0)) * (2 * set_single)
        slope += single * (2 * set_pair) * (t - 1) - square
        offset = m * (t / n) * (slope + square * (1.0 + (m - 1.0) * ((t - 1) / (n - 1))))
        margins = load(classes[3], j, LANES) + log_margins
        store(events[_T], start + j, filled(t, LANES))
        store(events[_M], start + j, m)
        store(events[_SQUARE], start + j, square)
        store(events[_SLOPE], start + j, slope)
        store(events[_OFFSET], start + j, offset)
        store(events[_REPEATS], start + j, filled(repeats, LANES))
        store(events[_LOG_MARGINS], start + j, margins)


@helper
def _log_margins(size: float, n: float, log_factorials: np.ndarray) -> float:
    return log_factorials[np.uint64(int(size))] + log_factorials[np.uint64(int(n - size))]


@helper
def _add_events(
    listed: np.ndarray,
    n_events: int,
    n: float,
    n_present: int,
    log_factorials: np.ndarray,
    gains: np.void,
) -> None:
    """Find the overlaps that matter in each event, and bin their gains."""
    width = gains["bin_width"]
    excess, least_gain = BINS * width, (FIRST_BIN - 1) * width
    for i in range(0, n_events, LANES):
        # Spare lanes get a harmless event, since sizes are looked up in a table.
        inside = lane_numbers(LANES) < n_events - i
        t = where(inside, load(listed[_T], i, LANES), 1.0)
        m = where(inside, load(listed[_M], i, LANES), 1.0)
        is_live = inside & ((n - 2.0 * t) * (n - 2.0 * m) >= _LEAST_SKEW * n * n)
        if not as_bits(is_live):
            continue
        square = load(listed[_SQUARE], i, LANES)
        slope = load(listed[_SLOPE], i, LANES)
        offset = load(listed[_OFFSET], i, LANES)
        repeats = where(inside, load(listed[_REPEATS], i, LANES), 1.0)
        events = Events(t, m, square, slope, offset, repeats, load(listed[_LOG_MARGINS], i, LANES))
        least = floor(t * m / n) + 1.0
        enough = _first_to_reach(events, excess, least, lesser(t, m))
        gain = enough * (square * enough + slope) - offset
        log_best = _log_chance(events, enough, n, log_factorials)
        is_live = is_live & (gain > 0.0)
        # Far out, the chances below are too small to be summed, and this takes over. It is held
        # low, as it may repeat an event that cannot be repeated.
        log_floor = log_best * greater(excess / gain, 1.0)
        log_floor += greater(log_floor, 0.25 * _LOG_NEGLIGIBLE)
        gains["log_floor"] = max(gains["log_floor"], highest(where(is_live, log_floor, -np.inf)))
        # If the fitted curve gains as much far more cheaply, the event changes nothing.
        log_advantage = log_best - lesser(gain * (1 / excess), 1.0) * gains["log_fitted"]
        advantage = repeats * exp(lesser(log_advantage - gains["log_unimportant"], 1.0))
        is_live = is_live & (gain > least_gain) & (advantage >= 1.0)
        if not as_bits(is_live):
            continue
        first = _first_to_reach(events, least_gain, least, enough)
        log_rate = _log_chance(events, first, n, log_factorials)
        rate, negligible = repeats * exp(log_rate), 1e-3 * repeats * exp(log_best)
        live = as_bits(is_live & (log_rate >= _LOG_NEGLIGIBLE))
        while live:
            k, live = trailing_zeros(live), live & (live - 1)
            overlaps = (lane(first, k), lane(enough, k), lane(rate, k), lane(negligible, k))
            _add_event(listed, i + k, overlaps, n, n_present, gains)


@helper
def _add_event(
    listed: np.ndarray,
    column: int,
    overlaps: tuple[float, float, float, float],
    n: float,
    n_present: int,
    gains: np.void,
) -> None:
    """`overlaps` are the first that counts, the first that is enough by itself, the
    expected number of the former, and a number that is negligible after the latter."""
    first, enough, rate, negligible = overlaps
    t = listed[_T, column]
    m = listed[_M, column]
    square = listed[_SQUARE, column]
    slope = listed[_SLOPE, column]
    offset = listed[_OFFSET, column]
    repeats = listed[_REPEATS, column]
    pooled = repeats * (n_present - 1) >= MANY
    c, n_counted = as_floats(lane_numbers(LANES)) + first, int64(LANES)
    while n_counted == LANES:
        ratios = (t + 1 - c) * (m + 1 - c) / (c * (c + (n - t - m)))  # to the overlap before
        rates = running_product(where(c > first, ratios, 1.0)) * rate
        is_counted = (rates > _LEAST_RATE) & ((c <= enough) | (rates > negligible))
        n_counted = bit_count(as_bits(is_counted))
        gain = c * (c * square + slope) - offset
        note_gains(gains, gain, where(is_counted, rates, 0.0), n_counted, pooled)
        if gains["n_noted"] >= MOST_NOTED or not (pooled or n_counted == LANES):
            bin_gains(gains)
        c, rate = c + float(LANES), lane(rates, LANES - 1)
    if not pooled:
        convolve(gains, pooled, int(repeats))


@helper
def _first_to_reach(events: Events, gain: float, low: Vector, high: Vector) -> Vector:
    """The least overlap from `low` that has this gain; or else `high`."""
    square, slope, target = events.square, events.slope, events.offset + gain
    root = sqrt(greater(slope * slope + 4.0 * square * target, 0.0))
    is_rising = slope > 0.0
    c = where(is_rising, target + target, root - slope) / where(
        is_rising, slope + root, square + square
    )
    c = where(low * (square * low + slope) >= target, low, greater(low, ceil(c - 1e-9)))
    return where(high * (square * high + slope) < target, high, lesser(high, c))


@helper
def _log_chance(events: Events, c: Vector, n: float, log_factorials: np.ndarray) -> Vector:
    inside = look_up(log_factorials, c) + look_up(log_factorials, c + n - events.t - events.m)
    across = look_up(log_factorials, events.t - c) + look_up(log_factorials, events.m - c)
    return events.log_margins - inside - across

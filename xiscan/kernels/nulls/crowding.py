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
from xiscan.kernels.compiler.elementary import exp, normal_tail, polynomial
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import (
    LANES,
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
    total,
    where,
)
from xiscan.kernels.compiler.memory import load, load_within, look_up, store
from xiscan.kernels.groups import largest, largest_size, most_groups
from xiscan.kernels.measures.polynomials import (
    N_NODES,
    Midranks,
    centred_polynomials,
    fill_midranks,
    has_odd_degree,
    new_midranks,
    scores_at,
)
from xiscan.kernels.measures.rank_scores import RankStatistic, fill_weights
from xiscan.kernels.nulls.fitted import gamma_score
from xiscan.kernels.nulls.margins import (
    Margins,
    groups_of,
    is_shared,
    row_of,
    samples_in,
    split_by_gene,
)

# The sets of samples that a small class can crowd into, as each statistic sees them.

SMALL_GROUP = 32  # groups up to this size are counted, and taken together
_CHUNK = 64  # groups, a bit each


class Block(NamedTuple):
    """A set of samples, as one side of the statistic sees it. On average a pair is worth a
    constant, plus `single` for each of its samples that is in the set, plus `pair` if both are."""

    size: float
    single: float
    pair: float


@helper
def _block(size: float, inside: float, rows: float, overall: float, n: float) -> Block:
    """From the sums of a matrix within the set, over the set's rows and over all. A set of more
    than half the samples is replaced by the others."""
    within = inside / max(size * (size - 1), 1.0)
    across = (rows - inside) / (size * (n - size))
    outside = (overall - 2 * rows + inside) / max((n - size) * (n - size - 1), 1.0)
    pair = within - 2 * across + outside
    if 2 * size > n:
        return Block(n - size, across - within, pair)
    return Block(size, across - outside, pair)


@helper
def list_tie_groups(
    sizes: np.ndarray, n: float, tally: np.ndarray, sets: np.ndarray, repeats: np.ndarray
) -> int:
    """List M's sets as rows of Block fields, with how many are alike. Return their number."""
    bulk, last, n_sets = largest(sizes), len(sizes) - 1, 0
    runner_up = max(largest_size(sizes[:bulk]), largest_size(sizes[bulk + 1 :]))
    for small in range(len(tally)):
        tally[small] = 0
    for start in range(0, len(sizes), _CHUNK):
        wanted = (start == 0) | (start + _CHUNK > last) << (last - start & _CHUNK - 1)  # the ends
        for g in range(start, min(start + _CHUNK, len(sizes)), LANES):
            wanted |= as_bits(load_within(sizes, g, LANES) > 1) << g - start
        while wanted:
            g, wanted = start + trailing_zeros(wanted), wanted & wanted - 1
            size = float(sizes[np.uint64(g)])
            is_end = g == 0 or g == last  # and so lacks half a link
            if not (size > SMALL_GROUP or g == bulk or is_end):
                tally[sizes[np.uint64(g)]] += 1
            # Else the samples outside this group are much the same set as the runner-up.
            elif 2 * size <= n or 2 * runner_up <= n - size:
                block = _block(size, size - 1, size - 0.5 * is_end, n - 1, n)
                (sets[n_sets, 0], sets[n_sets, 1], sets[n_sets, 2]), repeats[n_sets] = block, 1.0
                n_sets += 1
    for small in range(2, min(runner_up + 1, len(tally))):
        if tally[small]:
            block = _block(float(small), small - 1.0, float(small), n - 1, n)
            sets[n_sets, 0], sets[n_sets, 1], sets[n_sets, 2] = block
            repeats[n_sets] = tally[small]
            n_sets += 1
    return n_sets


@helper
def list_extremes(
    sizes: np.ndarray,
    n: float,
    statistic: RankStatistic,
    midranks: Midranks,
    sets: np.ndarray,
    repeats: np.ndarray,
) -> int:
    """As `list_tie_groups`, for rank scores. Along the direction of the lowest value's scores,
    and of the highest's, the samples are taken as two sets of the same variance and skewness."""
    degree = len(statistic.emphasis)
    n_sets = 1 if degree == 1 or len(sizes) == 2 else 2
    points = fill_midranks(sizes, n, 3 * degree, midranks)
    c = centred_polynomials(midranks, points, n)
    for side in range(n_sets):
        end = scores_at(c, midranks.place[N_NODES + side * (len(sizes) - 1)])
        odd = where(has_odd_degree(), end, 0.0)
        even = end - odd
        towards_end = (
            total(c.constant * end),
            total(odd * c.first), total(even * c.first), total(odd * c.second),
            total(even * c.second), total(odd * c.third), total(even * c.third),
        )  # fmt: skip
        squares = cubes = filled(0.0, LANES)
        for i in range(points.start, points.stop, LANES):
            along = polynomial(towards_end, load(midranks.place, i, LANES))
            terms = load(midranks.weight, i, LANES) * along * along
            squares, cubes = squares + terms, cubes + terms * along
        length, second, third = total(end * end), total(squares) / n, total(cubes) / n
        skewness = abs(third) / (second * math.sqrt(second))
        if degree > 1 and third > 0:
            # The end stands out from its set. Go halfway to the set that has the end's own score.
            reach = length / math.sqrt(second)
            skewness = max(skewness, 0.5 * (skewness + reach - 1 / reach))
        size = max(np.floor(0.5 * n * (1 - skewness / math.sqrt(skewness**2 + 4)) + 0.5), 1.0)
        pair = second / length * n * n / (size * (n - size))
        single = -pair * (0.5 if statistic.is_kruskal else size / n)
        sets[side, 0], sets[side, 1], sets[side, 2] = Block(size, single, pair)
        repeats[side] = 1.0
    return n_sets


@helper
def list_classes(
    class_sizes: np.ndarray, weights: np.ndarray, n: float, out: np.ndarray
) -> tuple[int, int]:
    """Fill the columns of `out` with Block fields. Return their number, and that of the classes
    that are present."""
    overall, n_present, n_listed = 0.0, 0, 0
    for j in range(len(class_sizes)):
        overall += weights[j] * class_sizes[j] * (class_sizes[j] - 1.0)
        n_present += class_sizes[j] > 0
    for j in range(len(class_sizes) if n_present > 1 else 0):
        size = float(class_sizes[j])
        if size == 0 or (n_present == 2 and 2 * size > n):  # the other class says the same
            continue
        inside = weights[j] * size * (size - 1)
        out[0, n_listed], out[1, n_listed], out[2, n_listed] = _block(
            size, inside, inside, overall, n
        )
        n_listed += 1
    return n_listed, n_present


# The chance of each total gain from crowding, on a grid, and the tail that follows from it.

BINS = 16  # the observed excess is this many bins of gain
FIRST_BIN, LAST_BIN = 5, 20
_LOW, _HIGH = FIRST_BIN - 1, FIRST_BIN - 1 + LANES  # but for 0, the totals fill two vectors
_WIDTH = 3 * LANES
_MOST_EVENTS = LAST_BIN // _LOW  # so many always reach the last bin
# An event happens once or not at all. Where this many are alike, they go into one pool.
MANY = 8
MOST_NOTED = 16 * LANES

GAINS = np.dtype(
    [
        ("bin_width", np.float64),
        ("log_fitted", np.float64),  # the tail without crowding
        ("log_unimportant", np.float64),  # lower with more classes, whose events add up
        ("mean", np.float64),  # these three are the cumulants of the gains that were binned
        ("variance", np.float64),
        ("third", np.float64),
        ("log_floor", np.float64),  # the best single event, repeated if it falls short
        ("chances", np.float64, _WIDTH),  # of each total gain so far
        ("beyond", np.float64),  # and of a total in the last bin or past it
        ("expected", np.float64, 2 * _WIDTH),  # in each bin: of the event in hand, then of the pool
        ("has_pool", np.int64),
        ("n_noted", np.int64),  # gains that are still to be binned
        ("noted_gain", np.float64, MOST_NOTED + LANES),
        ("noted_rate", np.float64, MOST_NOTED + LANES),
        ("noted_cell", np.int32, MOST_NOTED + LANES),  # in `expected`
        ("moving", np.float64, 2 * _WIDTH),  # some of the chances, after as many zeros
        ("spare", np.float64, _WIDTH),
    ]
)


@helper
def clear_gains(excess: float, log_fitted: float, gains: np.void) -> None:
    gains["bin_width"] = excess / BINS
    gains["log_floor"] = -np.inf
    gains["log_fitted"] = log_fitted
    gains["mean"] = gains["variance"] = gains["third"] = gains["beyond"] = 0.0
    gains["n_noted"] = gains["has_pool"] = 0
    for k in range(0, _WIDTH, LANES):
        for row in (gains["expected"], gains["moving"]):
            store(row, k, filled(0.0, LANES))
            store(row, _WIDTH + k, filled(0.0, LANES))
        store(gains["chances"], k, filled(0.0, LANES))
    gains["chances"][0] = 1.0


@helper
def note_gains(gains: np.void, gain: Vector, rates: Vector, count: int, pooled: bool) -> None:
    """The first `count` lanes. At most MOST_NOTED may wait for `bin_gains`."""
    at = gains["n_noted"]
    store(gains["noted_gain"], at, gain)
    store(gains["noted_rate"], at, rates)
    store(gains["noted_cell"], at, filled(np.int32(_WIDTH * pooled), LANES))
    gains["n_noted"], gains["has_pool"] = at + count, gains["has_pool"] | pooled


@helper
def bin_gains(gains: np.void) -> None:
    """Share each noted gain between the bins on either side of it."""
    lower, upper, cells = gains["noted_rate"], gains["noted_gain"], gains["noted_cell"]
    n, expected, per_width = gains["n_noted"], gains["expected"], 1 / gains["bin_width"]
    mean = variance = third = filled(0.0, LANES)
    for i in range(0, n, LANES):
        inside = lane_numbers(LANES) < n - i
        gain = where(inside, load(gains["noted_gain"], i, LANES), 0.0)
        place = lesser(greater(gain * per_width, 0.0), float(LAST_BIN))
        # Gains fade in over one bin, so that the tail has no steps of its own.
        faded = lesser(greater(place - _LOW, 0.0), 1.0)
        rates = where(inside, load(gains["noted_rate"], i, LANES), 0.0) * faded
        above, by_gain = rates * (place - floor(place)), rates * gain
        mean, variance = mean + by_gain, variance + by_gain * gain
        third += by_gain * gain * gain
        store(lower, i, rates - above)
        store(upper, i, above)
        store(cells, i, load(cells, i, LANES) + place)
    for i in range(n):
        expected[np.uint32(cells[i])] += lower[i]
        expected[np.uint32(cells[i] + 1)] += upper[i]
    gains["mean"] += total(mean)
    gains["variance"] += total(variance)
    gains["third"] += total(third)
    gains["n_noted"] = 0


@helper
def convolve(gains: np.void, pooled: bool, copies: int) -> None:
    """Add independent copies of the event in hand, or of the pool, which is then used up.

    For each number of the copies that happen, the chances move on by that many gains.
    """
    event, chances, moving = gains["expected"][_WIDTH * pooled :], gains["chances"], gains["moving"]
    leaving, expected, highest = gains["spare"], 0.0, int64(LAST_BIN)
    for start in range(LAST_BIN):  # what takes each total to the last bin or beyond
        leaving[start] = expected = expected + event[LAST_BIN - start]
        highest -= expected == 0
    per_copy = 1 / max(float(copies), expected)
    staying, zero = 1 - expected * per_copy, filled(0.0, LANES)
    low, high, unmoved = load(chances, _LOW, LANES), load(chances, _HIGH, LANES), chances[0]
    new_low, new_high, beyond, new_beyond, ways = low, high, 0.0, 0.0, 1.0
    for happened in range(1, copies + 1):
        if happened <= _MOST_EVENTS:
            left = low * load(leaving, _LOW, LANES) + high * load(leaving, _HIGH, LANES)
            beyond = beyond * expected + total(left) + unmoved * leaving[0]
            moving[_WIDTH], unmoved = unmoved, 0.0
            store(moving, _WIDTH + _LOW, low)
            store(moving, _WIDTH + _HIGH, high)
            low = high = zero
            for gain in range(_LOW, min(highest + 1, LAST_BIN - _LOW * (happened - 1))):
                low += load(moving, _WIDTH + _LOW - gain, LANES) * event[gain]
                high += load(moving, _WIDTH + _HIGH - gain, LANES) * event[gain]
        else:
            beyond *= expected
        ways *= per_copy * (copies + 1 - happened) / happened
        new_low, new_high = new_low * staying + low * ways, new_high * staying + high * ways
        new_beyond, chances[0] = new_beyond * staying + beyond * ways, chances[0] * staying
    store(chances, _LOW, new_low)
    store(chances, _HIGH, new_high)
    gains["beyond"] += new_beyond
    for k in range(0, _WIDTH, LANES):
        store(event, k, zero)


@helper
def log_tail_with_gains(shape: np.void, gains: np.void) -> float:
    if gains["mean"] == 0:
        return -np.inf
    width, chances, tail = gains["bin_width"], gains["chances"], 0.0
    chances[LAST_BIN] = gains["beyond"]
    variance = max(shape["variance"] - gains["variance"], 0.01 * shape["variance"])
    third = min(max(shape["third"] - gains["third"], 0.0), FIRST_BIN * width * variance)
    deviation = math.sqrt(variance)
    skewness = third / (variance * deviation)
    # If the rest hardly varies, the observed excess is itself one of the gains, and must count.
    needed = shape["excess"] + gains["mean"] - width * math.exp(-0.5 * variance / width**2)
    beyond = 1.0  # the chance that the rest makes up the difference, which falls with k
    known = int64(LAST_BIN + 1)
    for k in range(LAST_BIN, _LOW - 1, -1):
        if chances[k] * beyond > 1e-3 * tail:
            if k < known:
                known = k + 1 - LANES
                z = (needed - as_floats(lane_numbers(LANES) + known) * width) / deviation
                made_up = normal_tail(gamma_score(z, filled(skewness, LANES)))
                store(gains["spare"], 0, where(z > -3.0, made_up, 1.0))
            beyond = gains["spare"][np.uint64(k - known)]
            tail += chances[k] * beyond
    return math.log(tail) if tail > 0 else -np.inf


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
    capacity = most_groups(margins.first_group) + 2
    sets, repeats = np.empty((capacity, 3), np.float64), np.empty(capacity, np.float64)
    # A column of `classes` is a Block, and then its part of the log margins.
    weights, classes = np.empty(n_classes, np.float64), np.empty((4, n_classes + LANES), np.float64)
    events = np.empty((_LOG_MARGINS + 1, _EVENTS_AT_ONCE + n_classes + LANES), np.float64)
    tally, work = np.empty(SMALL_GROUP + 1, np.int64), np.empty(1, GAINS)
    if statistic is not None:
        midranks = new_midranks(capacity, statistic.emphasis)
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
            own = margins.class_sizes[row_of(margins, gene), contrast, stratum]
            if not _has_small_class(own, n):
                continue
            if segment != sets_of:
                if statistic is None:
                    n_sets = list_tie_groups(sizes, n, tally, sets, repeats)
                else:
                    n_sets = list_extremes(sizes, n, statistic, midranks, sets, repeats)
            if not is_shared(margins) or contrast * n_strata + stratum != classes_of:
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
def _has_small_class(class_sizes: np.ndarray, n: float) -> bool:
    """Whether any class, or all but one, is few enough for an event to be skewed."""
    found = False
    for j in range(len(class_sizes)):
        found |= class_sizes[j] > 0 and abs(n - 2 * class_sizes[j]) >= _LEAST_SKEW * n
    return found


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

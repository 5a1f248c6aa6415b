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

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.compiler.lanes import filled, load, store, total
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.groups import Groups, group_sizes, largest, most_groups, sample_count
from xiscan.kernels.measures.polynomials import (
    N_NODES,
    Midranks,
    centred_polynomials,
    fill_midranks,
    new_midranks,
    scores_at,
)
from xiscan.kernels.measures.rank_scores import RankStatistic, fill_weights
from xiscan.kernels.nulls.saddlepoint_tail import gamma_score

_BINS = 16  # the observed excess is this many bins of gain
_FIRST_BIN, _LAST_BIN = 5, 20
_ZERO = 3 * LANES  # the bins fill three vectors, after as many that stay empty
_LEAST_SKEW = 0.4  # of (1 − 2 × the set's share)(1 − 2 × the class's); less is near enough normal
_SMALL_GROUP = 32  # groups up to this size are counted, and taken together
# An event happens once or not at all. Where this many are alike, they go into one pool.
_MANY = 8
_LOG_NEGLIGIBLE = -40.0
_LEAST_RATE = 1e-25
_LOG_UNIMPORTANT = -6.0


class Block(NamedTuple):
    """A set of samples, as one side of the statistic sees it. On average a pair is worth a
    constant, plus `single` for each of its samples that is in the set, plus `pair` if both are."""

    size: float
    single: float
    pair: float


_GAINS = np.dtype(
    [
        ("bin_width", np.float64),
        ("log_fitted", np.float64),  # the tail without crowding
        ("log_unimportant", np.float64),  # lower with more classes, whose events add up
        ("mean", np.float64),  # these three are the cumulants of the gains that were binned
        ("variance", np.float64),
        ("third", np.float64),
        ("log_floor", np.float64),  # the best single event, repeated if it falls short
        ("chances", np.float64, 2 * _ZERO),  # of each total gain so far, from `_ZERO`
        ("beyond", np.float64),  # and of a total in the last bin or past it
        ("event", np.float64, _LAST_BIN + 2),  # the expected number of the event in hand
        ("pool", np.float64, _LAST_BIN + 2),  # and of the pooled ones
        ("leaving", np.float64, _ZERO),
    ]
)


@kernel
def add_crowding(
    groups: Groups,
    class_sizes: np.ndarray,
    statistic: RankStatistic | None,
    shapes: np.ndarray,
    cases: np.ndarray,
    log_factorials: np.ndarray,
    log_p: np.ndarray,
) -> None:
    """Raise `log_p[case]` to that tail, for each of `cases`. Without a statistic, it is M's."""
    n_cases, n_strata, n_classes = class_sizes.shape
    per_gene, room = n_cases * n_strata // len(groups.n_tied), most_groups(groups) + 2
    sets, repeats = np.empty((room, 3), np.float64), np.empty(room, np.float64)
    weights, work = np.empty(n_classes, np.float64), np.zeros(1, _GAINS)
    tally = np.empty(_SMALL_GROUP + 1, np.int64)
    if statistic is not None:
        midranks = new_midranks(room, statistic.emphasis)
    described, n_sets = -1, 0
    work[0]["log_unimportant"] = _LOG_UNIMPORTANT - math.log(n_classes * n_strata)

    for i in range(len(cases)):
        case, gains = cases[i], work[0]  # taken here, since a record does not keep its array alive
        gains["bin_width"], gains["log_floor"] = shapes[case]["excess"] / _BINS, -np.inf
        gains["log_fitted"] = log_p[case]
        gains["mean"] = gains["variance"] = gains["third"] = gains["beyond"] = 0.0
        for k in range(_LAST_BIN):
            gains["chances"][_ZERO + k] = k == 0
        for k in range(_LAST_BIN + 2):
            gains["pool"][k] = 0.0
        for stratum in range(n_strata):
            segment, own = case // per_gene * n_strata + stratum, class_sizes[case, stratum]
            n, sizes = float(sample_count(groups, segment)), group_sizes(groups, segment)
            if n < 4 or len(sizes) < 2:
                continue
            if statistic is None:
                if segment != described:
                    n_sets = _tie_groups(sizes, n, tally, sets, repeats)
                for j in range(n_classes):
                    weights[j] = 1.0
            else:
                if segment != described:
                    n_sets = _extremes(sizes, n, statistic, midranks, sets, repeats)
                fill_weights(own, n, statistic.is_kruskal, weights)
            described = segment
            _add_stratum(sets[:n_sets], repeats, own, weights, n, log_factorials, gains)
        if gains["mean"] > 0:
            _convolve(
                gains, gains["pool"], int64(_FIRST_BIN - 1), int64(_LAST_BIN + 2), int64(_MANY)
            )
        tail = max(gains["log_floor"], _log_tail(shapes[case], gains))
        log_p[case] = min(max(log_p[case], tail), 0.0)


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
def _tie_groups(
    sizes: np.ndarray, n: float, tally: np.ndarray, sets: np.ndarray, repeats: np.ndarray
) -> int:
    """List M's sets as rows of Block fields, with how many are alike. Return their number."""
    bulk, runner_up, n_sets = largest(sizes), 0, 0
    for small in range(len(tally)):
        tally[small] = 0
    for g in range(len(sizes)):
        runner_up = max(runner_up, 0 if g == bulk else sizes[g])
    for g in range(len(sizes)):
        size = float(sizes[g])
        if 2 * size > n and 2 * runner_up > n - size:
            continue  # the samples outside this group are much the same set as the runner-up
        is_end = g == 0 or g == len(sizes) - 1  # and so lacks half a link
        if size > _SMALL_GROUP or g == bulk or is_end:
            block = _block(size, size - 1, size - 0.5 * is_end, n - 1, n)
            (sets[n_sets, 0], sets[n_sets, 1], sets[n_sets, 2]), repeats[n_sets] = block, 1.0
            n_sets += 1
        else:
            tally[sizes[g]] += 1
    for small in range(2, len(tally)):
        if tally[small]:
            block = _block(float(small), small - 1.0, float(small), n - 1, n)
            sets[n_sets, 0], sets[n_sets, 1], sets[n_sets, 2] = block
            repeats[n_sets] = tally[small]
            n_sets += 1
    return n_sets


@helper
def _extremes(
    sizes: np.ndarray,
    n: float,
    statistic: RankStatistic,
    midranks: Midranks,
    sets: np.ndarray,
    repeats: np.ndarray,
) -> int:
    """As `_tie_groups`, for rank scores. Along the direction of the lowest value's scores, and of
    the highest's, the samples are taken as two sets, with the same variance and skewness."""
    degree = len(statistic.emphasis)
    n_sets = 1 if degree == 1 or len(sizes) == 2 else 2
    points = fill_midranks(sizes, n, 3 * degree, midranks)
    c = centred_polynomials(midranks, points, n)
    for side in range(n_sets):
        end = scores_at(c, midranks.place[N_NODES + side * (len(sizes) - 1)])
        towards_end = (
            total(c[0] * end), total(c[1] * end), total(c[2] * end), total(c[3] * end),
            total(c[4] * end), total(c[5] * end), total(c[6] * end),
        )  # fmt: skip
        squares = cubes = filled(0.0, LANES)
        for i in range(points.start, points.stop, LANES):
            along = scores_at(towards_end, load(midranks.place, i, LANES))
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
def _add_stratum(
    sets: np.ndarray,
    repeats: np.ndarray,
    class_sizes: np.ndarray,
    weights: np.ndarray,
    n: float,
    log_factorials: np.ndarray,
    gains: np.ndarray,
) -> None:
    overall, n_present = 0.0, 0
    for j in range(len(class_sizes)):
        overall += weights[j] * class_sizes[j] * (class_sizes[j] - 1.0)
        n_present += class_sizes[j] > 0
    for j in range(len(class_sizes) if n_present > 1 else 0):
        size = float(class_sizes[j])
        if size == 0 or (n_present == 2 and 2 * size > n):  # the other class says the same
            continue
        inside = weights[j] * size * (size - 1)
        members = _block(size, inside, inside, overall, n)
        for k in range(len(sets)):
            chosen = Block(sets[k, 0], sets[k, 1], sets[k, 2])
            if (n - 2 * chosen.size) * (n - 2 * members.size) >= _LEAST_SKEW * n * n:
                pooled = repeats[k] * (n_present - 1) >= _MANY
                _add_overlaps(chosen, members, n, repeats[k], pooled, log_factorials, gains)


@helper
def _add_overlaps(
    chosen: Block,
    members: Block,
    n: float,
    repeats: float,
    pooled: bool,
    log_factorials: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Bin the gain of every overlap c that is large enough."""
    t, m, width = chosen.size, members.size, gains["bin_width"]
    square = chosen.pair * members.pair
    slope = 2 * chosen.single * (members.single * (n - 2) + members.pair * (m - 1))
    slope += 2 * chosen.pair * members.single * (t - 1) - square
    expected, most = t * m / n, min(t, m)
    offset = expected * (slope + square * (1 + (t - 1) * (m - 1) / (n - 1)))
    least = np.floor(expected) + 1

    c = _first_to_reach(square, slope, offset + _BINS * width, least, most)
    gain = c * (square * c + slope) - offset
    if gain <= 0:
        return
    log_best, excess = _log_chance(c, t, m, n, log_factorials), _BINS * width
    # Far out, the chances below are too small to be summed, and this takes over. It is held low, as
    # it may repeat an event that cannot be repeated.
    log_floor = log_best * max(excess / gain, 1.0)
    log_floor += max(log_floor, 0.25 * _LOG_NEGLIGIBLE)
    gains["log_floor"] = max(gains["log_floor"], log_floor)
    # If the fitted curve gains as much far more cheaply, the event changes nothing.
    log_repeats = log_factorials[int(repeats)] - log_factorials[int(repeats) - 1]
    advantage = log_repeats + log_best - gains["log_fitted"] * min(gain / excess, 1.0)
    if gain <= (_FIRST_BIN - 1) * width or advantage < gains["log_unimportant"]:
        return
    enough, c = c, _first_to_reach(square, slope, offset + (_FIRST_BIN - 1) * width, least, c)
    log_rate = _log_chance(c, t, m, n, log_factorials)
    if log_rate < _LOG_NEGLIGIBLE:
        return
    rate, negligible = repeats * math.exp(log_rate), 0.0
    event = gains["pool"] if pooled else gains["event"]
    for k in range(0 if pooled else len(event)):
        event[k] = 0.0
    first = below = int64(_FIRST_BIN - 2)
    mean = variance = third = 0.0
    per_width = 1 / width
    while rate > max(_LEAST_RATE, negligible) and c <= most:
        negligible = 1e-3 * rate if c == enough else negligible
        gain = c * (square * c + slope) - offset
        place = min(max(gain * per_width, 0.0), float(_LAST_BIN))
        # Gains fade in over one bin, so that the tail has no steps of its own.
        counted, below = rate * min(max(place - _FIRST_BIN + 1, 0.0), 1.0), int(place)
        event[np.uint64(below)] += counted * (below + 1 - place)
        event[np.uint64(below + 1)] += counted * (place - below)
        mean, variance, third = (
            mean + counted * gain,
            variance + counted * gain**2,
            third + counted * gain**3,
        )
        rate *= (t - c) * (m - c) / ((c + 1) * (n - t - m + c + 1))
        c += 1
    gains["mean"] += mean
    gains["variance"] += variance
    gains["third"] += third
    if not pooled:
        _convolve(gains, event, first, below + 2, int(repeats))


@helper
def _convolve(gains: np.ndarray, event: np.ndarray, first: int, stop: int, copies: int) -> None:
    """Add independent copies of an event, whose gains lie in the bins `first:stop`."""
    chances, expected = gains["chances"], 0.0
    for gain in range(first, stop):
        expected += event[np.uint64(gain)]
    if expected == 0:
        return
    per_copy, zero = 1 / max(float(copies), expected), filled(0.0, LANES)
    # The chance that one copy takes each total to the last bin or beyond.
    leaving, reached = gains["leaving"], 0.0
    for below in range(_LAST_BIN):
        gain = _LAST_BIN - below
        reached += event[np.uint64(gain)] + (0.0 if below else event[_LAST_BIN + 1])
        leaving[below] = reached * per_copy
    for _ in range(copies):
        low, middle = load(chances, _ZERO, LANES), load(chances, _ZERO + LANES, LANES)
        high = load(chances, _ZERO + 2 * LANES, LANES)
        left = low * load(leaving, 0, LANES) + middle * load(leaving, LANES, LANES)
        gains["beyond"] += total(left + high * load(leaving, 2 * LANES, LANES))
        to_low = to_middle = to_high = zero
        for gain in range(first, min(stop, _LAST_BIN)):
            rate, origin = event[np.uint64(gain)], _ZERO - gain
            to_low += load(chances, origin, LANES) * rate
            to_middle += load(chances, origin + LANES, LANES) * rate
            to_high += load(chances, origin + 2 * LANES, LANES) * rate
        staying = 1 - expected * per_copy
        store(chances, _ZERO, low * staying + to_low * per_copy)
        store(chances, _ZERO + LANES, middle * staying + to_middle * per_copy)
        store(chances, _ZERO + 2 * LANES, high * staying + to_high * per_copy)


@helper
def _first_to_reach(square: float, slope: float, target: float, low: float, high: float) -> float:
    """The least c from `low` at which square c² + slope c reaches the target; or else `high`."""
    if high * (square * high + slope) < target:
        return high
    if low * (square * low + slope) >= target:
        return min(low, high)
    root = math.sqrt(max(slope * slope + 4 * square * target, 0.0))
    c = 2 * target / (slope + root) if slope > 0 else (root - slope) / (2 * square)
    return min(max(np.ceil(c - 1e-9), low), high)


@helper
def _log_chance(c: float, t: float, m: float, n: float, log_factorials: np.ndarray) -> float:
    """Of an overlap c between sets of t and m samples among n."""
    margins = _at(log_factorials, t) + _at(log_factorials, n - t) - _at(log_factorials, n)
    margins += _at(log_factorials, m) + _at(log_factorials, n - m)
    cells = _at(log_factorials, c) + _at(log_factorials, n - t - m + c)
    return margins - cells - _at(log_factorials, t - c) - _at(log_factorials, m - c)


@helper
def _at(values: np.ndarray, whole: float) -> float:
    return values[np.uint64(int(whole))]


@helper
def _log_tail(shape: np.ndarray, gains: np.ndarray) -> float:
    if gains["mean"] == 0:
        return -np.inf
    width, chances, tail = gains["bin_width"], gains["chances"][_ZERO:], 0.0
    chances[_LAST_BIN] = gains["beyond"]
    variance = max(shape["variance"] - gains["variance"], 0.01 * shape["variance"])
    third = min(max(shape["third"] - gains["third"], 0.0), _FIRST_BIN * width * variance)
    deviation = math.sqrt(variance)
    skewness = third / (variance * deviation)
    # If the rest hardly varies, the observed excess is itself one of the gains, and must count.
    needed = shape["excess"] + gains["mean"] - width * math.exp(-0.5 * variance / width**2)
    beyond = 1.0  # the chance that the rest makes up the difference, which falls with k
    for k in range(_LAST_BIN, 0, -1):
        if chances[k] * beyond > 1e-3 * tail:
            short = needed - k * width
            if short > 0 or short * short < 9 * variance:
                beyond = 0.5 * math.erfc(gamma_score(short / deviation, skewness) * 0.5**0.5)
            tail += chances[k] * beyond
    return math.log(tail) if tail > 0 else -np.inf

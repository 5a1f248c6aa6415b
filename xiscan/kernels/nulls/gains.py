"""The chance of each total gain from crowding, on a grid, and the tail that follows from it."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.elementary import normal_tail
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import (
    Vector,
    as_floats,
    filled,
    floor,
    greater,
    lane_numbers,
    lesser,
    total,
    where,
)
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.nulls.saddlepoint_tail import gamma_score

BINS = 16  # the observed excess is this many bins of gain
FIRST_BIN, LAST_BIN = 5, 20
_LOW, _HIGH = FIRST_BIN - 1, FIRST_BIN - 1 + LANES  # but for 0, the totals fill two vectors
_ROOM = 3 * LANES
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
        ("chances", np.float64, _ROOM),  # of each total gain so far
        ("beyond", np.float64),  # and of a total in the last bin or past it
        ("expected", np.float64, 2 * _ROOM),  # in each bin: of the event in hand, then of the pool
        ("has_pool", np.int64),
        ("n_noted", np.int64),  # gains that are still to be binned
        ("noted_gain", np.float64, MOST_NOTED + LANES),
        ("noted_rate", np.float64, MOST_NOTED + LANES),
        ("noted_cell", np.int32, MOST_NOTED + LANES),  # in `expected`
        ("moving", np.float64, 2 * _ROOM),  # some of the chances, after as many zeros
        ("spare", np.float64, _ROOM),
    ]
)


@helper
def clear_gains(excess: float, log_fitted: float, gains: np.void) -> None:
    gains["bin_width"] = excess / BINS
    gains["log_floor"] = -np.inf
    gains["log_fitted"] = log_fitted
    gains["mean"] = gains["variance"] = gains["third"] = gains["beyond"] = 0.0
    gains["n_noted"] = gains["has_pool"] = 0
    for k in range(0, _ROOM, LANES):
        for row in (gains["expected"], gains["moving"]):
            store(row, k, filled(0.0, LANES))
            store(row, _ROOM + k, filled(0.0, LANES))
        store(gains["chances"], k, filled(0.0, LANES))
    gains["chances"][0] = 1.0


@helper
def note_gains(gains: np.void, gain: Vector, rates: Vector, count: int, pooled: bool) -> None:
    """The first `count` lanes. At most MOST_NOTED may wait for `bin_gains`."""
    at = gains["n_noted"]
    store(gains["noted_gain"], at, gain)
    store(gains["noted_rate"], at, rates)
    store(gains["noted_cell"], at, filled(np.int32(_ROOM * pooled), LANES))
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
    event, chances, moving = gains["expected"][_ROOM * pooled :], gains["chances"], gains["moving"]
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
            moving[_ROOM], unmoved = unmoved, 0.0
            store(moving, _ROOM + _LOW, low)
            store(moving, _ROOM + _HIGH, high)
            low = high = zero
            for gain in range(_LOW, min(highest + 1, LAST_BIN - _LOW * (happened - 1))):
                low += load(moving, _ROOM + _LOW - gain, LANES) * event[gain]
                high += load(moving, _ROOM + _HIGH - gain, LANES) * event[gain]
        else:
            beyond *= expected
        ways *= per_copy * (copies + 1 - happened) / happened
        new_low, new_high = new_low * staying + low * ways, new_high * staying + high * ways
        new_beyond, chances[0] = new_beyond * staying + beyond * ways, chances[0] * staying
    store(chances, _LOW, new_low)
    store(chances, _HIGH, new_high)
    gains["beyond"] += new_beyond
    for k in range(0, _ROOM, LANES):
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

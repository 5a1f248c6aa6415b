"""The chance of each total gain from crowding, on a grid, and the tail that follows from it."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.elementary import normal_tail
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import (
    as_floats,
    filled,
    lane_numbers,
    total,
    where,
)
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.nulls.saddlepoint_tail import gamma_score

BINS = 16  # the observed excess is this many bins of gain
FIRST_BIN, LAST_BIN = 5, 20
ROOM = 3 * LANES  # the bins fill three vectors, after as many that stay empty

GAINS = np.dtype(
    [
        ("bin_width", np.float64),
        ("log_fitted", np.float64),  # the tail without crowding
        ("log_unimportant", np.float64),  # lower with more classes, whose events add up
        ("mean", np.float64),  # these three are the cumulants of the gains that were binned
        ("variance", np.float64),
        ("third", np.float64),
        ("log_floor", np.float64),  # the best single event, repeated if it falls short
        ("chances", np.float64, 2 * ROOM),  # of each total gain so far, from `ROOM`
        ("beyond", np.float64),  # and of a total in the last bin or past it
        ("event", np.float64, ROOM),  # the expected number of the event in hand
        ("pool", np.float64, ROOM),  # and of the pooled ones
        ("spare", np.float64, ROOM),
    ]
)


@helper
def clear_gains(excess: float, log_fitted: float, gains: np.void) -> None:
    gains["bin_width"] = excess / BINS
    gains["log_floor"] = -np.inf
    gains["log_fitted"] = log_fitted
    gains["mean"] = gains["variance"] = gains["third"] = gains["beyond"] = 0.0
    for k in range(0, ROOM, LANES):
        store(gains["chances"], k, filled(0.0, LANES))
        store(gains["chances"], ROOM + k, where(lane_numbers(LANES) == -k, filled(1.0, LANES), 0.0))
        store(gains["pool"], k, filled(0.0, LANES))


@helper
def convolve(gains: np.void, event: np.ndarray, first: int, stop: int, copies: int) -> None:
    """Add independent copies of an event, whose gains lie in the bins `first:stop`."""
    chances, expected = gains["chances"], 0.0
    for gain in range(first, stop):
        expected += event[np.uint64(gain)]
    if expected == 0:
        return
    per_copy, zero = 1 / max(float(copies), expected), filled(0.0, LANES)
    # The chance that one copy takes each total to the last bin or beyond.
    leaving, reached = gains["spare"], 0.0
    for below in range(LAST_BIN):
        gain = LAST_BIN - below
        reached += event[np.uint64(gain)] + (0.0 if below else event[LAST_BIN + 1])
        leaving[below] = reached * per_copy
    for below in range(LAST_BIN, ROOM):
        leaving[below] = 0.0
    for _ in range(copies):
        low, middle = load(chances, ROOM, LANES), load(chances, ROOM + LANES, LANES)
        high = load(chances, ROOM + 2 * LANES, LANES)
        left = low * load(leaving, 0, LANES) + middle * load(leaving, LANES, LANES)
        gains["beyond"] += total(left + high * load(leaving, 2 * LANES, LANES))
        to_low = to_middle = to_high = zero
        for gain in range(first, min(stop, LAST_BIN)):
            rate, origin = event[np.uint64(gain)], ROOM - gain
            to_low += load(chances, origin, LANES) * rate
            to_middle += load(chances, origin + LANES, LANES) * rate
            to_high += load(chances, origin + 2 * LANES, LANES) * rate
        staying = 1 - expected * per_copy
        store(chances, ROOM, low * staying + to_low * per_copy)
        store(chances, ROOM + LANES, middle * staying + to_middle * per_copy)
        store(chances, ROOM + 2 * LANES, high * staying + to_high * per_copy)


@helper
def log_tail_with_gains(shape: np.void, gains: np.void) -> float:
    if gains["mean"] == 0:
        return -np.inf
    width, chances, tail = gains["bin_width"], gains["chances"][ROOM:], 0.0
    chances[LAST_BIN] = gains["beyond"]
    variance = max(shape["variance"] - gains["variance"], 0.01 * shape["variance"])
    third = min(max(shape["third"] - gains["third"], 0.0), FIRST_BIN * width * variance)
    deviation = math.sqrt(variance)
    skewness = third / (variance * deviation)
    # If the rest hardly varies, the observed excess is itself one of the gains, and must count.
    needed = shape["excess"] + gains["mean"] - width * math.exp(-0.5 * variance / width**2)
    for k in range(0, ROOM, LANES):
        z = (needed - as_floats(lane_numbers(LANES) + k) * width) / deviation
        made_up = normal_tail(gamma_score(z, filled(skewness, LANES)))
        store(gains["spare"], k, where(z > -3.0, made_up, 1.0))
    beyond = 1.0  # the chance that the rest makes up the difference, which falls with k
    for k in range(LAST_BIN, 0, -1):
        if chances[k] * beyond > 1e-3 * tail:
            beyond = gains["spare"][k]
            tail += chances[k] * beyond
    return math.log(tail) if tail > 0 else -np.inf

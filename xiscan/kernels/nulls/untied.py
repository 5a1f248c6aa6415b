"""Null distributions without ties, which depend on the class sizes alone.

The first is the exact distribution of the number of runs in a random arrangement of classes.
Classes are inserted one at a time. A class goes in as t blocks, each into a gap of its own, and
a block adds two runs if its gap lay inside a run, and one otherwise. Placing the blocks one by
one is a Markov chain, so a class of size c costs c passes over the states, and every term is
positive. Probabilities fall far below the range of a float, so each has its own exponent.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bits_float, float_bits, int64
from xiscan.kernels.compiler.jit import array_helper, helper, kernel, plain_kernel

_ZERO_EXPONENT = -(2**40)
_FRACTION = 2**52 - 1
_LOG_2 = math.log(2)


class _Wide(NamedTuple):
    """Numbers mantissa × 2^exponent, indexed by the number of runs."""

    mantissa: np.ndarray
    exponent: np.ndarray


@kernel
def runs_log_cdf(sizes: np.ndarray, most_runs: np.ndarray, n_kept: int, out: np.ndarray) -> None:
    """For each case, log P(runs ≤ r) for the `n_kept` values of r that end at `most_runs[case]`.

    `sizes` is cases × strata × classes, largest class first. Runs are summed over the strata.
    """
    capacity = 3
    for case in range(len(sizes)):
        capacity = max(capacity, most_runs[case] + 3)
    pooled, single = _new_wide(capacity), _new_wide(capacity)
    first, second, third = _new_wide(capacity), _new_wide(capacity), _new_wide(capacity)
    for case in range(len(sizes)):
        limit = most_runs[case]
        low, high = _one_stratum(sizes[case, 0], limit, pooled, first, second, third)
        for stratum in range(1, sizes.shape[1]):
            least, most = _one_stratum(sizes[case, stratum], limit, single, first, second, third)
            _clear(first, low + least, min(high + most, limit))
            for runs in range(least, most + 1):
                weight = (single.mantissa[runs], single.exponent[runs])
                _add_scaled(pooled, low, min(high, limit - runs), weight, first, runs)
            low, high = low + least, min(high + most, limit)
            pooled, first = first, pooled

        mantissa, exponent = 0.0, _ZERO_EXPONENT
        for runs in range(min(low, limit - n_kept + 1), limit + 1):
            if low <= runs <= high:
                mantissa, exponent = _add(
                    mantissa, exponent, pooled.mantissa[runs], pooled.exponent[runs]
                )
            if runs > limit - n_kept:
                log_p = math.log(mantissa) + exponent * _LOG_2 if mantissa else -np.inf
                out[case, runs - limit + n_kept - 1] = min(log_p, 0.0)


@array_helper
def _new_wide(length: int) -> _Wide:
    return _Wide(np.empty(length, np.float64), np.empty(length, np.int64))


@helper
def _one_stratum(
    sizes: np.ndarray, limit: int, out: _Wide, state: _Wide, next_state: _Wide, result: _Wide
) -> tuple[int, int]:
    """Fill `out` with P(runs), and return the first and last number of runs filled."""
    n_classes = 0
    while n_classes < len(sizes) and sizes[n_classes]:
        n_classes += 1
    low = high = min(n_classes, 1)
    out.mantissa[low], out.exponent[low] = 1.0, 0
    placed, one, no_shift = sizes[0], (1.0, int64(0)), int64(0)
    for j in range(1, n_classes):
        size = sizes[j]
        cap = limit - (n_classes - 1 - j)  # each later class adds a run
        n_blocks = min(size, placed + 1, cap - low)
        top = min(high + 2 * n_blocks, placed + size, cap)
        _clear(result, low + 1, top)
        _clear(state, low, high)
        _add_scaled(out, low, high, one, state, no_shift)

        # P(t blocks) = C(size − 1, t − 1) C(placed + 1, t) / C(placed + size, size)
        weight = _normalise(placed + 1.0, no_shift)
        for i in range(1, size + 1):
            weight = _normalise(weight[0] * (i / (placed + i)), weight[1])
        # The state is indexed by runs less blocks: `placed` less that many gaps lie inside runs.
        start, end = low, high
        for blocks in range(1, n_blocks + 1):
            _clear(state, start - 1, start - 1)
            _clear(state, end + 1, end + 1)
            start, end = max(start, blocks - 1), min(end + 1, placed, cap - blocks)
            if start > end:
                break
            _place_block(state, start, end, placed, blocks - 1, next_state)
            state, next_state = next_state, state
            _add_scaled(state, start, end, weight, result, blocks)
            ratio = (size - blocks) / blocks * (placed + 1 - blocks) / (blocks + 1)
            weight = _normalise(weight[0] * ratio, weight[1])
        low, high, placed = low + 1, top, placed + size
        _clear(out, low, high)
        _add_scaled(result, low, high, one, out, no_shift)
    return low, high


@helper
def _place_block(state: _Wide, start: int, end: int, placed: int, done: int, out: _Wide) -> None:
    per_gap = 1.0 / (placed + 1 - done)
    for i in range(start, end + 1):
        here, below = np.uint64(i), np.uint64(i - 1)
        out.mantissa[here], out.exponent[here] = _add(
            state.mantissa[here] * ((i + 1 - done) * per_gap), state.exponent[here],
            state.mantissa[below] * ((placed + 1 - i) * per_gap), state.exponent[below],
        )  # fmt: skip


@helper
def _add_scaled(
    terms: _Wide, start: int, end: int, weight: tuple[float, int], out: _Wide, shift: int
) -> None:
    for i in range(start, end + 1):
        source, target = np.uint64(i), np.uint64(i + shift)
        out.mantissa[target], out.exponent[target] = _add(
            out.mantissa[target], out.exponent[target],
            terms.mantissa[source] * weight[0], terms.exponent[source] + weight[1],
        )  # fmt: skip


@helper
def _clear(numbers: _Wide, start: int, end: int) -> None:
    for i in range(start, end + 1):
        numbers.mantissa[np.uint64(i)], numbers.exponent[np.uint64(i)] = 0.0, _ZERO_EXPONENT


@helper
def _add(first: float, first_exp: int, second: float, second_exp: int) -> tuple[float, int]:
    exponent = max(first_exp, second_exp)
    total = first * _power_of_two(first_exp - exponent)
    return _normalise(total + second * _power_of_two(second_exp - exponent), exponent)


@helper
def _power_of_two(exponent: int) -> float:
    # The floor keeps clear of subnormal numbers, which are slow.
    return bits_float((max(exponent, -200) + 1023) << 52)


@helper
def _normalise(mantissa: float, exponent: int) -> tuple[float, int]:
    bits = float_bits(mantissa)
    return bits_float(bits & _FRACTION | 1023 << 52), exponent + (bits >> 52) - 1023


# A saddlepoint approximation to the upper tail of M, the matches among shuffled classes.
#
# With u = e^θ = 1 + v, E u^M is proportional to ∫ e^(−s) Π_j v^(n_j) Q_j(s/v) ds, where
# Q_j(y) = Σ_t C(n_j − 1, t − 1) y^t / t! counts the ways to cut class j into t blocks. Each Q_j is
# summed exactly, so small classes do no harm. The saddle in s and θ has the one free parameter y,
# and the tail is Skovgaard's formula for a lattice.

_NEAR_MEAN = 0.2  # in standard deviations; the formula is 0/0 at the mean
_NEGLIGIBLE = 1e-17
_MOST_STEPS = 60


@kernel
def saddlepoint_scores(sizes: np.ndarray, matches: np.ndarray, scores: np.ndarray) -> None:
    """The normal score whose upper tail is P(M ≥ matches), for each row of class `sizes`."""
    for case in range(len(sizes)):
        n = same_pairs = cubes = most = 0.0
        for size in sizes[case]:
            n += size
            same_pairs += size * (size - 1.0)
            cubes += size * (size - 1.0) * (size - 2.0)
            most += max(size - 1, 0)
        mean = same_pairs / (n + 1)
        deviation = math.sqrt(mean + (same_pairs / n) ** 2 / n - 2 * cubes / (n * n))
        threshold = matches[case] - 0.5
        # Below the mean p is about a half or more, and a straight line through the score will do.
        anchor = max(threshold, mean + _NEAR_MEAN * deviation)
        score = _score(sizes[case], n, mean, deviation, most, anchor)
        scores[case] = score - (anchor - threshold) / deviation


@helper
def _score(
    sizes: np.ndarray, n: float, mean: float, deviation: float, most: float, threshold: float
) -> float:
    """Barndorff-Nielsen's r*."""
    # These log odds are close to linear in log y at both extremes, which suits Newton's method.
    target = math.log((threshold - mean) / (most - threshold))
    y = n * deviation**2 / (threshold - mean) * (most - threshold) / (most - mean)
    for _ in range(_MOST_STEPS):
        joins, spread, _log_q = _blocks(sizes, y, False)
        s = n - joins + 1
        v = s / y
        tilted_mean = joins * (1 + v) / v
        curvature = (1 + v) / (v * v) * ((1 + v) * spread * s / (s - spread) - joins)
        slope = curvature * v / (1 + v) * (spread / s - 1)
        slope *= 1 / (tilted_mean - mean) + 1 / (most - tilted_mean)
        step = (math.log((tilted_mean - mean) / (most - tilted_mean)) - target) / slope
        if abs(step) < 1e-7:
            break
        y *= math.exp(-max(-2.0, min(step, 2.0)))

    theta = math.log1p(v)
    log_q = _blocks(sizes, y, True)[2]
    rate = threshold * theta + (s - n - 1) - (n + 1) * math.log(s / (n + 1)) - log_q
    root = math.sqrt(2 * rate)
    width = 2 * math.sinh(theta / 2) * math.sqrt(curvature * (s - spread) / (n + 1))
    return root + math.log(width / root) / root


@helper
def _blocks(sizes: np.ndarray, y: float, with_log: bool) -> tuple[float, float, float]:
    """Summed over classes: the mean and variance of n_j − t, and log(Q_j(y) n_j! / y^n_j)."""
    joins = spread = log_q = 0.0
    for size in sizes:
        if size < 2:
            continue
        c = float(size)
        mode = min(max(math.ceil(2 * c * y / (1 + y + math.sqrt((1 + y) ** 2 + 4 * c * y))), 1), c)
        total, first, second = 1.0, 0.0, 0.0
        for direction in (1.0, -1.0):
            term, t = 1.0, float(mode)
            while term > _NEGLIGIBLE:
                if direction > 0:
                    term *= (c - t) * y / (t * (t + 1))
                else:
                    term *= (t - 1) * t / ((c - t + 1) * y)
                t += direction
                total += term
                first += term * (t - mode)
                second += term * (t - mode) ** 2
        joins += c - mode - first / total
        spread += second / total - (first / total) ** 2
        if with_log:
            log_q += 2 * (math.lgamma(c) - math.lgamma(mode)) + math.log(c / mode * total)
            log_q -= math.lgamma(c - mode + 1) + (c - mode) * math.log(y)
    return joins, spread, log_q


@plain_kernel
def count_rank_sums(m: int, n: int, ways: np.ndarray) -> None:
    """Count the ways in which m of n untied samples have each value of Mann and Whitney's U.

    `ways` (float64) holds the lower half, from 0 to m(n − m)/2. The counts are the coefficients of
    the Gaussian binomial Π_i (1 − q^(n − m + i))/(1 − q^i), for i up to m. Each partial product is
    symmetric, so only its lower half is computed: the upper half would be lost in cancellation.
    """
    others, known = n - m, 0
    ways[0] = 1.0
    for i in range(1, m + 1):
        degree, half = (i - 1) * others, i * others // 2
        for u in range(known + 1, half + 1):
            ways[np.uint64(u)] = ways[np.uint64(degree - u)] if u <= degree else 0.0
        for u in range(half, others + i - 1, -1):
            ways[np.uint64(u)] -= ways[np.uint64(u - others - i)]
        for u in range(i, half + 1):
            ways[np.uint64(u)] += ways[np.uint64(u - i)]
        known = half

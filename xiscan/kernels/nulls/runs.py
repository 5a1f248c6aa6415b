"""The exact distribution of the number of runs in a random arrangement of classes.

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
from xiscan.kernels.compiler.jit import array_helper, helper, kernel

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
    room = 3
    for case in range(len(sizes)):
        room = max(room, most_runs[case] + 3)
    pooled, single = _new_wide(room), _new_wide(room)
    first, second, third = _new_wide(room), _new_wide(room), _new_wide(room)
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

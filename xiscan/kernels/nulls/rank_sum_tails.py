"""The tails of rank sums, by the saddlepoint from their exact cumulants."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.elementary import exp, log, log_normal_tail
from xiscan.kernels.compiler.jit import helper, plain_kernel
from xiscan.kernels.compiler.lanes import Vector, as_bits, filled, greater, lesser, magnitude, where
from xiscan.kernels.compiler.memory import load_field, store_within
from xiscan.kernels.compiler.vectors import LANES
from xiscan.kernels.nulls.saddlepoint_tail import normal_score, sum_like

_PI_SQUARED, _TWICE_LOG_2 = np.pi**2, 2 * np.log(2)


@plain_kernel
def rank_sum_tails(sums: np.ndarray, log_p: np.ndarray, squared_scores: np.ndarray) -> None:
    """For each RANK_SUM, Wilcoxon's two-sided log p; 0 where it cannot vary.

    Unless `squared_scores` is empty, it gets the square of the sum's normal score, for adding up.
    """
    for i in range(0, len(sums), LANES):
        value = load_field(sums, i, "value", LANES)
        variance = load_field(sums, i, "variance", LANES)
        is_up, size = value > 0.0, magnitude(value)
        most, least = load_field(sums, i, "most", LANES), load_field(sums, i, "least", LANES)
        end, other_end = where(is_up, most, least), where(is_up, least, most)
        third, fourth = load_field(sums, i, "third", LANES), load_field(sums, i, "fourth", LANES)
        third, zero = where(is_up, third, 0.0 - third), filled(0.0, LANES)
        distance = size - _half_step(sums, i, variance)

        curve = sum_like(variance, third, fourth, end)
        z = normal_score(curve, distance if len(squared_scores) else greater(distance, 0.0), zero)
        tails, has_other_side = log_normal_tail(z), size <= other_end * (1 + 1e-9)
        if as_bits(has_other_side & (distance > 0.0)):
            other = sum_like(variance, 0.0 - third, fourth, other_end)
            opposite = log_normal_tail(normal_score(other, greater(distance, 0.0), zero))
            both = greater(tails, opposite) + log(1.0 + exp(0.0 - magnitude(tails - opposite)))
            tails = where(has_other_side, both, tails)
        store_within(log_p, i, where((variance > 0.0) & (distance > 0.0), lesser(tails, 0.0), 0.0))
        if len(squared_scores):
            # Mid-p scores, since a correction for each class would add up to far too much. But a
            # mid-p is at least half the whole p-value, also at the very end of the range.
            middle, whole = normal_score(curve, size, zero), greater(z, 0.0)
            squares = lesser(middle * middle, whole * whole + _TWICE_LOG_2)
            store_within(squared_scores, i, where(variance > 0.0, squares, 0.0))


@helper
def _half_step(sums: np.ndarray, i: int, variance: Vector) -> Vector:
    """The continuity correction. Most of a sparse gene's rank sum is a count of non-zeros times
    one gap, and that lattice shows unless the other scores blur it."""
    by_count = load_field(sums, i, "gap_by_count_variance", LANES)
    gap = by_count / load_field(sums, i, "count_variance", LANES)
    blur = greater(variance - gap * by_count, 0.0)
    lattice = where(gap > 0.0, gap * exp(blur * -_PI_SQUARED / (gap * gap)), 0.0)
    return 0.5 * greater(lattice, load_field(sums, i, "step_by_variance", LANES) / variance)

"""A saddlepoint approximation to the upper tail of M, the matches among shuffled classes.

With u = e^θ = 1 + v, E u^M is proportional to ∫ e^(−s) Π_j v^(n_j) Q_j(s/v) ds, where
Q_j(y) = Σ_t C(n_j − 1, t − 1) y^t / t! counts the ways to cut class j into t blocks. Each Q_j is
summed exactly, so small classes do no harm. The saddle in s and θ has the one free parameter y,
and the tail is Skovgaard's formula for a lattice.
"""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel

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

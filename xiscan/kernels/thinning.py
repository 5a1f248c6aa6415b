"""Binomial thinning of counts, from one random key for each count."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.bits import uniform
from xiscan.kernels.compiler.jit import helper, kernel


@kernel
def thin_counts(counts: np.ndarray, shares: np.ndarray, keys: np.ndarray) -> None:
    """Replace each of `counts` by a draw from Binomial(count, share) that its key decides."""
    for i in range(len(counts)):
        if shares[i] < 1:
            counts[i] = _binomial(counts[i], shares[i], uniform(keys[i]))


@helper
def _binomial(n: float, share: float, left: float) -> float:
    """Spend the uniform number `left` on the outcomes, from the likeliest outwards.

    That takes about as many steps as the standard deviation (Kemp 1986).
    """
    if n == 1:
        return 1.0 if (left < share if share >= 0.5 else left >= 1 - share) else 0.0
    mode, odds = np.floor((n + 1) * share), share / (1 - share)
    log_ways = math.lgamma(n + 1) - math.lgamma(mode + 1) - math.lgamma(n - mode + 1)
    at_high = at_low = math.exp(log_ways + mode * math.log(odds) + n * math.log1p(-share))
    high = low = mode
    left -= at_high
    if left < 0:
        return mode
    while at_high + at_low > 1e-18:
        at_high *= (n - high) / (high + 1) * odds
        high += 1
        left -= at_high
        if left < 0:
            return high
        at_low *= low / (n - low + 1) / odds
        low -= 1
        left -= at_low
        if left < 0:
            return low
    return mode  # what rounding left over

"""The word for where a class lies among the samples that it is compared with."""

from __future__ import annotations

import numpy as np

from xiscan.columns import Pattern

_ROUNDING = 1e-9  # a class on a boundary gets the same word whatever the order of the sums


def pattern_of(auc: np.ndarray, spread: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """Codes of Pattern. `spread` is that of kernels.measures.placements.

    Against the others' own samples, a class reaches further above their median by
    (spread/2 + shift)/2, and further below it by (spread/2 − shift)/2. The two signs give the word.
    """
    shift = 2 * auc - 1
    level, width = np.abs(shift), np.abs(spread)
    pattern = np.where(
        2 * level + _ROUNDING >= width,
        np.where(shift > 0, np.int8(Pattern.up), np.int8(Pattern.down)),
        np.where(spread > 0, np.int8(Pattern.ends), np.int8(Pattern.middle)),
    )
    # A class that has one band of values to itself has ξ′ = 1 and level + width of a half or more.
    pattern[level + width < np.maximum(xi / 2 - _ROUNDING, _ROUNDING)] = Pattern.mixed
    return pattern

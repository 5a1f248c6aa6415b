"""The Hilbert–Schmidt independence criterion (Gretton et al. 2005), in memory linear in n."""

from __future__ import annotations

from typing import Any

import numpy as np

_PAIRS_AT_ONCE = 1 << 17


def hilbert_schmidt(values: np.ndarray, codes: np.ndarray) -> float:
    """tr(KHLH) / n², for finite values that vary and their classes."""
    n = len(values)
    order = np.lexsort((codes, values))
    values, codes = _safe_to_subtract(values[order]), codes[order]
    bandwidth = _median_distance(values)
    own_share = (np.bincount(codes) / n)[codes]
    centring = own_share - own_share.mean() / 2  # HLH = L − centring_i − centring_j
    total = 0.0
    step = max(1, _PAIRS_AT_ONCE // n)
    for start in range(0, n, step):
        rows = slice(start, start + step)
        with np.errstate(over="ignore", under="ignore"):  # far apart: the kernel is 0
            kernel = np.exp(-0.5 * ((values[rows, None] - values) / bandwidth) ** 2)
        total += (kernel * ((codes[rows, None] == codes) - centring[rows, None] - centring)).sum()
    return max(float(total) / n**2, 0.0)


def _safe_to_subtract(ordered: np.ndarray) -> np.ndarray:
    """Floats whose differences neither overflow nor lose the low digits of large integers."""
    if ordered.dtype.kind in "iub":
        wrapped = ordered.astype(np.uint64)
        return (wrapped - wrapped[0]).astype(float)
    values = ordered.astype(float)
    return values / 4 if np.abs(values).max() > 1e300 else values


def _median_distance(ordered: np.ndarray) -> float:
    """The median of the positive distances between sorted values, without listing them."""
    n = len(ordered)
    tied = _pairs_within(ordered, 0.0)
    positive = n * (n - 1) // 2 - tied
    middle = {tied + (positive + 1) // 2, tied + positive // 2 + 1}
    return sum(_nth_distance(ordered, nth) for nth in middle) / len(middle)


def _nth_distance(ordered: np.ndarray, nth: int) -> float:
    # Positive floats sort as their bits do, so 63 halvings find the distance itself.
    low, high = 0, int((ordered[-1] - ordered[0]).view(np.int64))
    while low < high:
        middle = (low + high) // 2
        if _pairs_within(ordered, np.int64(middle).view(float)) >= nth:
            high = middle
        else:
            low = middle + 1
    return float(np.int64(low).view(float))


def _pairs_within(ordered: np.ndarray, distance: Any) -> int:
    """Pairs no further apart than this. Searching for value + distance would round the sum."""
    n = len(ordered)
    furthest = np.arange(n)
    for power in reversed(range(n.bit_length())):
        ahead = np.minimum(furthest + (1 << power), n - 1)
        furthest = np.where(ordered[ahead] - ordered <= distance, ahead, furthest)
    return int((furthest - np.arange(n)).sum())

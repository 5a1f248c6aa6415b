"""Other measures of association between one gene and a label, to set beside ξ′.

Each takes `x` and `y` as `xi_prime` does and drops samples that lack either. All give NaN for a
gene that cannot be tested: a constant one, a single class, or under three samples.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xiscan.design import UNUSED
from xiscan.errors import XiscanError
from xiscan.estimators import read_gene, score_gene
from xiscan.settings import Settings

HSIC_MAX_SAMPLES = 10_000
_PAIRS_AT_ONCE = 1 << 17


class Comparison(NamedTuple):
    statistic: float
    pvalue: float


def eta_squared(x: Any, y: Any) -> Comparison:
    """The share of the variance that lies between classes, and the one-way ANOVA F-test."""
    scores = _score(x, y, "eta2")
    return Comparison(float(scores["eta2"]), float(scores["p_eta2"]))


def kruskal_wallis(x: Any, y: Any) -> Comparison:
    """The Kruskal–Wallis statistic, corrected for ties, and its chi-squared p-value."""
    scores = _score(x, y, "kruskal")
    return Comparison(float(scores["kruskal"]), float(scores["p_kruskal"]))


def chatterjee_xi(x: Any, y: Any, *, order: Sequence[Any] | None = None) -> float:
    """Chatterjee's ξ of the classes' integer codes, averaged over the orders of tied values.

    Unlike ξ′ it depends on the coding: `order` lists the classes from the lowest code to the
    highest, and defaults to their sorted order.
    """
    if order is not None:
        x, y = _recoded(x, y, order)
    return float(_score(x, y, "chatterjee")["chatterjee"])


def distance_correlation(x: Any, y: Any) -> float:
    """The distance correlation between the values and the one-hot label, in O(n log n)."""
    return float(_score(x, y, "dcor")["dcor"])


def hsic(x: Any, y: Any) -> float:
    """The Hilbert–Schmidt independence criterion, tr(KHLH) / n², for up to 10,000 samples.

    K is exp(−d² / 2σ²), with σ the median of the positive distances d between values; L is 1 for
    samples of one class. Time grows with n², and memory with n. An infinite value gives NaN.
    """
    values, label = read_gene(x, y)
    usable = (label.codes != UNUSED) & ~np.isnan(values)
    values, codes = values[usable], label.codes[usable]
    n = len(values)
    if n > HSIC_MAX_SAMPLES:
        raise XiscanError(
            f"HSIC compares every pair of samples, so it is limited to {HSIC_MAX_SAMPLES:,}; "
            f"this gene has {n:,}. Use distance_correlation, or a random subset of the samples."
        )
    if n < 3 or np.ptp(codes) == 0 or values.min() == values.max() or np.isinf(values).any():
        return math.nan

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


def _score(x: Any, y: Any, column: str) -> dict[str, Any]:
    return score_gene(x, y, Settings(test="wald", ci=None, also=(column,)))[0]


def _recoded(x: Any, y: Any, order: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and classes renamed so that they sort as in `order`."""
    values, label = read_gene(x, y)
    _, listed = read_gene(np.zeros(len(order)), list(order))  # spelled as the classes of y are
    places: dict[str, int] = {}
    for place, code in enumerate(listed.codes):
        if code != UNUSED and places.setdefault(listed.classes[code], place) != place:
            raise XiscanError(f"order lists {listed.classes[code]!r} twice. List each class once.")
    if lacking := [name for name in label.classes if name not in places]:
        raise XiscanError(f"order lacks the class {lacking[0]!r}. List every class of y.")
    renamed = np.array([f"{places[name]:010}" for name in label.classes])
    used = label.codes != UNUSED
    return values[used], renamed[label.codes[used]]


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

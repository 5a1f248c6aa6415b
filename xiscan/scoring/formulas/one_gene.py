"""Measures of a single gene, for `inspect` and the comparators.

They are the k-NN estimates of P(class | value); how far Chatterjee's ξ moves when the classes are
numbered in another order; and the Hilbert–Schmidt independence criterion (Gretton et al. 2005), in
memory linear in n.
"""

from __future__ import annotations

import math
from itertools import permutations
from typing import Any

import numpy as np
from scipy import sparse

from xiscan.design import UNUSED, Label
from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.measures.neighbourhoods import Bounds
from xiscan.kernels.measures.variance import find_neighbourhoods
from xiscan.scoring.tiles import Buffers, cut_into_tiles


def knn_probabilities(values: np.ndarray, label: Label, knn: int | None) -> np.ndarray:
    """Samples × classes; NaN for a sample without a value or a class."""
    ((_, tile),) = cut_into_tiles(values[None], 0, Buffers())
    known = (label.codes != UNUSED) & ~np.isnan(tile.values)
    probabilities = np.full((len(values), len(label.classes)), np.nan)
    if not (n := int(known.sum())):
        return probabilities
    k = min(knn or math.isqrt(n), n)
    distinct, group = np.unique(tile.values[known], return_inverse=True)
    bounds = np.empty((len(Bounds._fields), len(distinct) + LANES), np.uint32)
    find_neighbourhoods(distinct, np.sort(group).astype(np.uint32), k, Bounds(*bounds))

    below = np.zeros((len(distinct) + 1, len(label.classes)))
    np.add.at(below, (group + 1, label.codes[known]), 1)
    low, inner_low, inner_high, high = below.cumsum(axis=0)[bounds[:, : len(distinct)]]
    inner = inner_high - inner_low
    edge = high - low - inner
    edge_weight = (k - inner.sum(axis=1)) / edge.sum(axis=1)
    probabilities[known] = ((inner + edge_weight[:, None] * edge) / k)[group]
    return probabilities


MOST_ENUMERATED = 8  # classes: 40,320 codings
_MOST_SAMPLED = 20_000
_WORK = 20_000_000  # codings × pairs of neighbouring classes


def chatterjee_over_codings(values: np.ndarray, codes: np.ndarray, seed: int) -> np.ndarray:
    """ξ under every coding of the classes, or under a seeded sample where they are too many.

    ξ = 1 − n Σ|r(i+1) − r(i)| / (2 Σ l(i) (n − l(i))), averaged over the orders of tied values.
    The data enter only through how often two classes are neighbours, which is counted once.
    """
    _, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    n, n_classes = float(len(codes)), len(sizes)
    pairs = _neighbour_counts(values, codes)
    if n_classes <= MOST_ENUMERATED:
        orders = np.array(list(permutations(range(n_classes))))
    else:
        draws = int(np.clip(_WORK // max(pairs.nnz, n_classes), 50, _MOST_SAMPLED))
        orders = np.tile(np.arange(n_classes), (draws, 1))
        orders[1:] = np.random.default_rng(seed).permuted(orders[1:], axis=1)

    results = []
    for batch in np.array_split(orders, math.ceil(len(orders) * (pairs.nnz + 1) / 1e6)):
        ordered = sizes[batch].astype(float)
        at_most = np.cumsum(ordered, axis=1)
        below = at_most - ordered
        rank = np.empty_like(at_most)
        np.put_along_axis(rank, batch, at_most, axis=1)
        jumps = np.abs(rank[:, pairs.row] - rank[:, pairs.col]) @ pairs.data
        results.append(1 - n * jumps / (2 * (ordered * below * (n - below)).sum(axis=1)))
    return np.concatenate(results)


def _neighbour_counts(values: np.ndarray, codes: np.ndarray) -> sparse.coo_array:
    """The expected number of times that classes a < b lie side by side in sorted order."""
    _, group, tied = np.unique(values, return_inverse=True, return_counts=True)
    counts = sparse.csr_array((np.ones(len(codes)), (group, codes)))
    shares = sparse.csr_array(sparse.diags_array(1 / tied) @ counts)
    steps = counts.T @ shares + shares[:-1].T @ shares[1:]
    return sparse.coo_array(sparse.triu(steps + steps.T, k=1))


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

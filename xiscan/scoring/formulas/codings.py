"""How far Chatterjee's ξ moves when the classes are numbered in another order."""

from __future__ import annotations

import math
from itertools import permutations

import numpy as np
from scipy import sparse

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

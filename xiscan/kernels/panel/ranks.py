"""Centred ranks, and sums over them.

A centred rank is the number of samples below a value less the number above it. It is a whole
number also with ties, so that equal distances between samples are exactly equal.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel


@kernel
def fill_ranks(
    order: np.ndarray, rises: np.ndarray, n_present: np.ndarray, ranks: np.ndarray
) -> None:
    """Fill `ranks`, genes × samples. It keeps what it holds where a value is missing.

    `order` lists each gene's samples by value, with the `n_present` that have one first.
    `rises[g, i]` says whether the value at place i + 1 of that order is above the one at place i.
    """
    for gene in range(len(order)):
        n, first = n_present[gene], 0
        for place in range(n):
            if place == n - 1 or rises[gene, place]:
                for tied in range(first, place + 1):
                    ranks[gene, order[gene, tied]] = first - (n - 1 - place)
                first = place + 1


@kernel
def add_sample_keys(ranks: np.ndarray, scrambled: np.ndarray, keys: np.ndarray) -> None:
    """Add to each sample's key the `scrambled` form of the size of each of its `ranks`."""
    for sample in range(len(ranks)):
        key = keys[sample]
        for gene in range(ranks.shape[1]):
            key += scrambled[np.uint64(abs(ranks[sample, gene]))]
        keys[sample] = key


@kernel
def add_squares(ranks: np.ndarray, rows: np.ndarray, squares: np.ndarray) -> None:
    """Add each gene's Σ rank² over these `rows` of `ranks`, samples × genes."""
    for row in rows:
        for gene in range(len(squares)):
            squares[gene] += np.float64(ranks[row, gene]) ** 2


@kernel
def add_weighted_sums(
    ranks: np.ndarray, rows: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add Σ weight × rank to `sums[0]` and Σ weight × |rank| to `sums[1]`, each classes × genes.

    `ranks` is samples × genes, and `weights` is `rows` × classes. A zero weight costs nothing.
    """
    for place in range(len(rows)):
        for j in range(weights.shape[1]):
            if weights[place, j] != 0:
                _add_sample(ranks[rows[place]], weights[place, j], sums[0, j], sums[1, j])


@helper
def _add_sample(ranks: np.ndarray, weight: float, level: np.ndarray, spread: np.ndarray) -> None:
    for gene in range(len(ranks)):
        rank = np.float64(ranks[gene])
        level[gene] += weight * rank
        spread[gene] += weight * abs(rank)

"""The neighbours of `neighbours.py` for one gene alone, where they lie on a line."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel

_FAR = np.iinfo(np.int64).max


@kernel
def add_single_matches(
    ranks: np.ndarray,
    classes: np.ndarray,
    unit_ends: np.ndarray,
    weights: np.ndarray,
    k: int,
    matches: np.ndarray,
) -> None:
    """Add each gene's Σ weight × share of the `k` nearest neighbours that have the own class.

    `ranks` is genes × samples. The samples are in the order of their units, which end at
    `unit_ends`. A unit is taken out of the counts while its own samples look for neighbours.
    """
    n = len(classes)
    group_at = np.empty(2**16, np.int32)  # by rank, from the gene's lowest
    group_of, places = np.empty(n, np.int32), np.empty(n, np.int64)
    sizes, counts = np.empty(n, np.int32), np.empty((classes.max() + 1, n), np.int32)
    for gene in range(len(ranks)):
        n_groups = _group_ties(ranks[gene], group_at, group_of, places)
        sizes[:n_groups], counts[:, :n_groups] = 0, 0
        _add_samples(0, n, 1, group_of, classes, sizes, counts)
        first = 0
        for stop in unit_ends:
            wanted = min(k, n - (stop - first))
            _add_samples(first, stop, -1, group_of, classes, sizes, counts)
            for sample in range(first, stop if wanted else first):
                alike = counts[classes[sample]]
                found = _alike_among(wanted, group_of[sample], places[:n_groups], sizes, alike)
                matches[gene] += weights[sample] * found / wanted
            _add_samples(first, stop, 1, group_of, classes, sizes, counts)
            first = stop


@helper
def _group_ties(
    ranks: np.ndarray, group_at: np.ndarray, group_of: np.ndarray, places: np.ndarray
) -> int:
    """Number the distinct ranks upwards, and note their `places`. Returns how many there are."""
    lowest = highest = ranks[0]
    for rank in ranks:
        lowest, highest = min(lowest, rank), max(highest, rank)
    for place in range(highest - lowest + 1):
        group_at[place] = 0
    for rank in ranks:
        group_at[rank - lowest] = 1
    n_groups = 0
    for place in range(highest - lowest + 1):
        group_at[place], n_groups = n_groups, n_groups + group_at[place]
    for sample in range(len(ranks)):
        group_of[sample] = group = group_at[ranks[sample] - lowest]
        places[group] = ranks[sample]
    return n_groups


@helper
def _add_samples(
    first: int,
    stop: int,
    sign: int,
    group_of: np.ndarray,
    classes: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
) -> None:
    for sample in range(first, stop):
        sizes[group_of[sample]] += sign
        counts[classes[sample], group_of[sample]] += sign


@helper
def _alike_among(
    wanted: int, own: int, places: np.ndarray, sizes: np.ndarray, alike: np.ndarray
) -> float:
    """Of the `wanted` samples nearest to the group `own`, how many `alike` counts."""
    below, above, found = own - 1, own + 1, 0
    size, matching = int(sizes[own]), int(alike[own])
    while size < wanted:
        found, wanted = found + matching, wanted - size
        down = places[own] - places[below] if below >= 0 else _FAR
        up = places[above] - places[own] if above < len(places) else _FAR
        size = matching = 0
        if down <= up:
            size, matching, below = size + sizes[below], matching + alike[below], below - 1
        if up <= down:
            size, matching, above = size + sizes[above], matching + alike[above], above + 1
    return found + wanted * matching / size

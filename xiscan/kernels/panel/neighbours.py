"""The classes of each sample's nearest neighbours, by squared Euclidean distance between ranks.

Each of the K neighbours weighs 1/K. Samples tied at the K-th distance share the weight that the
closer ones leave. Samples of one unit (a donor, a pair, or the sample alone) are never neighbours.
Distances are computed a row at a time, so the memory is linear in the number of samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel

_BAND_SHIFT = 21  # leaves a float32's exponent and two more bits: four bands for each doubling
_BANDS = 1 << (31 - _BAND_SHIFT)
_FAR = np.iinfo(np.int64).max
_SCALAR_COST = 8  # one gene on its own takes as long as so many in a vectorised loop

# Two samples: their distance so far, and the ranks of each in the candidate genes.
Pair = tuple[int, np.ndarray, np.ndarray]


class Points(NamedTuple):
    """Samples, placed by the genes chosen so far."""

    ranks: np.ndarray  # int32, genes × samples
    classes: np.ndarray  # int32
    units: np.ndarray  # int32


@kernel
def fill_shares(asking: Points, known: Points, first: int, k: int, shares: np.ndarray) -> None:
    """Each class's share of the `k` nearest `known` samples, for those `asking` from `first` on.

    `shares` is samples × classes, and starts at zero.
    """
    n = len(known.classes)
    distances, nearest = np.empty(n, np.int64), np.empty(k, np.int64)
    for row in range(len(shares)):
        used = min(k, _fill_distances(asking, first + row, known, distances))
        if used == 0:
            continue
        nearest[:] = _FAR
        reach = _FAR
        for other in range(n):
            if distances[other] < reach:
                place = used - 1
                while place > 0 and nearest[place - 1] > distances[other]:
                    nearest[place] = nearest[place - 1]
                    place -= 1
                nearest[place] = distances[other]
                reach = nearest[used - 1]
        closer = level = 0
        for other in range(n):
            closer += distances[other] < reach
            level += distances[other] == reach
        tied_weight = (used - closer) / level
        for other in range(n):
            if distances[other] <= reach:
                weight = 1.0 if distances[other] < reach else tied_weight
                shares[row, known.classes[other]] += weight / used


@kernel
def add_candidate_matches(
    points: Points,
    candidates: np.ndarray,
    weights: np.ndarray,
    first: int,
    stop: int,
    nearest: np.ndarray,
    matches: np.ndarray,
) -> None:
    """For each candidate gene, were it added: Σ weight × share of neighbours of the own class.

    The sum is over the samples from `first` to `stop`, and is added to `matches`. `candidates` is
    samples × genes, so that one vector instruction serves many genes. `nearest` is scratch,
    K × genes, of an integer type that holds any distance.

    A further gene can only lengthen a distance. So the other samples are visited in bands of their
    distance so far, and a candidate is closed once a band begins beyond its K-th neighbour. One
    round finds the distance of that neighbour, and a second counts the classes within it.
    """
    n, width = candidates.shape
    distances, rounded = np.empty(n, np.int64), np.empty(n, np.float32)
    bits, order = rounded.view(np.uint32), np.empty(n, np.uint32)
    ends, least = np.empty(_BANDS, np.int64), np.empty(_BANDS, np.int64)
    lengths, open_genes = np.empty(width, nearest.dtype), np.empty(width, np.uint32)
    closer, level = np.empty((2, width), np.int32), np.empty((2, width), np.int32)
    for sample in range(first, stop):
        n_others = _fill_distances(points, sample, points, distances)
        k = min(len(nearest), n_others)
        if k == 0:
            continue
        for other in range(n):
            rounded[other] = distances[other]
        _order_by_band(distances, bits, order, ends, least)
        own, reach = candidates[sample], nearest[k - 1]

        nearest[:] = np.iinfo(nearest.dtype).max
        visited, n_open = 0, width
        for band in range(_BANDS):
            if ends[band] > visited and n_open > 0:
                n_open = _list_open(reach, least[band], n_open, open_genes)
                for other in order[visited : ends[band] if n_open else visited]:
                    pair = (distances[other], own, candidates[other])
                    if n_open * _SCALAR_COST > width:
                        _keep_nearest(pair, nearest[:k], lengths)
                    else:
                        _keep_nearest_of(open_genes[:n_open], pair, nearest[:k])
                visited = ends[band]

        closer[:], level[:] = 0, 0
        visited, n_open = 0, width
        for band in range(_BANDS):
            if ends[band] > visited and n_open > 0:
                n_open = _list_open(reach, least[band], n_open, open_genes)
                for other in order[visited : ends[band] if n_open else visited]:
                    pair = (distances[other], own, candidates[other])
                    same = np.intp(points.classes[other] == points.classes[sample])
                    if n_open * _SCALAR_COST > width:
                        _count(pair, reach, closer[same], level[same])
                    else:
                        _count_of(open_genes[:n_open], pair, reach, closer[same], level[same])
                visited = ends[band]

        for gene in range(width):
            left = k - closer[0, gene] - closer[1, gene]
            tied = left * level[1, gene] / (level[0, gene] + level[1, gene])
            matches[gene] += weights[sample] * (closer[1, gene] + tied) / k


@helper
def _fill_distances(asking: Points, sample: int, known: Points, distances: np.ndarray) -> int:
    """Those of the sample's own unit are _FAR. Returns the number of the others."""
    for other in range(len(distances)):
        distances[other] = 0
    for gene in range(len(known.ranks)):
        own, ranks = asking.ranks[gene, sample], known.ranks[gene]
        for other in range(len(distances)):
            step = np.int32(ranks[other] - own)
            distances[other] += step * step
    unit, units, n_others = asking.units[sample], known.units, 0
    for other in range(len(distances)):
        distances[other] = _FAR if units[other] == unit else distances[other]
        n_others += units[other] != unit
    return n_others


@helper
def _order_by_band(
    distances: np.ndarray, bits: np.ndarray, order: np.ndarray, ends: np.ndarray, least: np.ndarray
) -> None:
    """A counting sort. Each band gets its end in `order`, and its `least` distance."""
    for band in range(_BANDS):
        ends[band], least[band] = 0, _FAR
    for other in range(len(distances)):
        band = bits[other] >> _BAND_SHIFT
        ends[band] += 1
        least[band] = min(least[band], distances[other])
    start = 0
    for band in range(_BANDS):
        ends[band], start = start, start + ends[band]
    for other in range(len(distances)):
        band = bits[other] >> _BAND_SHIFT
        order[ends[band]] = other
        ends[band] += 1


@helper
def _list_open(reach: np.ndarray, distance: int, n_open: int, open_genes: np.ndarray) -> int:
    """Keep, of the first `n_open` of `open_genes`, those that reach so far. Returns how many."""
    everything, kept = n_open == len(reach), 0
    for place in range(n_open):
        gene = np.uint32(place) if everything else open_genes[place]
        open_genes[kept] = gene
        kept += reach[gene] >= distance
    return kept


@helper
def _keep_nearest(pair: Pair, nearest: np.ndarray, lengths: np.ndarray) -> None:
    """Insert the pair's distances into each gene's ascending column of `nearest`."""
    so_far, own, other = pair
    narrow = lengths.dtype.type  # Numba would widen to 64 bits, which halves a vector's lanes
    kept = nearest[0]
    for gene in range(len(own)):
        step = other[gene] - own[gene]
        length = narrow(so_far + step * step)
        kept[gene], lengths[gene] = min(kept[gene], length), max(kept[gene], length)
    for place in range(1, len(nearest)):
        kept = nearest[place]
        for gene in range(len(own)):
            length = lengths[gene]
            kept[gene], lengths[gene] = min(kept[gene], length), max(kept[gene], length)


@helper
def _keep_nearest_of(genes: np.ndarray, pair: Pair, nearest: np.ndarray) -> None:
    so_far, own, other = pair
    reach = nearest[len(nearest) - 1]
    for gene in genes:
        step = other[gene] - own[gene]
        length = so_far + step * step
        if length < reach[gene]:
            for place in range(len(nearest)):
                kept = nearest[place, gene]
                nearest[place, gene], length = min(kept, length), max(kept, length)


@helper
def _count(pair: Pair, reach: np.ndarray, closer: np.ndarray, level: np.ndarray) -> None:
    """Count the pair for each gene by which it is within `reach`, or exactly at it."""
    so_far, own, other = pair
    narrow = reach.dtype.type
    for gene in range(len(own)):
        step = other[gene] - own[gene]
        length, limit = narrow(so_far + step * step), reach[gene]
        closer[gene] += length < limit
        level[gene] += length == limit


@helper
def _count_of(
    genes: np.ndarray, pair: Pair, reach: np.ndarray, closer: np.ndarray, level: np.ndarray
) -> None:
    so_far, own, other = pair
    for gene in genes:
        step = other[gene] - own[gene]
        length = so_far + step * step
        if length <= reach[gene]:
            closer[gene] += length < reach[gene]
            level[gene] += length == reach[gene]

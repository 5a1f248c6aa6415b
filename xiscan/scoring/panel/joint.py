"""ξ′ of several genes together, and of one more given those.

Nearest neighbours take the place of adjacent samples, after Azadkia and Chatterjee (2021).
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count

import numpy as np

from xiscan.kernels.panel.first_gene import add_single_matches
from xiscan.kernels.panel.neighbours import Points, add_candidate_matches, fill_shares
from xiscan.scoring.panel.ranks import TILE_GENES, Map, RankedGenes
from xiscan.scoring.panel.samples import PanelSamples

_SAMPLES_AT_ONCE = 128  # fixed, so that no sum depends on the threads
_LANES = 64  # genes that the vectorised loops take at a time; a remainder would go one by one


def points_of(samples: PanelSamples, ranks: np.ndarray) -> Points:
    """`ranks` is these samples × some genes."""
    return Points(np.ascontiguousarray(ranks.T, np.int32), samples.classes, samples.units)


def neighbour_shares(asking: Points, known: Points, n_classes: int, k: int, map: Map) -> np.ndarray:
    """Samples `asking` × classes: the shares among the `k` nearest of the `known` samples."""
    shares = np.zeros((len(asking.classes), n_classes))
    step = 4 * _SAMPLES_AT_ONCE

    def fill(first: int) -> None:
        fill_shares(asking, known, first, k, shares[first : first + step])

    list(map(fill, range(0, len(shares), step)))
    return shares


def xi_from_shares(samples: PanelSamples, shares: np.ndarray) -> float:
    own = shares[np.arange(len(samples)), samples.classes]
    return float(samples.xi(np.sum(samples.weights * own)))


def conditional(xi_after: np.ndarray | float, xi_before: np.ndarray | float) -> np.ndarray:
    """The share of what was unexplained that is now explained; NaN if nothing was left."""
    left = 1 - np.asarray(xi_before, float)
    return (xi_after - np.asarray(xi_before)) / np.where(left > 0, left, np.nan)


def xi_with_each(
    samples: PanelSamples, points: Points, candidates: np.ndarray, k: int, map: Map
) -> np.ndarray:
    """ξ′ of the genes in `points` with each of the `candidates`, samples × genes, in turn."""
    if len(points.ranks) == 0:
        return _xi_of_each(samples, candidates, k)
    pieces = np.array_split(candidates, -(-candidates.shape[1] // TILE_GENES), axis=1)
    firsts = range(0, len(samples), _SAMPLES_AT_ONCE)
    matches = []
    for piece in pieces:
        padded = np.pad(piece, ((0, 0), (0, -piece.shape[1] % _LANES)), "edge")
        search = _Search(samples, points, np.ascontiguousarray(padded), k)
        matches.append(np.sum(list(map(search.matches_from, firsts)), axis=0)[: piece.shape[1]])
    return samples.xi(np.concatenate(matches))


def xi_with_every_gene(
    genes: RankedGenes,
    samples: PanelSamples,
    points: Points,
    k: int,
    progress: Callable[[float], None] = lambda share: None,
) -> np.ndarray:
    """As `xi_with_each`, for all genes. `progress` is told the share that is done."""
    done = count(1)

    def search(tile: np.ndarray) -> np.ndarray:
        xi = xi_with_each(samples, points, tile[samples.rows], k, map)
        progress(min(next(done) * TILE_GENES / len(genes.ids), 1))
        return xi

    return genes.over_tiles(search)


def _xi_of_each(samples: PanelSamples, candidates: np.ndarray, k: int) -> np.ndarray:
    order = np.argsort(samples.units, kind="stable")
    unit_ends = np.cumsum(np.unique(samples.units, return_counts=True)[1])
    ranks, matches = np.ascontiguousarray(candidates[order].T), np.zeros(candidates.shape[1])
    add_single_matches(ranks, samples.classes[order], unit_ends, samples.weights[order], k, matches)
    return samples.xi(matches)


class _Search:
    def __init__(
        self, samples: PanelSamples, points: Points, candidates: np.ndarray, k: int
    ) -> None:
        self._weights, self._points, self._candidates = samples.weights, points, candidates
        self._shape = (k, candidates.shape[1])
        spans = [
            *np.ptp(points.ranks, axis=1).tolist(),
            int(candidates.max()) - int(candidates.min()),
        ]
        longest = sum(span**2 for span in spans)
        self._distance_type = np.int32 if longest < np.iinfo(np.int32).max else np.int64

    def matches_from(self, first: int) -> np.ndarray:
        stop = min(first + _SAMPLES_AT_ONCE, len(self._weights))
        nearest, matches = np.empty(self._shape, self._distance_type), np.zeros(self._shape[1])
        add_candidate_matches(
            self._points, self._candidates, self._weights, first, stop, nearest, matches
        )
        return matches

"""ξ′ of several genes together, and the samples and ranks from which it is computed.

Nearest neighbours take the place of adjacent samples, after Azadkia and Chatterjee (2021).
Centred ranks are all that a panel knows of the values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from xiscan.kernels.panel import (
    ALONE,
    PLACE_SHIFT,
    RANK_SHIFT,
    UNIT_SHIFT,
    Places,
    Points,
    add_candidate_matches,
    add_sample_keys,
    add_single_matches,
    add_tied_matches,
    add_weighted_sums,
    fill_ranks,
    fill_shares,
)

FEWEST_OF_A_CLASS = 50  # in a subsample, where its size allows


@dataclass(frozen=True)
class PanelSamples:
    """Some rows of the tiles. Those that share a unit, such as a donor, are not independent."""

    rows: np.ndarray
    classes: np.ndarray  # int32
    units: np.ndarray  # int32
    n_classes: int
    balance: bool

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def n_units(self) -> int:
        return len(np.unique(self.units))

    def where(self, chosen: np.ndarray) -> PanelSamples:
        parts = (self.rows[chosen], self.classes[chosen], self.units[chosen])
        return PanelSamples(*parts, self.n_classes, self.balance)

    @cached_property
    def class_sizes(self) -> np.ndarray:
        return np.bincount(self.classes, minlength=self.n_classes)

    @cached_property
    def weights(self) -> np.ndarray:
        """They add up to 1: equally over samples or, with `balance`, over classes."""
        weights = 1 / self.class_sizes[self.classes] if self.balance else np.ones(len(self))
        return weights / weights.sum()

    @property
    def membership(self) -> np.ndarray:
        """Samples × classes: 1 for the sample's own, else 0."""
        return (self.classes[:, np.newaxis] == np.arange(self.n_classes)).astype(float)

    @cached_property
    def chance(self) -> float:
        """B: the share of a sample's class, averaged over the samples. Plainly, Σp².

        The others of its unit cannot be its neighbours, so they do not count.
        """
        cells = self.units.astype(np.int64) * self.n_classes + self.classes
        _, cell_of, cell_sizes = np.unique(cells, return_inverse=True, return_counts=True)
        alike = self.class_sizes[self.classes] - cell_sizes[cell_of] + 1
        everyone = len(self) - np.bincount(self.units)[self.units] + 1
        return float(np.sum(self.weights * alike / everyone))

    def xi(self, matches: np.ndarray) -> np.ndarray:
        """(A − B)/(1 − B), for A the weighted share of neighbours that have a sample's class."""
        with np.errstate(invalid="ignore", divide="ignore"):
            # Rounded, so that values that are equal but for the order of a sum are tied.
            return np.round((matches - self.chance) / np.float64(1 - self.chance), 12) + 0.0


def in_own_order(
    codes: np.ndarray, units: np.ndarray, keys: np.ndarray, balance: bool
) -> tuple[PanelSamples, np.ndarray]:
    """The samples, classes and units numbered by `keys`, not by the input's order or names.

    The largest class comes first. Also returns the old code of each new class.
    """
    rows = np.argsort(keys, kind="stable")
    old_codes, first, sizes = np.unique(codes[rows], return_index=True, return_counts=True)
    by_size = np.lexsort((first, -sizes))
    classes = np.argsort(by_size)[np.searchsorted(old_codes, codes[rows])].astype(np.int32)
    _, first, unit_of = np.unique(units[rows], return_index=True, return_inverse=True)
    new_units = np.argsort(np.argsort(first))[unit_of].astype(np.int32)
    return PanelSamples(rows, classes, new_units, len(sizes), balance), old_codes[by_size]


def assign_folds(samples: PanelSamples, n_folds: int) -> np.ndarray:
    """Each sample's fold. Units stay whole, and each class is spread as evenly as they allow."""
    counts = np.zeros((samples.units.max() + 1, samples.n_classes))
    np.add.at(counts, (samples.units, samples.classes), 1)
    shares = counts / samples.class_sizes
    held, sizes = np.zeros((n_folds, samples.n_classes)), np.zeros(n_folds)
    fold_of = np.empty(len(counts), np.intp)
    for unit in np.argsort(-counts.sum(axis=1), kind="stable"):
        crowding = np.round((held * shares[unit]).sum(axis=1), 14)
        fold_of[unit] = fold = np.lexsort((sizes, crowding))[0]
        held[fold] += shares[unit]
        sizes[fold] += counts[unit].sum()
    return fold_of[samples.units]


def subsample(codes: np.ndarray, keys: np.ndarray, at_most: int, balance: bool) -> np.ndarray:
    """The places, ascending, of the samples with the smallest keys in each class.

    Classes keep their shares, but for a floor under the rare ones. With `balance` they get equal
    numbers, as far as they have them.
    """
    sizes = np.bincount(codes)
    floor = max(min(FEWEST_OF_A_CLASS, at_most // (2 * len(sizes))), 1)

    def quotas(largest: int) -> np.ndarray:
        wanted = largest if balance else sizes * largest // sizes.max()
        return np.minimum(sizes, np.maximum(wanted, floor))

    low, high = 0, int(sizes.max())
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if quotas(middle).sum() <= at_most else (low, middle - 1)
    order = np.lexsort((keys, codes))
    place_in_class = np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.sort(order[place_in_class < np.repeat(quotas(low), sizes)])


TILE_GENES = 512
# Like the built-in `map`. The caller chooses the threads.
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def centred_ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ranks of genes × samples, and each gene's number of missing values.

    A rank is the number of samples below the value less the number above. A missing value gets
    the middle rank, 0.
    """
    values = np.ascontiguousarray(values)
    ascending = np.sort(values, axis=1)  # NaN goes last
    rises = ascending[:, 1:] != ascending[:, :-1]
    # NumPy's usual argsort is ten times slower on a gene that is mostly one value.
    tied = 2 * np.count_nonzero(rises, axis=1) < values.shape[1]
    order = np.empty(values.shape, np.intp)
    order[tied] = np.argsort(values[tied], axis=1, kind="stable")
    order[~tied] = np.argsort(values[~tied], axis=1)
    n_missing = np.count_nonzero(values != values, axis=1).astype(np.int64)
    ranks = np.zeros(values.shape, np.int32)
    fill_ranks(order, rises, values.shape[1] - n_missing, ranks)
    return ranks, n_missing


@dataclass(frozen=True)
class RankedGenes:
    """All genes, in tiles of TILE_GENES. A tile is int16, samples × genes."""

    ids: Sequence[str]
    n_samples: int
    eligible: np.ndarray  # whether each gene may be chosen
    tile: Callable[[int], np.ndarray]  # by its number; thread-safe
    map: Map

    def over_tiles(self, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Join, along their last axis, what `work` makes of each tile."""
        parts = self.map(lambda number: work(self.tile(number)), self._tile_numbers)
        return np.concatenate(list(parts), axis=-1)

    def columns(self, genes: Sequence[int] | np.ndarray, rows: np.ndarray) -> np.ndarray:
        """These rows × these genes."""
        numbers, places = np.divmod(np.asarray(genes, np.intp), TILE_GENES)
        ranks = np.empty((len(rows), len(numbers)), np.int16)
        for number in np.unique(numbers).tolist():
            ranks[:, numbers == number] = self.tile(number).take(places[numbers == number], 1)[rows]
        return ranks

    def sample_keys(self, seed: int) -> np.ndarray:
        """64 random bits for each sample, drawn from the seed and its ranks.

        So they follow a sample without an id too, and not the order or direction of the genes.
        """
        scrambled = np.random.PCG64(seed).random_raw(self.n_samples)
        scrambled[0] = 0  # a gene that is constant, or left out, changes no key

        def keys_in(number: int) -> np.ndarray:
            keys = np.zeros(self.n_samples, np.uint64)
            eligible = self.eligible[number * TILE_GENES : (number + 1) * TILE_GENES]
            add_sample_keys(self.tile(number) * eligible, scrambled, keys)
            return keys

        return np.add.reduce(list(self.map(keys_in, self._tile_numbers)))

    def tie_order(self, rows: np.ndarray) -> np.ndarray:
        """The eligible genes, in an order that their ranks decide; exact copies go by id."""
        weights = (np.random.PCG64(0).random_raw((len(rows), 1)) >> np.uint64(44)).astype(float)
        digests = self.over_tiles(lambda tile: abs(weighted_sums(tile, rows, weights)[0, 0]))
        by_id = np.array(sorted(range(len(self.ids)), key=self.ids.__getitem__), np.intp)
        order = by_id[np.argsort(digests[by_id], kind="stable")]
        return order[self.eligible[order]]

    @property
    def _tile_numbers(self) -> range:
        return range(-(-len(self.ids) // TILE_GENES))


def weighted_sums(tile: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weight × rank and Σ weight × |rank|: 2 × the columns of `weights` × genes."""
    sums = np.zeros((2, weights.shape[1], tile.shape[1]))
    add_weighted_sums(tile, rows, weights, sums)
    return sums


_SAMPLES_AT_ONCE = 128  # fixed, so that no sum depends on the threads
_TIED_GENES = 100  # at a time; they share the work of ordering the places
_LANES = 64  # genes that the vectorised loops take at a time; a remainder would go one by one


def points_of(samples: PanelSamples, ranks: np.ndarray) -> Points:
    """`ranks` is these samples × some genes."""
    return Points(np.ascontiguousarray(ranks.T, np.int32), samples.classes, samples.units)


def neighbour_shares(asking: Points, known: Points, n_classes: int, k: int, map: Map) -> np.ndarray:
    """Return each class's share among the `k` nearest `known` samples: `asking` × classes.

    `asking` is `known` itself, or has no unit in common with it.
    """
    # Samples with the same ranks, class and unit have the same neighbours; a lone one's unit
    # excludes only itself.
    units = np.where(np.bincount(asking.units)[asking.units] == 1, -1, asking.units)
    firsts, kind_of = _distinct([*asking.ranks, asking.classes, units])
    ranks = np.ascontiguousarray(asking.ranks[:, firsts])
    distinct = Points(ranks, asking.classes[firsts], asking.units[firsts])
    shares = np.zeros((len(firsts), n_classes))
    step = 4 * _SAMPLES_AT_ONCE

    def fill(first: int) -> None:
        fill_shares(distinct, known, first, k, shares[first : first + step])

    list(map(fill, range(0, len(shares), step)))
    return shares[kind_of]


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
    firsts, place_of = _distinct(points.ranks)
    if _are_mostly_tied(np.bincount(place_of)):
        tied = _TiedSearch(samples, points, firsts, place_of, k)
        pieces = np.array_split(candidates, -(-candidates.shape[1] // _TIED_GENES), axis=1)
        return samples.xi(np.concatenate(list(map(tied.matches_of, pieces))))
    pieces = np.array_split(candidates, -(-candidates.shape[1] // TILE_GENES), axis=1)
    starts = range(0, len(samples), _SAMPLES_AT_ONCE)
    matches = []
    for piece in pieces:
        padded = np.pad(piece, ((0, 0), (0, -piece.shape[1] % _LANES)), "edge")
        search = _Search(samples, points, np.ascontiguousarray(padded), k)
        matches.append(np.sum(list(map(search.matches_from, starts)), axis=0)[: piece.shape[1]])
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


def _distinct(rows: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the first sample with each combination of these values, and each sample's number."""
    firsts = numbers = np.zeros(1, np.int64)
    for values in rows:
        keys = (numbers.astype(np.int64) << 32) + values
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, numbers


def _are_mostly_tied(place_sizes: np.ndarray) -> bool:
    """Say whether a search by place is quicker than a search by sample.

    As timed on 3,000 cells: a place costs as much as three samples, and the search by sample
    takes nine times longer if every pair is tied.
    """
    shares = place_sizes / place_sizes.sum()
    return bool(3 * len(place_sizes) / place_sizes.sum() <= 1 + 8 * np.sum(shares**2))


class _TiedSearch:
    """The search for samples of which many share their ranks so far, as sparse counts do."""

    def __init__(
        self,
        samples: PanelSamples,
        points: Points,
        firsts: np.ndarray,
        place_of: np.ndarray,
        k: int,
    ) -> None:
        self._k, numbers = k, np.arange(len(firsts), dtype=np.int32)
        distinct = Points(np.ascontiguousarray(points.ranks[:, firsts]), numbers, numbers)
        unit_sizes = np.bincount(samples.units).astype(np.int64)
        starts = np.append(0, np.cumsum(np.bincount(place_of))).astype(np.int64)
        self._places = Places(distinct, starts, np.append(1, unit_sizes))
        units = np.where(unit_sizes[samples.units] == 1, ALONE, samples.units + 1)
        self._units = units.astype(np.int64) << UNIT_SHIFT
        self._place_and_class = place_of.astype(np.int64) << PLACE_SHIFT | samples.classes
        self._class_weights = np.zeros(samples.n_classes)
        self._class_weights[samples.classes] = samples.weights

    def matches_of(self, candidates: np.ndarray) -> np.ndarray:
        by_class = candidates.T.astype(np.int64, order="C")
        by_class -= np.iinfo(np.int16).min
        by_class <<= RANK_SHIFT
        by_class |= self._place_and_class
        by_unit = by_class
        if self._units.any():
            by_unit = by_class | self._units
            by_unit.sort()
        by_class.sort()
        matches = np.zeros(len(by_class))
        add_tied_matches(self._places, by_unit, by_class, self._class_weights, self._k, matches)
        return matches


class _Search:
    """The search of every sample's neighbours, for many candidates in each vector instruction."""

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

"""Every gene as centred ranks, which is all that a panel knows of the values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xiscan.kernels.panel.ranks import add_sample_keys, add_weighted_sums, fill_ranks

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

"""The samples of a panel: their weights, their folds, and a subsample of a large study."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

FEWEST_OF_A_CLASS = 50  # in a subsample, where there is room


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

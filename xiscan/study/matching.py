"""Strata of samples that are alike in a measurement, fine enough that the classes are too."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc, ndtr

SMALLEST_STRATUM = 4
_BALANCED = 0.01  # the p-value from which a measurement no longer tells the classes apart


def matched_strata(
    classes: np.ndarray, groups: np.ndarray, measurements: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """Each sample's stratum within its group; and the measurements that stay unbalanced.

    What a stratum leaves of a measurement shows as its size over √n, so that is where the size
    starts. No gene can follow a measurement more closely than the measurement itself does, so the
    size is halved for as long as that is associated with the classes within the strata.
    """
    size = max(math.sqrt(len(classes)), SMALLEST_STRATUM)
    while True:
        strata = groups
        for done, values in enumerate(measurements.values()):
            ranks, sizes = _ranks_within(strata, values)
            slices = np.maximum(np.rint((sizes / size) ** (1 / (len(measurements) - done))), 1)
            place = (ranks * slices // sizes).astype(np.int64)
            strata = np.unique(strata * (place.max() + 1) + place, return_inverse=True)[1]
        p_values = {name: _balance(classes, strata, x) for name, x in measurements.items()}
        if min(p_values.values()) >= _BALANCED:
            return strata, []
        if size == SMALLEST_STRATUM:
            return strata, [name for name, p in p_values.items() if p < _BALANCED / 10]
        size = max(size / 2, SMALLEST_STRATUM)


def _ranks_within(groups: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's rank from ½, shared by ties so that none is ever split; its group's size."""
    levels, codes = np.unique(values, return_inverse=True)
    keys = groups.astype(np.int64) * len(levels) + codes
    _, tie, tied = np.unique(keys, return_inverse=True, return_counts=True)
    sizes = np.bincount(groups)
    return (np.cumsum(tied) - tied / 2)[tie] - (np.cumsum(sizes) - sizes)[groups], sizes[groups]


def _balance(classes: np.ndarray, strata: np.ndarray, values: np.ndarray) -> float:
    """The smaller p-value of two rank tests: for one direction in all strata, and for any."""
    ranks, own_size = _ranks_within(strata, values)
    ranks -= own_size / 2
    sizes = np.bincount(strata)
    spread = np.bincount(strata, ranks**2) / np.maximum(sizes - 1, 1)
    n_classes = int(classes.max()) + 1
    cells, cell_of, counts = np.unique(
        strata * n_classes + classes, return_inverse=True, return_counts=True
    )
    stratum, of_class = np.divmod(cells, n_classes)
    telling = (counts < sizes[stratum]) & (spread[stratum] > 0)
    if not telling.any():
        return 1.0
    sums, counts = np.bincount(cell_of, ranks)[telling], counts[telling]
    stratum, of_class = stratum[telling], of_class[telling]
    size, spread = sizes[stratum], spread[stratum]

    variances = np.bincount(of_class, spread * counts * (size - counts) / size**3)
    z = np.bincount(of_class, sums / size)[variances > 0] / np.sqrt(variances[variances > 0])
    kruskal = (sums**2 / counts / spread).sum()
    freedom = len(sums) - len(np.unique(stratum))
    return float(min(2 * len(z) * ndtr(-np.abs(z).max()), chdtrc(freedom, kruskal)))

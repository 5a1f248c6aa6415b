"""The chance of a gene's table of groups by classes, or of one that no test can tell from it.

Classes of one size can trade places, and a symmetric pattern of ties can be reversed. In a small
study this is a large part of any p-value, and a fitted curve knows nothing of it.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.groups import Groups
from xiscan.kernels.nulls.table_chance import table_log_chance
from xiscan.scoring.significance.null_of_matches import is_small


class EquivalentTables:
    """That chance for the small, tied genes of one block, to be added to a fitted p-value."""

    def __init__(self, n_genes: int) -> None:
        self._log_chance = np.full(n_genes, -np.inf)

    def add(self, genes: slice, groups: Groups, totals: np.ndarray, shapes: np.ndarray) -> None:
        n_strata = len(groups.n_tied) // len(totals)
        tied = (totals["n_tied"] > 0) & (totals["n_varying_strata"] > 0)
        if len(small := np.flatnonzero(tied & is_small(shapes, n_strata))):
            self._log_chance[genes][small] = equivalent_log_chance(groups, n_strata, small)

    def added_to(self, log_p: np.ndarray, genes: np.ndarray) -> np.ndarray:
        return np.minimum(np.logaddexp(log_p, self._log_chance[genes]), 0.0)


def equivalent_log_chance(groups: Groups, n_strata: int, genes: np.ndarray) -> np.ndarray:
    """For each of `genes`, under labels shuffled within strata."""
    segments = (genes[:, None] * n_strata + np.arange(n_strata)).ravel()
    sizes = np.sort(groups.class_sizes[segments])
    log_chance, columns = np.empty(len(segments)), np.zeros((2, *sizes.shape), np.uint64)
    table_log_chance(groups, segments, log_chance, columns)
    forwards, backwards = np.sort(columns)
    log_chance += _log_swaps(sizes) - _log_swaps(forwards)
    log_chance += np.log(2) * (forwards != backwards).any(axis=1)
    return np.minimum(log_chance.reshape(-1, n_strata).sum(axis=1), 0.0)


def _log_swaps(rows: np.ndarray) -> np.ndarray:
    """For each sorted row, the ways to reorder its equal entries among themselves."""
    places = np.arange(1, rows.shape[1])
    run_starts = np.maximum.accumulate(places * (rows[:, 1:] != rows[:, :-1]), axis=1)
    return np.log(places - run_starts + 1).sum(axis=1)

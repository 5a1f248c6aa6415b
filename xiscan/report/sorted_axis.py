"""Samples laid along an axis in sorted order, with tied samples sharing one stretch of it."""

from __future__ import annotations

import numpy as np

WIDEST_TIE = 0.3  # of the axis; otherwise a single-cell gene's zeros would leave no room


class SortedAxis:
    """Runs from 0 to 1. Nothing here depends on the order the samples came in."""

    def __init__(self, values: np.ndarray, strata: np.ndarray | None = None) -> None:
        blocks = np.zeros(len(values), np.int32) if strata is None else strata
        self._order = np.lexsort((values, blocks))
        values, blocks = values[self._order], blocks[self._order]
        new_stratum = np.r_[True, blocks[1:] != blocks[:-1]]
        self._starts = np.flatnonzero(new_stratum | np.r_[True, values[1:] != values[:-1]])
        self.sizes = np.diff(self._starts, append=len(values))
        self.values = values[self._starts]

        widths = self.sizes.astype(float)
        room = (len(values) - widths.max()) * WIDEST_TIE / (1 - WIDEST_TIE)
        self.narrowed = bool(strata is None and len(values) > 200 and widths.max() > 2 * room > 0)
        if self.narrowed:
            widths[widths.argmax()] = room
        self.edges = np.r_[0, np.cumsum(widths)] / widths.sum()
        self.stratum_edges = np.r_[self.edges[:-1][new_stratum[self._starts]], 1]

    def average(self, per_sample: np.ndarray, n_columns: int) -> np.ndarray:
        """The mean of a per-sample quantity over each of some equal columns of the axis."""
        per_group = np.add.reduceat(per_sample[self._order], self._starts, dtype=float) / self.sizes
        area = np.r_[0, np.cumsum(per_group * np.diff(self.edges))]
        return np.diff(np.interp(np.linspace(0, 1, n_columns + 1), self.edges, area)) * n_columns

    def ticks(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Well-spaced positions, and the value at each."""
        wanted = np.linspace(0, 1, most)
        groups = np.unique(np.searchsorted(self.edges[1:-1], wanted, side="right"))
        centres = (self.edges[groups] + self.edges[groups + 1]) / 2
        kept = [0]
        for index in range(1, len(groups)):
            if centres[index] - centres[kept[-1]] > 0.7 / most:
                kept.append(index)
        return centres[kept], self.values[groups[kept]]

"""The null distribution of M when nothing is tied. It depends on the class sizes alone."""

from __future__ import annotations

import threading

import numpy as np
from scipy.special import log_ndtr

from xiscan.kernels.nulls.policy import (
    RUNS_STEPS_PER_GENE,
    RUNS_STEPS_PER_PASS,
    RUNS_STEPS_PER_SAMPLE,
    SHARED_RUNS_STEPS,
)
from xiscan.kernels.nulls.untied import runs_log_cdf, saddlepoint_scores


class RunsNull:
    """Upper tails of M, which sums over strata, for one label or for several.

    `complete_sizes` is strata × classes, or that for each label: the sizes in a gene without
    missing values. Such genes share a table, which is made when it is first needed.
    """

    def __init__(self, complete_sizes: np.ndarray) -> None:
        self._complete = complete_sizes
        self._of_two: dict[tuple[int, int | None] | bytes, RunsNull] = {}
        self._sizes = _descending(complete_sizes.reshape(-1, *complete_sizes.shape[-2:]))
        self._table_of = np.zeros(1, np.int64)  # for each label; equal sizes share a table
        if len(self._sizes) > 1:
            self._sizes, table_of = np.unique(self._sizes, axis=0, return_inverse=True)
            self._table_of = table_of.ravel()
        in_strata = self._sizes.sum(axis=2)
        n = in_strata.sum(axis=1)
        has_table = exact_cost(self._sizes, n) <= SHARED_RUNS_STEPS
        self._n_samples = np.where(has_table, n, -1)
        # A sample outside the largest class adds two runs at most.
        most = np.minimum(in_strata, 2 * (in_strata - self._sizes[:, :, 0]) + 1).sum(axis=1)
        self._most_runs = most * has_table
        self._stops = np.cumsum(self._most_runs + 1)
        self._log_cdf, self._is_made = np.empty(self._stops[-1]), ~has_table
        self._locks = [threading.Lock() for _ in has_table]

    @property
    def nbytes(self) -> int:
        """The memory that all its tables take once they are made."""
        return self._log_cdf.nbytes

    def log_tail(
        self, sizes: np.ndarray, matches: np.ndarray, labels: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return log P(M ≥ matches) for each gene, and whether it is from the exact distribution.

        One gene's `sizes` may stand for all. With several labels, `labels` gives each gene's.
        Between whole numbers the tail is interpolated. It is NaN for a gene with strata that
        would take too long.
        """
        tables = self._table_of if labels is None else self._table_of[labels]
        n, fewest = np.einsum("gsc->g", sizes), np.einsum("gsc->g", np.sign(sizes))  # beats sum
        runs = np.maximum(np.minimum(n - matches, n), fewest)
        upper = np.ceil(runs).astype(np.int64)
        shared = n == self._n_samples[tables]
        if shared.all():
            log_p = _interpolated(*self._look_up(tables, upper), upper - runs)
            return log_p, np.ones(len(matches), bool)

        sizes = np.broadcast_to(sizes, (len(matches), *sizes.shape[1:]))
        n, shared = np.broadcast_to(n, len(matches)), np.broadcast_to(shared, len(matches))
        log_cdf = np.full((len(n), 2), np.nan)  # at upper − 1 and at upper
        if shared.any():
            tables = tables if labels is None else tables[shared]
            log_cdf[shared] = np.column_stack(self._look_up(tables, upper[shared]))
        own = np.flatnonzero(~shared)
        ordered = _descending(sizes[own])
        budget = RUNS_STEPS_PER_GENE + RUNS_STEPS_PER_SAMPLE * n[own]
        cheap = exact_cost(ordered, upper[own]) <= budget
        if cheap.any():
            log_cdf[own[cheap]] = exact_log_cdf(ordered[cheap], upper[own[cheap]], 2)

        log_p = _interpolated(log_cdf[:, 0], log_cdf[:, 1], upper - runs)
        is_exact = ~np.isnan(log_p)
        if sizes.shape[1] == 1 and not cheap.all():
            rest = own[~cheap]
            log_p[rest] = saddlepoint_log_tail(sizes[rest, 0], (n - runs)[rest])
        return log_p, is_exact

    def of_two(self, own: int, other: int | None = None) -> RunsNull:
        """Return the null of one class of the one label against another, or against the rest, in
        the strata that have either."""
        if (own, other) not in self._of_two:
            sizes = self._complete
            second = sizes.sum(axis=1) - sizes[:, own] if other is None else sizes[:, other]
            sides = np.column_stack([sizes[:, own], second])
            sides = sides[sides.any(axis=1)]
            if (key := sides.tobytes()) not in self._of_two:
                self._of_two.setdefault(key, RunsNull(sides))
            self._of_two[own, other] = self._of_two[key]
        return self._of_two[own, other]

    def _look_up(self, tables: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log P(runs ≤ r) at one below `runs`, and at `runs`."""
        # Tables that another thread is making are waited for last.
        for waits in () if self._is_made[tables].all() else (False, True):
            for table in np.unique(tables[~self._is_made[tables]]).tolist():
                if self._locks[table].acquire(waits):
                    try:
                        self._make(table)
                    finally:
                        self._locks[table].release()
        last = self._stops[tables] - 1
        places = last - self._most_runs[tables] + runs
        return self._log_cdf[np.minimum(places - 1, last)], self._log_cdf[np.minimum(places, last)]

    def _make(self, table: int) -> None:
        if not self._is_made[table]:
            own, stop = slice(table, table + 1), self._stops[table]
            length = int(self._most_runs[table]) + 1
            found = exact_log_cdf(self._sizes[own], self._most_runs[own], length)
            self._log_cdf[stop - length : stop], self._is_made[table] = found[0], True


def exact_log_cdf(sizes: np.ndarray, most_runs: np.ndarray, n_kept: int) -> np.ndarray:
    """log P(runs ≤ r) for the last `n_kept` r up to `most_runs`; classes in descending order."""
    out = np.empty((len(sizes), n_kept))
    runs_log_cdf(np.ascontiguousarray(sizes), most_runs, n_kept, out)
    return out


def saddlepoint_log_tail(sizes: np.ndarray, matches: np.ndarray) -> np.ndarray:
    """log P(M ≥ matches), approximately, for each row of class sizes."""
    scores = np.empty(len(sizes))
    saddlepoint_scores(np.ascontiguousarray(sizes), matches, scores)
    return log_ndtr(-scores)


def exact_cost(sizes: np.ndarray, most_runs: np.ndarray) -> np.ndarray:
    """About how many steps `exact_log_cdf` takes. Few, if one class dominates or runs are few."""
    sizes = sizes.astype(np.float64)
    spare_runs = (most_runs + 1.0 - np.count_nonzero(sizes, axis=(1, 2)))[:, None, None]
    placed = np.cumsum(sizes, axis=2) - sizes
    states = np.minimum(np.minimum(placed, 2 * (placed - sizes[:, :, :1])), spare_runs)
    passes = np.minimum(sizes, spare_runs)
    cost = (passes * (states + RUNS_STEPS_PER_PASS))[:, :, 1:].sum(axis=(1, 2))
    n = sizes.sum(axis=2)
    widths = np.minimum(np.minimum(n, 2 * (n - sizes[:, :, 0]) + 1), spare_runs[:, :, 0])
    return cost + (widths * (np.cumsum(widths, axis=1) - widths)).sum(axis=1) / 2


def _interpolated(below: np.ndarray, at: np.ndarray, short: np.ndarray) -> np.ndarray:
    return at + short * (np.where(short > 0, below, at) - at)


def _descending(sizes: np.ndarray) -> np.ndarray:
    return np.sort(sizes, axis=2)[:, :, ::-1]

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
    """Upper tails of M for one label. Class sizes are strata × classes, and M sums over strata."""

    def __init__(self, complete_sizes: np.ndarray) -> None:
        self._complete = complete_sizes
        self._table: np.ndarray | None = None
        self._lock = threading.Lock()
        self._of_two: dict[tuple[int, int | None], RunsNull] = {}
        n = complete_sizes.sum(keepdims=True).ravel()
        self._n_samples = int(n[0])
        self._has_table = exact_cost(_descending(complete_sizes[None]), n)[0] <= SHARED_RUNS_STEPS

    def log_tail(self, sizes: np.ndarray, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log P(M ≥ matches) for each gene, and whether it came from the exact distribution.

        One gene's `sizes` may stand for all. Between whole numbers it is interpolated. It is NaN
        for a gene with strata that would take too long.
        """
        n, fewest = np.einsum("gsc->g", sizes), np.einsum("gsc->g", np.sign(sizes))  # beats sum
        runs = np.maximum(np.minimum(n - matches, n), fewest)
        upper = np.ceil(runs).astype(np.int64)
        shared = (n == self._n_samples) & self._has_table
        if shared.all():
            table = self._shared_table()
            log_p = _interpolated(table.take(upper - 1), table.take(upper), upper - runs)
            return log_p, np.ones(len(matches), bool)

        sizes = np.broadcast_to(sizes, (len(matches), *sizes.shape[1:]))
        n, shared = np.broadcast_to(n, len(matches)), np.broadcast_to(shared, len(matches))
        log_cdf = np.full((len(n), 2), np.nan)  # at upper − 1 and at upper
        if shared.any():
            log_cdf[shared] = self._shared_table()[upper[shared, None] + np.array([-1, 0])]
        own = np.flatnonzero(~shared)
        ordered = _descending(sizes[own])
        cheap = (
            exact_cost(ordered, upper[own]) <= RUNS_STEPS_PER_GENE + RUNS_STEPS_PER_SAMPLE * n[own]
        )
        if cheap.any():
            log_cdf[own[cheap]] = exact_log_cdf(ordered[cheap], upper[own[cheap]], 2)

        log_p = _interpolated(log_cdf[:, 0], log_cdf[:, 1], upper - runs)
        is_exact = ~np.isnan(log_p)
        if sizes.shape[1] == 1 and not cheap.all():
            rest = own[~cheap]
            log_p[rest] = saddlepoint_log_tail(sizes[rest, 0], (n - runs)[rest])
        return log_p, is_exact

    def of_two(self, own: int, other: int | None = None) -> RunsNull:
        """For one class against another, or against the rest, in the strata that have either."""
        if (own, other) not in self._of_two:
            sizes = self._complete
            second = sizes.sum(axis=1) - sizes[:, own] if other is None else sizes[:, other]
            sides = np.column_stack([sizes[:, own], second])
            self._of_two.setdefault((own, other), RunsNull(sides[sides.any(axis=1)]))
        return self._of_two[own, other]

    def _shared_table(self) -> np.ndarray:
        with self._lock:
            if self._table is None:
                n, sizes = self._n_samples, _descending(self._complete[None])
                self._table = exact_log_cdf(sizes, np.array([n], np.int64), n + 1)[0]
            return self._table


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

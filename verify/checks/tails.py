"""True sizes far in the tail, and the power that averaged ties should give."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import binom, norm

from verify.null_grid import KINDS, SAMPLE_SIZES, Cell, cells, null_p_values
from verify.registry import Run, check
from verify.rows import SIGMAS, Row, at_least
from xiscan import XiscanWarning
from xiscan.api import scan

MOST_SIZE = {1e-2: 1.25, 1e-3: 1.5, 1e-4: 2.0}  # over nominal
LEAST_SIZE = 0.5  # over nominal, at 0.01
_QUICK_KINDS = ("normal, one decimal", "Poisson, mean 1")


def _sizes(
    run: Run, effort: float, sample_sizes: tuple[int, ...], floor: bool, **options: Any
) -> Iterator[Row]:
    for kind in _QUICK_KINDS if run.quick else KINDS:
        grid = list(cells(kind, (100,) if run.quick else sample_sizes))[: 2 if run.quick else None]
        p_values = [
            null_p_values(cell, run.rng, 0 if run.quick else effort, **options) for cell in grid
        ]
        trials = np.array([len(p) for p in p_values])
        yield Row(kind, "null genes", trials.sum(), format=",.0f")
        for level, most in MOST_SIZE.items():
            hits = np.array([(p <= level).sum() for p in p_values])
            limits = binom.isf(norm.sf(SIGMAS), trials, most * level)
            # The cell that comes nearest to its limit stands for all.
            worst = np.argmax(hits / limits)
            per_nominal = 1 / (level * trials[worst])
            ratio, high = hits[worst] * per_nominal, limits[worst] * per_nominal
            yield Row(kind, f"worst at {level:g}", ratio, f"≤ {most:g}", high=high, format=".2f")
        rare = min(MOST_SIZE)
        pooled = sum((p <= rare).sum() for p in p_values) / (rare * trials.sum())
        high = binom.isf(norm.sf(SIGMAS), trials.sum(), MOST_SIZE[rare] * rare) / (
            rare * trials.sum()
        )
        yield Row(
            kind, f"all at {rare:g}", pooled, f"≤ {MOST_SIZE[rare]:g}", high=high, format=".2f"
        )
        if floor:
            yield from _least_size(kind, grid, p_values)


def _least_size(kind: str, grid: list[Cell], p_values: list[np.ndarray]) -> Iterator[Row]:
    sizes = np.array([(p <= 0.01).mean() / 0.01 for p in p_values])
    smooth = np.array([not cell.is_too_discrete() for cell in grid])
    if smooth.any():
        yield at_least(kind, "least at 0.01", sizes[smooth].min(), LEAST_SIZE, ".2f")
    if not smooth.all():
        yield Row(kind, "least if too discrete", sizes[~smooth].min(), format=".2f")


@check("tail-auto")
def tail_auto(run: Run) -> Iterator[Row]:
    """True size of the default test"""
    return _sizes(run, 5e7, SAMPLE_SIZES, floor=True, fewest=40_000)


@check("tail-multiscale")
def tail_multiscale(run: Run) -> Iterator[Row]:
    """True size of the multiscale test"""
    return _sizes(run, 2e7, SAMPLE_SIZES, floor=False, test="multiscale")


@check("tail-shift")
def tail_shift(run: Run) -> Iterator[Row]:
    """True size of the shift test"""
    return _sizes(run, 2e7, SAMPLE_SIZES, floor=False, test="shift")


@check("tail-strata", quick=False)
def tail_strata(run: Run) -> Iterator[Row]:
    """True size with strata"""
    for test in ("auto", "multiscale", "shift"):
        for row in _sizes(run, 0, (100, 400), floor=False, test=test, n_strata=3):
            yield replace(row, case=f"{test}: {row.case}")


@check("sparse-power")
def sparse_power(run: Run) -> Iterator[Row]:
    """Power on sparse counts"""
    labels = np.repeat(np.arange(6), [1200, 750, 600, 300, 120, 30])
    counts = run.rng.poisson(
        np.where(labels == 3, 0.2, 0.1)[:, None], (3000, 500 if run.quick else 5000)
    )

    def power(**options: Any) -> float:
        with warnings.catch_warnings():  # every gene is raised, which looks like depth
            warnings.simplefilter("ignore", XiscanWarning)
            return float((scan(counts, labels, ci=None, **options)["p_value"] <= 0.05).mean())

    yield at_least("default", "power", power(), 0.7)
    yield Row("`--test multiscale`", "power", power(test="multiscale"))
    yield Row("`--ties random`", "power", power(ties="random"))
    yield Row("`--test wald`", "power", power(test="wald"))

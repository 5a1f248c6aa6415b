"""True sizes at the p-values that decide a genome-wide scan, by multilevel splitting."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

from verify import splitting
from verify.null_grid import KINDS, Cell, cells, in_batches
from verify.registry import Run, check
from verify.replicates import label_of
from verify.rows import Row, at_least, at_most
from xiscan.design import Design
from xiscan.scoring.formulas.runs_tail import exact_log_cdf
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings

LIMITS = {1e-6: (0.25, 1.5), 1e-8: (0.1, 2.0)}  # the true size over nominal, at least and at most
TESTS = ("auto", "multiscale", "shift")
_HELD = 500  # shuffles; a size is then known to about a quarter
_REPEATS = 3  # of a cell that comes near a limit, with new genes
_NEAR = 1.25
# Shuffles this common would have to be reported as 100 times rarer than they are. The checks of
# the near tail would see that.
_TOO_COMMON = 1e-3


def true_sizes(cell: Cell, n_strata: int, tests: list[str], rng: np.random.Generator) -> dict:
    """For one gene of the cell: each test's true size over nominal, at each level of LIMITS."""
    labels = cell.labels()
    for _ in range(1000):
        values, batch = in_batches(KINDS[cell.kind](rng, (cell.n, 1)), labels, n_strata, rng)
        if np.ptp(values) > 0:
            break
    order = np.argsort(batch, kind="stable")
    values, labels, batch = values[order, 0], label_of(labels).codes[order], batch[order]
    scores = partial(splitting.rank_scores, values, batch, labels)
    is_pooled = n_strata > 1 or labels.max() == 1
    widths = [width for width in (8, 32) if np.bincount(batch).max() >= 8 * width]
    steering = {
        "matches": splitting.matches(values, batch),
        "kruskal": scores(1, True),
        "level": scores(1, False),
        "broad": scores(6, False),
        **{f"bins of {width}": splitting.matches(values, batch, width) for width in widths},
    }
    parts = {
        "auto": ["matches"],
        "shift": ["kruskal"],
        "multiscale": [name for name in steering if name != ("level" if is_pooled else "kruskal")],
    }
    shuffles = {
        name: splitting.split(steering[name], labels, batch, _HELD, rng)
        for name in dict.fromkeys(name for test in tests for name in parts[test])
    }
    design = Design((label_of(labels),), strata=label_of(batch))
    places = np.lexsort((labels, batch))

    sizes = {}
    for test in tests:
        scorer, size = Scorer(design, Settings(test=test, ci=None)), np.zeros(len(LIMITS))
        for name in parts[test]:
            own = shuffles[name]
            rare = np.flatnonzero(_rarity(own, own.value) < _TOO_COMMON)
            # Each labelling is counted under the statistic by which it is rarest.
            rarities = [
                _rarity(shuffles[part], splitting.evaluate(steering[part], own.labels[rare]))
                for part in parts[test]
                if len(rare)
            ]
            rare = (
                rare[np.argmin(rarities, axis=0) == parts[test].index(name)] if rarities else rare
            )
            if len(rare):
                # Shuffling the labels is the same as moving the values the opposite way.
                genes = np.empty((len(rare), cell.n))
                genes[:, places] = values[np.argsort(own.labels[rare] + 64 * batch, kind="stable")]
                p = np.exp(scorer.score(genes, [""] * len(genes))[0]["log_p"])
                size += [own.chance[rare][p <= level].sum() / level for level in LIMITS]
        sizes[test] = size
    return sizes


def _rarity(shuffles: splitting.Shuffles, values: np.ndarray) -> np.ndarray:
    """The chance of each value or a larger one."""
    order = np.argsort(shuffles.value)
    tails = np.append(np.cumsum(shuffles.chance[order][::-1])[::-1], 0)
    return tails[np.searchsorted(shuffles.value[order], values - 1e-9 * (1 + abs(values)))]


def _cell_sizes(cell: Cell, n_strata: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    sizes = true_sizes(cell, n_strata, list(TESTS), rng)
    least, most = np.array(list(LIMITS.values())).T
    least = least * (not cell.is_too_discrete())
    near = [t for t in TESTS if ((sizes[t] * _NEAR > most) | (sizes[t] < least * _NEAR)).any()]
    if near:  # measured afresh, since the first figure was picked for being extreme
        again = [true_sizes(cell, n_strata, near, rng) for _ in range(_REPEATS)]
        sizes |= {test: np.mean([one[test] for one in again], axis=0) for test in near}
    return sizes


def _rows(run: Run, n_strata: int) -> Iterator[Row]:
    grid = [cell for kind in KINDS for cell in cells(kind, (30, 100, 400))]
    if run.quick:
        grid = [Cell("Poisson, mean 1", 100, "6 unequal")]
    found = [_cell_sizes(cell, n_strata, run.rng) for cell in grid]
    smooth = np.array([not cell.is_too_discrete() for cell in grid])
    for test in TESTS:
        sizes = np.array([one[test] for one in found])
        for (level, (least, most)), column in zip(LIMITS.items(), sizes.T, strict=True):
            case = f"`{test}` at {level:g}"
            yield at_most(case, "largest", column.max(), most, ".2f")
            judged = column[smooth]
            yield at_least(case, "median", float(np.median(judged)), least, ".2f")
            yield Row(case, "smallest", judged.min(), f"≥ {least:g}", format=".2f", aim=least)
            low = (judged < least).sum()
            yield Row(case, "cells under the lower limit", low, f"of {len(judged)}", format=".0f")


@check("far-tail")
def far_tail(run: Run) -> Iterator[Row]:
    """True size at 1e-6 and 1e-8"""
    return _rows(run, 1)


@check("far-tail-strata", quick=False)
def far_tail_strata(run: Run) -> Iterator[Row]:
    """True size at 1e-6 and 1e-8, with three strata"""
    return _rows(run, 3)


@check("splitting")
def splitting_itself(run: Run) -> Iterator[Row]:
    """Multilevel splitting against exact tails near 1e-8"""
    repeats = 2 if run.quick else 8
    labels, together = np.repeat([0, 1, 2], [60, 30, 10]), np.zeros(100, np.int64)
    two, places = (labels > 0).astype(np.int64), np.arange(100.0)

    runs = np.exp(exact_log_cdf(np.array([[[60, 30, 10]]]), np.array([100]), 101)[0])
    most_runs = int(np.searchsorted(runs, 1e-8))
    overlap = int(stats.hypergeom.isf(1e-8, 100, 20, 40))
    table = np.r_[:overlap, 20 : 60 - overlap]  # the second class's places, with that overlap
    ranks = np.r_[:40] + 20.5  # and places with a Wilcoxon p-value near 1e-8
    wilcoxon = stats.mannwhitneyu(ranks, np.r_[:60] + 30.0, method="exact")
    shift = splitting.rank_scores(places, together, two, 1, True)
    in_table = np.isin(np.arange(100), table).astype(np.int8)[None]
    in_ranks = (np.argsort(np.r_[ranks, np.r_[:60] + 30.0]) < 40).astype(np.int8)[None]
    tied = splitting.matches(places < 20, together)
    exact = {
        "runs of three classes": (
            splitting.matches(places, together), labels, 100 - most_runs, runs[most_runs],
        ),
        "a table of two by two": (
            tied, two, splitting.evaluate(tied, in_table)[0],
            stats.hypergeom.sf(overlap - 1, 100, 20, 40),
        ),
        "Wilcoxon's test": (shift, two, splitting.evaluate(shift, in_ranks)[0], wilcoxon.pvalue),
    }  # fmt: skip
    for case, (statistic, classes, observed, p) in exact.items():
        estimates = [
            _rarity(
                splitting.split(statistic, classes, together, _HELD, run.rng), np.array(observed)
            )
            for _ in range(repeats)
        ]
        yield Row(case, "exact", p, format=".1e")
        width = 1 + 1.2 / repeats**0.5  # four standard errors of 0.3
        ratio = float(np.mean(estimates) / p)
        yield Row(case, "estimate over exact", ratio, "1", 1 / width, width, ".2f")

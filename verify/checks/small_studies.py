"""Studies of a few replicates: every labelling of them, and their intervals."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from verify.registry import Run, check
from verify.replicates import label_of
from verify.rows import SIGMAS, Row, at_least, at_most
from xiscan.design import Design
from xiscan.scoring.cautions import FEWEST_FOR_INTERVAL
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings

# The class sizes, and the number of strata that each have them.
_DESIGNS = [
    *(((size, size), 1) for size in (3, 4, 5, 6, 8)),
    *((sizes, 1) for sizes in ((6, 3), (8, 4), (12, 2), (3, 3, 3), (4, 4, 4), (2, 2, 2, 2))),
    *((sizes, 1) for sizes in ((14, 3), (12, 5), (24, 1), (23, 2), (22, 3), (21, 4), (20, 5))),
    *((sizes, 1) for sizes in ((12, 2, 2), (22, 2, 1))),
    *(((3, 3), 2), ((4, 4), 2), ((2, 2), 4), ((2, 2, 2), 2)),
]
# Too many labellings to list, for xiscan or for this check.
_LARGER = [
    (10, 10),
    (13, 12),
    (17, 8),
    (19, 6),
    (5, 5, 5),
    (15, 5, 5),
    (18, 4, 3),
    (12, 6, 4, 2, 1),
]
_LIMITS = {"auto": 1.1, "shift": 1.1, "multiscale": 1.25}
_LARGEST_P = 0.05
_SHUFFLES, _SMALLEST_SHUFFLED_P = 40_000, 0.01


def _score(genes: np.ndarray, codes: np.ndarray, n_strata: int, **settings: Any) -> dict:
    strata = label_of(np.repeat(np.arange(n_strata), len(codes)))
    design = Design((label_of(np.tile(codes, n_strata)),), strata=strata)
    return Scorer(design, Settings(**settings)).score(genes, [""] * len(genes))[0]


def _deals(places: tuple[int, ...], sizes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Every way to deal the places to classes of these sizes, class by class."""
    if len(sizes) == 1:
        yield places
        return
    for own in combinations(places, sizes[0]):
        rest = tuple(place for place in places if place not in own)
        yield from (own + others for others in _deals(rest, sizes[1:]))


def _patterns(rng: np.random.Generator, n: int, step: int) -> Iterator[np.ndarray]:
    """Genes with every `step`-th number of zeros, and counts."""
    places = np.arange(n)
    yield from (np.maximum(places - zeros + 1, 0) for zeros in range(1, n, step))
    yield from (places >= zeros for zeros in range(1, n // 2 + 1, step))
    counts = (rng.poisson(mean, n) for mean in (1.5, 6, 20, 100) for _ in range(0, 5, step))
    yield from (values for values in counts if np.ptp(values))


def _worst_ratio(log_p: np.ndarray, smallest_p: float = 0) -> float:
    p = np.sort(np.exp(log_p))
    true_p = np.searchsorted(p, p * (1 + 1e-9), "right") / len(p)
    return float((true_p / p)[(smallest_p <= true_p) & (p <= _LARGEST_P)].max(initial=0))


@check("small-studies")
def small_studies(run: Run) -> Iterator[Row]:
    """True p-values over reported ones, from every labelling of a small study"""
    for sizes, n_strata in _DESIGNS[: 2 if run.quick else None]:
        deals = np.array(list(_deals(tuple(range(sum(sizes))), sizes)))
        choices = np.indices([len(deals)] * n_strata).reshape(n_strata, -1)
        orders = np.hstack([deals[choice] for choice in choices])
        codes = np.repeat(range(len(sizes)), sizes)
        patterns = list(_patterns(run.rng, sum(sizes), 1 if len(orders) < 10_000 else 3))
        case = "/".join(map(str, sizes)) + (f" in each of {n_strata} strata" * (n_strata > 1))
        for test, limit in _LIMITS.items():
            scores = (_score(x[orders], codes, n_strata, test=test, ci=None) for x in patterns)
            yield at_most(case, test, max(_worst_ratio(s["log_p"]) for s in scores), limit, ".2f")


@check("small-studies-shuffled", quick=False)
def larger_small_studies(run: Run) -> Iterator[Row]:
    """True p-values over reported ones, in small studies with too many labellings to list"""
    allowance = 1 + SIGMAS / (_SHUFFLES * _SMALLEST_SHUFFLED_P) ** 0.5
    for sizes in _LARGER:
        codes = np.repeat(range(len(sizes)), sizes)
        orders = np.argsort(run.rng.random((_SHUFFLES, len(codes))), axis=1)
        patterns = list(_patterns(run.rng, len(codes), 3))
        for test, limit in _LIMITS.items():
            scores = (_score(x[orders], codes, 1, test=test, ci=None) for x in patterns)
            worst = max(_worst_ratio(s["log_p"], _SMALLEST_SHUFFLED_P) for s in scores)
            case = "/".join(map(str, sizes))
            yield Row(case, test, worst, f"≤ {limit:g}", high=limit * allowance, format=".2f")


@check("small-intervals")
def small_intervals(run: Run) -> Iterator[Row]:
    """Coverage in small studies of two equal normal classes"""
    grid = np.linspace(-9, 12, 20_001)
    for shift in (1, 3):
        first, second = np.exp(-0.5 * grid**2), np.exp(-0.5 * (grid - shift) ** 2)
        xi = ((first - second) ** 2 / (first + second)).sum() / (first + second).sum()
        for n in (6, 10, 20, 40, FEWEST_FOR_INTERVAL, 100):
            codes = np.arange(n) % 2
            scores = _score(run.rng.normal(size=(4000, n)) + shift * codes, codes, 1, test="wald")
            covers = float(((scores["ci_low"] <= xi) & (xi <= scores["ci_high"])).mean())
            cell = f"ξ′ = {xi:.2f}", f"n = {n}", covers
            warned = n < FEWEST_FOR_INTERVAL
            yield Row(*cell, format=".2f") if warned else at_least(*cell, 0.85, ".2f")

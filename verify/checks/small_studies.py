"""Studies of a few replicates: every labelling of them, and their intervals."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from verify.registry import Run, check
from verify.replicates import label_of
from verify.rows import Row, at_least, at_most
from xiscan.design import Design
from xiscan.scoring.cautions import FEWEST_FOR_INTERVAL
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings

# The class sizes, and the number of strata that each have them.
_DESIGNS = [
    *(((size, size), 1) for size in (3, 4, 5, 6, 8)),
    *((sizes, 1) for sizes in ((6, 3), (8, 4), (12, 2), (3, 3, 3), (4, 4, 4), (2, 2, 2, 2))),
    *(((3, 3), 2), ((4, 4), 2), ((2, 2), 4), ((2, 2, 2), 2)),
]
_LARGEST_P = 0.05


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


def _patterns(rng: np.random.Generator, n: int) -> Iterator[np.ndarray]:
    places = np.arange(n)
    yield from (np.maximum(places - zeros + 1, 0) for zeros in range(1, n))
    yield from (places >= zeros for zeros in range(1, n // 2 + 1))
    counts = (rng.poisson(mean, n) for mean in (1.5, 6) for _ in range(5))
    yield from (values for values in counts if np.ptp(values))


def _worst_ratio(log_p: np.ndarray) -> float:
    p = np.sort(np.exp(log_p))
    true_p = np.searchsorted(p, p * (1 + 1e-9), "right") / len(p)
    return float((true_p / p)[p <= _LARGEST_P].max(initial=0))


@check("small-studies")
def small_studies(run: Run) -> Iterator[Row]:
    """True p-values over reported ones, from every labelling of a small study"""
    for sizes, n_strata in _DESIGNS[: 2 if run.quick else None]:
        deals = np.array(list(_deals(tuple(range(sum(sizes))), sizes)))
        choices = np.indices([len(deals)] * n_strata).reshape(n_strata, -1)
        orders = np.hstack([deals[choice] for choice in choices])
        codes, patterns = np.repeat(range(len(sizes)), sizes), list(_patterns(run.rng, sum(sizes)))
        case = "/".join(map(str, sizes)) + (f" in each of {n_strata} strata" * (n_strata > 1))
        for test in ("auto", "multiscale"):
            scores = (_score(x[orders], codes, n_strata, test=test, ci=None) for x in patterns)
            yield at_most(case, test, max(_worst_ratio(s["log_p"]) for s in scores), 1.5, ".2f")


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

"""The grid of class sizes and kinds of ties on which the tests' true sizes are measured."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xiscan import XiscanWarning
from xiscan.api import scan

Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]

SAMPLE_SIZES = (30, 100, 400, 5000)
CLASS_SHARES = {
    "2 equal": np.ones(2),
    "95/5": np.array([95.0, 5]),
    "6 unequal": np.array([40.0, 25, 20, 10, 4, 1]),
    "30 equal": np.ones(30),
    "30 unequal": 1 / np.arange(1, 31),
}
_LABELS_AT_ONCE = 10


def _one_pair(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    values = rng.normal(size=shape)
    values[1] = values[0]
    return values


def _rounded(decimals: int) -> Draw:
    return lambda rng, shape: rng.normal(size=shape).round(decimals)


def _poisson(mean: float) -> Draw:
    return lambda rng, shape: rng.poisson(mean, shape).astype(np.float64)


def _zero_inflated(zeros: float) -> Draw:
    return lambda rng, shape: rng.lognormal(size=shape) * (rng.random(shape) > zeros)


KINDS: dict[str, Draw] = {
    "one tied pair": _one_pair,
    "normal, one decimal": _rounded(1),
    "normal, whole numbers": _rounded(0),
    **{f"Poisson, mean {mean:g}": _poisson(mean) for mean in (0.003, 0.1, 1, 5)},
    **{f"continuous, {zeros:.0%} zeros": _zero_inflated(zeros) for zeros in (0.5, 0.95)},
}


@dataclass(frozen=True)
class Cell:
    kind: str
    n: int
    classes: str

    def labels(self) -> np.ndarray:
        shares = CLASS_SHARES[self.classes][: self.n // 2]
        ends = np.round(np.cumsum(shares) / shares.sum() * self.n)
        return np.searchsorted(ends, np.arange(self.n), side="right")

    def is_too_discrete(self) -> bool:
        """Whether M has so few attainable values that no test can be sure of a size near 0.01.

        That is so if under 20 samples lie outside the largest class or tie group; or if most of
        the others are untied, so that M moves in whole matches, with a deviation of under three.
        """
        shares = np.bincount(self.labels()) / self.n
        genes = KINDS[self.kind](np.random.default_rng(0), (self.n, 20)).T
        sizes = [np.sort(np.unique(gene, return_counts=True)[1])[:-1] for gene in genes]
        outside = np.mean([groups.sum() for groups in sizes])
        untied = np.mean([(groups == 1).sum() for groups in sizes])
        b, rho = (shares**2).sum(), (shares**3).sum()
        steps = np.sqrt(untied * (b + b * b - 2 * rho)) / max(1, 2 * b)
        informative = min(outside, self.n * (1 - shares.max()))
        return bool(informative < 19.5 or (2 * untied > outside and steps < 3))

    def __str__(self) -> str:
        return f"{self.kind}; n = {self.n}; {self.classes}"


def cells(kind: str, sample_sizes: tuple[int, ...] = SAMPLE_SIZES) -> Iterator[Cell]:
    return (Cell(kind, *pair) for pair in itertools.product(sample_sizes, CLASS_SHARES))


def in_batches(
    values: np.ndarray, labels: np.ndarray, n_batches: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Batches over which the classes are unevenly spread, and the values that they shift."""
    if n_batches == 1:
        return values, np.zeros(len(labels), np.int64)
    follows_label = rng.random(len(labels)) < 0.4
    batch = np.where(follows_label, labels, rng.integers(30, size=len(labels))) % n_batches
    return (values + 3 * batch[:, None]) * (values != 0), batch


def null_p_values(
    cell: Cell,
    rng: np.random.Generator,
    effort: float,
    fewest: int = 1,
    n_strata: int = 1,
    **options: Any,
) -> np.ndarray:
    """P-values of testable null genes: about `effort` stored values, in `fewest` genes or more."""
    labels = cell.labels()
    values = KINDS[cell.kind](rng, (cell.n, min(4000, 4_000_000 // cell.n)))
    values, batch = in_batches(values, labels, n_strata, rng)
    if n_strata > 1:
        options["strata"] = "batch"
    stored = np.count_nonzero(values)
    matrix = sparse.csc_matrix(values) if 2 * stored < values.size else values
    cost = _LABELS_AT_ONCE * (stored + 300 * values.shape[1])

    p_values = []
    for _ in range(max(round(effort / cost), -(-fewest // (_LABELS_AT_ONCE * values.shape[1])))):
        table = pd.DataFrame({"batch": batch})
        names = [f"y{i}" for i in range(_LABELS_AT_ONCE)]
        for name in names:
            shuffled = np.empty_like(labels)
            shuffled[np.argsort(batch, kind="stable")] = labels[
                np.lexsort((rng.random(cell.n), batch))
            ]
            table[name] = shuffled
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", XiscanWarning)
            result = scan(matrix, table, label=names, ci=None, categorical=True, **options)
        p_values.append(result["p_value"].dropna().to_numpy(np.float64))
    return np.concatenate(p_values)

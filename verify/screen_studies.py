"""Random studies that are hard on a screen's filters: few samples, rare classes, sparse genes."""

from __future__ import annotations

import numpy as np

from xiscan.design import UNUSED, Comparison, Label


def awkward_study(
    rng: np.random.Generator, n_genes: int, n_labels: int
) -> tuple[np.ndarray, list[Comparison]]:
    """Return genes × samples without any association, and labels with one number of classes."""
    n = int(np.exp(rng.uniform(np.log(12), np.log(2000))))
    n_classes = min(int(rng.choice([2, 2, 2, 3, 3, 5, 10])), n // 3)
    n_strata, strata = min(int(rng.choice([1, 1, 1, 2, 5, 30])), n // 4), None
    if n_strata > 1:
        codes = rng.choice(n_strata, n, p=rng.dirichlet(np.full(n_strata, 2)))
        strata = _label(np.unique(codes, return_inverse=True)[1])
    gaps, comparisons = rng.choice([0, 0, 0.1]), []
    for _ in range(n_labels):
        shares = np.exp(rng.uniform(np.log(1 / n), 0, n_classes))
        codes = rng.choice(n_classes, n, p=shares / shares.sum())
        codes[rng.random(n) < gaps] = UNUSED
        codes[rng.permutation(n)[:n_classes]] = range(n_classes)
        comparisons.append(Comparison(_label(codes), strata=strata))
    return np.array([_gene(rng, n) for _ in range(n_genes)]), comparisons


def _gene(rng: np.random.Generator, n: int) -> np.ndarray:
    share, normal = np.exp(rng.uniform(np.log(1 / n), 0)), rng.normal(size=n)
    kinds = [
        normal,
        normal.round(rng.integers(4)),
        rng.poisson(share, n),
        rng.poisson(1 / share, n),
        normal * (rng.random(n) < share),
        np.exp(normal) * (rng.random(n) < share),
        rng.random(n) < share,
        np.where(rng.random(n) < min(share, 0.1), normal, normal > 0),  # two values, and outliers
    ]
    return kinds[rng.integers(len(kinds))].astype(float)


def _label(codes: np.ndarray) -> Label:
    return Label("label", tuple(map(str, range(codes.max() + 1))), codes.astype(np.int32))

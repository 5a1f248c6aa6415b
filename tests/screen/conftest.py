from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@dataclass
class Cohort:
    genes: pd.DataFrame  # samples × genes
    labels: pd.DataFrame
    matrix: Path
    table: Path

    @property
    def screen(self):
        return ["screen", self.matrix, "--labels", self.table]


@pytest.fixture
def cohort(tmp_path):
    """Rare and common mutations, copy numbers, labels with gaps, and columns that are no labels."""
    rng, n = np.random.default_rng(3), 120
    samples = pd.Index([f"S{number:03}" for number in range(n)], name="sample")
    labels = pd.DataFrame(index=samples)
    for number, size in enumerate([5, 6, 8, 12, 20, 30, 45, 60, 9, 15]):
        labels[f"mut{number}"] = (rng.permutation(n) < size).astype(int)
    labels["copies"] = rng.permutation(np.repeat([-2, -1, 0, 1], [2, 30, 60, 28]))
    for name in ("gap1", "gap2"):
        labels[name] = rng.choice(np.array(["yes", "no", None]), n, p=[0.25, 0.6, 0.15])
    labels["type"] = rng.choice(["lung", "skin", "gut"], n)
    labels["age"] = rng.normal(60, 10, n).round(1)
    labels["constant"], labels["once"] = "x", (np.arange(n) < 1).astype(int)
    labels["barcode text"] = [f"b{number}" for number in range(n)]

    causes = [
        labels["mut0"],
        labels["mut3"],
        labels["mut6"],
        labels["copies"],
        labels.gap1 == "yes",
    ]
    effects = rng.normal(0, 1.3, (5, 48)) * (rng.random((5, 48)) < 0.3)
    means = np.exp(np.array(causes, float).T @ effects + np.tile([-2, 0, 2, 9], 12))
    values = rng.poisson(means * rng.gamma(8, 1 / 8, means.shape)).astype(float)
    values[:, 3::4] += rng.random((n, 12))
    values[:, 0], values[::7, 1] = 0, np.nan
    genes = pd.DataFrame(np.log1p(values), samples, [f"G{number}" for number in range(48)])
    genes.to_parquet(tmp_path / "matrix.parquet")
    labels.to_csv(tmp_path / "labels.tsv", sep="\t")
    return Cohort(genes, labels, tmp_path / "matrix.parquet", tmp_path / "labels.tsv")

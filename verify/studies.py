"""Simulated studies with a known answer, for the checks of the design options."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from verify.replicates import ALPHA
from xiscan.api import markers, scan
from xiscan.errors import XiscanWarning

# Cells and their median count, for each type in the PBMC data of Zheng et al. (2017).
_PBMC_TYPES = (
    *((163, 820), (767, 1350), (687, 3800), (252, 1370), (205, 1230)),
    *((191, 1190), (234, 1500), (673, 1620), (370, 1550), (232, 1450)),
)


def quiet_scan(matrix: Any, labels: Any, **options: Any) -> pd.DataFrame:
    """Scan on one thread, with no interval. The faults of these studies are not warned of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XiscanWarning)
        return scan(matrix, labels, ci=None, threads=1, **options)


def quiet_markers(matrix: Any, labels: Any, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XiscanWarning)
        return markers(matrix, labels, threads=1, **options)


def hits_of(table: pd.DataFrame) -> set[str]:
    return set(table.loc[table["q_value"] <= ALPHA, "gene"].astype(str))


@dataclass(frozen=True)
class Planted:
    """The label is `about["group"]`, and the first `n_planted` genes differ by it."""

    values: Any  # samples × genes
    about: pd.DataFrame
    n_planted: int

    def logged(self, per: float) -> Planted:
        """Scaled to so many counts a sample, and then log1p."""
        scaled = sparse.csr_array(self.values / self.values.sum(axis=1)[:, np.newaxis] * per)
        return replace(self, values=scaled.log1p().astype(np.float32))

    def scan(self, **options: Any) -> pd.DataFrame:
        """In the order of the genes."""
        table = quiet_scan(self.values, self.about, label="group", **options)
        return table.set_index(table["gene"].astype(int)).sort_index()

    def outcome(self, **options: Any) -> tuple[float, float]:
        """The false share of the hits, and the share of the planted genes that are hits."""
        hits = (self.scan(**options)["q_value"] <= ALPHA).to_numpy()
        return hits[self.n_planted :].sum() / max(hits.sum(), 1), hits[: self.n_planted].mean()


def reference_file(name: str) -> Path | None:
    path = Path(os.environ.get("XISCAN_REFERENCE_DATA", "")) / name
    return path if "XISCAN_REFERENCE_DATA" in os.environ and path.exists() else None


@cache
def blood_cells() -> Any:
    """The PBMC study as an AnnData, if the reference data are at hand. Do not change it."""
    import anndata

    path = reference_file("single_cell/pbmc_facs.h5ad")
    return None if path is None else anndata.read_h5ad(path)


@cache
def real_cells() -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The PBMC cells' types and totals, and the shares of the genes with over 30 counts."""
    if (cells := blood_cells()) is None:
        return None
    totals, genes = (np.asarray(cells.X.sum(axis), float).ravel() for axis in (1, 0))
    return cells.obs["celltype"].cat.codes.to_numpy(), totals, genes[genes > 30] / genes.sum()


def half_sequenced_less(rng: np.random.Generator) -> Planted | None:
    """The PBMC file's B cells in two random classes, one of which keeps 60% of its counts."""
    if (cells := blood_cells()) is None:
        return None
    counts = cells.X[(cells.obs["celltype"] == "CD19+ B").to_numpy()].toarray().astype(int)
    group = rng.integers(2, size=len(counts))
    kept = rng.binomial(counts, np.where(group, 0.6, 1.0)[:, np.newaxis])
    return Planted(sparse.csr_array(kept), pd.DataFrame({"group": group}), 0)


def _like_real_cells(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sizes, medians = np.array(_PBMC_TYPES).T
    types = np.repeat(np.arange(len(sizes)), sizes)
    counts = (30 * (1 + rng.pareto(0.75, 8000))).clip(max=60_000)
    return types, np.rint(medians[types] * rng.lognormal(0, 0.33, len(types))), counts / 7e6


def depth_design(rng: np.random.Generator, n_cells: int | None = None) -> Planted:
    """1,500 Poisson genes at the PBMC cells' depths; 300 are raised 2.5-fold in one type each."""
    types, totals, shares = real_cells() or _like_real_cells(rng)
    cells = np.arange(len(types)) if n_cells is None else rng.integers(len(types), size=n_cells)
    types, totals = types[cells], totals[cells]
    rates = np.tile(rng.choice(shares, 1500, replace=False), (types.max() + 1, 1))
    rates[rng.integers(len(rates), size=300), np.arange(300)] *= 2.5
    pieces = [
        sparse.csr_array(rng.poisson(rates[types[some]] * totals[some, np.newaxis]), dtype="f4")
        for some in np.array_split(np.arange(len(types)), len(types) // 2000)
    ]
    return Planted(sparse.vstack(pieces), pd.DataFrame({"group": types, "depth": totals}), 300)


def _counts(rng: np.random.Generator, means: np.ndarray, dispersion: float) -> np.ndarray:
    return rng.poisson(means * rng.gamma(1 / dispersion, dispersion, means.shape))


def _effects(rng: np.random.Generator, in_class: np.ndarray, fold: float) -> np.ndarray:
    """Samples × 1,000 genes: the first 100 are up or down by `fold` in the class."""
    effects = np.ones((len(in_class), 1000))
    effects[in_class, :100] = fold ** rng.choice([-1.0, 1.0], 100)
    return effects


def bulk(rng: np.random.Generator, deeper: float, lowest_mean: float = 0.1) -> Planted:
    """200 samples of negative binomial counts, with one of two classes sequenced deeper."""
    group = np.arange(200) % 2
    depth = rng.lognormal(0, 0.3, 200) * deeper**group
    means = np.outer(depth, rng.permutation(np.geomspace(lowest_mean, 1000, 1000)))
    counts = _counts(rng, means * _effects(rng, group == 1, 1.6), 0.1)
    return Planted(counts, pd.DataFrame({"group": group}), 100)


def tumours(rng: np.random.Generator) -> Planted:
    """300 tumours in three classes of unlike purity. Every gene follows purity, some closely."""
    group = np.arange(300) % 3
    purity = rng.beta(4 + 2 * group, 4)
    values = np.outer(purity, rng.normal(0, 6, 1000)) + rng.standard_normal((300, 1000))
    values += np.log(_effects(rng, group == 1, 2.5))
    return Planted(values, pd.DataFrame({"group": group, "purity": purity.round(2)}), 100)


def blocks(rng: np.random.Generator, n_classes: int, missing: float) -> Planted:
    """30 patients who differ much, each with a sample of every class but for a `missing` share."""
    patient, group = np.divmod(np.arange(30 * n_classes), n_classes)
    values = rng.normal(0, 3, (30, 1000))[patient] + rng.standard_normal((len(group), 1000))
    values += np.log(_effects(rng, group == 1, 4))
    kept = rng.random(len(group)) >= missing
    about = pd.DataFrame({"group": group[kept], "patient": [f"P{n}" for n in patient[kept]]})
    return Planted(values[kept], about, 100)


def donors(rng: np.random.Generator, paired: bool) -> Planted:
    """16 donors of 200 cells: eight in each class, or each with cells of both."""
    donor = np.arange(3200) // 200
    group = np.arange(3200) % 2 if paired else donor % 2
    own = rng.permutation(np.geomspace(0.05, 5, 1000)) * rng.lognormal(0, 0.3, (16, 1000))
    means = own[donor] * rng.lognormal(0, 0.3, (3200, 1)) * _effects(rng, group == 1, 2.5)
    about = pd.DataFrame({"group": group, "donor": [f"D{n}" for n in donor]})
    return Planted(sparse.csr_array(rng.poisson(means)), about, 100)

"""The benchmark's matrices, samples × genes, each with its labels."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, special

TCGA_SHAPE = (1143, 20_531)
SUBTYPE_SHARES = (0.51, 0.19, 0.17, 0.08, 0.05)
DATA = Path(__file__).parents[1] / "data"

# The PBMC study of Zheng et al. (2017): its cell types' sizes, and quantiles of its genes' means.
_PBMC_TYPES = (767, 687, 673, 370, 252, 234, 232, 205, 191, 163)
_PBMC_GENES = 16_791
_PBMC_MEANS = {0: 1e-4, 0.1: 2.6e-4, 0.25: 0.0016, 0.5: 0.0098, 0.75: 0.038, 0.9: 0.12}
_PBMC_MEANS |= {0.97: 0.4, 0.99: 1.4, 1: 46}
_PBMC_DEPTH_SPREAD = 0.56  # the standard deviation of the logarithm of a cell's total


def _labels(rng, n_samples, shares):
    return rng.choice(len(shares), n_samples, p=np.divide(shares, sum(shares)))


def continuous(shape=TCGA_SHAPE, shares=SUBTYPE_SHARES):
    rng = np.random.default_rng(0)
    return rng.standard_normal(shape, np.float32), _labels(rng, shape[0], shares)


def doubles():
    rng = np.random.default_rng(1)
    return rng.standard_normal(TCGA_SHAPE), _labels(rng, TCGA_SHAPE[0], SUBTYPE_SHARES)


def counts():
    """Negative binomial, with means from nearly nothing to hundreds of thousands."""
    rng = np.random.default_rng(2)
    means = np.exp(rng.normal(4, 3, TCGA_SHAPE[1]).clip(max=12))
    values = rng.negative_binomial(2, 2 / (2 + means), TCGA_SHAPE).astype(np.float32)
    return values, _labels(rng, TCGA_SHAPE[0], SUBTYPE_SHARES)


def study_counts(shape=TCGA_SHAPE, shares=SUBTYPE_SHARES):
    """From nearly all zero to large, at unequal depths; a fifth of the genes differ by class."""
    rng = np.random.default_rng(4)
    labels = rng.permutation(np.searchsorted(np.cumsum(shares), np.arange(shape[0]) / shape[0]))
    effects = rng.normal(0, 0.5, (len(shares), shape[1])) * (rng.random(shape[1]) < 0.2)
    levels = rng.normal(3, 3.5, shape[1]).clip(-6, 12)
    means = np.exp(levels + effects[labels] + rng.normal(0, 0.3, (shape[0], 1)))
    return rng.negative_binomial(3, 3 / (3 + means)).astype(np.float32), labels


def as_xena_gives(counts):
    """Each sample scaled to a common upper quartile, then log2(x + 1) to four decimals."""
    quartiles = np.quantile(counts, 0.75, axis=1, keepdims=True)
    return np.log2(counts * (quartiles.mean() / quartiles) + 1).round(4).astype(np.float32)


def all_study():
    """The bundled leukaemia study, by molecular subtype."""
    frame = pd.read_parquet(DATA / "all_expression.parquet")
    labels = pd.read_csv(DATA / "all_labels.tsv", sep="\t", index_col=0, dtype=str)["mol.biol"]
    return np.ascontiguousarray(frame[labels.index].to_numpy().T), pd.factorize(labels)[0]


def pbmc_file():
    path = Path(os.environ.get("XISCAN_REFERENCE_DATA", ""), "single_cell", "pbmc_facs.h5ad")
    return path if os.environ.get("XISCAN_REFERENCE_DATA") and path.exists() else None


def pbmc():
    """CSR counts: the real study if it is at hand, or else one with its means and depths."""
    if pbmc_file():
        import anndata

        cells = anndata.read_h5ad(pbmc_file())
        return cells.X, pd.factorize(cells.obs["celltype"])[0]
    rng = np.random.default_rng(5)
    labels = rng.permutation(np.repeat(np.arange(len(_PBMC_TYPES)), _PBMC_TYPES))
    levels = np.interp(rng.random(_PBMC_GENES), [*_PBMC_MEANS], np.log([*_PBMC_MEANS.values()]))
    by_type = np.exp(levels + rng.normal(-0.125, 0.5, (len(_PBMC_TYPES), _PBMC_GENES)))
    depths = rng.lognormal(-(_PBMC_DEPTH_SPREAD**2) / 2, _PBMC_DEPTH_SPREAD, len(labels))
    rows = [
        sparse.csr_matrix(rng.poisson(depth * by_type[label]), dtype=np.float32)
        for depth, label in zip(depths, labels, strict=True)
    ]
    return sparse.vstack(rows, "csr"), labels


def log_normalised(counts):
    """Scaled to 10,000 a cell, then log1p."""
    scaled, totals = counts.copy(), np.asarray(counts.sum(axis=1)).ravel()
    scaled.data = np.log1p(counts.data * np.repeat(1e4 / totals, np.diff(counts.indptr)))
    return scaled.astype(np.float32)


def pan_cancer():
    return continuous((11_000, 5000), [1] * 33)


def single_cell(normalised=False):
    """CSR, 6% non-zero: UMI counts, or their logarithms after scaling each cell."""
    rng = np.random.default_rng(3)
    matrix = sparse.random(50_000, 5000, 0.06, "csr", np.float32, rng)
    matrix.data = rng.geometric(0.6, matrix.nnz).astype(np.float32)
    if normalised:
        scale = np.repeat(rng.lognormal(0, 0.4, 50_000), np.diff(matrix.indptr))
        matrix.data = np.log1p(matrix.data * scale).astype(np.float32)
    return matrix, _labels(rng, 50_000, [1] * 20)


def guide_screen(n_cells, n_classes, n_controls, n_genes, share):
    """CSR counts, their log-normalised form, and each cell's guide; the control is 0.

    About `share` of the values are non-zero, which must be 0.4 or 0.05. The genes stand for part of
    a transcriptome, so cells are scaled by their whole depth. Guides have unequal numbers of
    cells, and each changes 1% of the genes.
    """
    rng = np.random.default_rng(6)
    guides = 1 + _labels(rng, n_cells - n_controls, rng.lognormal(0, 0.4, n_classes - 1))
    guides = rng.permutation(np.pad(guides, (0, n_controls)))
    depths = rng.lognormal(0, 0.4, n_cells)
    levels = 1.2 * special.ndtri((rng.permutation(n_genes) + 0.5) / n_genes)
    genes = []
    for mean in np.exp({0.4: -0.9, 0.05: -3.65}[share] + levels):
        effects = np.where(rng.random(n_classes) < 0.01, rng.lognormal(0, 0.7, n_classes), 1)
        gene = rng.poisson(mean * depths * effects[guides] * rng.gamma(5, 0.2, n_cells))
        genes.append(sparse.csr_matrix(gene, dtype=np.float32))
    counts = sparse.vstack(genes, "csr").T.tocsr()
    logged, scale = counts.copy(), 1e4 / np.round(1e4 * depths)
    logged.data = np.log1p(counts.data * np.repeat(scale, np.diff(counts.indptr)), dtype=np.float32)
    return counts, logged, guides

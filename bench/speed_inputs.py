"""The benchmark's matrices, samples × genes, each with its labels."""

import numpy as np
from scipy import sparse

TCGA_SHAPE = (1143, 20_531)
SUBTYPE_SHARES = (0.51, 0.19, 0.17, 0.08, 0.05)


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

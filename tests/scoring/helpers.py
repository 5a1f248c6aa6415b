import numpy as np
from scipy import sparse

from xiscan.blocks import SparseBlock
from xiscan.design import Design, Label
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings


def label(codes, name="y"):
    return Label(name, tuple(f"c{j:03}" for j in range(max(codes) + 1)), np.array(codes, np.int32))


def score(genes, codes, *, strata=None, sample_ids=None, gene_ids=None, **settings):
    """The scores of a genes × samples block."""
    design = Design((label(codes),), sample_ids, None if strata is None else label(strata))
    ids = gene_ids or [str(gene) for gene in range(len(genes))]
    return Scorer(design, Settings(**settings)).score(genes, ids)[0]


def as_sparse(genes):
    rows = sparse.csr_matrix(genes)
    return SparseBlock(rows.indptr, rows.indices, rows.data, genes.shape[1])


def assert_identical(one, other):
    assert one.keys() == other.keys()
    for name in one:
        np.testing.assert_array_equal(one[name], other[name], err_msg=name)


def varied_genes(rng, n, copies=1):
    """One gene of each awkward kind, as float64."""

    def normal():
        return rng.normal(size=n)

    def with_some(values, share, *odd):
        return np.where(rng.random(n) < share, rng.choice(odd, n), values)

    kinds = [
        normal,
        lambda: np.sort(normal()),
        lambda: -np.arange(n, dtype=float),
        lambda: normal().round(1),
        lambda: normal().round(),
        lambda: rng.poisson(0.05, n).astype(float),
        lambda: rng.poisson(3, n).astype(float),
        lambda: rng.negative_binomial(2, 0.01, n).astype(float),
        lambda: with_some(rng.lognormal(size=n), 0.7, 0.0, -0.0),
        lambda: with_some(normal(), 0.5, 0.0),
        lambda: with_some(normal(), 0.2, np.nan),
        lambda: with_some(normal().round(1), 0.4, np.nan, 0.0),
        lambda: with_some(normal(), 0.02, 1e30, -1e300),
        lambda: with_some(normal(), 0.1, np.inf),
        lambda: 1 + 1e-13 * normal(),
        lambda: with_some(1 + 1e-12 * normal(), 0.02, 1e200, 1e-200),
        lambda: np.exp(40 * normal()) * rng.choice([-1, 1], n),
        lambda: normal().astype(np.float32).astype(float),
        lambda: np.full(n, 7.0),
        lambda: np.full(n, np.nan),
    ]
    return np.array([kind() for _ in range(copies) for kind in kinds])

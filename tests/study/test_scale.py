"""Telling counts from scaled and logged values, and what one count is worth."""

import numpy as np
import pytest
from scipy import sparse

from tests.study.helpers import count_study
from xiscan.io.matrices.arrays import array_matrix
from xiscan.io.workspace import Workspace
from xiscan.study import wrapped
from xiscan.study.scale import sampled_scale, scale_of
from xiscan.study.wrapped import GeneSample

COUNTS = count_study(n_genes=300, deeper=2)[0].to_numpy()
TOTALS = COUNTS.sum(axis=1, keepdims=True)
RNG = np.random.default_rng(1)
TPM = COUNTS / RNG.uniform(1, 9, 300) / TOTALS * 1e6
FORMS = {
    "counts": ("counts", COUNTS.astype(np.float32)),
    "RSEM": ("estimated counts", COUNTS + RNG.random(COUNTS.shape) * (COUNTS % 3 == 1)),
    "CPM": ("scaled", COUNTS / TOTALS * 1e6),
    "scanpy": ("log1p", np.log1p(COUNTS / TOTALS * 1e4).astype(np.float32)),
    "log-CPM": ("log2p1", np.log2(COUNTS / TOTALS * 1e6 + 1).round(2)),
    "voom": ("log2", np.log2((COUNTS + 0.5) / TOTALS * 1e6)),
    "logged counts": ("log2p1", np.log2(COUNTS + 1)),
    "TPM": ("linear", TPM),
    "log-TPM": ("unknown", np.log2(TPM + 1)),
    "array": ("unknown", RNG.normal(7, 2, COUNTS.shape)),
    "rounded": ("unknown", RNG.normal(1, 2, COUNTS.shape).clip(0).round(1)),
    "signed": ("unknown", RNG.normal(0, 300, COUNTS.shape).round()),
    "shallow cells": ("counts", RNG.binomial(COUNTS, 0.01)),
    "deep counts": ("counts", 50 + 30 * COUNTS),
    "mutated or not": ("calls", RNG.binomial(1, 0.1, COUNTS.shape)),
    "mutations": ("calls", RNG.poisson(0.1, COUNTS.shape)),
    "genotypes": ("calls", RNG.binomial(2, 0.3, COUNTS.shape)),
    "halved genotypes": ("unknown", RNG.binomial(2, 0.3, COUNTS.shape) / 2),
    "copy numbers": ("calls", RNG.normal(2.2, 0.8, COUNTS.shape).round().clip(0)),
    "percentages": ("calls", RNG.normal(60, 30, COUNTS.shape).round().clip(0, 100)),
    "viabilities": ("calls", RNG.normal(80, 20, COUNTS.shape).round().clip(0)),
    "genes of one level": ("counts", RNG.poisson(50 * TOTALS / TOTALS.mean(), COUNTS.shape)),
    "intensities": ("intensities", RNG.lognormal(15, 2, COUNTS.shape).round()),
    "peak heights": ("intensities", RNG.lognormal(8, 1, COUNTS.shape).round() * (COUNTS > 1)),
}


def scale_in(values):
    return scale_of(GeneSample(array_matrix("m", values, Workspace())))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("name", FORMS)
def test_kinds(name, form):
    kind, values = FORMS[name]
    found = scale_in(form(values))
    assert found.kind == kind
    assert found.is_unscaled == (name == "logged counts")
    shows_depth = found.is_counts or found.one_count is not None
    assert shows_depth == (kind not in ("calls", "intensities", "linear", "unknown"))


def test_a_few_shallow_genes_do_not_make_cells_look_like_calls():
    counts = RNG.poisson(0.1, (400, 6000))
    counts[:, -1] = RNG.poisson(40, 400)
    matrix = array_matrix("m", counts, Workspace())
    assert scale_of(GeneSample(matrix)).kind == "calls"
    assert sampled_scale(matrix, GeneSample(matrix)).kind == "counts"


@pytest.mark.parametrize(("name", "per"), [("CPM", 1e6), ("scanpy", 1e4), ("voom", 1e6)])
def test_one_count_gives_the_depth_however_the_matrix_is_cut(name, per, monkeypatch):
    values = FORMS[name][1].copy()
    values[::5, 3] = np.nan
    whole = scale_in(values).one_count
    np.testing.assert_allclose(per / whole, TOTALS[:, 0], rtol=1e-5)
    monkeypatch.setattr(wrapped, "VALUES_AT_ONCE", 2000)
    np.testing.assert_array_equal(scale_in(sparse.csc_array(values)).one_count, whole)


def test_the_sample_of_genes_is_small_and_has_no_gene_twice():
    for n_genes in (1, 63, 64, 65, 71, 73, 500, 20_000):
        numbers = np.broadcast_to(np.arange(n_genes), (2000, n_genes))
        (block,) = GeneSample(array_matrix("m", numbers, Workspace()))
        assert min(n_genes, 64) <= len(set(block[:, 0])) == len(block) <= max(n_genes / 60, 64)

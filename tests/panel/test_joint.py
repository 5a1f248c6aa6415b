"""The joint ξ′ and its kernels, against the literal definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.panel.helpers import quiet_panel
from verify import literal_joint
from xiscan.scoring.panel import joint
from xiscan.scoring.panel.joint import PanelSamples, centred_ranks


def mixed_genes(rng, n, n_genes):
    y = rng.choice(3, n, p=[0.6, 0.3, 0.1])
    return rng.poisson(rng.choice([0.1, 2, 1000], n_genes) * (1 + y[:, None] / 20)), y


@pytest.mark.parametrize(("n", "k"), [(5, 7), (40, 1), (90, 3), (700, 4)])
@pytest.mark.parametrize("balance", [False, True])
def test_xi_joint_equals_the_literal_twin(n, k, balance):
    X, y = mixed_genes(np.random.default_rng(n), n, 4)
    options = {"neighbours": k, "balance": balance, "threads": 2}
    together, alone = (literal_joint.xi_joint(part, y, k, balance) for part in (X, X[:, :2]))
    assert xiscan.xi_joint(X, y, **options) == pytest.approx(together, abs=1e-11)
    given = xiscan.xi_joint(sparse.csr_array(X[:, 2:]), y, X[:, :2], **options)
    assert given == pytest.approx((together - alone) / (1 - alone), abs=1e-11)


@pytest.mark.parametrize(
    ("n_start", "k", "donors"), [(0, 1, False), (0, 5, True), (1, 3, True), (4, 2, False)]
)
def test_every_candidate_equals_the_literal_twin(n_start, k, donors):
    rng = np.random.default_rng(n_start)
    X, y = mixed_genes(rng, 150, 600)  # two tiles of genes, and two runs of samples
    X = np.where(rng.random(X.shape) < 0.03, np.nan, X)
    labels = pd.DataFrame({"y": y, "donor": rng.integers(9, size=150)})
    start = list(range(n_start))
    options = {"start": start, "neighbours": k, "donor": "donor" if donors else None}
    table = quiet_panel(X, labels, label="y", conditional=True, threads=2, **options)
    xi = table.set_index("gene")["xi"]
    for gene in [*range(5, 600, 25), 511, 512, 599]:
        units = labels["donor"] if donors else None
        literal = literal_joint.xi_joint(X[:, [*start, gene]], y, k, units=units)
        assert xi[str(gene)] == pytest.approx(literal, abs=1e-11)


@pytest.mark.parametrize("is_tied", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_both_searches_equal_the_literal_twin(monkeypatch, seed, is_tied):
    rng = np.random.default_rng(seed)
    n, k, n_start, balance = [6, 40, 200][seed % 3], rng.integers(1, 9), seed % 4 + 1, seed > 5
    X = rng.poisson(rng.choice([0.05, 0.5, 3], 110), (n, 110))  # more than one piece of genes
    X = X / rng.lognormal(size=(n, 1)) if seed % 5 == 0 else X
    y = rng.permutation(np.arange(n) % 3).astype(np.int32)
    rows = np.arange(n, dtype=np.int32)
    # Some samples share a unit, and some are alone.
    units = np.where(rows < n // 4, rows + 4, rows % 4) if seed % 2 else rows
    samples = PanelSamples(rows, y, units.astype(np.int32), 3, balance)
    ranks = centred_ranks(X.T)[0].T.astype(np.int16)
    monkeypatch.setattr(joint, "_are_mostly_tied", lambda sizes: is_tied)
    xi = joint.xi_with_each(samples, joint.points_of(samples, ranks[:, :n_start]), ranks, k, map)
    for gene in (0, 7, 54, 55, 109):
        literal = literal_joint.xi_joint(X[:, [*range(n_start), gene]], y, k, balance, units=units)
        assert xi[gene] == pytest.approx(literal, abs=1e-11)


@pytest.mark.parametrize("is_tied", [False, True])
def test_distances_beyond_32_bits(monkeypatch, is_tied):
    monkeypatch.setattr(joint, "_are_mostly_tied", lambda sizes: is_tied)
    X, y = mixed_genes(np.random.default_rng(0), 60, 9)
    places = np.arange(60, dtype=np.int32)
    samples = PanelSamples(places, y.astype(np.int32), places, 3, False)
    ranks = (centred_ranks(X.T)[0].T * 500).astype(np.int16)
    xi = joint.xi_with_each(samples, joint.points_of(samples, ranks[:, :6]), ranks[:, 6:], 3, map)
    literal = [literal_joint.xi_joint(X[:, [*range(6), gene]], y) for gene in (6, 7, 8)]
    assert xi == pytest.approx(literal, abs=1e-11)


def test_one_gene_is_close_to_its_xi_prime():
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=3000)
    for x in (rng.normal(y), rng.poisson(y + 0.1)):
        assert xiscan.xi_joint(x, y) == pytest.approx(xiscan.xi_prime(x, y).statistic, abs=0.02)


def test_missing_samples_are_dropped_and_frames_are_paired_by_index():
    X, y = mixed_genes(np.random.default_rng(1), 80, 3)
    expected = xiscan.xi_joint(X[2:, :2], y[2:], X[2:, 2])
    frame, classes = pd.DataFrame(X, dtype=float), pd.Series(y, dtype=float)
    frame.iloc[0, 2] = classes[1] = np.nan
    assert xiscan.xi_joint(frame[[0, 1]], classes[::-1], frame[2].sample(frac=1)) == expected


def test_nothing_is_left_to_explain():
    y = np.arange(20) % 2
    assert xiscan.xi_joint(y, y) == 1
    assert np.isnan(xiscan.xi_joint(np.arange(20), y, given=y))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((6, 2)), [0, 1] * 2), "one class for each"),
        ((np.ones((6, 0)), [0, 1] * 3), "samples × genes"),
        ((np.ones((6, 2)), [0] * 6), "two or more classes"),
        ((np.ones((6, 2)), [0, 1] * 3, ["ESR1"]), "values of further genes"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(xiscan.XiscanError, match=message):
        xiscan.xi_joint(*arguments)

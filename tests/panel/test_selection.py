"""What `xiscan.panel` chooses, and what it says of its choice."""

import inspect
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.panel.helpers import four_classes, held_out, quiet_panel
from verify import literal_joint
from xiscan.engine import panel_ranks, panel_run
from xiscan.scoring.panel.joint import assign_folds, in_own_order, subsample
from xiscan.scoring.panel.settings import PanelSettings


def test_the_genes_complement_each_other():
    matrix, labels = four_classes()
    table = xiscan.panel(matrix, labels, size=4)
    assert list(table) == [
        *("step", "gene", "xi", "xi_conditional"),
        *("xi_held_out", "accuracy_held_out", "chosen_in"),
    ]
    assert table["gene"][0].startswith("copy")
    assert (table["gene"][1], table["chosen_in"][1]) == ("other", 1)
    assert table["accuracy_held_out"][0] < 0.6 < 0.85 < table["accuracy_held_out"][1]
    assert held_out(table)["suggested_size"] in (2, 3)  # a copy sharpens the border
    assert np.sum(held_out(table)["confusion"], axis=1).tolist() == [40] * 4
    genes, y = table["gene"].tolist(), labels["group"]
    assert table["xi"][2] == xiscan.xi_joint(matrix[genes[:3]], y)
    assert table["xi_conditional"][2] == xiscan.xi_joint(matrix[genes[2]], y, matrix[genes[:2]])


def test_each_step_takes_the_literal_best():
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=50)
    X = rng.poisson(1 + y[:, None] * rng.random(12))
    table = quiet_panel(X, y, size=3, folds=0)
    chosen = table["gene"].astype(int).tolist()
    for step in range(3):
        others = set(range(12)) - set(chosen[:step])
        best = max(literal_joint.xi_joint(X[:, [*chosen[:step], gene]], y) for gene in others)
        assert table["xi"][step] == pytest.approx(best, abs=1e-11)
    assert table[["xi_held_out", "accuracy_held_out", "chosen_in"]].isna().all(axis=None)


def test_starting_genes_and_what_adds_to_them():
    matrix, labels = four_classes()
    matrix["flat"], matrix["gappy"] = 1.0, matrix["other"].where(np.arange(160) % 3 > 0)
    table = xiscan.panel(matrix, labels, start="copy5", size=2)
    assert table["gene"].tolist() == ["copy5", "other"]
    every = xiscan.panel(matrix, labels, start="copy5", conditional=True).set_index("gene")
    assert (len(every), every.index[0]) == (62, "other")
    assert every["xi_conditional"]["other"] == table["xi_conditional"][1]
    assert abs(every["xi_conditional"]["copy0"]) < 0.2
    unscored = every[every["rank"].isna()]["status"].to_dict()
    assert unscored == {"copy5": "start", "flat": "constant", "gappy": "missing"}


@pytest.mark.parametrize("seed", range(3))
def test_the_table_ignores_order_names_threads_and_monotone_changes(seed):
    rng = np.random.default_rng(seed)
    n = (24, 60, 150)[seed]  # the smaller, the more genes are equally good
    y = np.arange(n) % 3
    X = rng.poisson(0.5 + y[:, None] * rng.random(600) ** 4).astype(float)
    options = {"size": 5, "shortlist": (30, 0, 30)[seed], "folds": 3}
    table = quiet_panel(X, y, threads=1, **options)
    rows, columns = rng.permutation(n), rng.permutation(600)
    changed = (np.exp(X) * rng.choice([-1, 1], 600))[rows][:, columns]
    other = quiet_panel(changed, np.array(["z", "a", "m"])[y[rows]], threads=3, **options)
    other["gene"] = columns[other["gene"].astype(int)].astype(str)
    pd.testing.assert_frame_equal(other, table, check_exact=True)
    assert quiet_panel(sparse.csr_array(X), y, **options).equals(table)


def test_of_exact_copies_the_first_id_wins():
    matrix, labels = four_classes()
    matrix["a twin"] = matrix["other"]
    for ordered in (matrix, matrix.iloc[:, ::-1]):
        assert xiscan.panel(ordered, labels, size=2, folds=0)["gene"][1] == "a twin"


@pytest.mark.parametrize("shape", ["weaker shift", "spread", "bands"])
def test_the_shortlist_keeps_a_gene_that_a_crowd_of_copies_outranks(shape):
    matrix, labels = four_classes(n=400, n_genes=700, copies=300)
    rng, odd = np.random.default_rng(1), np.arange(400) % 2
    matrix["other"] = {
        "weaker shift": rng.normal(1.5 * odd),
        "spread": rng.normal(0, 1 + 9 * odd),
        "bands": 2 * rng.integers(4, size=400) + odd + rng.random(400),
    }[shape]
    table = xiscan.panel(matrix, labels, size=2, shortlist=32, folds=0)
    assert "other" in table["gene"].tolist()
    assert table.attrs["run"]["panel"]["most_searched"] < 60


def test_balance_gives_a_rare_class_its_gene():
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1, 2], [150, 150, 10])
    X = rng.normal(size=(310, 20))
    X[:, :4] += 1.3 * (y == 1)[:, None]
    X[:, 4] += 6 * (y == 2)
    plain, balanced = (xiscan.panel(X, y, size=2, balance=balance) for balance in (False, True))
    assert "4" not in plain["gene"].tolist()
    assert "4" in balanced["gene"].tolist()
    assert held_out(balanced)["chance_accuracy"] == pytest.approx(1 / 3)


def test_noise_is_called_noise():
    X, y = np.random.default_rng(0).normal(size=(200, 2000)), np.arange(200) % 2
    with pytest.warns(xiscan.XiscanWarning, match="No panel clearly beats chance") as caught:
        table = xiscan.panel(X, y, size=4, shortlist=20)
    assert caught[0].filename == __file__
    assert table["xi"].iloc[-1] > 0.2
    assert abs(table["xi_held_out"].mean()) < 0.1
    assert abs(table["accuracy_held_out"].mean() - 0.5) < 0.08
    assert held_out(table)["suggested_size"] is None


def test_a_folds_panel_ignores_the_classes_that_it_holds_out(monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(90, 300)), np.repeat([0, 1], [50, 40])
    monkeypatch.setattr(panel_run, "assign_folds", lambda samples, n_folds: samples.rows % n_folds)
    shuffled = y.copy()
    shuffled[::3] = rng.permutation(y[::3])
    first, second = (
        held_out(quiet_panel(X, classes, size=3, shortlist=10, folds=3))["fold_panels"]
        for classes in (y, shuffled)
    )
    assert first[0] == second[0]
    assert first[1] != second[1]


def test_donors_stay_together():
    rng, donors = np.random.default_rng(0), np.arange(240) // 20
    X = rng.normal(size=(240, 100)) + 3 * rng.normal(size=(12, 100))[donors]
    labels = pd.DataFrame({"y": donors % 2, "patient": donors})
    assert quiet_panel(X, labels, label="y", size=4)["accuracy_held_out"].iloc[-1] > 0.95
    table = quiet_panel(X, labels, label="y", size=4, donor="patient")
    assert table["accuracy_held_out"].iloc[-1] < 0.75
    assert held_out(table)["suggested_size"] is None


def test_folds_are_stratified_and_keep_units_whole():
    rng = np.random.default_rng(0)
    codes, keys = np.repeat([0, 1, 2], [61, 33, 5]), rng.permutation(99)
    samples, _ = in_own_order(codes, np.arange(99), keys, False)
    counts = pd.crosstab(assign_folds(samples, 5), samples.classes)
    assert (counts.max() - counts.min()).max() == 1
    samples, _ = in_own_order(codes, rng.integers(7, size=99), keys, False)
    folds = pd.Series(assign_folds(samples, 5))
    assert (folds.groupby(samples.units).nunique().max(), folds.nunique()) == (1, 5)


@pytest.mark.parametrize(
    ("balance", "sizes"), [(False, [875, 87, 8, 30]), (True, [481, 481, 8, 30])]
)
def test_a_subsample_keeps_the_rare_classes(balance, sizes):
    codes = np.repeat([0, 1, 2, 3], [10_000, 1000, 8, 30])
    keys = np.random.default_rng(0).permutation(len(codes))
    assert np.bincount(codes[subsample(codes, keys, 1000, balance)]).tolist() == sizes


def test_a_subsample_is_stated_and_follows_the_ids_and_the_seed():
    matrix, labels = four_classes(n=600)
    options = {"size": 2, "max_samples": 100}
    table = xiscan.panel(matrix, labels, **options)
    assert "100 of the 600 samples" in table.attrs["run"]["notes"][-1]
    assert table.attrs["run"]["panel"]["class_sizes"] == dict.fromkeys("abcd", 25)
    assert xiscan.panel(matrix[::-1], labels, **options).equals(table)
    assert not xiscan.panel(matrix, labels, seed=1, **options).equals(table)
    counts = matrix.clip(lower=0).to_numpy()
    dense, compressed = (
        xiscan.panel(form, list(labels["group"]), **options)
        for form in (counts, sparse.csc_array(counts))
    )
    assert dense.equals(compressed)


def test_ranks_in_a_file_give_the_same_table(monkeypatch, tmp_path):
    matrix, labels = four_classes(n_genes=1100)
    expected = xiscan.panel(matrix, labels, size=3, folds=2)
    monkeypatch.setattr(panel_ranks, "_fit", lambda *_: (2, 37, False))
    assert xiscan.panel(matrix, labels, size=3, folds=2, scratch=tmp_path).equals(expected)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_missing_values_of_a_chosen_gene_are_reported():
    matrix, labels = four_classes()
    matrix.loc[matrix.index[:6], "other"] = np.nan
    with pytest.warns(xiscan.XiscanWarning, match=r"missing values \('other' 6\)"):
        assert xiscan.panel(matrix, labels, size=2)["gene"][1] == "other"


def test_few_genes_few_samples_and_a_class_of_one():
    X = np.array([[0, 1, 5], [1, 0, 5], [2, 2, 5], [3, 4, 5]])
    with pytest.warns(xiscan.XiscanWarning) as caught:
        table = xiscan.panel(X, list("aaab"))
    assert "single sample can never be recognised" in " ".join(str(w.message) for w in caught)
    assert sorted(table["gene"]) == ["0", "1"]
    assert len(held_out(table)["fold_panels"]) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be"),
        ({"folds": 1}, "2 or more"),
        ({"max_samples": 10**5}, "from 10 to 30,000"),
        ({"start": ["copy0", "copy1"], "size": 1}, "counts the `start` genes"),
        ({"start": ["copy0", "copy0"]}, "twice"),
        ({"start": "OTHER"}, "Did you mean 'other'"),
        ({"start": "flat"}, "the same in every sample"),
        ({"strata": "batch"}, "from its genes alone"),
        ({"covariate": "batch"}, "cannot use `covariate`"),
        ({"depth": "match"}, 'Give depth="thin"'),
        ({"paired": "batch", "donor": "batch"}, "leave out `donor`"),
        ({"start": "copy0", "drop_gene": "copy*"}, "left out by `genes` or `drop_gene`"),
        ({"label": ["group", "batch"]}, "one label"),
        ({"donor": "group"}, "both a label and `donor`"),
        ({"donor": "batch"}, "same batch"),
        ({"memory": "1M"}, "too small"),
    ],
)
def test_refusals(options, message):
    matrix, labels = four_classes()
    with pytest.raises(xiscan.XiscanError, match=message):
        xiscan.panel(
            matrix.assign(flat=0), labels.assign(batch="x"), **{"label": "group"} | options
        )


def test_the_function_has_the_commands_defaults():
    parameters = inspect.signature(xiscan.panel).parameters
    assert all(parameters[field.name].default == field.default for field in fields(PanelSettings))


def test_a_class_too_small_to_win_the_vote_is_named_as_the_cause():
    y = np.repeat([0, 1], [30, 3])
    X = np.random.default_rng(0).normal(size=(33, 20)) + 20 * y[:, None]
    warnings = quiet_panel(X, y, size=2).attrs["run"]["warnings"]
    assert any("1 class can hardly win a vote" in warning for warning in warnings)

"""Panels with the options that describe a study's design, or choose its genes."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.panel.helpers import four_classes, held_out, quiet_panel


def cells(within_donors=False):
    """Counts of 12 donors' cells. Gene 0 is raised in class 1."""
    rng, donors = np.random.default_rng(0), np.arange(240) // 20
    y = np.arange(240) % 2 if within_donors else donors % 2
    means = 3 * rng.lognormal(0, 0.3, (12, 80))[donors]
    means[:, 0] *= 1 + 5 * y
    return rng.poisson(means), pd.DataFrame({"y": y, "patient": donors})


def remarks(table):
    return " ".join(table.attrs["run"]["notes"] + table.attrs["run"]["warnings"])


def test_donors_are_noticed_and_the_advice_works():
    X, labels = cells()
    assert "too high" in (said := remarks(quiet_panel(X, labels, label="y", size=1)))
    assert "Give --donor patient." in said
    table = xiscan.panel(X, labels, label="y", size=1, donor="patient")
    assert (table["gene"][0], table.attrs["run"]["warnings"]) == ("0", [])


def test_a_column_of_donors_inside_the_matrix_is_no_gene():
    X, labels = cells()
    frame = pd.DataFrame(X).add_prefix("g").join(labels.astype(float))
    frame.loc[:2, "patient"] = np.nan
    record = quiet_panel(frame, "y", size=1, donor="patient").attrs["run"]
    assert (record["matrix"]["n_genes"], record["labels"][0]["n"]) == (80, 237)
    assert record["dropped"] == {"no value in patient": ["0", "1", "2"]}


@pytest.mark.parametrize("within_donors", [False, True])
def test_pooling(within_donors):
    X, labels = cells(within_donors)
    table = quiet_panel(sparse.csr_array(X), labels, label="y", size=1, pool="patient")
    panel = table.attrs["run"]["panel"]
    assert (table["gene"][0], panel["units"]) == ("0", {"name": "patient", "n": 12})
    assert sum(panel["class_sizes"].values()) == 12 * (1 + within_donors)
    assert "compared within" not in remarks(table)


def test_too_few_donors_for_a_test_is_not_a_panels_concern():
    X, labels = cells()
    table = quiet_panel(X[:80], labels[:80], label="y", size=1, pool="patient")
    assert "p-value" not in remarks(table)
    assert held_out(table)["suggested_size"] is None


def test_pairs_are_kept_together_as_donors_are():
    X, labels = cells(within_donors=True)
    paired, by_donor, plain = (
        quiet_panel(X, labels, label="y", size=2, **option)
        for option in ({"paired": "patient"}, {"donor": "patient"}, {})
    )
    assert paired.equals(by_donor)
    assert not paired.equals(plain)


def test_depth_is_noticed_and_can_be_removed():
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    X = rng.poisson(np.outer(1 + 2 * y, rng.lognormal(0, 1, 600)))
    raw = quiet_panel(X, y, size=2)
    assert raw["accuracy_held_out"].iloc[-1] > 0.9
    assert "by depth alone" in remarks(raw)
    assert "--depth match" not in remarks(raw) and "assay. Give --depth thin." in remarks(raw)
    assert held_out(quiet_panel(X, y, size=2, depth="thin"))["suggested_size"] is None
    scaled = X / X.sum(axis=1, keepdims=True)
    ours, theirs = (
        quiet_panel(values, y, size=1, folds=0, **option)
        for values, option in ((X, {"normalise": "total"}), (scaled, {}))
    )
    assert ours["xi"][0] == pytest.approx(theirs["xi"][0], abs=0.01)


def test_tcga_patients_with_two_samples():
    matrix, labels = four_classes()
    patients = [f"TCGA-A1-{number // 2:04d}" for number in range(160)]
    matrix.index = labels.index = [f"{p}-01{'AB'[at % 2]}" for at, p in enumerate(patients)]
    labels["who"] = patients
    assert "different folds" in remarks(quiet_panel(matrix, labels, label="group", size=1))
    assert not remarks(quiet_panel(matrix, labels, label="group", size=1, donor="who")).count(
        "fold"
    )


def test_the_options_that_choose_genes():
    matrix, labels = four_classes()
    listed = ["copy3", "noise1", "other"]
    assert xiscan.panel(matrix, labels, genes=listed).equals(xiscan.panel(matrix[listed], labels))
    assert "other" not in set(quiet_panel(matrix, labels, drop_gene="oth*")["gene"])
    matrix["other"] = matrix["other"].clip(lower=2) - 2
    every = xiscan.panel(matrix, labels, min_detected=0.9, conditional=True).set_index("gene")
    assert every["status"][every["status"] != "ok"].to_dict() == {"other": "filtered"}


def few_donors(seed, n_donors, within_donors, shift, n_cells=30):
    rng, donors = np.random.default_rng(seed), np.arange(n_cells * n_donors) // n_cells
    y = np.arange(len(donors)) % 2 if within_donors else donors % 2
    X = rng.normal(size=(len(y), 60)) + 0.5 * rng.normal(size=(n_donors, 60))[donors]
    X[:, 0] = rng.normal(shift * y)
    labels = pd.DataFrame({"y": y, "patient": donors})
    return quiet_panel(X, labels, label="y", size=2, donor="patient")


@pytest.mark.parametrize(
    ("n_donors", "within_donors"), [(2, True), (4, True), (7, True), (4, False), (7, False)]
)
def test_with_few_donors_a_perfect_marker_gets_a_size_and_noise_gets_none(n_donors, within_donors):
    table = few_donors(0, n_donors, within_donors, shift=10)
    assert (table["gene"][0], held_out(table)["suggested_size"]) == ("0", 1)
    assert "do not rely" not in remarks(table) and "Confirm the panel" in remarks(table)
    for seed in range(5):
        assert held_out(few_donors(seed, n_donors, within_donors, 0))["suggested_size"] is None


def test_a_middling_marker_needs_more_than_two_donors():
    two, six = (few_donors(0, n, True, shift=2, n_cells=200) for n in (2, 6))
    assert held_out(two)["suggested_size"] is None and "are too few" in remarks(two)
    assert held_out(six)["suggested_size"] == 1

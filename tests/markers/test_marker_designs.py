"""Under every design option, a class's markers are what a two-class scan finds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xiscan
from tests.markers.helpers import counts_study, same_table
from tests.report.helpers import Page

pytestmark = pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")

MATRIX, LABELS = counts_study(classes=("a", "b"), n_genes=30)
LABELS = LABELS.assign(
    age=np.random.default_rng(0).normal(size=len(LABELS)),
    patient=LABELS.groupby("group").cumcount().astype(str),
    donor=(LABELS.groupby("group").cumcount() % 12).astype(str),
)
DESIGNS = [
    {"strata": "batch"},
    {"covariate": "age"},
    {"depth": "match"},
    {"depth": "thin"},
    {"normalise": "total"},
    {"paired": "patient"},
    {"paired": "patient", "min_detected": 0.3},
    {"pool": "donor"},
    {"min_detected": 0.3, "drop_gene": "g1?", "also": "position"},
]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_two_classes_are_a_scan(design):
    options = {"label": "group", "test": "shift", **design}
    table = xiscan.markers(MATRIX, LABELS, **options)
    scanned = xiscan.scan(MATRIX, LABELS, ci=None, **options).set_index("gene")
    found = table[table["class"] == "a"].set_index("gene").loc[scanned.index]
    shared = [x for x in ("status", "xi", "neg_log10_p", "neg_log10_q", "position") if x in found]
    same_table(found[shared], scanned[shared], rtol=1e-7, atol=1e-9)
    assert found.loc[["g0", "g2"], "pattern"].tolist() == ["up", "down"]
    assert found.loc["g0", "score"] > 3 > -3 > found.loc["g2", "score"]
    assert table.attrs["run"]["value_scale"]["scale"] == "linear"


@pytest.mark.parametrize("reference", [None, "normal"])
def test_pairs_among_several_classes(reference, tmp_path):
    rng = np.random.default_rng(0)
    labels = pd.DataFrame(
        {
            "tissue": ["normal", "tumour", "metastasis"] * 30 + ["cyst", "tumour"] * 2,
            "patient": np.r_[np.arange(90) // 3, 30, 30, 31, 31].astype(str),
        }
    )
    matrix = pd.DataFrame(
        rng.normal(size=(94, 6)) + 10 * rng.normal(size=(32, 6))[labels["patient"].astype(int)]
    )
    matrix[0] += 1.5 * (labels["tissue"] == "tumour")
    options = {"label": "tissue", "paired": "patient", "test": "shift"}
    table = xiscan.markers(matrix, labels, reference=reference, **options)
    found = table[table["class"] == "tumour"].set_index("gene").sort_index()
    assert (found["rank"].iloc[0], found["pattern"].iloc[0]) == (1, "up")

    kept = labels["tissue"].isin(["tumour", reference]) | (reference is None)
    two = labels.assign(tissue=labels["tissue"] == "tumour")[kept]
    alone = xiscan.scan(matrix[kept], two, ci=None, **options).set_index("gene").sort_index()
    np.testing.assert_allclose(found[["xi", "p_value"]], alone[["xi", "p_value"]], 1e-9)
    np.testing.assert_allclose(2 * stats.norm.sf(found["score"].abs()), found["p_value"], 1e-9)
    if reference:
        differences = matrix[1:90:3].to_numpy() - matrix[0:90:3].to_numpy()
        np.testing.assert_allclose(found["auc"], (differences > 0).mean(axis=0))
        signed_ranks = (stats.rankdata(abs(differences), axis=0) * np.sign(differences)).sum(axis=0)
        signs = np.sign(signed_ranks) * (found["p_value"] < 1)
        np.testing.assert_array_equal(np.sign(found["score"]), signs)
        assert set(table["status"][table["class"] == "cyst"]) == {"single_class"}

    xiscan.write_report(table, tmp_path / "page.html", top_genes=0)
    assert "within blocks" in Page(tmp_path / "page.html").methods


def test_two_paired_labels_are_each_as_alone():
    options = {"paired": "donor", "test": "shift"}
    both = xiscan.markers(MATRIX, LABELS, label=["batch", "group"], **options)
    alone = xiscan.markers(MATRIX, LABELS, label="group", **options)
    same_table(both[both["label"] == "group"], alone)

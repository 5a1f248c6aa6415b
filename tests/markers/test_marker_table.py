"""`xiscan.markers`: its numbers against other routes, its cuts, and what it must not depend on."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import xiscan
from tests.markers.helpers import CLASSES, counts_study, same_table
from xiscan.engine import plan
from xiscan.engine.memory import Budget
from xiscan.errors import OptionError
from xiscan.io.workspace import Workspace
from xiscan.results import ranking
from xiscan.results.markers import MarkerTable
from xiscan.results.rows import Genes
from xiscan.settings import MarkerSettings

MATRIX, LABELS = counts_study()
GROUP = LABELS["group"]


@pytest.fixture(scope="module")
def full():
    return xiscan.markers(MATRIX, GROUP)


def rows_of(table, name):
    return table[(table["class"] == name) & (table["status"] == "ok")].set_index("gene")


def test_columns_classes_and_planted_markers(full):
    assert " ".join(full.columns) == (
        "label class rank gene status xi p_value q_value neg_log10_p neg_log10_q pattern auc score "
        "log2_fold_change mean_in mean_out detected_in detected_out n_in n_out p_method"
    )
    assert list(full["class"]) == list(np.repeat(CLASSES, 60))
    for j, name in enumerate(CLASSES):
        first = rows_of(full, name)["pattern"].head(2).to_dict()
        assert first == {f"g{j}": "up", f"g{4 + j}": "down"}
    last = full.iloc[-1]
    assert (last["gene"], last["status"], last["mean_in"], last["n_in"]) == (
        "g59",
        "constant",
        0,
        60,
    )
    assert last[["rank", "xi", "q_value", "auc", "score", "pattern", "p_method"]].isna().all()


@pytest.mark.parametrize("reference", [None, "control"])
@pytest.mark.parametrize("test", ["multiscale", "shift"])
def test_each_class_equals_a_scan_of_its_own_and_scipy(test, reference):
    table = xiscan.markers(MATRIX, GROUP, test=test, reference=reference, adjust="holm")
    assert set(table["class"]) == set(CLASSES) - {reference}
    for name in set(table["class"]):
        inside = GROUP.eq(name)
        outside = ~inside if reference is None else GROUP.eq(reference)
        used, found = inside | outside, rows_of(table, name)
        alone = xiscan.scan(MATRIX[used], inside[used], test=test, adjust="holm", ci=None)
        alone = alone[alone["status"] == "ok"].set_index("gene")
        assert set(found.index) == set(alone.index)
        numbers = ["xi", "neg_log10_p", "neg_log10_q"]
        np.testing.assert_allclose(found[numbers], alone.loc[found.index, numbers], 1e-7, 1e-9)
        u = stats.mannwhitneyu(MATRIX.loc[inside, found.index], MATRIX.loc[outside, found.index])
        np.testing.assert_allclose(found["auc"], u.statistic / (inside.sum() * outside.sum()))
        assert (np.sign(found["score"]) == np.sign(found["auc"] - 0.5)).all()


def test_without_ties_the_score_is_wilcoxons_z():
    values = np.random.default_rng(0).normal(size=MATRIX.shape)
    found = rows_of(xiscan.markers(values, list(GROUP), test="shift"), "control")
    inside = GROUP.eq("control").to_numpy()
    z = stats.ranksums(values[inside], values[~inside]).statistic
    np.testing.assert_allclose(found["score"], z[found.index.astype(int)])


def test_ranks_follow_the_evidence_where_p_underflows():
    rng = np.random.default_rng(0)
    codes = np.arange(6000) % 2
    values = rng.normal(size=(6000, 3)) + codes[:, None] * [3, 6, 4]
    found = rows_of(xiscan.markers(values, codes), "1")
    assert (found["p_value"] == 0).all()
    assert list(found.index) == ["1", "2", "0"]
    assert (np.diff(found["neg_log10_p"]) < 0).all()


CUTS = [
    {"top": 3},
    {"top": 3, "adjust": "by", "only": "down"},
    {"top": 4, "sort_by": "xi"},
    {"top": 4, "sort_by": "xi", "max_q": 0.5},
    {"top": 3, "max_q": 0.01},
    {"max_q": 0.05},
    {"only": "up"},
    {"top": 40, "only": "up"},
    {"top": 60},
]


@pytest.mark.parametrize("cut", CUTS, ids=str)
def test_cuts_apply_within_each_class_and_keep_exact_q_values(cut, monkeypatch):
    order = {name: cut[name] for name in ("adjust", "sort_by") if name in cut}
    whole = expected = xiscan.markers(MATRIX, GROUP, test="shift", **order)
    if "only" in cut:
        expected = expected[expected["pattern"] == cut["only"]].copy()
        expected["rank"] = (expected.groupby("class").cumcount() + 1).astype("Int64")
    if "max_q" in cut:
        expected = expected[expected["q_value"] <= cut["max_q"]]
    expected = expected.groupby("class").head(cut.get("top", 60))

    monkeypatch.setattr(Budget, "for_results", lambda *_: 0)  # so they wait on disk
    monkeypatch.setattr(ranking, "_LEADING_ROWS", 5)
    monkeypatch.setattr(ranking, "_CELLS_AT_ONCE", 150)
    monkeypatch.setattr(plan, "MAX_PART_GENES", 11)
    table = xiscan.markers(MATRIX, GROUP, test="shift", **cut)
    same_table(table, expected)
    assert table.attrs["run"]["labels"] == whole.attrs["run"]["labels"]


def test_the_table_depends_on_neither_order_nor_layout_nor_parts(full, monkeypatch):
    monkeypatch.setattr(plan, "MAX_PART_GENES", 17)
    shuffled = MATRIX.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    same_table(xiscan.markers(shuffled.astype("float32"), GROUP, threads=2), full)
    stored = xiscan.markers(sparse.csr_matrix(MATRIX), list(GROUP))
    same_table(stored.assign(gene="g" + stored["gene"], label="group"), full)


def test_several_labels_are_each_as_alone(full):
    both = xiscan.markers(MATRIX, LABELS, label=["batch", "group"], also="position")
    assert (both["position"] == both["gene"].str[1:].astype(int) + 1).all()
    same_table(both[both["label"] == "group"].drop(columns="position"), full)
    assert len(both) == 6 * 60


def test_under_top_a_thousand_classes_take_a_few_bytes_for_each_gene():
    n_genes, n_classes, step = 3000, 1000, 100
    rng = np.random.default_rng(0)
    sizes = {f"c{j:03}": 5 for j in range(n_classes)}
    record = {"labels": [{"name": "y", "n": 5000, "class_sizes": sizes}], "input_options": {}}
    record |= {"settings": {"reference": None}, "strata": None}
    codes = dict.fromkeys(["status", "pattern", "p_method"], np.zeros((step, n_classes), np.int8))
    names = ["xi", "auc", "score", "mean_in", "mean_out", "detected_in", "detected_out"]
    names += ["n_in", "n_out"]
    part = codes | dict.fromkeys(names, rng.random((step, n_classes)))
    part |= dict.fromkeys(["smallest", "largest", "is_whole", "n_values", "n_zeros"], np.ones(step))
    log_p = np.log(rng.random((n_genes, n_classes)))

    tracemalloc.start()
    table = MarkerTable(
        Genes([f"g{i}" for i in range(n_genes)], None),
        record,
        MarkerSettings(top=5),
        Workspace(2**24),
    )
    for start in range(0, n_genes, step):
        table.add(range(start, start + step), [part | {"log_p": log_p[start : start + step]}])
    rows = table.finish().table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * n_genes * n_classes  # every column of every gene would take 170
    expected = np.sort(stats.false_discovery_control(np.exp(log_p), axis=0), axis=0)[:5]
    np.testing.assert_allclose(rows["q_value"], expected.T.ravel())


def test_a_class_of_a_few_samples_is_named():
    group = GROUP.where(np.arange(len(GROUP)) > 0, "lone")
    with pytest.warns(xiscan.XiscanWarning) as caught:
        xiscan.markers(MATRIX, group, test="shift")
    assert any("'lone'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "Control"}, "no class of group.*Did you mean 'control'"),
        ({"reference": "control", "drop_class": "control"}, "no class of group"),
        ({"only": "middle"}, "only must be one of up, down"),
        ({"value_scale": "log"}, "value_scale must be one of"),
        ({"also": "eta2"}, "a column of xiscan scan"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(OptionError, match=message):
        xiscan.markers(MATRIX, GROUP, **options)


def test_a_numbered_class_can_be_the_reference():
    table = xiscan.markers(MATRIX, pd.factorize(GROUP)[0], reference=0, test="shift", top=1)
    assert list(table["class"]) == ["1", "2", "3"]


@pytest.mark.parametrize("scale", ["linear", "none"])
def test_markers_that_tie_come_in_order_of_their_effect(scale):
    is_high = np.arange(40) < 20
    base = np.random.default_rng(0).uniform(1, 1.2, 40)
    heights = {"a": 2, "b": 50, "c": 7}
    genes = pd.DataFrame({gene: base * np.where(is_high, x, 1) for gene, x in heights.items()})
    table = xiscan.markers(genes, np.where(is_high, "high", "low"), value_scale=scale)
    assert table["p_value"].nunique() == 1
    assert "".join(table["gene"]) == "bcabca"


def test_specific_markers_come_first_and_the_order_is_otherwise_the_usual():
    weak = MATRIX.assign(g20=np.arange(240) / 240 + 9 + (GROUP == "control"))  # sure, but small
    full = xiscan.markers(weak, GROUP, value_scale="linear")
    is_specific = (full["q_value"] <= 0.05) & (full["pattern"] == "up")
    is_specific &= full["log2_fold_change"] > 1
    place = full["class"].map(CLASSES.index) * 2 + ~is_specific
    expected = full.iloc[np.argsort(place, kind="stable")]
    assert list(expected["gene"]) != list(full["gene"])
    specific = partial(xiscan.markers, weak, GROUP, value_scale="linear", sort_by="specific")
    table = specific()
    same_table(table.drop(columns="rank"), expected.drop(columns="rank"))
    assert table["rank"].equals(full["rank"])
    same_table(specific(top=2), table[table["rank"] <= 2])

"""The fold change on each scale, and what is assumed when the user names none."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.engine.helpers import run
from tests.markers.helpers import counts_study
from xiscan.engine import plan

MATRIX, LABELS = counts_study()
NOISE = np.random.default_rng(0).random(MATRIX.shape)  # which hides the steps between counts
INSIDE = LABELS["group"] == "control"


def changes(matrix, **options):
    table = xiscan.markers(matrix, LABELS["group"], test="shift", **options)
    found = table[table["class"] == "control"].set_index("gene")["log2_fold_change"]
    return found[matrix.columns], table.attrs["run"]


def test_amounts_give_the_ratio_of_means():
    found, _ = changes(MATRIX)
    expected = np.log2((MATRIX[INSIDE].mean() + 1e-9) / (MATRIX[~INSIDE].mean() + 1e-9))
    np.testing.assert_allclose(found[:-1], expected[:-1], atol=1e-12)
    assert np.isnan(found.iloc[-1])  # nothing over nothing


@pytest.mark.parametrize(("scale", "logarithm"), [("log2", np.log2), ("log10", np.log10)])
def test_logarithms_give_the_ratio_of_geometric_means(scale, logarithm):
    found, record = changes(logarithm(MATRIX + 0.5), value_scale=scale)
    logged = np.log2(MATRIX + 0.5)
    np.testing.assert_allclose(found, logged[INSIDE].mean() - logged[~INSIDE].mean(), atol=1e-12)
    assert record["value_scale"] == {"scale": scale, "assumed": False}
    assert "--value-scale" not in " ".join(record["notes"] + record["warnings"])


def test_a_negative_amount_has_no_fold_change():
    found, _ = changes(MATRIX - 100, value_scale="linear")
    assert found.isna().all()


@pytest.mark.parametrize(
    ("values", "scale", "is_doubtful"),
    [
        (MATRIX, "linear", False),
        (MATRIX * 3.3, "linear", False),
        (MATRIX / 100, "linear", True),
        (np.log1p(MATRIX * (np.arange(60) > 15)), "log1p", False),
        (np.log1p(MATRIX + 1), "log1p", False),
        (np.log2(1000 * MATRIX + 50), "log2", False),
        (np.log1p(MATRIX + NOISE), "log1p", True),
        (np.log2(1000 * (MATRIX + NOISE) + 50), "log2", True),
        (MATRIX - MATRIX.mean(), "none", False),
    ],
)
def test_the_assumed_scale_is_stated_and_is_that_of_all_parts(
    values, scale, is_doubtful, monkeypatch
):
    monkeypatch.setattr(plan, "MAX_PART_GENES", 20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, record = changes(values)
    assert record["value_scale"] == {"scale": scale, "assumed": True}
    assert "--value-scale" in record["warnings" if is_doubtful else "notes"][-1]
    assert len(caught) == is_doubtful
    np.testing.assert_array_equal(found, changes(values, value_scale=scale)[0])


@pytest.mark.parametrize("scale", ["log1p", "log2"])
def test_counts_that_xiscan_scaled_are_not_taken_for_logarithms(scale):
    with pytest.warns(xiscan.XiscanWarning, match=f'value_scale="{scale}" does not apply'):
        found, _ = changes(MATRIX, normalise="total", value_scale=scale)
    np.testing.assert_array_equal(found, changes(MATRIX, normalise="total")[0])


def test_values_too_large_for_the_given_logarithm_get_a_warning():
    with pytest.warns(xiscan.XiscanWarning, match="too large for logarithms"):
        changes(MATRIX * 10, value_scale="log2")


def sparse_study():
    """Most genes are rare. The first is four times as high in class a."""
    rng, classes = np.random.default_rng(0), np.resize(["a", "b"], 200)
    means = np.tile(np.geomspace(0.02, 2, 60), (200, 1))
    means[:, 0] = np.where(classes == "a", 80, 20)
    return rng.poisson(means), classes


def first_gene(values, classes=None, **options):
    table = xiscan.markers(values, classes, test="shift", **options)
    return table[(table["class"] == "a") & (table["gene"] == "0")].iloc[0], table.attrs["run"]


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("log1p", np.log1p),
        ("log2p1", lambda counts: np.log2(counts + 1)),
        ("log10p1", lambda counts: np.log10(counts + 1)),
        ("log2", lambda counts: np.log2(counts + 0.5)),
        ("ln", lambda counts: np.log(counts + 0.5)),
        ("linear", lambda counts: counts / np.linspace(9, 11, 200)[:, None]),
    ],
)
def test_the_steps_between_values_show_the_base(name, change):
    counts, classes = sparse_study()
    row, record = first_gene(change(counts), classes)
    assert record["value_scale"]["scale"] == name
    assert row["log2_fold_change"] == pytest.approx(2, abs=0.1)
    given = first_gene(change(counts), classes, value_scale=name)[0]
    assert given["log2_fold_change"] == row["log2_fold_change"]


@pytest.mark.filterwarnings("ignore:::scanpy")
@pytest.mark.parametrize("base", [None, 2, 3, 10])
def test_the_base_that_the_file_states_gives_scanpys_fold_change(base):
    sc = pytest.importorskip("scanpy")
    counts, classes = sparse_study()
    cells = sc.AnnData(counts * np.random.default_rng(0).uniform(0.5, 2, counts.shape))
    cells.obs["ct"] = pd.Categorical(classes)
    sc.pp.log1p(cells, base=base)
    sc.tl.rank_genes_groups(cells, "ct")
    theirs = sc.get.rank_genes_groups_df(cells, "a").set_index("names")["logfoldchanges"]["0"]
    assert first_gene(cells, label="ct")[0]["log2_fold_change"] == pytest.approx(theirs, abs=1e-5)


def test_scaled_values_have_no_share_detected_and_the_raw_layer_has():
    anndata = pytest.importorskip("anndata")
    counts, classes = sparse_study()
    cells = anndata.AnnData(np.log1p(counts), uns={"log1p": {"base": None}})
    cells.obs["ct"], cells.raw = classes, cells.copy()
    cells.X = (cells.X - cells.X.mean(axis=0)) / cells.X.std(axis=0)
    with pytest.warns(xiscan.XiscanWarning, match='try layer="raw"') as caught:
        row, _ = first_gene(cells, label="ct")
    assert len(caught) == 1
    assert row[["log2_fold_change", "detected_in", "detected_out"]].isna().all()
    row, _ = first_gene(cells, label="ct", layer="raw")
    assert row["detected_in"] == 1
    assert row["log2_fold_change"] == pytest.approx(2, abs=0.1)


def test_the_scale_is_the_same_from_any_file_and_from_shards(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "MAX_PART_GENES", 20)
    counts, classes = sparse_study()
    values = pd.DataFrame(np.log2(counts + 1.0)).add_prefix("g").assign(ct=classes)
    values = values.rename(index="s{}".format).rename_axis("sample")
    values.to_csv(tmp_path / "m.csv")
    values.to_parquet(tmp_path / "m.parquet")
    for shard in ("3/3", "1/3", "2/3"):
        arguments = ("--label", "ct", "--work-dir", tmp_path / "work", "--shard", shard)
        run("markers", tmp_path / "m.csv", *arguments)
    run("merge", tmp_path / "work", "-o", tmp_path / "merged.tsv")
    run("markers", tmp_path / "m.parquet", "--label", "ct", "-o", tmp_path / "whole.tsv")
    assert (tmp_path / "merged.tsv").read_bytes() == (tmp_path / "whole.tsv").read_bytes()
    record = json.loads((tmp_path / "merged.tsv.run.json").read_text())
    assert record["value_scale"]["scale"] == "log2p1"


def test_sparse_logarithms_that_show_no_steps_are_warned_of():
    rng, group = np.random.default_rng(0), np.resize(["a", "b"], 200)
    counts = rng.poisson(0.3, (200, 300))
    counts[:, 0] = rng.poisson(np.where(group == "b", 32, 8))
    tpm = sparse.csr_array(np.log2(counts * rng.lognormal(0, 0.5, 300) + 1))
    with pytest.warns(xiscan.XiscanWarning, match="assumes that the values are natural log"):
        xiscan.markers(tpm, group)
    table = xiscan.markers(tpm, group, value_scale="log2p1").set_index(["class", "gene"])
    assert table.loc[("b", "0"), "log2_fold_change"] == pytest.approx(2, abs=0.15)

"""The warnings about depth and donors, and the silence on clean data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.engine.helpers import run
from tests.study.helpers import count_study, scan, warnings_of, write
from xiscan.io.tables.wide import GenesInRows
from xiscan.study import noticing, wrapped

DATA = Path(__file__).parents[2] / "data"
DEPTH = "Sequencing depth differs"
TOTALS = "The counts are not normalised"


def cpm(counts):
    return counts.div(counts.sum(axis=1), axis=0) * 1e6


def tpm(counts):
    return cpm(counts / np.linspace(1, 9, counts.shape[1]))


FORMS = {
    "counts": lambda counts: counts,
    "CPM": cpm,
    "log-CPM": lambda counts: np.log2(cpm(counts) + 1).round(3),
    "scanpy": lambda counts: np.log1p(cpm(counts) / 100).astype(np.float32),
    "voom": lambda counts: np.log2(cpm(counts + 0.5)),
    "logged counts": np.log1p,
    "log-TPM": lambda counts: np.log2(tpm(counts) + 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_unequal_depths_are_noticed_and_equal_ones_are_not(form):
    counts, about = count_study(200, 300, deeper=2)
    warning = warnings_of(scan(FORMS[form](counts), about))
    assert f"{DEPTH} between the classes of group: 'b'" in warning
    assert "--depth match" in warning
    if form != "log-TPM":
        assert float(warning.split("about ")[1].split()[0]) == pytest.approx(2, abs=0.25)
    counts, about = count_study(200, 300)
    warning = warnings_of(scan(FORMS[form](counts), about))
    assert warning.startswith(TOTALS) if form.endswith("counts") else not warning
    assert DEPTH not in warning


def test_markers_are_not_taken_for_depth():
    counts, about = count_study(400, 300)
    counts.loc[about["group"] == "b", counts.columns[:60]] *= 5
    assert DEPTH not in warnings_of(scan(counts, about))
    assert not warnings_of(scan(counts, about, normalise="median-ratio"))


def test_depth_that_the_design_allows_for_is_not_warned_about():
    counts, about = count_study(200, 300, deeper=2)
    for options in ({"depth": "match"}, {"depth": "thin"}, {"covariate": "reads"}):
        assert DEPTH not in warnings_of(scan(counts, about, **options))
    assert "With pairs, give --depth thin" in warnings_of(scan(counts, about, paired="pair"))
    assert DEPTH in warnings_of(scan(counts, about, normalise="total"))
    assert DEPTH in warnings_of(scan(tpm(counts + 1), about, depth_column="reads"))
    assert DEPTH not in warnings_of(scan(counts + 100 * (counts > -1), about, normalise="total"))
    # The deep batch has most of class "rest".
    about["batch"], about["mixed"] = about["group"], np.where(np.arange(200) % 8 < 3, "x", "rest")
    about.loc[about.index[::4], "mixed"] = "x"
    assert DEPTH in warnings_of(scan(counts, about, label="mixed"))
    assert DEPTH not in warnings_of(scan(counts, about, label="mixed", strata="batch"))


@pytest.mark.parametrize("form", ["counts", "scanpy"])
def test_the_warning_is_the_same_in_any_order_and_form(form):
    counts, about = count_study(200, 900, deeper=1.5)
    values, labels = FORMS[form](counts).to_numpy(), about["group"].to_numpy()
    order = np.random.default_rng(0).permutation(200)
    expected = warnings_of(scan(values, labels))
    assert DEPTH in expected
    assert warnings_of(scan(sparse.csr_array(values[order]), labels[order], threads=2)) == expected
    assert warnings_of(scan(values, labels, genes=[700, 701])) == expected


def test_only_the_first_shard_reads_more_and_the_merge_warns(tmp_path, monkeypatch):
    for module in (wrapped, noticing):
        monkeypatch.setattr(module, "SAMPLED_FROM", 150)
    parsed, pieces = [], GenesInRows.pieces
    monkeypatch.setattr(
        GenesInRows, "pieces", lambda self, *span: parsed.append(span) or pieces(self, *span)
    )
    inputs = write(tmp_path, *count_study(120, 400, deeper=2))
    run("slurm", *inputs, "--work-dir", tmp_path / "jobs", "--shards", 4, "-o", tmp_path / "o.tsv")
    for shard in (3, 1, 2, 4):
        run("scan", *inputs, "--work-dir", tmp_path / "work", "--shard", f"{shard}/4")
    assert parsed == [(200, 300), (0, 150), (100, 200), (300, 400)]
    merged, whole = run("merge", tmp_path / "work"), run("scan", *inputs)
    assert DEPTH in merged.stderr
    assert (merged.stdout, merged.stderr) == (whole.stdout, whole.stderr)


@pytest.mark.parametrize(
    ("column", "prefix", "warned"),
    [
        ("donor_id", "", True),
        ("Mouse", "", True),
        ("orig.ident", "x", True),
        ("origin", "patient ", True),
        ("cell_type", "B", False),
        ("leiden", "", False),
        ("sample_type", "t", False),
    ],
)
def test_donors_are_told_from_finer_labels_by_name(column, prefix, warned):
    counts, about = count_study()
    about[column] = [f"{prefix}{number % 8}" for number in range(120)]
    warning = warnings_of(scan(counts, about))
    assert ("120 samples are only 8 independent ones" in warning) == warned
    assert (f"--pool {column}" in warning) == warned


def test_donors_with_every_class_or_one_sample_are_no_fault():
    counts, about = count_study()
    assert not warnings_of(scan(counts, about.assign(donor=about["cage"], patient=range(120))))


@pytest.mark.parametrize("label", ["mol.biol", "lineage", "BT", "sex"])
def test_silence_on_the_all_study(label):
    table = scan(DATA / "all_expression.parquet", DATA / "all_labels.tsv", label=label)
    assert DEPTH not in warnings_of(table)
    assert "--pool" not in warnings_of(table)


def test_real_cells_are_warned_about(reference_data):
    table = scan(reference_data / "single_cell/pbmc_facs.h5ad", label=["celltype", "subpop"])
    warnings = pd.Series(table.attrs["run"]["warnings"])
    assert warnings.str.contains("'CD34+' is about", regex=False).sum() == 2
    assert not warnings.str.contains("--pool").any()

"""`xiscan markers`, alone and in shards; and its answers on real studies."""

import json
import os

import numpy as np
import pytest

import xiscan
from tests.engine.helpers import parts_in, run
from tests.hpc.dask_cluster import LOOPBACK, NO_DASHBOARD, assert_loopback_only
from tests.markers.helpers import counts_study, same_table
from tests.report.helpers import Page, write_study
from xiscan.engine import plan
from xiscan.results.files import read_results

MATRIX, LABELS = counts_study()


@pytest.fixture
def inputs(tmp_path):
    return write_study(tmp_path, MATRIX, LABELS)


@pytest.mark.parametrize("ending", ["tsv", "csv.gz", "parquet"])
def test_the_file_holds_the_librarys_table(inputs, tmp_path, ending):
    out = tmp_path / f"markers.{ending}"
    run("markers", *inputs, "--reference", "control", "--strata", "batch", "-o", out, "-q")
    table, record = read_results(out)
    expected = xiscan.markers(MATRIX, LABELS, label="group", reference="control", strata="batch")
    same_table(table, expected, rtol=1e-10)
    assert record["table"] == "markers"
    assert record["labels"] == expected.attrs["run"]["labels"]


def test_the_summary_lists_each_classs_first_markers(inputs, tmp_path):
    summary = run("markers", *inputs, "--top", "1", "-o", tmp_path / "m.tsv").stderr
    found = json.loads((tmp_path / "m.tsv.run.json").read_text())["labels"][0]["classes"]
    (line,) = (line for line in summary.splitlines() if line.startswith("  cluster 2 "))
    counts = [str(found["cluster 2"]["patterns"][word]) for word in ("up", "down")]
    assert line.split()[2:4] == counts
    assert "  g1, g4, g6, g5 (down), " in line  # those that are up come first
    assert "Note: log2_fold_change assumes that the values are not logged" in summary
    assert "Wrote 4 rows" in summary


def test_no_marker_at_all_gives_a_header(inputs):
    result = run("markers", *inputs, "--max-q", "0", "--only", "up")
    assert result.stdout.count("\n") == 1


def test_shards_resume_and_merge_give_the_same_bytes(inputs, tmp_path, monkeypatch):
    options = [*inputs, "--reference", "control", "--only", "up", "--top", "5", "-q"]
    whole = run("markers", *options).stdout
    monkeypatch.setattr(plan, "MAX_PART_GENES", 10)
    work = tmp_path / "work"
    for shard in ("2/2", "1/2"):
        run("markers", *options, "--work-dir", work, "--shard", shard)
    assert run("merge", work, "-q").stdout == whole
    assert run("merge", work, "--top", "2", "-q").stdout.count("\n") == 1 + 3 * 2
    parts_in(work)[2].unlink()
    assert run("markers", *options, "--work-dir", work).stdout == whole


def test_slurm_passes_the_options_on(inputs, tmp_path):
    options = ["--table", "markers", "--reference", "cluster 1", "--value-scale", "linear"]
    places = ["--work-dir", tmp_path / "work", "--shards", "2", "-o", tmp_path / "m.tsv"]
    run("slurm", *inputs, *options, *places)
    scripts = "".join(path.read_text() for path in (tmp_path / "work").glob("*.s*"))
    for words in (" markers ", "'--reference=cluster 1'", "--value-scale=linear"):
        assert words in scripts


def test_dask_gives_the_same_table(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"label": "group", "reference": "control", "test": "shift", "top": 5}
    local = distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host=LOOPBACK,
        dashboard_address=None,
        worker_dashboard_address=NO_DASHBOARD["dashboard_address"],
        scheduler_kwargs=NO_DASHBOARD,
        local_directory=str(tmp_path),
    )
    with local, distributed.Client(local, set_as_default=False) as client:
        assert_loopback_only([os.getpid()])
        table = xiscan.markers(MATRIX, LABELS, client=client, **options)
    same_table(table, xiscan.markers(MATRIX, LABELS, **options))


@pytest.mark.filterwarnings("ignore:.*more than one sample")
def test_breast_cancer_subtypes(reference_data):
    files = (reference_data / f"tcga_brca/brca_pam50_{x}.tsv" for x in ("expression", "labels"))
    table = xiscan.markers(*files, label="PAM50", value_scale="log2").set_index(["class", "gene"])
    assert set(table.loc["Her2"].index[:2]) == {"ERBB2", "GRB7"}
    erbb2, krt14 = table.loc["Her2", "ERBB2"], table.loc["LumA", "KRT14"]
    np.testing.assert_allclose([erbb2["xi"], erbb2["auc"]], [0.3655, 0.856], atol=1e-4)
    np.testing.assert_allclose([krt14["xi"], krt14["auc"]], [0.125, 0.517], atol=1e-4)
    assert (erbb2["pattern"], krt14["pattern"]) == ("up", "middle")
    assert krt14["q_value"] < 1e-10


@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
def test_blood_cells(reference_data):
    pytest.importorskip("h5py")
    table = xiscan.markers(reference_data / "single_cell/pbmc_facs.h5ad", label="celltype", top=1)
    first = table.set_index("class")["gene_name"]
    assert first["CD19+ B"] in ("CD79A", "CD74")
    assert first["CD56+ NK"] in ("GNLY", "NKG7")


def test_the_report_comes_with_the_run_or_later(inputs, tmp_path):
    out, pages = tmp_path / "m.tsv", [tmp_path / "with.html", tmp_path / "later.html"]
    run("markers", *inputs, "--only", "up", "--top", "1", "-o", out, "--report", pages[0])
    assert "Warning" not in run("report", out, "-o", pages[1], "--top-genes", "1").stderr
    for page, is_cut in zip(map(Page, pages), (False, True), strict=True):
        assert page.image("Dot plot") or page.image("Heat map")
        assert (len(page.column("gene")) == 4) == is_cut

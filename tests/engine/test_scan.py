import inspect
import json
import threading
from dataclasses import asdict

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import xiscan
from tests.engine.helpers import run
from xiscan.engine import plan, scan
from xiscan.io.dataset import open_dataset
from xiscan.io.options import InputOptions
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings


def test_each_row_belongs_to_its_gene(study, small_parts, capsys):
    frame = xiscan.scan(study.frame, study.classes["group"], threads=3)
    assert (frame["gene"].iloc[0], frame["gene"].iloc[-1]) == ("G0", "G1")
    assert frame["status"].iloc[-1] == "constant"
    for row in frame[frame["tie_fraction"] == 0].itertuples():
        classes = study.classes["group"][study.frame[row.gene].dropna().sort_values().index]
        matches = (classes.to_numpy()[1:] == classes.to_numpy()[:-1]).mean()
        chance = (classes.value_counts(normalize=True) ** 2).sum()
        assert row.xi == pytest.approx((matches - chance) / (1 - chance), abs=1e-12)
        assert row.n == len(classes)
    tested = frame[:-1]
    np.testing.assert_allclose(tested["q_value"], stats.false_discovery_control(tested["p_value"]))
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--ties", "random", "--ci", "subsample", "--test", "permutation", "--permutations", "49"],
        ["--label", "batch", "--also", "contributions,weighted,eta2,kruskal,chatterjee,dcor"],
        ["--test", "multiscale", "--strata", "batch"],
    ],
    ids=lambda options: " ".join(options[:2]),
)
def test_threads_blocks_and_shards_change_no_byte(study, tmp_path, monkeypatch, options):
    command = [*study.scan, *options]
    expected = run(*command, "--threads", 1).stdout_bytes
    monkeypatch.setattr(plan, "MAX_PART_GENES", 7)
    assert run(*command, "--threads", 3).stdout_bytes == expected
    for shard in (3, 1, 2):
        run(*command, "--work-dir", tmp_path / "work", "--shard", f"{shard}/3", "--threads", shard)
    assert run("merge", tmp_path / "work").stdout_bytes == expected


@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")
def test_the_record_describes_the_run_before_any_cut(study):
    study.classes[:-2].to_csv(study.labels, sep="\t")
    frame = xiscan.scan(study.matrix, study.labels, label="group", top=3, level=np.float32(0.5))
    record = frame.attrs["run"]
    assert json.loads(json.dumps(record)) == record
    assert len(frame) == 3
    assert record["matrix"]["path"] == str(study.matrix)
    assert (record["matrix"]["n_genes"], record["matrix"]["n_samples"]) == (60, 90)
    (label,) = record["labels"]
    assert label["class_sizes"] == {"a": 30, "b": 29, "c": 29}
    assert (label["n"], label["tested"]) == (88, 59)
    assert label["hits"] == (frame["q_value"] <= 0.05).sum() > 0
    assert label["untested"] == {"constant": 1}
    assert sum(label["p_methods"].values()) == 59
    assert list(record["dropped"].values()) == [["S088", "S089"]]
    assert {"xiscan", "numpy", "numba"} <= set(record["versions"])


def test_multiscale_strata_sparse_input_and_shards_work_together(study, tmp_path):
    counts = (study.frame.fillna(0) - 0.5).clip(lower=0).round(1)
    cells = anndata.AnnData(sparse.csr_matrix(counts), study.classes, counts.T[[]])
    cells.write_h5ad(tmp_path / "m.h5ad")
    counts.to_parquet(study.matrix)
    options = ["--test", "multiscale", "--strata", "batch"]
    for shard in ("1/2", "2/2"):
        place = ["--work-dir", tmp_path / "work", "--shard", shard]
        run("scan", tmp_path / "m.h5ad", "--label", "group", *options, *place)
    merged = run("merge", tmp_path / "work")
    assert "are left empty" in merged.stderr
    assert merged.stdout == run(*study.scan, *options).stdout


def test_a_warning_points_at_the_caller_and_is_recorded(study):
    with pytest.warns(xiscan.XiscanWarning, match="G0") as caught:
        frame = xiscan.scan(study.frame[["G0", "G0"]], study.classes["group"])
    assert [warning.filename for warning in caught] == [__file__]
    assert frame.attrs["run"]["warnings"] == [str(caught[0].message)]


def test_keywords_mirror_the_settings():
    defaults = {name: p.default for name, p in inspect.signature(xiscan.scan).parameters.items()}
    assert asdict(Settings()).items() <= defaults.items()
    with pytest.raises(TypeError, match=r"'thread'\. Did you mean 'threads'"):
        xiscan.scan(np.eye(4), list("aabb"), thread=2)


def test_a_failure_in_a_thread_is_raised_and_ends_all_threads(study, small_parts, monkeypatch):
    score = Scorer.score

    def fail(self, block, gene_ids):
        if "G20" in gene_ids:
            raise xiscan.XiscanError("no luck")
        return score(self, block, gene_ids)

    monkeypatch.setattr(Scorer, "score", fail)
    with pytest.raises(xiscan.XiscanError, match="no luck"):
        xiscan.scan(study.frame, study.classes["group"], threads=3)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("xiscan")]


def test_the_next_block_is_read_while_this_one_is_scored(study, small_parts, monkeypatch):
    with open_dataset(study.matrix, study.labels, "group", InputOptions()) as dataset:
        reader = type(dataset.matrix)
    read, score, second_block_read = reader.read, Scorer.score, threading.Event()

    def note_read(self, start, stop):
        if start == 5:
            second_block_read.set()
        return read(self, start, stop)

    def wait_for_read(self, block, gene_ids):
        assert "G0" not in gene_ids or second_block_read.wait(20)
        return score(self, block, gene_ids)

    monkeypatch.setattr(scan, "usable_cpus", lambda: 1)
    monkeypatch.setattr(reader, "read", note_read)
    monkeypatch.setattr(Scorer, "score", wait_for_read)
    assert len(xiscan.scan(study.matrix, study.labels, label="group", threads=1)) == 60


def test_a_matrix_rewritten_during_the_scan_is_refused(study, monkeypatch):
    score = Scorer.score

    def rewrite(self, block, gene_ids):
        with study.matrix.open("ab") as file:
            file.write(study.matrix.read_bytes())
        return score(self, block, gene_ids)

    monkeypatch.setattr(Scorer, "score", rewrite)
    with pytest.raises(xiscan.XiscanError, match="changed while it was being scanned"):
        xiscan.scan(study.matrix, study.labels, label="group", threads=1)


def test_convert_keeps_the_table(study, tmp_path):
    counts = (study.frame.fillna(0) > 1) * np.arange(90)[:, None]
    counts.T.rename_axis("gene").to_csv(tmp_path / "counts.tsv.gz", sep="\t")
    run("convert", tmp_path / "counts.tsv.gz", "-o", tmp_path / "counts.parquet")
    expected = run("scan", tmp_path / "counts.tsv.gz", *study.scan[2:]).stdout
    assert run("scan", tmp_path / "counts.parquet", *study.scan[2:]).stdout == expected

    xiscan.convert(sparse.csr_array(counts.to_numpy()), tmp_path / "bare.parquet")
    classes = list(study.classes["group"])
    pd.testing.assert_frame_equal(
        xiscan.scan(tmp_path / "bare.parquet", classes), xiscan.scan(counts.to_numpy(), classes)
    )


def test_convert_protects_its_input_and_an_old_output(study, tmp_path):
    assert "it is the input" in run("convert", study.matrix, "-o", study.matrix, status=1).stderr
    assert ".parquet" in run("convert", study.matrix, "-o", tmp_path / "x.tsv", status=2).stderr
    before = study.matrix.read_bytes()
    (tmp_path / "cut.parquet").write_bytes(before[:-100])
    run("convert", tmp_path / "cut.parquet", "-o", study.matrix, status=1)
    assert study.matrix.read_bytes() == before

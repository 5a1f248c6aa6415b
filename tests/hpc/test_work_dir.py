import errno
import json
import os
import shutil
import signal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import xiscan
from tests.engine.helpers import finish, parts_in, patched, run, start, wait_until
from xiscan.engine import plan
from xiscan.engine.workdir import MANIFEST
from xiscan.io.parquet.reader import ParquetTable

# Parts of five genes, of which the fourth never ends.
STALL = """
import time
from xiscan.engine import plan
plan.MAX_PART_GENES = 5
score = plan.Job.score
def stall(self, part, *rest):
    return time.sleep(600) if part.start >= 15 else score(self, part, *rest)
plan.Job.score = stall
"""


@pytest.fixture
def work(tmp_path):
    return tmp_path / "work"


@pytest.fixture
def expected(study):
    return run(*study.scan).stdout


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)]
)
def test_a_killed_run_continues(study, expected, work, tmp_path, scored, number, status):
    command = [*study.scan, "--work-dir", work, "-o", tmp_path / "out.tsv"]
    process = start(*command, program=patched(STALL))
    try:
        wait_until(lambda: len(parts_in(work)) == 3 or process.poll() is not None)
    finally:
        process.send_signal(number)
    assert "Traceback" not in finish(process, status)[1]
    assert not (tmp_path / "out.tsv").exists()

    assert "Resuming: 3 of 12 parts" in run(*command).stderr
    assert sorted(scored) == sorted(study.frame.columns[15:])
    assert (tmp_path / "out.tsv").read_text() == expected
    assert sorted(path.name for path in work.iterdir()) == ["parts", MANIFEST]


def test_a_full_disk_loses_no_finished_part(study, expected, work, small_parts, monkeypatch):
    def fsync(descriptor):
        if len(parts_in(work)) == 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "Free some space" in run(*study.scan, "--work-dir", work, status=1).stderr
    assert len(list((work / "parts").iterdir())) == 4
    resumed = run(*study.scan, "--work-dir", work)
    assert "Resuming: 4 of 12" in resumed.stderr
    assert resumed.stdout == expected


def test_damaged_parts_are_noticed_and_redone(study, expected, work, small_parts, scored):
    run(*study.scan, "--work-dir", work)
    emptied, cut, flipped, misplaced, other, *_ = parts_in(work)
    emptied.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-1])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    shutil.copy(other, misplaced)
    assert "20 of 60 genes are missing or in damaged parts" in run("merge", work, status=1).stderr
    scored.clear()
    assert run(*study.scan, "--work-dir", work).stdout == expected
    assert sorted(scored) == sorted(study.frame.columns[:20])


def test_a_part_of_another_run_is_not_used(study, expected, work, tmp_path):
    run(*study.scan, "--work-dir", work)
    run(*study.scan, "--work-dir", tmp_path / "other", "--level", 0.5)
    shutil.copytree(tmp_path / "other" / "parts", work / "parts", dirs_exist_ok=True)
    assert run(*study.scan, "--work-dir", work).stdout == expected


def test_a_damaged_manifest_is_refused_and_its_remedy_works(study, expected, work, scored):
    run(*study.scan, "--work-dir", work)
    (work / MANIFEST).write_text((work / MANIFEST).read_text().replace('"G7"', '"G6"'))
    assert "is damaged" in run("merge", work, status=1).stderr
    (work / MANIFEST).unlink()
    scored.clear()
    assert run(*study.scan, "--work-dir", work).stdout == expected
    assert not scored


def test_the_format_has_a_version_and_no_pickles(study, work):
    run(*study.scan, "--work-dir", work)
    (part,) = parts_in(work)
    with np.load(part, allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} <= set("fiu")
    manifest = json.loads((work / MANIFEST).read_text())
    (work / MANIFEST).write_text(json.dumps({**manifest, "format_version": 2}))
    assert "has format version 2" in run("merge", work, status=1).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--test wald", "--test was auto and is now wald"),
        ("--ci none", "--ci was knn and is now not given"),
        ("--label batch", "--label was group and is now group,batch"),
        ("--drop-class c", "--drop-class was not given and is now c"),
        ("--shard 1/2", "the number of shards was 1 and is now 2"),
    ],
)
def test_a_changed_option_is_refused_by_name(study, work, options, message):
    run(*study.scan, "--work-dir", work)
    assert message in run(*study.scan, "--work-dir", work, *options.split(), status=1).stderr


def test_changed_inputs_are_refused_and_moved_ones_are_not(study, expected, work, tmp_path):
    command = [*study.scan, "--work-dir", work]
    run(*command)
    moved = shutil.copy(study.matrix, tmp_path / "moved.parquet")
    study.classes[::-1].to_csv(study.labels, sep="\t")
    assert run("scan", moved, *command[2:]).stdout == expected

    study.classes.iloc[:2, 0] = ["b", "a"]
    study.classes.to_csv(study.labels, sep="\t")
    message = run(*command, status=1).stderr
    assert "the labels differ" in message
    assert "the matrix differs" not in message
    study.frame.iloc[40, 40] = 0
    study.frame.to_parquet(study.matrix)
    assert "the matrix differs" in run(*command, status=1).stderr


@pytest.mark.parametrize("container", [np.array, sparse.csc_array])
def test_a_matrix_in_memory_is_known_by_its_values(study, work, monkeypatch, container):
    values, classes = study.frame.to_numpy(copy=True), list(study.classes["group"])
    first = xiscan.scan(container(values), classes, work_dir=work)
    monkeypatch.setattr(plan, "MAX_PART_GENES", 7)
    pd.testing.assert_frame_equal(xiscan.scan(container(values), classes, work_dir=work), first)
    pd.testing.assert_frame_equal(xiscan.merge(work), first)
    values[50, 50] += 1
    with pytest.raises(xiscan.XiscanError, match="the matrix differs"):
        xiscan.scan(container(values), classes, work_dir=work)


def test_merge_lists_the_missing_shards(study, expected, work, scored, tmp_path):
    assert "not a work directory" in run("merge", work, status=1).stderr
    for shard in (1, 4, 10):
        assert run(*study.scan, "--work-dir", work, "--shard", f"{shard}/10").stdout == ""
    assert len(scored) == 18
    message = run("merge", work, "-o", tmp_path / "out.tsv", status=1).stderr
    assert "42 of 60 genes are missing. Unfinished shards, of 10: 2,3,5-9." in message
    assert not (tmp_path / "out.tsv").exists()
    assert run(*study.scan, "--work-dir", work).stdout == expected  # which finishes them all
    assert sorted(scored) == sorted(study.frame.columns)


def test_merge_can_adjust_and_cut_anew_but_not_overwrite_an_input(study, work):
    run(*study.scan, "--work-dir", work, "--top", 2)
    assert len(xiscan.merge(work)) == 2
    options = ["--top", 9, "--adjust", "holm", "--sort-by", "xi"]
    assert run("merge", work, *options).stdout == run(*study.scan, *options).stdout
    assert "it is the input" in run("merge", work, "-o", study.labels, status=1).stderr


@pytest.mark.parametrize("genes_in", ["columns", "rows"])
def test_a_shard_reads_only_its_share(study, work, monkeypatch, genes_in):
    if genes_in == "rows":
        study.frame.T.rename_axis("gene").to_parquet(study.matrix, row_group_size=10)
    decoded, read_groups = [], ParquetTable.read_groups

    def spy(*arguments):
        table = read_groups(*arguments)
        decoded.append(len(table) * table.schema.types.count(pa.float32()))
        return table

    monkeypatch.setattr(ParquetTable, "read_groups", spy)
    # The first values are looked at for codes such as -999; here that would be all of them.
    monkeypatch.setattr("xiscan.study.missing_values._VALUES_TO_JUDGE", 90)
    run(*study.scan, "--work-dir", work, "--shard", "2/3")
    assert study.frame.size // 3 <= sum(decoded) < study.frame.size // 2


def test_shards_may_outnumber_genes(study, work):
    study.frame.iloc[:, :2].to_parquet(study.matrix)
    for shard in range(1, 4):
        run(*study.scan, "--work-dir", work, "--shard", f"{shard}/3")
    assert run("merge", work).stdout == run(*study.scan).stdout


def test_every_gene_is_in_one_part():
    rng = np.random.default_rng(0)
    for n_genes, part_genes, shards in rng.integers(1, [500, 60, 40], (200, 3)).tolist():
        parts = plan.Plan(n_genes, part_genes, shards).parts()
        assert [gene for part in parts for gene in part] == list(range(n_genes))
        assert all(0 < len(part) <= part_genes for part in parts)

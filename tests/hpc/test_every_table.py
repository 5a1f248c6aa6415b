"""Every kind of table and of study gives the same bytes when resumed, in shards, or as jobs."""

import shutil

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import finish, parts_in, run, start
from tests.hpc.test_slurm_scripts import made_up, slurm  # noqa: F401
from xiscan.results.files import read_results


@pytest.mark.parametrize("options", ["", "--top 3 --only up", "--reference b"])
def test_markers_resume_and_shard(study, tmp_path, small_parts, options):
    command = ["markers", *study.scan[1:], *options.split()]
    expected, work = run(*command).stdout, tmp_path / "work"
    for shard in ("3/3", "1/3"):
        run(*command, "--work-dir", work, "--shard", shard)
    assert "Unfinished shards, of 3: 2." in run("merge", work, status=1).stderr
    parts_in(work)[0].unlink()
    resumed = run(*command, "--work-dir", work)
    assert "Resuming: 7 of 12" in resumed.stderr
    assert resumed.stdout == run("merge", work).stdout == expected
    refusal = run(*study.scan, "--work-dir", work, status=1).stderr
    assert "the command was xiscan markers and is now xiscan scan" in refusal


def test_jobs_make_markers_of_genes_listed_in_a_relative_path(study, tmp_path, monkeypatch):
    monkeypatch.chdir(study.matrix.parent)
    (study.matrix.parent / "genes.txt").write_text("G0\nG2\nG9\nG40\n")
    options = ["--genes", "genes.txt", "--reference", "a", "--min-detected", 0.5, "--top", 3]
    slurm(study, tmp_path, "--table", "markers", *options)
    for task, script in [("2", "scan"), ("1", "scan"), ("", "merge")]:
        job = tmp_path / "work" / f"{script}.sbatch"
        finish(start(job, program=["bash"], env={"SLURM_ARRAY_TASK_ID": task}, cwd=tmp_path))
    assert (tmp_path / "out.tsv").read_text() == run("markers", *study.scan[1:], *options).stdout


def test_a_list_of_genes_may_move_but_not_change(study, tmp_path):
    (tmp_path / "genes.txt").write_text("G0\nG2\nG9\n")
    command = [*study.scan, "--work-dir", tmp_path / "work", "--genes"]
    run(*command, tmp_path / "genes.txt")
    moved = shutil.move(tmp_path / "genes.txt", tmp_path / "moved.txt")
    assert "Resuming" in run(*command, moved).stderr
    moved.write_text("G0\nG2\nG8\n")
    assert "the gene ids differ" in run(*command, moved, status=1).stderr


def test_a_table_of_markers_is_paired_with_its_record(study, tmp_path):
    out = tmp_path / "out.tsv"
    run("markers", *study.scan[1:], "-o", out)
    header, *rows = out.read_text().splitlines(keepends=True)
    out.write_text("".join([header, *sorted(rows)[::2]]))
    assert read_results(out)[1]["table"] == "markers"
    for other in (["markers", *study.scan[1:], "--test", "wald"], study.scan):
        out.write_text(run(*other).stdout)
        with pytest.raises(xiscan.XiscanError, match="come from different scans"):
            read_results(out)


@pytest.mark.parametrize(
    ("options", "column", "change"),
    [
        ("--pool donor", "donor", "the pool members differ"),
        ("--depth thin --depth-column reads", "reads", "the depth values differ"),
        ("--covariate reads", "reads", "the strata differ"),
    ],
)
def test_designs_shard_and_notice_a_changed_column(study, tmp_path, options, column, change):
    rng = np.random.default_rng(0)
    counts = rng.poisson(20, study.frame.shape)
    pd.DataFrame(counts, study.frame.index, study.frame.columns).to_parquet(study.matrix)
    about = study.classes.assign(donor=[f"d{i // 6}" for i in range(90)], reads=counts.sum(axis=1))
    about.to_csv(study.labels, sep="\t")
    command = [*study.scan, *options.split(), "--work-dir", tmp_path / "work"]
    for shard in ("2/2", "1/2"):
        run(*command, "--shard", shard)
    assert run("merge", tmp_path / "work").stdout == run(*command[:-2]).stdout
    about[column] = np.roll(about[column], 3)
    about.to_csv(study.labels, sep="\t")
    assert change in run(*command, status=1).stderr

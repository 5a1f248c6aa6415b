"""The generated scripts, run by a shell. test_slurm.py runs them on Slurm itself."""

import os
import re
import shlex
from dataclasses import fields

import pytest
from scipy import sparse

from tests.engine.helpers import finish, run, start, write_study
from xiscan.cli.tables import command_for
from xiscan.engine.slurm import as_arguments
from xiscan.io.options import InputOptions
from xiscan.settings import Settings

AWKWARD = 'it\'s "a" $(touch made) `touch made` #1; 5%j'


def slurm(study, folder, *options, status=0):
    places = ["--work-dir", folder / "work", "-o", folder / "out.tsv"]
    return run("slurm", *study.scan[1:], *places, "--shards", 2, *options, status=status)


@pytest.fixture(autouse=True)
def made_up(tmp_path, monkeypatch):
    """Puts a made-up program, with this body, first on the path."""

    def install(name, body):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    install("scontrol", "exit 1")
    return install


def test_the_scripts_give_the_local_table_whatever_the_names(tmp_path, monkeypatch):
    folder = tmp_path / AWKWARD
    study = write_study(folder)
    study.classes.rename(columns={"batch": f"-{AWKWARD}"}).to_csv(study.labels, sep="\t")
    options = [f"--label=-{AWKWARD}", "--ci", "none", "--adjust", "holm", "--top", 50]
    monkeypatch.chdir(folder)
    study.matrix, study.labels = study.matrix.name, study.labels.name
    slurm(study, folder, *options, "--setup", "echo ready")
    for task, script in [("2", "scan"), ("1", "scan"), ("", "merge")]:
        env = {"SLURM_ARRAY_TASK_ID": task}
        job = start(folder / "work" / f"{script}.sbatch", program=["bash"], env=env, cwd=tmp_path)
        assert finish(job)[0] == "ready\n"
    assert (folder / "out.tsv").read_text() == run(*study.scan, *options).stdout
    assert not list(tmp_path.rglob("made"))


def test_every_option_survives_the_trip_to_the_script():
    settings = Settings("wald", "random", 3, 9, None, 0.9, 4, ("eta2", "dcor"), "by", "xi", 2, 0.0)
    chosen = {"genes_in": "rows", "decimal": "comma", "encoding": "cp1252", "match": "tcga-sample"}
    by_type = {bool: True, int: 5, tuple: ("-a=b", "c d=e"), type(None): "--some name"}
    others = {
        f.name: by_type[type(f.default)] for f in fields(InputOptions) if f.name not in chosen
    }
    for given in (settings, InputOptions(**chosen, **others)):
        parsed = command_for(Settings).make_context("scan", ["matrix", *as_arguments(given)]).params
        assert type(given)(**{field.name: parsed[field.name] for field in fields(given)}) == given


def test_resources_become_directives(study, tmp_path):
    options = "--threads 4 --memory 1.5G --at-once 7 --time 1:00:00 --sbatch=--qos=long"
    slurm(study, tmp_path, *options.split())
    lines = (tmp_path / "work" / "scan.sbatch").read_text().splitlines()
    expected = "--array=1-2%7 --cpus-per-task=4 --mem=1536M --time=1:00:00 --qos=long"
    assert {f"#SBATCH {option}" for option in expected.split()} <= set(lines)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--label", "absent"], 1, "absent"),
        (["--memory", "10M"], 1, "is too small"),
        (["--partition", "main\necho"], 2, "line break"),
        (["--sbatch", "-p main"], 2, "a long option"),
        (["--time", "1h"], 2, "as in 30, 1:00:00"),
        (["--sbatch=--array=1-9"], 2, "Give --shards"),
        (["--sbatch=--mem=1G", "--sbatch=--mem-per-cpu=1G"], 2, "only one of --mem and"),
        (["--sbatch=--mem-per-cpu=1G", "--memory", "2G"], 2, "more than the 1G"),
        (["--sbatch=--mem-per-cpu=10"], 1, "10M is too small"),
        (["--labels", "-"], 2, "Save it as a file"),
    ],
)
def test_mistakes_are_refused_before_the_queue(study, tmp_path, options, status, message):
    assert message in slurm(study, tmp_path, *options, status=status).stderr
    assert not list(tmp_path.rglob("*.sbatch"))


def test_another_run_s_work_directory_is_refused(study, tmp_path):
    run(*study.scan, "--work-dir", tmp_path / "work", "--shard", "1/3")
    assert "shards was 3 and is now 2" in slurm(study, tmp_path, status=1).stderr


def test_the_merge_waits_for_the_array(study, tmp_path, made_up):
    calls = tmp_path / "calls"
    made_up("sbatch", f'echo "$@" >> {shlex.quote(str(calls))}; echo "41;cluster"')
    slurm(study, tmp_path)
    assert not calls.exists()
    assert "the shards as job 41." in slurm(study, tmp_path, "--submit").stdout
    assert calls.read_text().splitlines() == [
        "--parsable scan.sbatch",
        "--parsable --dependency=afterok:41 merge.sbatch",
    ]


def test_the_environment_overrides_no_option_of_the_scripts(study, tmp_path, made_up, monkeypatch):
    seen = tmp_path / "seen"
    made_up("sbatch", f"env | grep ^SBATCH_ >> {shlex.quote(str(seen))}; echo 41")
    names = "PARTITION TIMELIMIT QOS MEM_PER_CPU MEM_PER_NODE ARRAY_INX OUTPUT JOB_NAME ACCOUNT"
    for name in names.split():
        monkeypatch.setenv(f"SBATCH_{name}", "site")
    slurm(study, tmp_path, "--time", 5, "--sbatch=--part=long", "--sbatch=--qos=low", "--submit")
    assert seen.read_text().split() == ["SBATCH_ACCOUNT=site"] * 2


def test_a_screen_s_jobs_have_its_own_defaults(study, tmp_path):
    for size in (None, 1):
        folder, typed = tmp_path / str(size), [f"--min-class-size={size}"] if size else []
        folder.mkdir()
        slurm(study, folder, "--table", "screen", *typed)
        script = (folder / "work" / "scan.sbatch").read_text()
        assert [word for word in script.split() if "min-class-size" in word] == typed
    assert "no option" in slurm(study, tmp_path, "--table", "screen", "--by", "x", status=2).stderr


def test_a_refusal_by_sbatch_is_passed_on(study, tmp_path, made_up):
    made_up("sbatch", "echo invalid partition >&2; exit 1")
    assert "sbatch failed: invalid partition" in slurm(study, tmp_path, "--submit", status=1).stderr


@pytest.mark.parametrize(
    ("options", "directive", "budget", "merge_cpus"),
    [
        ("--sbatch=--mem-per-cpu=2G", "--mem-per-cpu=2G", 6144, 3),
        ("--sbatch=--mem-per-c=700 --memory 1G", "--mem-per-c=700", 1024, 3),
        ("--sbatch=--mem-per-cpu=1G --sbatch=--cpus-per-task=5", "--mem-per-cpu=1G", 5120, 5),
        ("--sbatch=--mem=900M", "--mem=900M", 900, 1),
        ("--sbatch=--mem=0", "--mem=0", 2048, 1),
        ("--sbatch=--mem-per-gpu=8G", "--mem-per-gpu=8G", 2048, 1),
    ],
)
def test_memory_is_asked_for_once(study, tmp_path, options, directive, budget, merge_cpus):
    slurm(study, tmp_path, "--threads", 3, *options.split())
    scan, merge = ((tmp_path / f"work/{job}.sbatch").read_text() for job in ("scan", "merge"))
    for script in (scan, merge):
        assert re.findall(r"#SBATCH (--mem.*)", script) == [directive]
    assert f"--memory={budget}M" in scan
    assert re.findall(r"--cpus-per-task=(.*)", merge) == [str(merge_cpus)]


@pytest.mark.parametrize(
    "shown", ["MaxArraySize    = 8", "MaxArraySize = 99\nSchedulerParameters = max_array_tasks=7"]
)
def test_more_shards_than_the_cluster_takes_are_refused(study, tmp_path, made_up, shown):
    made_up("scontrol", f"echo '{shown}'")
    assert "Give --shards 7 or fewer" in slurm(study, tmp_path, "--shards", 8, status=2).stderr
    assert not list(tmp_path.rglob("*.sbatch"))
    slurm(study, tmp_path, "--shards", 7)
    slurm(study, tmp_path, "--shards", 8, "--sbatch=--clusters=another")


def test_where_the_cluster_cannot_be_asked_the_usual_limit_gives_a_warning(study, tmp_path):
    assert "MaxArraySize" not in slurm(study, tmp_path, "--shards", 1000).stderr
    assert "MaxArraySize" in slurm(study, tmp_path, "--shards", 1001).stderr


@pytest.mark.parametrize(
    ("layout", "advised"),
    [
        *((layout, True) for layout in ("text", "long", "csr")),
        *((layout, False) for layout in ("csc", "dense", "parquet")),
    ],
)
def test_convert_is_advised_if_every_shard_would_read_everything(study, tmp_path, layout, advised):
    if layout == "text":
        study.frame.to_csv(path := tmp_path / "matrix.csv")
    elif layout == "long":
        rows = study.frame.reset_index().melt("sample", var_name="gene")
        rows.to_parquet(path := tmp_path / "long.parquet")
    elif layout == "parquet":
        path = study.matrix
    else:
        import anndata

        cells = anndata.AnnData(study.frame)
        if layout != "dense":
            cells.X = sparse.csr_matrix(cells.X).asformat(layout)
        cells.write_h5ad(path := tmp_path / "matrix.h5ad")
    study.matrix = path
    assert ("first run xiscan convert" in slurm(study, tmp_path).stderr) == advised
    assert "xiscan convert" not in slurm(study, tmp_path, "--shards", 1).stderr
    study.matrix = tmp_path / "rewritten.parquet"
    orientation = ["--genes-in", "columns"] if layout in ("text", "parquet") else []
    run("convert", path, *orientation, "-o", study.matrix)
    assert "xiscan convert" not in slurm(study, tmp_path).stderr

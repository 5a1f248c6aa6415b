"""The generated scripts, run by a shell. test_slurm.py runs them on Slurm itself."""

import os
import shlex
from dataclasses import fields

import pytest

from tests.engine.helpers import finish, run, start, write_study
from xiscan.cli.table_command import command_for
from xiscan.engine.slurm import as_arguments
from xiscan.io.options import InputOptions
from xiscan.settings import Settings

AWKWARD = 'it\'s "a" $(touch made) `touch made` #1; 5%j'


def slurm(study, folder, *options, status=0):
    places = ["--work-dir", folder / "work", "-o", folder / "out.tsv"]
    return run("slurm", *study.scan[1:], *places, "--shards", 2, *options, status=status)


@pytest.fixture
def sbatch(tmp_path, monkeypatch):
    """Puts a made-up sbatch, with this body, first on the path."""

    def install(body):
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin" / "sbatch").write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / "sbatch").chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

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
        (["--labels", "-"], 2, "Save it as a file"),
    ],
)
def test_mistakes_are_refused_before_the_queue(study, tmp_path, options, status, message):
    assert message in slurm(study, tmp_path, *options, status=status).stderr
    assert not list(tmp_path.rglob("*.sbatch"))


def test_another_run_s_work_directory_is_refused(study, tmp_path):
    run(*study.scan, "--work-dir", tmp_path / "work", "--shard", "1/3")
    assert "shards was 3 and is now 2" in slurm(study, tmp_path, status=1).stderr


def test_the_merge_waits_for_the_array(study, tmp_path, sbatch):
    calls = tmp_path / "calls"
    sbatch(f'echo "$@" >> {shlex.quote(str(calls))}; echo "41;cluster"')
    slurm(study, tmp_path)
    assert not calls.exists()
    assert "the shards as job 41." in slurm(study, tmp_path, "--submit").stdout
    assert calls.read_text().splitlines() == [
        "--parsable scan.sbatch",
        "--parsable --dependency=afterok:41 merge.sbatch",
    ]


def test_a_refusal_by_sbatch_is_passed_on(study, tmp_path, sbatch):
    sbatch("echo invalid partition >&2; exit 1")
    assert "sbatch failed: invalid partition" in slurm(study, tmp_path, "--submit", status=1).stderr

"""What the options and the commands advise works when it is followed."""

import shlex

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.analysis import studies
from tests.engine.helpers import run

STUDY = "counts.csv --labels about.csv --label group"
JOBS = f"slurm {STUDY} -o out.tsv --work-dir work --shards 1"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrix, about = studies.bulk(12, pair=[f"P{n // 2}" for n in range(24)])
    matrix.to_csv("counts.csv")
    about.assign(reads=matrix.sum(axis=1)).to_csv("about.csv")


# The command, what it says, the arguments that this tells to leave out, and those to add.
CASES = [
    (
        f"scan {STUDY} --paired pair --depth match",
        "Give --depth thin",
        "--depth match",
        "--depth thin",
    ),
    (
        f"scan {STUDY} --depth thin --normalise total",
        "leave out --normalise",
        "--normalise total",
        "",
    ),
    (
        f"scan {STUDY} --depth-column reads --normalise median-ratio",
        "give --normalise total",
        "--normalise median-ratio",
        "--normalise total",
    ),
    (f"scan {STUDY} --min-cells 2", "with --min-class-size", "--min-cells 2", "--min-class-size 2"),
    (f"scan {STUDY} --also effect", "a column of xiscan markers", "scan", "markers"),
    (f"markers {STUDY} --also eta2", "a column of xiscan scan", "markers", "scan"),
    (f"scan {STUDY} --shard 1/1", "needs --work-dir", "", "--work-dir work"),
    (f"scan {STUDY} -o a.html --report a.html", ".tsv", "-o a.html", "-o a.tsv"),
    (f"inspect {STUDY} --gene G1 --view given", "Add --plot FILE", "", "--plot gene.svg"),
    (f"analyse {STUDY}", "give --dry-run", "", "--dry-run"),
    (
        f"{JOBS} --sbatch=--array=1-3",
        "Give --shards and --at-once",
        "--sbatch=--array=1-3",
        "--at-once 1",
    ),
    (f"{JOBS} --sbatch=--mem=1G --memory 2G", "Leave out --memory", "--memory 2G", ""),
    (
        f"{JOBS} --sbatch=--mem=1G --sbatch=--mem-per-cpu=1G",
        "Leave one out",
        "--sbatch=--mem=1G",
        "",
    ),
    (f"{JOBS} --time 2h", "1:00:00", "--time 2h", "--time 1:00:00"),
]


@pytest.mark.parametrize(("command", "says", "old", "new"), CASES)
def test_a_refused_command_runs_once_it_is_changed_as_advised(command, says, old, new):
    assert says in " ".join(run(*shlex.split(command), status=2).stderr.split())
    run(*shlex.split(command.replace(old, new, 1) if old else f"{command} {new}"))


def test_the_advice_to_merge_shards_and_to_convert_first():
    shard = [*shlex.split(f"scan {STUDY}"), "--work-dir", "shards", "--shard", "1/1"]
    advice = run(*shard, "-o", "out.tsv", status=2).stderr.split("Once all have run: xiscan ")[1]
    run(*shard)
    run(*shlex.split(advice.replace("OUT", "out.tsv")))
    assert len(pd.read_csv("out.tsv", sep="\t")) == 400

    jobs = JOBS.replace("--shards 1", "--shards 2")
    assert "first run xiscan convert" in run(*shlex.split(jobs)).stderr
    convert = ["convert", "counts.csv", "-o", "counts.parquet"]
    assert "--genes-in columns" in run(*convert, status=1).stderr  # it has no labels to go by
    run(*convert, "--genes-in", "columns")
    converted = jobs.replace("counts.csv", "counts.parquet").replace("work ", "again ")
    assert "xiscan convert" not in run(*shlex.split(converted)).stderr


def test_the_advice_of_the_functions_for_arrays():
    x, y = pd.Series(np.arange(60.0)), pd.Series(list("ab") * 30, range(100, 160))
    with pytest.raises(xiscan.XiscanError, match=r"pass y\.to_numpy\(\)"):
        xiscan.xi_prime(x, y)
    with pytest.raises(xiscan.XiscanError, match='one gene test="multiscale"'):
        xiscan.xi_prime(x, y.to_numpy(), test="adaptive")
    assert 0 < xiscan.xi_prime(x, y.to_numpy(), test="multiscale").pvalue <= 1
    with pytest.warns(xiscan.XiscanWarning, match='Add test="permutation"'):
        xiscan.xi_prime(x, y.to_numpy(), permutations=19)
    assert xiscan.xi_prime(x, y.to_numpy(), permutations=19, test="permutation").pvalue >= 0.05

    by_gene = np.random.default_rng(0).normal(size=(3, 60))
    with pytest.raises(xiscan.XiscanError, match=r"Pass X\.T, and leave out `genes_in`"):
        xiscan.xi_classif(by_gene, y, genes_in="rows")
    assert len(xiscan.xi_classif(by_gene.T, y)[0]) == 3

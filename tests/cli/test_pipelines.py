"""The examples of docs/pipelines.md, run as they stand where their programs are installed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.report.helpers import ROOT


def example(heading, program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    page = (ROOT / "docs" / "pipelines.md").read_text(encoding="utf-8")
    return re.search(rf"## {heading}\n.*?```\w+\n(.*?)```", page, re.DOTALL)[1]


@pytest.fixture
def call(study, tmp_path):
    study.frame.T.to_csv(tmp_path / "expression.tsv", sep="\t", index_label="gene")
    study.classes.rename(columns={"group": "subtype"}).to_csv(tmp_path / "samples.tsv", sep="\t")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def call(*command):
        how = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "capture_output": True}
        done = subprocess.run(command, text=True, **how)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return call


def test_r(call):
    assert call("Rscript", "-e", example("R", "Rscript") + "cat(hits$gene[1])") == "G0"


def test_snakemake(call, tmp_path):
    (tmp_path / "Snakefile").write_text(example("Snakemake", "snakemake"))
    call("snakemake", "--cores", "1", "ranked/subtype.tsv")
    assert (tmp_path / "ranked" / "subtype.tsv").read_text().splitlines()[1].startswith("1\tG0\t")

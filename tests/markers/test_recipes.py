"""The recipes of docs/markers.md, run as they stand there."""

import re
import shutil
import subprocess

import pytest

from tests.engine.helpers import run
from tests.markers.helpers import counts_study
from tests.report.helpers import ROOT, write_study

MATRIX, LABELS = counts_study(classes=("B cell", "T", "01", "5' end"))


def recipe(heading):
    page = (ROOT / "docs" / "markers.md").read_text(encoding="utf-8")
    return re.search(rf"### {heading}\n.*?```\w+\n(.*?)```", page, re.DOTALL)[1]


def write_markers(folder, matrix):
    run("markers", *write_study(folder, matrix, LABELS), "-o", folder / "markers.tsv", "-q")


def test_gene_set_enrichment(tmp_path, monkeypatch):
    pytest.importorskip("gseapy")
    matrix, raised = MATRIX.copy(), [f"g{j}" for j in range(10, 26)]
    matrix.loc[LABELS["group"] == "B cell", raised] += 1
    write_markers(tmp_path, matrix)
    monkeypatch.chdir(tmp_path)
    names = {"gene_sets": {"raised": raised, "others": [f"g{j}" for j in range(30, 50)]}}
    exec(recipe("Gene set enrichment"), names)
    found = names["enriched"].set_index("Term").loc["raised"]
    assert found["NES"] > 1
    assert found["NOM p-val"] < 0.01


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R")
def test_r(tmp_path):
    write_markers(tmp_path, MATRIX.rename(columns=lambda name: f"0{name[1:]}"))
    shown = 'cat(nrow(markers), sum(is.na(markers$xi)), first[["T"]][1], first[["01"]][1], '
    (tmp_path / "read.R").write_text(recipe("R") + shown + """first[["5' end"]][1])""")
    done = subprocess.run(["Rscript", "read.R"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("240 4 01 02 03", "")

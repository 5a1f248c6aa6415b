"""`xiscan panel` at the command line, and its page."""

import base64
import html
import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import xiscan
from tests.panel.helpers import four_classes
from tests.report.helpers import HOSTILE, ROOT, run, svg_texts, write_study


def pictures(page):
    found = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [svg_texts(base64.b64decode(html.unescape(picture))) for picture in found]


def test_the_tables_the_record_and_the_summary(tmp_path):
    matrix, labels = four_classes()
    inputs = write_study(tmp_path, matrix, labels)
    output, adds = tmp_path / "panel.tsv", tmp_path / "adds.csv"
    result = run(
        "panel", *inputs, "--size", 3, "--start", "copy1", "-o", output, "--conditional", adds
    )
    assert re.search("Suggested size: [23] genes", result.stderr)
    expected = xiscan.panel(matrix, labels, size=3, start="copy1")
    pd.testing.assert_frame_equal(pd.read_csv(output, sep="\t"), expected, check_dtype=False)
    assert pd.read_csv(adds)["gene"][0] == "other"
    record = json.loads((tmp_path / "panel.tsv.run.json").read_text())
    assert (record["table"], record["settings"]["start"]) == ("panel", ["copy1"])
    assert record["panel"] == expected.attrs["run"]["panel"]

    piped = run("panel", *inputs, "--size", 3, "--start", "copy1", "-q")
    assert (piped.stdout, piped.stderr) == (output.read_text(), "")
    for table in (output, adds):
        refusal = run("report", table, "-o", tmp_path / "page.html", status=1).stderr
        assert "Run xiscan panel with --report" in refusal
        assert not (tmp_path / "page.html").exists()


def test_the_page_keeps_names_as_text(tmp_path):
    matrix, labels = four_classes()
    matrix = matrix.rename(columns={"other": HOSTILE[0]})
    labels["group"] = labels["group"].map(dict(zip("abcd", HOSTILE[1:], strict=False)))
    run(
        "panel",
        *write_study(tmp_path, matrix, labels),
        "--size",
        3,
        "--report",
        tmp_path / "p.html",
    )
    page = (tmp_path / "p.html").read_text(encoding="utf-8")
    assert HOSTILE[0] not in page
    assert "<b>" not in page
    curve, genes, confusion = pictures(page)
    assert "suggested size" in curve
    assert {f"{HOSTILE[0]}, percentile", *HOSTILE[1:5]} <= set(genes)
    assert sum(int(text) for text in confusion if text.isdigit()) == 160


def test_the_page_of_one_gene_without_folds(tmp_path):
    xiscan.panel(*four_classes(), size=1, folds=0, report=tmp_path / "p.html")
    page = (tmp_path / "p.html").read_text(encoding="utf-8")
    assert len(pictures(page)) == 1
    assert "no fair measure" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "x.tsv", "--conditional", "x.tsv"], "a file of its own"),
        (["--conditional", "labels.tsv"], "it is the input"),
        (["--report", "page.pdf"], "end its name in .html"),
    ],
)
def test_outputs_are_checked_first(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    inputs = write_study(tmp_path, *four_classes())
    status = 1 if message == "it is the input" else 2
    assert message in run("panel", *inputs, *arguments, status=status).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["labels.tsv", "matrix.tsv"]


def test_compile_kernels_leaves_none_out():
    check = """
from xiscan.kernels import panel
from xiscan.scoring.panel import compile_kernels
compile_kernels()
for name, value in vars(panel).items():
    if type(getattr(value, "_cache", None)).__name__ == "KernelCache":
        print(len(value.signatures))
"""
    done = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True)
    assert sorted(done.stdout.split()) == ["1"] * 7 + ["2"]


def test_the_manuals_python_example(monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs" / "panels.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert 1 <= names["size"] <= 3
    assert len(names["adds"]) == 12_625
    assert 0 < names["added"] < names["together"] < 1

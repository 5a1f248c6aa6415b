"""Run the manual's commands on the ALL study, and compare their output with what it shows."""

import re
import shlex

import pytest

from tests.report.helpers import ROOT, Page, run


def blocks(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_tutorial(checkout):
    printed, compared = [], 0
    for language, block in blocks("tutorial.md"):
        if language == "sh":
            for command in block.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(command)
                assert program == "xiscan"
                printed = [line.split() for line in run(*arguments).output.splitlines()]
        else:
            assert language == "text"
            for line in filter(str.strip, block.splitlines()):
                assert line.split() in printed
                compared += 1
    assert compared > 15

    assert (checkout / "top-gene.png").read_bytes().startswith(b"\x89PNG")
    assert (checkout / "report.html").stat().st_size < 5_000_000
    page = Page(checkout / "report.html")
    assert (len(page.panels), len(page.column("gene"))) == (10, 12_625)


def test_python_examples_of_the_report_page(checkout, capsys):
    exec("\n".join(code for language, code in blocks("report.md") if language == "python"), {})
    assert "38319_at by lineage" in capsys.readouterr().out
    assert (checkout / "gene.pdf").read_bytes().startswith(b"%PDF")
    assert len(Page(checkout / "lineage.html").panels) == 1


@pytest.mark.parametrize("page", ["usage.md", "../README.md"])
def test_python_examples_of_a_scan(checkout, page):
    names = {}
    exec("\n".join(code for language, code in blocks(page) if language == "python"), names)
    assert names["table"]["gene"][0] == "40202_at"


def test_the_readme_shows_real_output(checkout):
    labels = ["--labels", "data/all_labels.tsv", "--label", "mol.biol"]
    printed = run("scan", "data/all_expression.parquet", *labels, "-o", "all.tsv").output
    labels += ["--min-class-size", 5, "--value-scale", "log2"]
    printed += run("markers", "data/all_expression.parquet", *labels, "-o", "markers.tsv").output
    shown = [text for language, text in blocks("../README.md") if language == "text"]
    assert [text in printed for text in shown] == [True, True]

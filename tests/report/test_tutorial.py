"""Run the manual's worked studies, and compare their output with what it shows."""

import re
import shlex

import pandas as pd
import pytest

from tests.report.helpers import ROOT, Page, run
from xiscan.cli import COMMANDS, cli


def blocks(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def follow(page):
    """Run a page's commands. Return how many lines it shows; each must be in their output."""
    printed, compared = [], 0
    for language, block in blocks(page):
        if language == "sh":
            printed = []
            for command in block.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(command)
                assert program == "xiscan"
                printed += [line.split() for line in run(*arguments).output.splitlines()]
        elif language == "text":
            for line in filter(str.strip, block.splitlines()):
                assert line.split() in printed
                compared += 1
    return compared


def hits(path):
    return pd.read_csv(path, sep="\t").query("q_value <= 0.05")


def test_tutorial(checkout):
    assert follow("tutorial.md") > 25
    assert len(set(hits("xi.tsv")["gene"]) - set(hits("level.tsv")["gene"])) == 2
    assert (checkout / "top-gene.png").read_bytes().startswith(b"\x89PNG")
    assert (checkout / "subtypes" / "report.html").stat().st_size < 8_000_000


def test_the_mutation_screen(checkout, reference_data):
    for name in ("viability.tsv.gz", "mutations.tsv"):
        (checkout / name).symlink_to(reference_data / "cll" / name)
    assert follow("screen.md") > 10
    counts = hits("within-ighv.tsv")["label"].value_counts()
    assert (counts["del11q22.3"], counts["trisomy12"]) == (3, 76)


def test_cells_from_several_donors(checkout, reference_data):
    pytest.importorskip("anndata")
    (checkout / "cells.h5ad").symlink_to(reference_data / "single_cell/kang_stim_2donors.h5ad")
    assert follow("single-cell.md") > 5


def test_python_examples_of_the_report_page(checkout, capsys):
    exec("\n".join(code for language, code in blocks("report.md") if language == "python"), {})
    assert "38319_at by lineage" in capsys.readouterr().out
    assert (checkout / "gene.pdf").read_bytes().startswith(b"%PDF")
    assert len(Page(checkout / "lineage.html").panels) == 1


def test_python_examples_of_a_scan(checkout):
    names = {}
    exec("\n".join(code for language, code in blocks("usage.md") if language == "python"), names)
    assert names["table"]["gene"][0] == "40202_at"


def test_the_estimate_of_power():
    names = {}
    exec(next(code for language, code in blocks("simulate.md") if language == "python"), names)
    assert 0.5 < names["power"] < 0.99


def test_every_command_in_the_manual_has_real_options():
    """This covers the examples whose files are the reader's own, and so cannot be run."""
    n_commands = 0
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text(encoding="utf-8").replace("\\\n", " ")
        for name, rest in re.findall(rf"(?m)^ *xiscan ({'|'.join(COMMANDS)}) (.*)$", text):
            options = {flag: x for x in cli.get_command(None, name).params for flag in x.opts}
            words = shlex.split(rest, comments=True)
            for word, value in zip(words, [*words[1:], None], strict=True):
                if re.fullmatch(r"--?[a-z][a-z-]*", word):
                    assert word in options, (page.name, name, word)
                    choices = getattr(options[word].type, "choices", [value])
                    assert value in choices, (page.name, word, value)
            n_commands += 1
    assert n_commands > 30

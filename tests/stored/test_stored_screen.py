"""Screens that a release stored must still open, whole. Never rewrite a `screen-*` folder.

Each holds a simulated study with its MAF, and the tables, run records and work directory of
`xiscan screen matrix.tsv --labels calls.maf`.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import xiscan
from tests.report.helpers import Page
from xiscan.results.files import read_results


@pytest.fixture(params=sorted(Path(__file__).parent.glob("screen-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def assert_same_as_a_new_screen(table, record, stored):
    new = xiscan.screen(stored / "matrix.tsv", stored / "calls.maf")
    assert table[["label", "gene"]].values.tolist()[:2] == [["A", "up"], ["B", "down"]]
    pd.testing.assert_frame_equal(table, new[list(table)], check_dtype=False, rtol=1e-9)
    assert record["labels"] == new.attrs["run"]["labels"]


@pytest.mark.parametrize("name", ["pairs.tsv", "pairs.parquet"])
def test_tables_and_their_records(stored, name):
    assert_same_as_a_new_screen(*read_results(stored / name), stored)


def test_work_directory(stored):
    table = xiscan.merge(stored / "work")
    assert_same_as_a_new_screen(table, table.attrs["run"], stored)


def test_report(stored):
    xiscan.write_report(stored / "pairs.tsv", stored / "page.html")
    assert Page(stored / "page.html").column("gene")[:2] == ["up", "down"]

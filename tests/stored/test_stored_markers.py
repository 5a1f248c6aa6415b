"""Markers that a release stored must still open, whole. Never rewrite a `markers-*` folder.

Each holds a five-gene study, and the tables, run records and work directory of
`xiscan markers --label group`.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import xiscan
from tests.report.helpers import Page
from xiscan.results.files import read_results

STABLE = [
    *("status", "xi", "pattern", "auc", "score", "log2_fold_change"),
    *("mean_in", "mean_out", "detected_in", "detected_out", "n_in", "n_out"),
]


@pytest.fixture(params=sorted(Path(__file__).parent.glob("markers-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def assert_same_as_new_markers(table, stored):
    new = xiscan.markers(stored / "study.tsv", label="group")
    assert list(table.columns) == list(new.columns)[: len(table.columns)]
    assert list(table["gene"][table["rank"] == 1][:2]) == ["high", "narrow"]
    old, new = (x.set_index(["class", "gene"]).sort_index()[STABLE] for x in (table, new))
    pd.testing.assert_frame_equal(old, new, check_dtype=False, rtol=1e-10)


@pytest.mark.parametrize("name", ["markers.tsv", "markers.parquet"])
def test_tables_and_their_records(stored, name):
    table, record = read_results(stored / name)
    assert_same_as_new_markers(table, stored)
    assert record["labels"][0]["classes"]["b"]["patterns"]["middle"] == 1


def test_work_directory(stored):
    assert_same_as_new_markers(xiscan.merge(stored / "work"), stored)


def test_report(stored):
    xiscan.write_report(stored / "markers.tsv", stored / "page.html")
    assert len(Page(stored / "page.html").column("gene")) == 15

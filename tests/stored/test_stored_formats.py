"""What an earlier release stored must still open, whole. Never rewrite a `format-*` folder.

Each holds a four-gene study as TSV, what `xiscan convert` made of it, and the tables, run records
and work directory of `xiscan scan --label group --also contributions`.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import SMALL_STUDY
from xiscan.results.files import read_results

pytestmark = SMALL_STUDY

STABLE = ["gene", "xi", "z", "n", "status", "top_class", "contribution_a"]


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def assert_same_as_a_new_scan(table, stored):
    new = xiscan.scan(stored / "study.tsv", label="group", also="contributions")
    assert table["gene"].tolist() == ["marker", "tied", "gaps", "flat"]
    pd.testing.assert_frame_equal(
        table[STABLE].fillna(-1), new[STABLE].fillna(-1), check_dtype=False, rtol=1e-10
    )
    # The standard error of a gene with ties has since become more accurate.
    assert table["se"][2] == pytest.approx(new["se"][2], rel=1e-10)


@pytest.mark.parametrize("name", ["ranked.tsv", "ranked.parquet"])
def test_tables_and_their_records(stored, name):
    table, record = read_results(stored / name)
    assert_same_as_a_new_scan(table, stored)
    assert record["labels"][0]["class_sizes"] == {"a": 6, "b": 6}


def test_work_directory(stored):
    assert_same_as_a_new_scan(xiscan.merge(stored / "work"), stored)


def test_converted_matrix(stored):
    table = xiscan.scan(stored / "converted.parquet", label="group", also="contributions")
    assert_same_as_a_new_scan(table, stored)

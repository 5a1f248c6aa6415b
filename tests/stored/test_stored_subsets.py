"""Tables of subsets, and of tests that learn across genes, must still open, whole.

Never rewrite `subsets-1`. It has a scan with `--test adaptive` and markers with `--test moderated`,
both `--by batch`, of the counts in `whole_tables.py`.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import xiscan
from tests.report.helpers import Page
from xiscan.results.files import read_results


@pytest.mark.filterwarnings("ignore::xiscan.XiscanWarning")  # its matrix is not there
@pytest.mark.parametrize(("name", "n_rows"), [("scan", 60), ("markers", 120)])
def test_the_table_its_work_directory_and_its_report(tmp_path, name, n_rows):
    stored = shutil.copytree(Path(__file__).parent / "subsets-1", tmp_path / "stored")
    table, record = read_results(stored / f"{name}.tsv")
    assert (len(table), record["subsets"]["by"]) == (n_rows, "batch")
    merged = xiscan.merge(stored / f"{name}-work")
    pd.testing.assert_frame_equal(merged, table, check_dtype=False, rtol=1e-9)
    xiscan.write_report(stored / f"{name}.tsv", stored / "page.html")
    assert len(Page(stored / "page.html").column("gene")) == n_rows

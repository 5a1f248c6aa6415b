import csv
import gzip
import io
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xiscan
from tests.engine.helpers import run, write_study
from xiscan.results import delimited_output as results_text
from xiscan.results.files import read_results
from xiscan.results.rows import Text

FORMULAS = ["=1+1", "+cmd", "-x", "@SUM(A1)", "'=quoted"]
AWKWARD = ["NA", "007", "-1", "+", "a,b", 'say "hi"', "tab\there", "two\nlines", "'plain", "βγ"]


def cells(table, delimiter):
    text = b"".join(results_text.encode(table, delimiter)).decode()
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))


def test_numbers_are_rounded_to_twelve_digits(monkeypatch):
    monkeypatch.setattr(results_text, "_ROWS_AT_ONCE", 999)
    rng = np.random.default_rng(0)
    values = rng.normal(size=6000) * 10.0 ** rng.integers(-320, 300, 6000)
    values[:3000] = rng.normal(size=3000) * 10.0 ** rng.integers(-14, 14, 3000)
    for value, (cell,) in zip(values, cells({"x": values}, "\t")[1:], strict=True):
        assert math.isclose(float(cell), value, rel_tol=5.01e-12)
        assert len(cell.split("e")[0].replace(".", "").strip("-0")) <= 12


def test_the_text_of_numbers_is_pinned():
    values = [0.1 + 0.2, -0.0, 1.0, 1 / 3, 1e-5, 1.5e-7, 5e-324, 1234.5, 1e15, np.inf, np.nan]
    table = {"x": np.array(values), "n": np.arange(len(values))}
    assert " ".join(row[0] for row in cells(table, ",")[1:]) == (
        "0.3 0 1 0.333333333333 0.00001 1.5e-7 5e-324 1234.5 1e+15 inf "
    )


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("'=+-@1a\t\r\n ,\"é", max_size=5), min_size=1), st.sampled_from(",\t"))
def test_any_text_comes_back_and_none_runs(words, delimiter):
    table = {"gene": Text(words, np.arange(len(words))), "n": np.arange(len(words))}
    written = [row[0] for row in cells(table, delimiter)[1:]]
    assert [results_text.remove_apostrophe(cell) for cell in written] == words
    for cell in written:
        if len(cell) > 1 and cell[0] in "=+-@\t\r":
            assert cell[0] in "+-"
            float(cell)  # only a plain number may begin with a sign


@pytest.mark.parametrize("ending", ["tsv", "csv", "tsv.gz", "csv.gz", "parquet"])
def test_every_format_reads_back_as_the_library_table(tmp_path, ending):
    study = write_study(tmp_path, genes=FORMULAS + AWKWARD)
    output = tmp_path / f"out.{ending}"
    result = run(*study.scan, "--also", "contributions", "-o", output)
    frame, record = read_results(output)
    expected = xiscan.scan(study.matrix, study.labels, label="group", also="contributions")
    pd.testing.assert_frame_equal(frame, expected, rtol=1e-11, atol=0)
    assert sorted(frame["gene"]) == sorted(FORMULAS + AWKWARD)
    warned = ending != "parquet"
    assert ("run 5 of the names as formulas" in result.stderr) == warned
    assert any("apostrophe" in warning for warning in record["warnings"]) == warned


def test_gzip_holds_no_name_and_no_time(study, tmp_path):
    run(*study.scan, "-o", tmp_path / "out.tsv.gz")
    packed = (tmp_path / "out.tsv.gz").read_bytes()
    assert packed[3:8] == bytes(5)
    assert gzip.decompress(packed) == run(*study.scan).stdout_bytes


@pytest.mark.parametrize("ending", ["tsv", "parquet"])
def test_a_table_cut_to_nothing_keeps_its_columns(study, tmp_path, ending):
    run(*study.scan, "--max-q", "0", "-o", tmp_path / f"out.{ending}")
    frame, record = read_results(tmp_path / f"out.{ending}")
    assert frame.shape == (0, 19)
    assert record["labels"][0]["tested"] == 59


def test_other_files_are_not_taken_for_results(study):
    with pytest.raises(xiscan.XiscanError, match=r"labels\.tsv as a result table.*'rank'"):
        read_results(study.labels)

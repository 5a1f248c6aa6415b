"""Small files that would take hours or gigabytes are refused, with the true cause."""

import gzip
import zipfile

import openpyxl
import pandas as pd
import pytest

from tests.io.helpers import load, refusal, write
from tests.io.test_text import AB, workbook
from xiscan.io.parquet.thrift import varint

MATRIX = b"gene,s1,s2,s3\nA,1,2,3\n"
ROWS = [["gene", *AB], ["A", 1, 2, 3], ["B", 4, 5, 6]]


@pytest.fixture
def packed(tmp_path, monkeypatch):
    """A gzip file that goes on far beyond the limits, which are lowered to keep the tests quick."""
    monkeypatch.setattr("xiscan.io.limits.MAX_BLANK_LINES", 20_000)
    monkeypatch.setattr("xiscan.io.limits.MAX_REPEATED_LINES", 20_000)

    def make(start, unit):
        return write(tmp_path / "x.gz", gzip.compress(start) + gzip.compress(unit * 10**5) * 3000)

    return make


@pytest.mark.parametrize(
    ("start", "unit", "cause"),
    [
        (b"", b"\n", "lines are blank"),
        (MATRIX, b",,,\r\n", "lines are blank"),
        (b"sample,G1,G2\n", b"s1,1,2\n", "repeats the same ids"),
        (b"sample,G1,G2\n", b"s1,1,2\ns2,3,4\n", "repeats the same ids"),
        (b"gene", b",s1", "repeats the id 's1'"),
    ],
)
def test_a_matrix_of_filler(packed, start, unit, cause):
    assert cause in refusal(packed(start, unit), AB)


def test_labels_of_filler(tmp_path, packed):
    labels = packed(b"sample,group\n", b"s1,a\n")
    assert "differ, such as 's1,a'" in refusal(write(tmp_path / "m", MATRIX), labels)


def test_rows_without_ids_may_be_alike(tmp_path, packed):
    path = write(tmp_path / "m", "G,y\n" + "0,a\n1,b\n" * 15_000)
    assert len(load(path, "y").classes) == 30_000


@pytest.mark.parametrize(
    ("filler", "cause"), [(b"a", "a cell of more than"), (b"</t></r><r><t>a", "unpacks from")]
)
def test_a_vast_cell(tmp_path, filler, cause):
    with (
        zipfile.ZipFile(workbook(tmp_path / "small.xlsx", ROWS)) as small,
        zipfile.ZipFile(tmp_path / "m.xlsx", "w", zipfile.ZIP_DEFLATED) as vast,
    ):
        for name in small.namelist():
            cell = b">" + filler * (2**25 // len(filler)) + b"<"
            vast.writestr(name, small.read(name).replace(b">B<", cell))
    assert cause in refusal(tmp_path / "m.xlsx", AB)


@pytest.mark.parametrize("cell", ["XFD1", "XFD3", "ZZ500"])
def test_a_stray_value_far_to_the_right(tmp_path, cell):
    book = openpyxl.load_workbook(path := workbook(tmp_path / "m.xlsx", ROWS))
    book["T0"][cell] = "x"
    book.save(path)
    assert f"cell {cell}: a stray value" in refusal(path, AB)
    book["T0"][cell] = None
    book.save(path)
    assert load(path, AB).genes == ["A", "B"]


@pytest.mark.parametrize("rows", [10**12, 10**8])
def test_parquet_that_declares_rows_it_lacks(tmp_path, rows):
    pd.DataFrame({"G": [0.5] * 77, "y": "a"}).to_parquet(path := tmp_path / "m")
    data = path.read_bytes()
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    footer = data[start:-8].replace(b"\x16" + varint(2 * 77), b"\x16" + varint(2 * rows))
    write(path, data[:start] + footer + len(footer).to_bytes(4, "little") + b"PAR1")
    message = refusal(path, "y")
    assert f"declares {rows:,} rows" in message and "--memory" not in message

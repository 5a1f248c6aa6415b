import datetime
import gzip
import io
import os
import threading
from fractions import Fraction

import numpy as np
import openpyxl
import pytest

from tests.io.helpers import ON_DISK, assert_reads_as, load, refusal, study, write

AB = {"s1": "a", "s2": "b", "s3": "a"}


@pytest.fixture
def table(tmp_path):
    return lambda text: write(tmp_path / "m.txt", text)


def test_numbers_are_correctly_rounded(table):
    cells = ["0.1000000000000000055511151231257827", "9007199254740993.0000001", "2.47032823e-324"]
    expected = [float(Fraction(cell)) for cell in cells]
    for odd in ("1", "−1"):  # the second is read without Arrow
        found = load(table(f"gene,s1,s2,s3\nA,{','.join(cells)}\nB,{odd},2,3\n"), AB)
        assert found.values[:, 0].tolist() == expected


@pytest.mark.parametrize("base", [2**53, 2**63])
def test_large_integers_stay_exact_wherever_they_first_appear(table, base):
    rows = "G,1,2,3\n" * 1500 + f"big,{base},{base + 1},{base + 2}\n"
    found = load(table("gene,s1,s2,s3\n" + rows), AB, workspace=ON_DISK)
    assert found.values[:, -1].tolist() == [base, base + 1, base + 2]


def test_large_integers_among_decimals_are_refused(table):
    assert "2^53" in refusal(table(f"gene,s1,s2,s3\nA,0.5,1,2\nB,{2**53 + 1},1,2\n"), AB)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("Inf\t-inf\t+1e3", [np.inf, -np.inf, 1000]),
        (" 1.5 \t\xa02\t−3", [1.5, 2, -3]),
        ("1,234.5\t1,234\t12", [1234.5, 1234, 12]),
        ("1.234,5\t1.234\t0,5", [1234.5, 1234, 0.5]),
        ("1 234\t1'234.5\t7", [1234, 1234.5, 7]),
        ("None\t[Not Available]\tn/a", [np.nan] * 3),
    ],
)
def test_spellings_of_numbers(table, row, expected):
    found = load(table(f"gene\ts1\ts2\ts3\nA\t{row}\n"), AB)
    np.testing.assert_array_equal(found.values[:, 0], expected)


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,729", 1729, 1.729), ("1.729", 1.729, 1729)]
)
def test_a_mark_that_may_be_decimal_or_thousands_is_asked_about(table, cell, point, comma):
    path = table(f"gene\ts1\ts2\ts3\nA\t356\t{cell}\t12\n")
    assert "line 2, column 3 ('s2')" in refusal(path, AB)
    assert "--decimal" in refusal(path, AB)
    assert load(path, AB, decimal="point").values[1, 0] == point
    assert load(path, AB, decimal="comma").values[1, 0] == comma


@pytest.mark.parametrize("good_rows", [2, 1500])
@pytest.mark.parametrize(
    ("row", "place", "cause"),
    [
        ("B,1,oops,3", "column 3 ('s2')", "'oops' is not a number"),
        ("B,1,1_0,3", "column 3 ('s2')", "'1_0' is not a number"),
        ("B,1,2", "column 4 ('s3')", "ends before"),
        ("B,1,2,3,4", "column 5", "5 cells"),
        ('"B,1,2,3\nC,1,2,3\nD",1,2,3', "column 1", "stray quotation mark"),
        ('"B,1,2,3', "", "never closed"),
    ],
)
def test_a_bad_row_is_placed(table, good_rows, row, place, cause):
    path = table("gene,s1,s2,s3\n\n" + "A,1,2,3\n" * good_rows + row + "\nZ,1,2,3\n")
    message = refusal(path, AB)
    assert all(part in message for part in ("m.txt", f"line {good_rows + 3:,}", place, cause))


@pytest.mark.parametrize(
    "start",
    [
        "Expression, by me\ngene,s1,s2,s3",
        "Expression,,,\n,,,\ngene,s1,s2,s3",
        "Made by A, B, C\ngene,s1,s2,s3",
        "# a comment\n#gene,s1,s2,s3",
        "sep=,\ngene,s1,s2,s3",
        "s1,s2,s3",
        " gene , s1 , s2 , s3 ",
    ],
)
def test_what_stands_above_the_rows(table, start):
    found = load(table(start + "\nA,1,2,3\n# a note\nB,4,5,6\n#N/A,7,8,9\n"), AB)
    assert (found.genes, found.samples) == (["A", "B", "#N/A"], list(AB))
    assert found.values.T.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("gene,s1,s2,s3\n", "no rows"),
        ("s1,0.5,1.5\ns2,2.5,3.5\ns3,1,2\n", "expected a header"),
        ("s1,s2,s3,\nA,1,2,3\nB,4,5,6\n", "header names only 3"),
        ("gene,s1,s2\nA,1,2,3\nB,4,5,6\n", "header names only 3"),
        (gzip.compress(b"gene,s1,s2,s3\n" + b"A,1,2,3\n" * 999, mtime=0)[:-12], "truncated"),
        (b"X\n\0\0\0\3", "R data file"),
        ("gene,s1,s2,s3\nA,1,2,3\n".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_what_is_no_table(table, text, cause):
    assert cause in refusal(table(text), AB)


def test_quotes_as_r_and_people_write_them(table):
    text = '"s1" "s2" "s3"\n"say \\"x\\"" 1 2 3\n"a ""b""" 1 2 3\n5"UTR 1 2 3\n'
    assert load(table(text), AB).genes == ['say "x"', 'a "b"', '5"UTR']


def test_r_tables_whose_ids_are_a_column(table, tmp_path):
    matrix = table('"gene" "s1" "s2" "s3"\n"1" "A" 1 2 3\n"2" "B" 4 5 6\n')
    labels = write(tmp_path / "l", '"sample" "y"\n"1" "s3" "a"\n"2" "s2" "b"\n"3" "s1" "b"\n')
    found = load(matrix, labels, "y")
    assert (found.genes, found.classes, found.warnings) == (["A", "B"], list("bba"), "")


def test_a_short_header_that_names_its_ids_is_pointed_out(table):
    assert "one cell fewer" in load(table("sample,A\ns1,1,2\ns2,3,4\ns3,5,6\n"), AB).warnings


def test_a_title_above_two_columns_of_labels(table):
    labels = write(table("").with_name("l"), "My cohort\nsample,y\ns1,a\ns2,b\n")
    assert load(table("gene,s1,s2\nA,1,2\n"), labels).labels == {"y": ["a", "b"]}


def test_a_code_page_is_reported_and_can_be_chosen(table):
    path = table("gene,s1,s2,s3\nген,1,2,3\n".encode("cp1251"))
    assert "--encoding" in load(path, AB).warnings
    assert load(path, AB, encoding="cp1251").genes == ["ген"]


def test_a_header_longer_than_arrows_block(tmp_path):
    frame, group = study(n_samples=6, n_genes=12_000)
    frame = frame.round(2).add_prefix("x" * 100)
    frame.to_csv(tmp_path / "wide.csv")
    assert_reads_as(load(tmp_path / "wide.csv", group), frame, group)


def test_an_endless_line_is_refused(table, monkeypatch):
    monkeypatch.setattr("xiscan.io.text.lines.MAX_LINE_CHARACTERS", 1000)
    monkeypatch.setattr("xiscan.io.text.lines._LONG_LINE", 100)
    assert "line 2: longer than" in refusal(table("gene,s1\nA," + "1" * 2000), AB)


def test_standard_input(monkeypatch, matrix_file, frame, group):
    piped = io.BytesIO(gzip.compress(matrix_file.read_bytes()))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(piped))
    found = load("-", group)
    assert_reads_as(found, frame, group)
    assert found.files == []


def test_a_named_pipe(tmp_path, matrix_file, frame, group):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=write, args=(pipe, matrix_file.read_bytes()), daemon=True).start()
    assert_reads_as(load(pipe, group), frame, group)


def test_labels_from_a_pipe_are_no_column_name(tmp_path, matrix_file, frame, group):
    os.mkfifo(pipe := tmp_path / "63")
    text = group.to_csv(sep="\t", index_label="sample").encode()
    threading.Thread(target=write, args=(pipe, text), daemon=True).start()
    assert_reads_as(load(matrix_file, str(pipe)), frame, group)


def test_firehose(table):
    text = (
        "Hybridization REF\ts1\ts1\ts1\ts2\ts2\ts2\ts3\ts3\ts3\ngene_id"
        + "\traw_count\tscaled\ttranscript_id" * 3
        + "\nESR1|2099\t1\t.1\tuc1\t2\t.2\tuc1\t3\t.3\tuc1\n?|10\t4\t.4\tu\t5\t.5\tu\t6\t.6\tu\n"
    )
    assert "--layer raw_count or --layer scaled." in refusal(table(text), AB)
    found = load(table(text), AB, layer="scaled")
    assert (found.genes, found.names) == (["ESR1|2099", "?|10"], ["ESR1", ""])
    assert found.values.T.tolist() == [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]]


GCT = (
    "#1.3\n2\t3\t1\t1\nid\tentrez\ts1\ts2\ts3\ndose\tna\t1\t2\t-666\n"
    "A\t11\t1\t2\t3\nB\t12\t4\t5\t6\n"
)


def test_gct_metadata(table):
    found = load(table(GCT), "dose")
    assert found.classes == ["1", "2", None]
    assert found.values.T.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ("3\t3", "declares 3 genes but has 2"),
        ("2\t4", "declares 4 samples"),
        ("1000000000000\t3", "the limit is"),
        ("1000000\t1000000", "declares 1,000,000 samples"),
        ("two\t3", "whole numbers"),
    ],
)
def test_gct_dimensions(table, sizes, cause):
    assert cause in refusal(table(GCT.replace("2\t3", sizes, 1)), "dose")


GEO = (
    '!Series_title\t"x"\n!Sample_title\t"s1"\t"s2"\t"s3"\n'
    '!Sample_characteristics_ch1\t"er: pos"\t"age: 4"\t"er: t: neg"\n'
    '!Sample_characteristics_ch1\t"age: 3"\t"er: neg"\t""\n!series_matrix_table_begin\n'
    '"ID_REF"\t"GSM1"\t"GSM2"\t"GSM3"\n1\t1\t2\t3\n!series_matrix_table_end\n'
)


def test_geo_characteristics_go_by_key_not_by_line(table):
    assert load(table(GEO), "er").classes == ["pos", "neg", "t: neg"]
    assert "truncated" in refusal(table(GEO[:-25]), "er")


def test_a_geo_file_without_values_serves_as_labels(table, tmp_path):
    series = write(tmp_path / "series.txt", GEO.replace("1\t1\t2\t3\n", ""))
    assert "--labels" in refusal(series, "er")
    assert load(table("gene,s3,s1\nA,1,2\n"), series, "er").classes == ["t: neg", "pos"]


def test_a_label_in_a_row_below_the_header(table):
    found = load(table("gene,s1,s2,s3\nsite,x,y,x\ngroup,1,2,1\nA,1,2,3\n"), "group")
    assert (found.genes, found.classes) == (["A"], ["1", "2", "1"])


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"T{number}")
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_xlsx_cells(tmp_path):
    rows = [["gene", *AB], [datetime.datetime(2020, 9, 2), 1.729, 356, None], ["B", "7", 1, 2]]
    found = load(workbook(tmp_path / "m.xlsx", rows), AB)
    assert found.genes == ["2020-09-02", "B"]
    assert "like a date" in found.warnings
    np.testing.assert_array_equal(found.values.T, [[1.729, 356, np.nan], [7, 1, 2]])


def test_xlsx_refusals(tmp_path):
    rows = [["gene", *AB], ["A", 1, 2, 3], ["B", 4, 5, 6]]
    two = workbook(tmp_path / "two.xlsx", rows, [*rows, ["C", 7, "=1+1", 9]])
    assert "--layer T0 or --layer T1" in refusal(two, AB)
    assert load(two, AB, layer="T0").genes == ["A", "B"]
    assert "cell C4: a formula" in refusal(two, AB, layer="T1")

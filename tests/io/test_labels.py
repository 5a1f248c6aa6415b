"""Label files, id matching and the choice of samples."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from tests.io.helpers import assert_reads_as, load, refusal, write
from xiscan.errors import OptionError
from xiscan.io.options import InputOptions


def zeros(ids):
    return pd.DataFrame({"G": 0.0}, index=ids)


def with_columns(**columns):
    return pd.DataFrame({"G": 0.0, **columns})


def test_labels_are_joined_by_id(matrix_file, labels_file, frame, group):
    found = load(matrix_file, labels_file, "group")
    assert_reads_as(found, frame, group)
    assert (found.files, found.dropped, found.warnings) == ([matrix_file, labels_file], {}, "")


def test_options_survive_json():
    options = InputOptions(keep={"sex": ["f", "m"]}, drop_class="x")
    assert InputOptions(**json.loads(json.dumps(asdict(options)))) == options
    assert options.kept_values == {"sex": ["f", "m"]}


@pytest.mark.parametrize(
    "options", [{"keep": "x"}, {"match": "tcga"}, {"min_class_size": 0}, {"encoding": "zlib"}]
)
def test_bad_options(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        InputOptions(**options)


def test_missing_words_and_classes_that_look_like_them(tmp_path):
    cells = ["", "NA", "NaN", "[Not Available]", " n/a", "None", " None ", "-", "Na", "0"]
    rows = "".join(f" s{i} \tp{i}\t{cell}\n" for i, cell in enumerate(cells))
    path = write(tmp_path / "l", "#Sample\tPatient\ty\n#1\t1\t1\nSAMPLE_ID\tPATIENT_ID\ty\n" + rows)
    found = load(zeros([f"s{i}" for i in range(10)]), path, "y")
    assert found.classes == [None] * 5 + ["None", "None", "-", "Na", "0"]
    assert found.dropped == {"no value in y": ["s0", "s1", "s2", "s3", "s4"]}


def test_classes_that_differ_in_case():
    table = with_columns(y=["AA", "Aa", "aa", "aa", "b"])
    assert "'AA', 'Aa', 'aa'. To merge them, give --fold-case" in load(table, "y").warnings
    assert load(table, "y").classes == list(table.y)
    assert load(table, "y", fold_case=True).classes == ["aa"] * 4 + ["b"]


def test_numbered_classes_are_in_numeric_order_whatever_their_type():
    for y in ([10, 2, 2, 1], [10.0, 2.0, 2.0, 1.0], ["10", "2", "2", "1"]):
        assert load(np.eye(4), y).design.labels[0].classes == ("1", "2", "10")


def test_several_labels_and_their_cross():
    table = with_columns(er=["+", "+", "-", "-", None], pr=["+", "-", "-", "-", "+"])
    assert load(table, None, ["er", "pr"]).labels["pr"] == list(table.pr)
    found = load(table, None, ["er", "pr"], combine=True)
    assert found.labels == {"er/pr": ["+/+", "+/-", "-/-", "-/-", None]}
    assert load(table, None, ["er", "pr"], combine=True, drop_class="+/+").classes[:2] == [
        None,
        "+/-",
    ]


def test_crossed_classes_never_merge():
    table = with_columns(a=["x/y", "x", "x"], b=["z", "y/z", "y/z"])
    assert len(set(load(table, None, ["a", "b"], combine=True).classes)) == 2


def test_choosing_samples_accounts_for_each():
    table = with_columns(
        y=list("aabbcdaaa"), site=[1, 1, 2, 2, 1, 1, 3, 1, 1], batch=[*"xyxyxyxy", None]
    )
    found = load(
        table, "y", keep=["site=1", "site=2"], drop_class="c", min_class_size=2, strata="batch"
    )
    assert found.classes == ["a", "a", "b", "b", None, None, None, "a", None]
    assert list(found.dropped.values()) == [["6"], ["8"], ["4"], ["5"]]
    assert found.genes == ["G"]
    assert found.design.strata.codes.tolist() == [0, 1, 0, 1, 0, 1, -1, 1, -1]


@pytest.mark.parametrize(
    ("label", "options", "cause"),
    [
        ("subtyp", {}, "Did you mean 'subtype'?"),
        ("one", {}, "a single class, 'x',"),
        ("subtype", {"drop_class": "LumA"}, "20: class LumA"),
        ("subtype", {"drop_class": "luma"}, "Did you mean 'LumA'?"),
        ("subtype", {"keep": "one=y"}, "no sample has 'y'"),
        ("subtype", {"strata": "weight"}, "looks continuous"),
        ("weight", {}, "looks continuous"),
        ("age", {}, "looks continuous"),
        ("code", {}, "looks like an id"),
        ("subtype", {"tumours_only": True}, "needs TCGA barcodes"),
    ],
)
def test_bad_labels(label, options, cause):
    table = with_columns(
        subtype=["LumA", "Basal"] * 20,
        one="x",
        weight=np.linspace(50, 90, 40),
        age=np.resize(np.arange(30, 55), 40),
        code=[f"c{i}" for i in range(40)],
    )
    assert cause in refusal(table, label, **options)


def test_many_numbered_classes_are_no_measurement():
    assert len(set(load(np.zeros((900, 1)), np.arange(900) % 300).classes)) == 300
    assert len(set(load(np.zeros((50, 1)), np.arange(50) % 25 / 3, categorical=True).classes)) == 25


def test_labels_are_checked_before_the_rows_are_read(tmp_path):
    path = write(tmp_path / "m", "gene,s1,s2\n" + "A,1,2\n" * 2000 + "ragged\n")
    assert "single class" in refusal(path, {"s1": "a", "s2": "a"})


def test_duplicate_sample_ids(tmp_path):
    labels = write(tmp_path / "l", "id,y\ns1,a\ns2,b\ns1,b\n")
    assert "the rows of 's1' differ in 'y'" in refusal(zeros(["s1", "s2"]), labels, "y")
    matrix = write(tmp_path / "m", "gene,s1,s2,s2\nA,1,2,3\n")
    assert "m has duplicate sample ids: 's2'" in refusal(matrix, {"s1": "a", "s2": "b"})


@pytest.mark.parametrize(
    ("ours", "theirs", "remedy"),
    [
        (["01005", "01010"], ["1005", "1010"], "leading zeros"),
        (["a1", "a2"], ["A1", "A2"], "differ in case"),
        (["p", "q"], ["x", "y"], "--sample-column"),
        (["TCGA-AA-0001-01A", "q"], ["TCGA-AA-0001-01", "y"], "--match tcga-sample"),
        (["TCGA-AA-0001-01A", "q"], ["TCGA-AA-0001", "y"], "--match tcga-patient"),
        (["a.b", "q"], ["a-b", "a b"], "no sample ids in common"),
    ],
)
def test_no_ids_in_common(ours, theirs, remedy):
    message = refusal(zeros(ours), dict(zip(theirs, "ab", strict=True)))
    assert all(part in message for part in (repr(ours[0]), repr(theirs[0]), remedy))


@pytest.mark.parametrize(
    "changed",
    [
        ["X01005", "a.b", "c"],
        ["/x/01005.bam", "x/a-b.markdup.sorted.bam", "C:\\x\\cAligned.sortedByCoord.out.bam"],
        ["01005/hits.bam", "a-b/hits.bam", "c/hits.bam"],
    ],
)
def test_changed_ids_are_restored_on_either_side(changed):
    for ours, theirs in ((changed, ["01005", "a-b", "c"]), (["01005", "a-b", "c"], changed)):
        found = load(zeros(ours), pd.Series(list("xyz"), theirs)[::-1])
        assert found.classes == list("xyz")
        assert "matched after" in found.notes


def test_a_partial_match_shows_both_sides():
    found = load(zeros(["a", "b", "007"]), {"a": 1, "b": 2, "7": 1})
    assert all(part in found.warnings for part in ("1 sample of 3", "'007'", "'7'", "zeros"))


def test_two_id_columns_that_disagree(tmp_path):
    labels = write(tmp_path / "l", "name,subject,y\ns1,s2,a\ns2,s1,b\n")
    assert "--sample-column" in refusal(zeros(["s1", "s2"]), labels, "y")
    assert load(zeros(["s1", "s2"]), labels, "y", sample_column="subject").classes == ["b", "a"]


BARCODES = [
    "TCGA-AA-0001-11A-11R-A00Z-07",
    "TCGA-AA-0001-06A",
    "TCGA-AA-0001-01",
    "TCGA.AA.0002.01A",
]


def test_tcga_patients():
    patients = {"tcga-aa-0002": "b", "TCGA-AA-0001": "a"}
    found = load(zeros(BARCODES), patients, match="tcga-patient")
    assert found.classes == list("aaab")
    assert "normal tissue (1 sample of 4)" in found.warnings
    assert "1 patient with more than one sample (3 in all)" in found.warnings
    found = load(zeros(BARCODES), patients, match="tcga-patient", tumours_only=True)
    assert found.classes == [None, "a", "a", "b"]
    found = load(zeros(BARCODES), patients, match="tcga-patient", one_per_patient=True)
    assert (found.classes, found.warnings) == ([None, None, "a", "b"], "")


def test_tcga_samples():
    samples = {"TCGA-AA-0001-11": "normal", "TCGA-AA-0001-01B": "a", "TCGA-AA-0002-01": "b"}
    found = load(zeros(BARCODES), samples, match="tcga-sample")
    assert found.classes == ["normal", None, "a", "b"]
    assert "normal tissue" not in found.warnings
    assert "differ in 'label'" in refusal(zeros(BARCODES), samples, match="tcga-patient")


@pytest.mark.parametrize(
    ("line", "warned"), [("T N T", False), ("0 1 0", False), ("x y x", False), ("1 0 1", True)]
)
def test_cls(tmp_path, line, warned):
    found = load(np.eye(3), write(tmp_path / "l.cls", f"3 2 1\r\n# T N\r\n{line}\r\n"))
    assert found.classes == list("NTN" if warned else "TNT")
    assert ("GenePattern" in found.warnings) == warned


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("4 2 1\n# T N\nT N T\n", "declares 4 samples"),
        ("2 2 1\n# T N\nT N\n", "2 labels to go by position"),
        ("#numeric\n#dose\n1 2 3\n", "continuous"),
    ],
)
def test_bad_cls(tmp_path, text, cause):
    assert cause in refusal(np.eye(3), write(tmp_path / "l.cls", text))

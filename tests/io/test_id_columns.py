"""Which columns are joined, repeated rows, and the GDC portal's label files."""

import re

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from tests.io.helpers import assert_reads_as, followed, load, refusal, write
from xiscan.io.factor import classes_as_given

NUMBERED = "gene,1,2,3,4,5,6\nESR1,1,2,3,4,5,6\n"
NAMED = "gene,s1,s2,s3,s4\nESR1,1,2,3,4\n"


@pytest.fixture
def files(tmp_path):
    return lambda matrix, labels: (write(tmp_path / "m", matrix), write(tmp_path / "l", labels))


def r_labels(name, ids):
    rows = (f'"{row}",{i},"{"ab"[row % 2]}"\n' for row, i in enumerate(ids, 1))
    return f'"","{name}","group"\n' + "".join(rows)


@pytest.mark.parametrize("spelling", ["{}", "{}.0"])
def test_a_counter_does_not_beat_the_ids(files, spelling):
    ids = map(spelling.format, [4, 1, 5, 2, 6, 3])
    found = load(*files(NUMBERED, r_labels("mouse", ids)), "group")
    assert found.classes == list("aaabbb")
    assert "to column 'mouse'" in found.notes and "6 of 6 samples matched" in found.notes


@pytest.mark.parametrize(
    ("name", "ids"), [("Tier", [4, 1, 5, 2, 6, 3]), ("mouse", [4, 1, 5, 2, 6, 9])]
)
def test_a_counter_and_doubtful_ids_are_refused(files, name, ids):
    both = files(NUMBERED, r_labels(name, ids))
    assert set(followed(refusal(*both, "group"), "sample-column")) == {name, ""}
    assert load(*both, "group", sample_column=name).classes[3:] == list("bbb")
    assert load(*both, "group", sample_column="").classes == list("bababa")


def test_an_untidy_counter_is_still_a_counter(files):
    labels = r_labels("mouse", [4, 1, 5, 2, 6, 3])
    with_points = re.sub(r'"(\d)"', r"\1.0", labels)
    for text in (with_points, labels.replace("\n", "\n(no.),(no.),\n", 1), labels + ",7,a\n"):
        assert load(*files(NUMBERED, text), "group").classes == list("aaabbb")


def test_counters_are_not_joined_because_the_ids_differ(files):
    matrix = ",sample,G\n" + "".join(f"{i},S{i}-1,{i}\n" for i in range(1, 7))
    for name in ("sample", "Tier"):
        both = files(matrix, r_labels(name, [f"S{i}" for i in range(6, 0, -1)]))
        assert "no sample ids in common" in refusal(*both, "group")
    assert "no sample ids in common" in refusal(
        *files(NUMBERED, r_labels("mouse", "uvwxyz")), "group"
    )


def test_a_counter_with_a_name_is_not_joined_because_the_ids_differ(files):
    labels = "id,sample,group\n1,c,b\n2,b,a\n3,a,a\n"
    matrix = "id,sample,G\n1,a-1,1\n2,b-1,2\n3,c-1,3\n"
    assert "no sample ids in common" in refusal(*files(matrix, labels), "group")
    found = load(*files(matrix.replace("-1", ""), labels), "group")
    assert (found.classes, found.warnings) == (list("aab"), "")
    assert "may only count the rows" in load(*files(NUMBERED, labels), "group").warnings


def test_a_patients_label_is_not_joined_through_an_annotation():
    cases = [barcode[:12] for barcode in BARCODES]
    data = anndata.AnnData(np.eye(4), pd.DataFrame({"Case ID": cases}, BARCODES))
    assert followed(refusal(data, dict(zip(cases, "abab", strict=True))), "match") == [
        "tcga-patient"
    ]


def test_row_numbers_alone_are_joined_with_a_warning(files):
    both = files(NUMBERED, ",group\n2,b\n1,a\n3,a\n4,b\n5,a\n6,b\n")
    found = load(*both, "group")
    assert found.classes == list("ababab")
    (name,) = followed(found.warnings, "sample-column")
    assert not load(*both, "group", sample_column=name).warnings


def test_a_measurement_does_not_rival_the_row_names(files):
    labels = ",batch,group\n1,1,a\n2,1,b\n3,2,a\n4,2,b\n5,3,a\n6,3,b\n"
    assert load(*files(NUMBERED, labels), "group").classes == list("ababab")


def test_two_id_columns_in_each_file(files):
    both = files("u,v,G\ns1,s2,1\ns2,s3,2\ns3,s1,3\n", "p,q,group\ns1,s3,a\ns2,s2,b\ns3,s1,c\n")
    assert "u=p" in followed(refusal(*both, "group"), "sample-column")
    assert load(*both, "group", sample_column="v=q").classes == list("bac")


def test_a_column_called_sample_settles_it(files):
    labels = "paired_with,sample,group\ns2,s1,a\ns1,s2,b\ns4,s3,a\ns3,s4,b\n"
    assert load(*files(NAMED, labels), "group").classes == list("abab")


def test_the_option_is_obeyed_in_both_files(files):
    both = files(",sample,G\n0,s1,1\n1,s2,2\n", "sample,group\ns2,b\ns1,a\n")
    found = load(*both, "group", sample_column="sample")
    assert (found.genes, found.classes) == (["G"], ["a", "b"])


def test_anndatas_default_index_yields_to_a_column_of_ids(tmp_path, frame, group):
    obs = pd.DataFrame({"barcode": frame.index}, index=list(map(str, range(12))))
    anndata.AnnData(frame.to_numpy(), obs).write_h5ad(tmp_path / "m.h5ad")
    group[::-1].rename_axis("barcode").reset_index().to_csv(tmp_path / "l")
    assert load(tmp_path / "m.h5ad", tmp_path / "l", "group").classes == list(group)


def test_an_h5ad_as_labels(tmp_path, matrix_file, frame, group):
    obs = group[::-1].rename_axis("tag").reset_index().rename(index="c{}".format)
    anndata.AnnData(obs=obs).write_h5ad(labels := tmp_path / "l.h5ad")
    assert_reads_as(load(matrix_file, labels, "group", sample_column="tag"), frame, group)


def test_rows_that_agree_are_one_sample(files):
    labels = "sample,lane,group\ns1,1,\ns1,2,a\ns2,1,b\ns2,2,b\ns3,1,a\ns4,1,b\nx,1,a\nx,2,b\n"
    found = load(*files(NAMED, labels), "group")
    assert found.classes == list("abab")
    assert "several rows for 2 ids" in found.notes


def test_keep_applies_before_rows_are_compared(files):
    rows = "s1,1,a\ns1,2,b\ns2,2,a\ns2,1,b\ns3,1,a\ns4,2,a\ns4,3,b\n"
    both = files(NAMED, "sample,visit,group\n" + rows)
    found = load(*both, "group", keep=followed(refusal(*both, "group"), "keep"))
    assert found.classes == ["a", "b", "a", None]
    assert found.dropped == {"visit is not 1 (--keep)": ["s4"]}


def test_keep_applies_before_the_matrixs_ids_are_compared(files):
    matrix = "sample,day,G\ns1,0,1\ns1,7,2\ns2,0,3\ns2,7,4\n"
    both = files(matrix, "sample,group\ns2,b\ns1,a\n")
    assert "duplicate sample ids" in refusal(*both, "group")
    assert load(*both, "group", keep="day=7").classes == [None, "a", None, "b"]


BARCODES = [f"TCGA-ZZ-000{i}-01A" for i in range(1, 5)]
TCGA = f"gene\t{chr(9).join(BARCODES)}\nG\t1\t2\t3\t4\n"
OLDER = "case_id case_submitter_id ajcc_pathologic_stage diagnosis_is_primary_disease"
NEWER = (
    "cases.case_id cases.submitter_id diagnoses.ajcc_pathologic_stage "
    "diagnoses.diagnosis_is_primary_disease"
)


def clinical(header, more=""):
    rows = [
        f"u{i} TCGA-ZZ-000{i} {stage} true" for i, stage in enumerate(["I", "II", "I", "'--"], 1)
    ]
    return "\n".join([header, *rows, *rows, more]).replace(" ", "\t")


@pytest.mark.parametrize("header", [OLDER, NEWER])
@pytest.mark.parametrize("label", [OLDER.split()[2], NEWER.split()[2]])
def test_the_portals_clinical_file(files, header, label):
    both = files(TCGA, clinical(header))
    (match,) = followed(refusal(*both, label), "match")
    assert load(*both, label, match=match).classes == ["I", "II", "I", None]


def test_other_diagnoses_of_a_case(files):
    label, rule = "ajcc_pathologic_stage", ["diagnoses.diagnosis_is_primary_disease=true"]
    both = files(TCGA, clinical(NEWER, "u1 TCGA-ZZ-0001 IV false"))
    assert followed(refusal(*both, label, match="tcga-patient"), "keep") == rule
    assert load(*both, label, match="tcga-patient", keep=rule).classes == ["I", "II", "I", None]
    both = files(TCGA, clinical(NEWER, "u4 TCGA-ZZ-0004 IV false"))
    assert followed(load(*both, label, match="tcga-patient").warnings, "keep") == rule


@pytest.mark.parametrize(
    ("name", "match"),
    [
        ("f{0}", "exact"),
        ("n{0}.tsv", "exact"),
        ("TCGA-ZZ-000{0}-01A", "exact"),
        ("TCGA-ZZ-000{0}-01A-11R-A00Z-07", "tcga-sample"),
        ("TCGA-ZZ-000{0}", "exact"),
    ],
)
def test_the_portals_sample_sheet(files, name, match):
    row = "f{0}\tn{0}.tsv\tTCGA-BRCA\tTCGA-ZZ-000{0}\tTCGA-ZZ-000{0}-01A\t{1}\n"
    sheet = "File ID\tFile Name\tProject ID\tCase ID\tSample ID\tTissue Type\n"
    sheet += "".join(row.format(i, "TN"[i % 2]) for i in (4, 2, 3, 1))
    matrix = f"gene,{','.join(map(name.format, range(1, 5)))}\nG,1,2,3,4\n"
    assert load(*files(matrix, sheet), "Tissue Type", match=match).classes == list("NTNT")


def test_polars_labels(frame, group):
    labels = pl.DataFrame({"sample": list(group.index), "group": list(group)}).reverse()
    for given in (labels, labels.with_columns(pl.col("group").cast(pl.Categorical))):
        assert_reads_as(load(frame, given, "group"), frame, group)
    assert_reads_as(load(frame, labels), frame, group)
    assert load(frame.to_numpy(), labels.select("group"), "group").classes == list(group)[::-1]


def test_frames_with_default_indexes_are_joined_by_the_ids_that_both_have(frame, group):
    for name in ("mouse", "Tier"):
        labels = group[::-1].rename_axis(name).reset_index()
        assert_reads_as(load(frame.rename_axis(name).reset_index(), labels, "group"), frame, group)


def test_the_text_na_is_a_class_or_is_reported(files):
    regions = ["EU", "NA", "AS", None]
    for y in (regions, np.array(regions, object)[:, None], pd.Series(regions, dtype="string")):
        assert load(np.eye(4), classes_as_given(y)).classes == regions
    assert "'NA' is read as a missing value" in load(np.eye(4), regions).warnings
    both = files(NAMED, "sample,y\ns1,EU\ns2,NA\ns3,AS\ns4,EU\n")
    assert "'NA' is read as a missing value" in load(*both, "y").warnings


def test_a_sparse_frame_that_leaves_out_nan():
    values = scipy.sparse.eye(3).toarray()
    frame = pd.DataFrame(np.where(values, 1, np.nan)).astype(pd.SparseDtype(float, np.nan))
    assert "frame.fillna(0)" in load(frame, list("aba")).warnings
    found = load(frame.fillna(0), list("aba"))
    assert (found.values.tolist(), found.warnings) == (values.tolist(), "")


def test_row_numbers_do_not_win_between_two_frames(files):
    paths = files(NUMBERED, r_labels("mouse", [4, 1, 5, 2, 6, 3]))
    matrix, labels = (pd.read_csv(path, index_col=0) for path in paths)
    for given in (labels, paths[1]):
        assert load(matrix.T, given, "group").classes == list("aaabbb")
    assert "could each be" in refusal(matrix.T.rename(index=int), labels, "group")


def test_two_parts_of_one_frame_are_joined_by_its_index(frame, group):
    whole = frame.reset_index(drop=True).assign(group=list(group), mouse=range(101, 113))[2:]
    found = load(whole[list(frame)], whole[["mouse", "group"]], "group")
    assert (found.classes, found.warnings) == (list(group)[2:], "")


@pytest.mark.parametrize(
    "path",
    [
        r"D:\runs\{}.d",
        "D:\\runs\\{}.d\\",
        r"\\server\ms\{}.raw",
        "/data/{}.mzML.gz",
        "{}.raw.dia",
        "{}.wiff",
        "[7] {}.htrms",
        "[7] {}",
        "./reads/{}.fastq.gz",
        "/quants/{}/quant.sf",
        "/counts/{}.genes.results",
        "/runs/{}",
    ],
)
def test_a_runs_path_names_its_sample(files, path):
    names, labels = [path.format(f"s{i}") for i in (1, 2, 3, 4)], "sample,group\n"
    rows = [f"s{i},{'ab'[i % 2]}\n" for i in (4, 2, 3, 1)]
    found = load(*files(f"gene,{','.join(names)}\nG,1,2,3,4\n", labels + "".join(rows)))
    assert found.classes == list("baba") and "from a file's path" in found.notes
    rows = [f"{name},{'ba'[at % 2]}\n" for at, name in enumerate(names)]
    assert load(*files(NAMED, labels + "".join(rows[::-1]))).classes == list("baba")


def test_two_runs_of_one_name_are_not_guessed_at(files):
    matrix = "gene,/a/s1.raw,/b/s1.raw,/a/s2.raw,/a/s3.raw\nG,1,2,3,4\n"
    both = files(matrix, "sample,group\ns1,a\ns2,b\ns3,a\n")
    assert load(*both).classes == [None, None, "b", "a"]
    assert load(*both, ignore_column="/b/s1.raw").classes == list("aba")


def test_blanks_may_share_a_name_if_they_have_no_label(files):
    in_rows = "gene,s1,blank,s2,s3,blank,s4,s5,s6\nG,1,0,2,3,0,4,5,6\n"
    labels = "sample,group\ns1,a\ns2,b\ns3,a\ns4,b\ns5,a\ns6,b\n"
    expected = ["a", None, "b", "a", None, "b", "a", "b"]
    for more in ("", "blank,NA\n"):
        assert load(*files(in_rows, labels + more)).classes == expected
    assert "duplicate sample ids: 'blank'" in refusal(*files(in_rows, labels + "blank,a\n"))
    matrix = "sample,group,G\ns1,a,1\nQC,,2\ns2,b,3\nQC,{},4\n"
    assert load(files(matrix.format(""), "")[0], "group").classes == ["a", None, "b", None]
    assert "duplicate sample ids" in refusal(files(matrix.format("a"), "")[0], "group")


def test_keep_may_name_the_only_column(files):
    both = files(NAMED, "sample,group\ns1,a\ns2,b\ns3,c\ns4,b\n")
    assert load(*both, keep={"group": ["a", "b"]}).classes == ["a", "b", None, "b"]
    assert "has the columns 'sample', 'group'" in refusal(*both, strata="group")


@pytest.mark.parametrize(
    "word",
    [
        *("[Completed]", "[null]", "[NA]", "[Pending]", "[Discrepancy]", "[not applicable]"),
        *("Not_Available", "not collected", "missing: control sample", "#VALUE!", r"\N"),
    ],
)
def test_words_for_a_missing_class(files, word):
    both = files(NAMED, f"sample,group\ns1,a\ns2,b\ns3,{word}\ns4,b\n")
    assert load(*both).classes == ["a", "b", None, "b"]


@pytest.mark.parametrize("word", ["Completed", "Null", "Na", "None", "[0-10]", "Pending"])
def test_words_that_may_be_a_class(files, word):
    both = files(NAMED, f"sample,group\ns1,a\ns2,b\ns3,{word}\ns4,b\n")
    found = load(*both)
    assert found.classes == ["a", "b", word, "b"]
    assert bool(found.warnings) == (word == "Pending")

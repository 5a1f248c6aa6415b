"""Gene ids, measures, rows of text and columns in the way; and that the advice about them works."""

from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
import pytest

from tests.io.helpers import assert_reads_as, followed, load, refusal, write
from tests.io.test_text import workbook
from xiscan.io.formats import open_matrix
from xiscan.io.options import InputOptions

AB = {"s1": "a", "s2": "b", "s3": "a"}


@pytest.fixture
def table(tmp_path):
    return lambda text: write(tmp_path / "m.txt", text)


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("name", ["gene", "symbol", "Protein"])
@pytest.mark.parametrize("index", [[0, 1, 3, 5, 900, 8, 2], range(2, 16, 2)])
def test_a_leftover_index_does_not_name_the_genes(tmp_path, frame, group, form, name, index):
    filtered = frame.T.rename_axis(name).reset_index().set_axis(index)
    getattr(filtered, f"to_{form}")(tmp_path / "m")
    assert_reads_as(load(tmp_path / "m", group), frame, group)
    assert load(tmp_path / "m", group, gene_column="").genes == list(map(str, index))


@pytest.mark.parametrize(
    ("text", "genes"),
    [
        (",description,s1,s2,s3\n2099,x y,1,2,3\n7157,z,4,5,6\n", ["2099", "7157"]),
        (",symbol,s1,s2,s3\n2099,A,1,2,3\n100130426,B,4,5,6\n", ["2099", "100130426"]),
        ("chr,gene,s1,s2,s3\nchr1,A,1,2,3\nchr2,B,4,5,6\n", ["A", "B"]),
        ("id,gene,s1,s2,s3\n1,A,1,2,3\n2,B,4,5,6\n", ["A", "B"]),
    ],
)
def test_which_column_names_the_genes(table, text, genes):
    assert load(table(text), AB).genes == genes


def measured(pattern, measures):
    names = [pattern.format(m=m, s=s) for s in AB for m in measures]
    rows = [["protein", *names], ["P1", *range(len(names))], ["P2", *range(len(names))]]
    return rows, "".join("\t".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("pattern", ["{m} {s}", "{s}_{m}", "{m}.{s}", "{s} ({m})", "{m}: {s}"])
def test_several_measures(table, pattern):
    path = table(measured(pattern, ["intensity", "LFQ intensity", "raw_count"])[1])
    advice = followed(refusal(path, AB), "layer")
    assert sorted(advice) == ["LFQ intensity", "intensity", "raw_count"]
    found = load(path, AB, layer="LFQ intensity")
    assert (found.samples, found.values[:, 0].tolist()) == (list(AB), [1, 4, 7])
    found = load(path, AB, layer="intensity")
    assert (found.samples, found.values[:, 0].tolist()) == (list(AB), [0, 3, 6])
    assert open_matrix(path, InputOptions(layer="raw_count")).sample_ids == list(AB)
    assert "Did you mean 'raw_count'" in refusal(path, AB, layer="raw_counts")


def test_a_single_measure_needs_the_option_only_if_it_is_unknown(table):
    assert "'TPM'" in load(table(measured("{s}_{m}", ["TPM"])[1]), AB).notes
    path = table(measured("{m}_{s}", ["liver"])[1])
    (layer,) = followed(refusal(path, AB), "layer")
    assert load(path, AB, layer=layer).samples == list(AB)


def test_a_measure_within_a_sheet(tmp_path):
    rows = measured("{m} {s}", ["TPM", "count"])[0]
    assert load(workbook(tmp_path / "1.xlsx", rows), AB, layer="count").values[0, 0] == 1
    path = workbook(tmp_path / "2.xlsx", rows, rows)
    layer = followed(refusal(path, AB, layer="T1"), "layer")[1]
    assert (layer, load(path, AB, layer=layer).values[0, 0]) == ("T1/count", 1)


@pytest.mark.parametrize("good_rows", [2, 1500])
def test_columns_without_a_label_are_no_obstacle(table, good_rows):
    text = "id,peptides,s1,s2,s3,lengths\n" + "P,4,1,2,3,5\n" * good_rows + "Q,6;2,4,5,6,3;4\n"
    found = load(table(text), AB)
    used = [found.samples.index(sample) for sample in AB]
    assert found.values[used, -1].tolist() == [4, 5, 6]


def test_one_run_reports_every_column_in_the_way(table):
    rows = [f"s{i},{'ab'[i % 2]},1,2,3,4" for i in range(1500)]
    rows[3], rows[1400], rows[1490] = "x,a,1,?,3,4", "y,a,1,2,<5,4", "z,a,1,2,3,1;2"
    for kept in (rows, rows[4:]):
        path = table("\n".join(["sample,group,G,it's,p q,-r", *kept]))
        advice = followed(refusal(path, "group").replace("""'"'"'""", "`"), "ignore-column")
        names = [name.replace("`", "'") for name in advice]
        assert names == ["it's", "p q", "-r"][kept is not rows :]
        assert load(path, "group", ignore_column=names).genes[0] == "G"


def test_no_advice_drops_a_labelled_sample(table):
    message = refusal(table("gene,s1,s2,s3\nA,1,2,3\nB,1,?,3\nC,low,2,3\n"), AB)
    assert "'?'" in message and "'low' in 's1'" in message and "--ignore-column" not in message


@pytest.mark.parametrize("place", [0, 1, 1500])
def test_a_row_of_text_is_left_out(table, place):
    rows = [f"G{i},{i},2,3" for i in range(1500)]
    rows.insert(place, "ER,pos,NA,T1")
    found = load(table("\n".join(["gene,s1,s2,s3", *rows])), AB)
    assert found.genes == [f"G{i}" for i in range(1500)]
    assert found.values[0].tolist() == list(range(1500))
    assert "1 row of text, not numbers, left out: 'ER'" in found.warnings


@pytest.mark.parametrize("order", [["group", "sample"], ["sample", "group"]])
def test_two_header_rows_as_pandas_writes_them(tmp_path, frame, group, order):
    header = pd.MultiIndex.from_frame(group.reset_index()[order])
    frame.set_axis(header).T.rename_axis("gene").to_csv(tmp_path / "m")
    assert_reads_as(load(tmp_path / "m", "group"), frame, group)
    assert_reads_as(load(tmp_path / "m", group), frame, group)


def test_numbered_classes_above_the_samples(table):
    found = load(table("dose,0,0,1,1\ngene,1,2,3,4\nA,5,6,7,8\n"), "dose")
    assert (found.samples, found.classes, found.genes) == (list("1234"), list("0011"), ["A"])


def geo(*lines):
    end = "!series_matrix_table_begin\nID_REF\tGSM1\tGSM2\nA\t1\t2\n!series_matrix_table_end\n"
    return "".join(f"!Sample_{line}\n" for line in lines) + end


def test_a_characteristic_comes_before_geos_own_field(table):
    lines = ["status\tJan\tFeb", "characteristics_ch1\tstatus: case\tstatus: control"]
    for order in (lines, lines[::-1]):
        assert load(table(geo(*order)), "status").classes == ["case", "control"]
    path = table(geo(*lines, "characteristics_ch1\tstatus: dead\tstatus: alive"))
    label = followed(refusal(path, "status"), "label")[1]
    assert load(path, label).classes == ["dead", "alive"]


def test_the_sample_column_may_be_a_field_of_geo(table):
    found = load(table(geo("title\ts2\ts1")), AB, sample_column="title")
    assert (found.samples, found.classes) == (["s2", "s1"], ["b", "a"])


def test_counters_get_patterns_that_match_only_them(table):
    counters = ["no_feature", "__ambiguous", "N_unmapped", "total", "Grand Total"]
    genes = ["SUMO1", "TotA", *counters]
    found = load(table("gene,s1,s2,s3\n" + "".join(f"{gene},1,2,3\n" for gene in genes)), AB)
    patterns = followed(found.warnings, "drop-gene")
    assert [gene for gene in genes if any(fnmatchcase(gene, p) for p in patterns)] == counters


def test_a_variable_called_x_is_no_counter(table):
    frame = pd.DataFrame({"X": range(6), "y": list("ababab")})
    for source in (frame, table(frame.to_csv(index=False))):
        assert load(source, "y").genes == ["X"]


def test_a_counter_is_no_gene(tmp_path, frame, group):
    frame.assign(group=group, row_nr=np.arange(12)).to_parquet(tmp_path / "m")
    assert_reads_as(load(tmp_path / "m", "group"), frame, group)

"""Orientation, id columns, annotation columns and gene ids."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.io.helpers import assert_reads_as, load, refusal, study, write
from xiscan.errors import XiscanError
from xiscan.io.formats import open_matrix


@pytest.fixture(params=["csv", "parquet"])
def saved(request, tmp_path):
    def save(table, index=True):
        getattr(table, f"to_{request.param}")(tmp_path / "matrix", index=index)
        return tmp_path / "matrix"

    return save


def test_numeric_annotations_are_no_samples(saved, frame, group):
    table = frame.T
    table.insert(0, "Entrez_Gene_Id", range(7))
    table.insert(1, "gene_name", list("ABCDEFG"))
    table.insert(6, "Chr", [1, 2, "X", 1, 2, 3, 4])
    found = load(saved(table.astype({"Chr": str}).assign(Length=900)), group)
    assert_reads_as(found, frame, group)
    assert found.names == list("ABCDEFG")
    assert "'Entrez_Gene_Id', 'gene_name', 'Chr', 'Length'" in found.notes


def test_an_unknown_numeric_annotation_is_reported_as_unmatched(saved, frame, group):
    found = load(saved(frame.T.assign(baseMean=1.5)), group)
    assert found.dropped == {"not in the labels": ["baseMean"]}


def test_a_clinical_column_is_pointed_out(saved, frame, group):
    path = saved(frame.assign(group=group, age_at_dx=np.arange(12)))
    assert "'age_at_dx'. Leave each out with --ignore-column" in load(path, "group").warnings
    assert_reads_as(load(path, "group", ignore_column="age_at_dx"), frame, group)


def test_a_numeric_column_among_the_annotations_is_pointed_out(saved):
    frame, group = study(n_genes=100)
    table = pd.concat([pd.Series(1.5, frame.index, name="ki67"), group, frame], axis=1)
    assert "genes: 'ki67'." in load(saved(table), "group").warnings


def test_a_lower_case_column_among_symbols_is_pointed_out(saved):
    frame, group = study(n_genes=300)
    assert "genes: 'ki67'." in load(saved(frame.assign(ki67=1.5)), group).warnings


def test_a_gene_may_share_its_name_with_the_label(saved, frame, group):
    assert_reads_as(load(saved(frame), group.rename("G1").to_frame(), "G1"), frame, group)


def test_a_word_in_a_gene_is_refused(saved, frame, group):
    table = frame.astype({"G2": str})
    table.loc["s4", "G2"] = "high"
    for source in (saved(table), table):
        message = refusal(source, group)
        assert "'G2'" in message and "'high' is not a number" in message


def test_without_ids_the_first_column_is_a_gene(saved, frame, group, labels_file):
    found = load(saved(frame.assign(group=group), index=False), "group")
    assert (found.genes, found.samples) == (list(frame), None)
    assert "no sample ids" in refusal(saved(frame, index=False), labels_file, genes_in="columns")


def test_the_row_numbers_that_pandas_writes_are_passed_over(saved, frame, group):
    assert_reads_as(load(saved(frame.reset_index()), group), frame, group)
    assert_reads_as(load(saved(frame.T.rename_axis("gene").reset_index()), group), frame, group)
    assert_reads_as(load(saved(frame.reset_index().assign(y=list(group))), "y"), frame, group)


def test_row_numbers_never_win_over_numeric_ids(tmp_path, frame):
    ids = [3, 1, 2, 0, 5, 4, 9, 8, 7, 6, 98, 99]
    frame.reset_index().assign(sample=ids).to_csv(tmp_path / "m")
    theirs = [97, 96, *range(10)]
    pd.DataFrame({"sample": theirs, "y": [f"c{i % 3}" for i in theirs]}).to_csv(tmp_path / "l")
    found = load(tmp_path / "m", tmp_path / "l", "y")
    assert found.classes == [f"c{i % 3}" if i < 10 else None for i in ids]


def test_a_missing_header_is_noticed(tmp_path, frame, group, matrix_file):
    group.to_csv(tmp_path / "l", header=False)
    assert "no header" in refusal(matrix_file, tmp_path / "l")
    pd.DataFrame(np.arange(36).reshape(12, 3), frame.index).to_csv(tmp_path / "m", header=False)
    assert "no header" in refusal(tmp_path / "m", group)


def test_a_gene_of_a_wide_file_that_starts_with_words(tmp_path):
    frame, group = study(n_samples=15, n_genes=6000)
    frame.round(1).assign(G77=["ND"] * 6 + [1] * 9).to_csv(tmp_path / "m")
    assert "line 2, column 79 ('G77'): 'ND' is not a number" in refusal(tmp_path / "m", group)


def test_a_flag_beside_numbers_is_an_annotation(saved, frame, group):
    for source in (frame.assign(ok=True), saved(frame.assign(ok=True))):
        assert_reads_as(load(source, group), frame, group)


def test_evenly_spaced_ids_that_pandas_stores_as_a_range(tmp_path, frame, group):
    ids = pd.RangeIndex(100, 124, 2)
    frame.set_axis(ids).to_parquet(tmp_path / "m")
    assert load(tmp_path / "m", group.set_axis(ids)[::-1]).classes == list(group)


def test_numeric_ids_on_both_axes_are_not_guessed_at(saved, frame, group):
    numbers = [str(i) for i in range(1, 13)]
    path = saved(frame.set_axis(numbers).set_axis(numbers[:7], axis=1))
    assert "--genes-in" in refusal(path, group.set_axis(numbers))
    assert load(path, group.set_axis(numbers), genes_in="columns").classes == list(group)


def test_without_labels_orientation_needs_evidence(saved, frame):
    with pytest.raises(XiscanError, match="--genes-in"):
        open_matrix(saved(frame.T.rename_axis("sample")))  # as Xena heads its genes
    assert open_matrix(saved(frame.T.rename_axis("gene_id"))).n_samples == 12
    assert open_matrix(saved(frame.rename(columns=lambda g: f"ENSG00000{g[1]}"))).n_samples == 12


def test_labels_by_position_settle_the_orientation(saved, frame, group):
    for table in (frame, frame.T):
        assert_reads_as(load(saved(table), list(group)), frame, group)
    assert "--genes-in" in refusal(saved(frame[:7]), list(group[:7]))


def test_gene_column(saved, frame, group):
    path = saved(frame.T.assign(symbol=list("ABCDEFG")))
    assert load(path, group, gene_column="symbol").genes == list("ABCDEFG")
    assert "Did you mean 'symbol'" in refusal(path, group, gene_column="symbl")


def test_odd_gene_ids_are_kept_with_a_warning(tmp_path):
    genes = ["A", "2-Sep", "A", "NA", "", "1-Mar", "SEP-15x"]
    path = write(tmp_path / "m", "gene,s1,s2\n" + "".join(f"{gene},1,2\n" for gene in genes))
    found = load(path, {"s1": "a", "s2": "b"})
    assert found.genes == genes
    assert "1 duplicate gene id ('A')" in found.warnings
    assert "like a date ('2-Sep', '1-Mar')" in found.warnings
    assert "1 gene without an id" in found.warnings


def test_duplicate_gene_columns_in_parquet(tmp_path, frame, group):
    columns = [pa.array(frame.index), *(pa.array(frame[gene]) for gene in frame)]
    parquet.write_table(pa.table(columns, ["id", *"AABCDEF"]), tmp_path / "m")
    assert_reads_as(load(tmp_path / "m", group), frame.set_axis(list("AABCDEF"), axis=1), group)


def test_a_nested_column_does_not_shift_the_others(tmp_path, frame, group):
    table = frame.copy()
    table.insert(1, "place", [{"x": 1.0, "y": 2.0}] * 12)
    table.to_parquet(tmp_path / "m")
    assert_reads_as(load(tmp_path / "m", group), frame, group)


def test_a_folder_partitioned_by_the_label(tmp_path, frame, group):
    frame.assign(group=group).to_parquet(tmp_path / "m", partition_cols=["group"])
    order = group.sort_values(kind="stable").index
    assert_reads_as(load(tmp_path / "m", "group"), frame.loc[order], group[order])


def test_parts_may_differ_in_type_but_not_in_columns(tmp_path, frame, group):
    (folder := tmp_path / "m").mkdir()
    first = frame[:6].round().astype(int)
    first.to_parquet(folder / "a.parquet")
    frame[6:].to_parquet(folder / "b.parquet")
    assert_reads_as(load(folder, group), pd.concat([first, frame[6:]]), group)
    frame[6:].iloc[:, ::-1].to_parquet(folder / "b.parquet")
    assert "order differs" in refusal(folder, group)


def test_options_that_do_not_apply_are_refused(matrix_file, group):
    assert "--layer" in refusal(matrix_file, group, layer="counts")
    assert "no column 'x'" in refusal(matrix_file, group, sample_column="x")
    assert "Did you mean 'matrix.tsv'" in refusal(matrix_file.with_name("matrx.tsv"), group)

"""Matrices and labels that are passed in memory."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

from tests.io.helpers import TinyPieces, assert_reads_as, load, refusal
from xiscan.errors import XiscanError
from xiscan.io.dataset import open_dataset
from xiscan.io.formats import open_matrix
from xiscan.io.parquet.converted import write_parquet


@pytest.mark.parametrize("order", "CF")
def test_dense_input_is_not_copied(order, group):
    values = np.ones((12, 5), np.float32, order)
    for source in (values, pd.DataFrame(values, copy=False)):
        assert np.shares_memory(open_dataset(source, list(group)).matrix.read(1, 4), values)


def test_frames_and_arrow_tables(frame, group):
    table = frame.assign(group=group)
    for source in (table, table.reset_index(), pa.table(table), table.convert_dtypes()):
        assert_reads_as(load(source, "group"), frame, group)
    assert_reads_as(load(frame.astype(object), group), frame, group)
    assert_reads_as(load(frame.T, group, genes_in="rows"), frame, group)
    assert "--genes-in" in refusal(frame.T, group)


def test_a_series_goes_by_index_where_the_matrix_has_one(frame, group):
    numbered, shuffled = frame.reset_index(drop=True), group.reset_index(drop=True)[::-1]
    assert load(numbered, shuffled).classes == list(group)
    assert load(frame.to_numpy(), shuffled).classes == list(shuffled)
    assert load(frame.reset_index(), group.reset_index(drop=True)).classes == list(group)
    assert "to_numpy" in refusal(frame, shuffled)


def test_counts_are_never_taken_for_ids():
    counts = pd.DataFrame({"g": [1, 3, 5, 7, 8, 6, 4, 2], "h": 1})
    found = load(counts, pd.DataFrame({"y": list("aabbaabb")}), "y")
    assert (found.genes, found.classes) == (["g", "h"], list("aabbaabb"))


@pytest.mark.parametrize("column", ["id", "sample"])
def test_numbers_in_the_labels_do_not_shift_a_default_index(column):
    labels = pd.DataFrame({column: [1, 2, 3, 4], "y": list("abba")})
    assert load(pd.DataFrame(np.eye(4)), labels, "y").classes == list("abba")


def test_a_labels_file_is_never_joined_by_position(frame, labels_file):
    assert "never joined by position" in refusal(frame.to_numpy(), labels_file, "group")


@pytest.mark.parametrize(
    "labels",
    [
        ["a", None, "b"],
        np.array(["a", np.nan, "b"], object),
        pd.array(["a", None, "b"], "string"),
        pd.Categorical(["a", None, "b"], ["unused", "b", "a"]),
        np.ma.array(["a", "x", "b"], mask=[0, 1, 0]),
        pa.array(["a", None, "b"]),
    ],
)
def test_missing_labels(labels):
    found = load(np.eye(3), labels)
    assert (found.classes, found.design.labels[0].classes) == (["a", None, "b"], ("a", "b"))


def test_masked_values_are_missing():
    found = load(np.ma.array([[1], [2]], mask=[[0], [1]]), ["a", "b"])
    np.testing.assert_array_equal(found.values, [[1], [np.nan]])


def test_large_integers_beside_floats_keep_their_order_and_distances(tmp_path):
    table = pd.DataFrame({"big": 2**60 + np.array([2, 0, 1]), "other": [0.5, 1, 2]})
    for source in (table, pa.table(table)):
        assert load(source, list("aba")).values[:, 0].tolist() == [2, 0, 1]
        with pytest.raises(XiscanError, match=r"2\^53"):
            write_parquet(open_matrix(source), tmp_path / "out")


@pytest.mark.parametrize("workspace", [None, TinyPieces(0)], ids=str)
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil"])
def test_sparse(frame, group, form, workspace):
    values = frame.where(frame.abs() > 0.7, 0).to_numpy()
    source = scipy.sparse.coo_array(values).asformat(form)
    found = load(source, list(group), workspace=workspace)
    assert found.sparse
    np.testing.assert_array_equal(found.values, values)
    matrix = open_matrix(source, workspace=workspace)
    matrix.prepare(1, 6)
    assert matrix.stored_in(2, 4) == np.count_nonzero(values[:, 2:4])


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_repeated_sparse_entries_add_up_and_the_input_is_left_alone(form):
    source = form(([1.0, 2, 4, 0], [1, 0, 1, 1], [0, 3, 4]), shape=(2, 2))
    np.testing.assert_array_equal(load(source, ["a", "b"]).values, source.toarray())
    assert (source.indices.tolist(), source.data.tolist()) == ([1, 0, 1, 1], [1, 2, 4, 0])


@pytest.mark.parametrize(
    ("matrix", "labels", "cause"),
    [
        (np.zeros(3), list("aba"), "two dimensions"),
        (np.zeros((3, 0)), list("aba"), "no genes"),
        (np.zeros((3, 2), complex), list("aba"), "not complex128"),
        (np.zeros((3, 2)), list("ab"), "other way round"),
        (np.zeros((3, 2)), np.eye(3), "one value for each sample"),
        (np.zeros((3, 2)), None, "No labels"),
        (np.zeros((3, 2)), "y", "holds no labels"),
        ([[1, 2], [3]], list("ab"), "not rectangular"),
        (3.5, list("ab"), "got float"),
    ],
)
def test_bad_objects(matrix, labels, cause):
    assert cause in refusal(matrix, labels)

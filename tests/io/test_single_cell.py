import gzip
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from tests.io.helpers import assert_reads_as, load, refusal, write


@pytest.fixture
def cells(frame, group):
    obs = group.to_frame().assign(flag=pd.array([True, None, False] * 4, "boolean"))
    var = pd.DataFrame({"gene_symbols": list("ABCDEFG")}, frame.columns)
    data = anndata.AnnData(scipy.sparse.csr_matrix(frame), obs, var)
    data.raw = data.copy()
    data = data[:, :4].copy()
    data.layers["twice"] = 2 * data.X.toarray()
    return data


@pytest.mark.parametrize("way", ["file", "object", "backed"])
def test_anndata(tmp_path, cells, frame, group, way):
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    source = {"file": path, "object": cells}.get(way)
    source = anndata.read_h5ad(path, backed="r") if source is None else source
    assert_reads_as(load(source, "group"), frame.iloc[:, :4], group)
    assert_reads_as(load(source, "group", layer="raw"), frame, group)
    assert_reads_as(load(source, "group", layer="twice"), 2 * frame.iloc[:, :4], group)
    assert load(source, "flag").classes == ["True", None, "False"] * 4
    assert load(source, "group").names == list("ABCD")
    assert load(source, "group", gene_column="gene_symbols").genes == list("ABCD")
    assert "Did you mean 'twice'" in refusal(source, "group", layer="twise")


def test_a_view_of_a_backed_anndata(tmp_path, cells, frame, group):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    view = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")[3:]
    assert_reads_as(load(view, "group"), frame.iloc[3:, :4], group[3:])


@pytest.mark.filterwarnings("ignore:Observation names")
def test_repeated_barcodes_matter_only_to_a_join(tmp_path, cells, group):
    cells.obs_names = ["s0", *group.index[:-1]]
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    found = load(path, "group")
    assert found.classes == list(group) and "duplicate sample ids" in found.warnings
    assert "duplicate sample ids: 's0'" in refusal(path, group)


def test_raw_is_never_a_fallback(tmp_path, cells):
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    with h5py.File(path, "r+") as file:
        del file["X"]
    assert "--layer: 'raw', 'twice'" in refusal(path, "group")


def test_an_h5ad_serves_as_labels(tmp_path, cells, matrix_file, frame, group):
    cells[::-1].copy().write_h5ad(tmp_path / "cells.h5ad")
    assert_reads_as(load(matrix_file, tmp_path / "cells.h5ad", "group"), frame, group)


def test_the_layouts_of_old_anndata(tmp_path):
    with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
        file["X"] = np.eye(2)
        file["obs"] = np.array([(b"s1", 1), (b"s2", 0)], [("index", "S2"), ("y", "i1")])
        file["uns/y_categories"] = [b"a", b"b"]
        file["var"] = np.array([(b"A",), (b"B",)], [("index", "S1")])
    assert load(path, "y").classes == ["b", "a"]
    with h5py.File(path, "r+") as file:
        del file["obs"]
        file["obs/_index"], file["obs/y"] = [b"s1", b"s2"], [0, 1]
        file["obs"].attrs.update({"_index": "_index", "column-order": ["y"]})
        file["obs/y"].attrs["categories"] = file["uns/y_categories"].ref
    assert load(path, "y").classes == ["a", "b"]


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("X/indices", 99, "outside its shape"),
        ("X/indices", -1, "outside its shape"),
        ("X/indptr", 10**6, "offsets do not fit"),
        ("obs/group/codes", 50, "code without a category"),
    ],
)
def test_a_damaged_h5ad(tmp_path, cells, key, value, cause):
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    with h5py.File(path, "r+") as file:
        file[key][3] = value
    assert cause in refusal(path, "group")


def test_an_h5ad_that_declares_what_it_does_not_store(tmp_path, cells):
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    with h5py.File(path, "r+") as file:
        del file["obs/sample"]
        file.create_dataset("obs/sample", (10**8,), "S1000", chunks=(10,))
    assert "far more than the file holds" in refusal(path, "group")


def test_a_missing_extra_is_named(tmp_path, cells, monkeypatch):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "[singlecell]" in refusal(tmp_path / "cells.h5ad", "group")


CLUSTERS = {"c3": "x", "c2": "y", "c1": "x"}
COUNTS = [[1, 0], [0, 0], [2, 3]]


def test_cell_ranger_h5(tmp_path):
    counts = scipy.sparse.csr_matrix(COUNTS)
    with h5py.File(path := tmp_path / "m.h5", "w") as file:
        for genome, keys in (
            ("hg", ("genes", "gene_names")),
            ("v3", ("features/id", "features/name")),
        ):
            group = file.create_group(genome)
            group.update(data=counts.data, indices=counts.indices, indptr=counts.indptr)
            group.update(shape=[2, 3], barcodes=[b"c1", b"c2", b"c3"])
            group[keys[0]], group[keys[1]] = [b"E1", b"E2"], [b"A", b"B"]
        group["features/feature_type"] = [b"Gene Expression", b"Antibody Capture"]
    assert "--layer hg or --layer v3" in refusal(path, CLUSTERS)
    for genome in ("hg", "v3"):
        found = load(path, CLUSTERS, layer=genome)
        assert (found.values.tolist(), found.genes, found.names) == (
            COUNTS,
            ["E1", "E2"],
            ["A", "B"],
        )
    assert "1 Antibody Capture" in found.warnings


@pytest.fixture
def folder(tmp_path):
    def make(body, field="integer"):
        text = f"%%MatrixMarket matrix coordinate {field} general\n%\n{body}"
        write(tmp_path / "GSM1_matrix.mtx.gz", gzip.compress(text.encode()))
        write(tmp_path / "GSM1_barcodes.tsv", "c1\nc2\nc3\n")
        write(tmp_path / "GSM1_genes.tsv", "E1\tA\nE2\tB\n")
        return tmp_path

    return make


@pytest.mark.parametrize(
    "body",
    [
        "2 3 3\n2 3 3\n1 1 1\n1 3 2",
        "  2  3  3\r\n 1\t1  1.0 \r\n\r\n1 3 2e0\r\n2 3 3\r\n",
        "2 3 5\n1 1 1\n1 3 2\n2 3 1\n2 3 2\n2 2 0\n",
    ],
)
def test_matrix_market(folder, body):
    found = load(folder(body), CLUSTERS)
    assert (found.values.tolist(), found.names, len(found.files)) == (COUNTS, ["A", "B"], 3)


def test_a_matrix_market_of_cells_by_genes(folder):
    found = load(folder("3 2 3\n3 2 3\n1 1 1\n3 1 2\n"), CLUSTERS, genes_in="columns")
    assert found.values.tolist() == COUNTS


def test_a_pattern_matrix(folder):
    for body in ("2 3 1\n2 1\n", "2 3 1\n2  1\n"):
        assert load(folder(body, "pattern"), CLUSTERS).values.tolist() == [[0, 1], [0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("2 3 2\n1 1 1\n", "has only 1"),
        ("2 3 1\n1 1 1\n2 2 1\n", "has more"),
        ("2 3 2\n1 1 1\n3 1 1\n", "line 5: '3 1 1' lies outside"),
        ("2 3 1\n0 1 1\n", "lies outside"),
        ("2 3 1\n1 1 x\n", "not a number"),
        ("2 3 1\n1 1 1.5\n", "not an integer"),
        ("3 2 1\n1 1 1\n", "--genes-in"),
        ("2 3 1000000000000\n1 1 1\n", "the limit is 6"),
        ("1000000 1000000 1000000000000\n1 1 1\n", "declares 1,000,000."),
    ],
)
def test_a_bad_matrix_market(folder, body, cause):
    assert cause in refusal(folder(body), CLUSTERS)

"""Genomes and kinds of feature, kb-python's and Parse's files, and formats that are not read."""

import gzip
import shlex

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from tests.io.every_way import assert_reads_in_every_way
from tests.io.helpers import assert_reads_as, load, refusal, write

GENOMES = ["hg38", "mm10", "hg38", "hg38", "mm10", "hg38", ""]
KINDS = ["Gene Expression"] * 6 + ["Antibody Capture"]


@pytest.fixture
def frame(frame):
    return (3 * frame).clip(0).round().astype(int)


def write_mtx(path, values):
    with path.open("wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_matrix(values), symmetry="general")


def write_lines(path, lines):
    write(path, "".join(f"{line}\n" for line in lines))


def test_one_genome_of_a_cell_ranger_3_file(tmp_path, frame, group):
    counts = scipy.sparse.csr_matrix(frame)
    with h5py.File(path := tmp_path / "m.h5", "w") as file:
        matrix = file.create_group("matrix")
        matrix.update(data=counts.data, indices=counts.indices, indptr=counts.indptr)
        matrix.update(shape=[7, 12], barcodes=list(frame.index))
        features = matrix.create_group("features")
        features.update(id=list(frame), name=list("ABCDEFG"), genome=GENOMES, feature_type=KINDS)
    human = frame.iloc[:, [0, 2, 3, 5]]
    assert_reads_in_every_way(tmp_path, path, group, None, human, group, layer="hg38")
    assert load(path, group, layer="mm10").names == ["B", "E"]
    assert_reads_as(load(path, group, layer="Gene Expression"), frame.iloc[:, :6], group)
    found = load(path, group)
    assert_reads_as(found, frame, group)
    assert "(4 hg38, 2 mm10). To scan one, give it as in --layer hg38" in found.warnings
    assert "It has: 'hg38', 'mm10'" in refusal(path, group, layer="hg19")


@pytest.mark.parametrize("n_cells", [7, 12])
def test_kb_python(tmp_path, frame, group, n_cells):
    frame, group = frame[:n_cells], group[:n_cells]
    (folder := tmp_path / "counts").mkdir()
    write_mtx(folder / "cells_x_genes.mtx", frame)
    write_lines(folder / "cells_x_genes.barcodes.txt", frame.index)
    write_lines(folder / "cells_x_genes.genes.txt", frame.columns)
    write_lines(folder / "cells_x_genes.genes.names.txt", ["A", "", *"CDEFG"])
    assert_reads_in_every_way(tmp_path, folder, group, None, frame, group)
    assert load(folder / "cells_x_genes.mtx", group).names == ["A", "", *"CDEFG"]
    write_mtx(folder / "cells_x_genes.nascent.mtx", 2 * frame)
    assert "--layer cells_x_genes or --layer nascent" in refusal(folder, group)
    assert_reads_as(load(folder, group, layer="nascent"), 2 * frame, group)


def test_bustools_names_go_by_the_shape(tmp_path, frame, group):
    write_lines(tmp_path / "out.barcodes.txt", frame.index)
    write_lines(tmp_path / "out.genes.txt", frame.columns)
    for values in (frame, frame.T):
        write_mtx(tmp_path / "out.mtx", values)
        assert_reads_as(load(tmp_path, group), frame, group)
    write_lines(tmp_path / "out.barcodes.txt", frame.index[:7])
    write_mtx(tmp_path / "out.mtx", frame[:7])
    assert "--genes-in columns" in refusal(tmp_path, group)


@pytest.mark.parametrize(
    ("prefix", "matrix", "genes"),
    [("", "count_matrix", "all_genes"), ("", "DGE", "genes"), ("GSM1_", "DGE", "all_genes")],
)
def test_parse(tmp_path, frame, group, prefix, matrix, genes):
    (folder := tmp_path / "DGE_filtered").mkdir()
    write_mtx(folder / f"{prefix}{matrix}.mtx", frame)
    features = {"gene_id": frame.columns, "gene_name": list("ABCDEFG"), "genome": GENOMES}
    pd.DataFrame(features).to_csv(folder / f"{prefix}{genes}.csv.gz", index=False)
    cells = pd.DataFrame({"bc_wells": frame.index, "sample": list(group), "tscp_count": 5})
    cells.to_csv(folder / f"{prefix}cell_metadata.csv", index=False)
    assert_reads_in_every_way(tmp_path, folder, None, "sample", frame, group)
    found = load(folder, group, layer="mm10")
    assert_reads_as(found, frame.iloc[:, [1, 4]], group)
    assert found.names == ["B", "E"]


def hdf5_with(*places):
    def make(path):
        with h5py.File(path, "w") as file:
            file.update(dict.fromkeys(places, np.eye(2)))

    return make


@pytest.mark.parametrize(
    ("make", "named", "program"),
    [
        (lambda path: write(path, gzip.compress(b"X\n\0\0\0\3")), "(.rds)", "Rscript"),
        (lambda path: write(path, b"A\n3\n262913\n197888\n"), "(.rds)", "Rscript"),
        (lambda path: write(path, gzip.compress(b"RDX3\nX\n")), "(.RData)", "Rscript"),
        (lambda path: write(path, b"\xd0\xcf\x11\xe0\xa1\xb1"), "(.xls)", "soffice"),
        (hdf5_with("matrix", "row_attrs/Gene", "col_attrs/CellID"), "a loom file", "python"),
        (hdf5_with("0/DATA/0/matrix", "0/META/ROW/id"), "a GCTx file", "gctx2gct"),
    ],
)
def test_a_format_that_is_not_read_comes_with_a_command(tmp_path, group, make, named, program):
    make(path := tmp_path / "Ann's $data {1}")
    message = refusal(path, group)
    assert named in message and "\n" not in message
    first, *words = shlex.split(message.partition(" with: ")[2])
    assert first == program and any(str(path) in word for word in words)

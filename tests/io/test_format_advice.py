"""Each option that a reader advises is given, on the input that raised the message."""

import re

import anndata
import h5py
import mudata
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import io, sparse

from tests.io import sample_folders as made
from tests.io.advice import advised
from tests.io.helpers import load, refusal, write
from tests.io.sample_folders import table, write_file, write_folder

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # mudata's
VALUES = pd.DataFrame(
    np.arange(1, 13).reshape(4, 3), ["s1", "s2", "s3", "s4"], ["G1", "G2", "G3"], float
)
LABELS = dict(zip(VALUES.index, "aabb", strict=True))


def cells(values=VALUES, **more):
    return anndata.AnnData(values, pd.DataFrame({"group": LABELS}), **more)


def two_programs(folder):
    write_folder(folder, VALUES, made.salmon, "{}/quant.sf")
    return write_folder(folder, 2 * VALUES, made.rsem, "{}/rsem.genes.results")


def genes_beside_counts(folder):
    write_folder(folder, VALUES, made.salmon, "{}/quant.sf")
    return write_folder(folder, 2 * VALUES, made.htseq, "{}/counts.txt")


def mtx(folder, values=VALUES.T, stem="", ending="tsv", genes=None):
    io.mmwrite(folder / f"{stem or 'matrix'}.mtx", sparse.coo_matrix(values), symmetry="general")
    prefix = f"{stem.partition('.')[0]}." if stem else ""
    write(folder / f"{prefix}barcodes.{ending}", "\n".join(VALUES.index))
    write(folder / f"{prefix}genes.{ending}", "\n".join(genes or VALUES.columns))
    return folder


def square_mtx(folder):
    return mtx(folder, VALUES.assign(G4=0.5), "bus", "txt", [*VALUES, "G4"])


def two_mtx_files(folder):
    mtx(folder, VALUES, "cells_x_genes.mature", "txt")
    return mtx(folder, 2 * VALUES, "cells_x_genes.nascent", "txt")


def two_kinds_of_feature(folder):
    kinds = ["Gene Expression", "Gene Expression", "Antibody Capture"]
    return mtx(
        folder, genes=[f"{gene}\t{gene}\t{kind}" for gene, kind in zip(VALUES, kinds, strict=True)]
    )


def two_genomes(folder):
    with h5py.File(folder / "m.h5", "w") as file:
        for factor, genome in enumerate(("hg19", "mm10"), 1):
            stored = sparse.csr_matrix(factor * VALUES)
            for name in ("data", "indices", "indptr"):
                file[f"{genome}/{name}"] = getattr(stored, name)
            file[f"{genome}/shape"], file[f"{genome}/barcodes"] = [3, 4], list(VALUES.index)
            file[f"{genome}/genes"] = file[f"{genome}/gene_names"] = list(VALUES)
    return folder / "m.h5"


def two_modalities(folder):
    protein = (2 * VALUES).add_prefix("P")
    mudata.MuData({"rna": cells(), "adt": cells(protein)}).write(folder / "m.h5mu")
    return folder / "m.h5mu"


def two_called_raw(folder):
    data = cells(layers={"raw": 2 * VALUES.to_numpy()})
    data.raw = cells()
    return data


def two_sheets(folder):
    book = openpyxl.Workbook()
    for factor, title in enumerate(("raw counts", "TPM"), 1):
        sheet = book.create_sheet(title)
        sheet.append(["gene", *VALUES.index])
        for gene in VALUES:
            sheet.append([gene, *(factor * VALUES[gene])])
    book.save(folder / "m.xlsx")
    return folder / "m.xlsx"


def two_measures(folder):
    header = [["Hybridization REF", *VALUES.index.repeat(2)], ["gene", *["raw", "scaled"] * 4]]
    rows = ([gene, *np.outer(VALUES[gene], [1, 2]).ravel()] for gene in VALUES)
    return write_file(folder / "m.txt", table(header, rows))


def doubtful_marks(folder):
    return write(folder / "m.tsv", "gene\ts1\ts2\ts3\ts4\nG1\t1,729\t12\t2,500\t356\n")


@pytest.mark.parametrize(
    ("make", "firsts"),
    [
        (two_programs, [1, 2]),
        (square_mtx, [1, 1]),
        (lambda folder: mtx(folder, VALUES), [1]),
        (lambda folder: mtx(folder, VALUES.T, "cells_x_genes", "txt"), [1]),
        (two_mtx_files, [1, 2]),
        (two_genomes, [1, 2]),
        (two_modalities, [1, 2]),
        (two_sheets, [1, 2]),
        (two_measures, [1, 2]),
        (doubtful_marks, [1.729, 1729]),
    ],
)
def test_each_way_out_of_a_refusal_works(tmp_path, make, firsts):
    source = make(tmp_path)
    ways = advised(refusal(source, LABELS))
    assert sorted(load(source, LABELS, **way).values[0, 0] for way in ways) == firsts


@pytest.mark.parametrize(
    ("make", "given", "firsts"),
    [
        (genes_beside_counts, {}, [2]),
        (two_kinds_of_feature, {}, [1]),
        (two_called_raw, {"layer": "raw"}, [1, 2]),
    ],
)
def test_each_way_out_of_a_warning_works(tmp_path, make, given, firsts):
    source = make(tmp_path)
    ways = advised(load(source, LABELS, **given).warnings)
    found = [load(source, LABELS, **way) for way in ways]
    assert sorted(one.values[0, 0] for one in found) == firsts
    assert not any(one.warnings for one in found)


@pytest.mark.parametrize(
    ("make", "given"),
    [
        (
            lambda folder: write_folder(folder, VALUES, made.salmon, "{}.sf"),
            {"genes_in": "columns"},
        ),
        (lambda folder: cells(), {"genes_in": "rows"}),
        (lambda folder: cells(), {"ignore_column": "G1"}),
        (lambda folder: VALUES, {"layer": "counts"}),
        (mtx, {"layer": "counts"}),
        (lambda folder: VALUES.to_numpy(), {"gene_column": "symbol"}),
    ],
)
def test_an_option_that_does_not_apply_can_be_left_out(tmp_path, make, given):
    source = make(tmp_path)
    labels = list("aabb") if isinstance(source, np.ndarray) else LABELS
    flag = next(iter(given)).replace("_", "-")
    assert f"Leave out --{flag}" in refusal(source, labels, **given)
    np.testing.assert_array_equal(load(source, labels).values, VALUES)


def test_each_matrix_offered_in_place_of_x_is_read():
    data = cells(layers={"counts": VALUES.to_numpy()})
    data.raw, data.X = cells(), None
    offered = re.findall("'(.*?)'", refusal(data, "group").partition("--layer")[2])
    assert offered == ["raw", "counts"]
    for layer in offered:
        np.testing.assert_array_equal(load(data, "group", layer=layer).values, VALUES)


def test_each_field_offered_for_a_geo_key_is_a_label(tmp_path):
    fields = [[f"kind: {word}" for word in words] for words in ("aabb", "xyxy")]
    header = [["!Sample_characteristics_ch1", *field] for field in fields]
    header += [["!series_matrix_table_begin"], ["ID_REF", *VALUES.index]]
    path = write_file(
        tmp_path / "m.txt", table(header, [["G1", 1, 2, 3, 4], ["!series_matrix_table_end"]])
    )
    labels = re.findall(r"--label (kind\.\d)", refusal(path, "kind"))
    assert [load(path, label).classes for label in labels] == [list("aabb"), list("xyxy")]


def test_a_dask_array_of_unknown_shape_is_read_once_it_is_known():
    array = pytest.importorskip("dask.array").from_array(VALUES.to_numpy(), 2)
    array = array[array[:, 0] > 0]
    assert "compute_chunk_sizes()" in refusal(array, list("aabb"))
    np.testing.assert_array_equal(load(array.compute_chunk_sizes(), list("aabb")).values, VALUES)

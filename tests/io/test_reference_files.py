"""Public files as they were published, against what pandas and anndata read from them."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests.io.helpers import load, refusal, values_of
from xiscan.io.dataset import open_dataset

XENA = "formats/xena/BRCA_clinicalMatrix.txt"
ALL = "formats/r_write_csv/ALL_labels.tsv"
# Matrix, labels, label, options; what pandas needs, and its columns that hold no samples.
TABLES = [
    ("formats/r_write_csv/ALL_200.csv", ALL, "mol.biol", {}, {"sep": ","}, 0),
    ("formats/r_write_table/ALL_200.txt", ALL, "BT", {}, {"sep": " "}, 0),
    (
        "formats/r_write_table/normalized_counts.txt",
        "formats/r_write_table/Mov10_full_meta.txt",
        *("sampletype", {}, {}, 0),
    ),
    (
        "formats/cbioportal/data_expression_median.txt",
        "formats/cbioportal/data_clinical_samples.txt",
        *("SUBTYPE", {}, {}, 1),
    ),
    (
        "formats/gct/Leukemia_hgu95av2.trim.gct",
        "formats/gct/Leukemia.cls",
        *(None, {}, {"skiprows": 2}, 1),
    ),
    ("formats/gct/test_p100.gct", None, "pert_iname", {}, {"skiprows": [0, 1, *range(3, 22)]}, 11),
    (
        "formats/geo_series_matrix/GSE51280_series_matrix.txt.gz",
        *(None, "pam50_call", {}, {"comment": "!"}, 0),
    ),
    (
        "tcga_brca/brca_909genes_1218.tsv.gz",
        *(XENA, "PAM50Call_RNAseq", {"match": "tcga-sample"}, {}, 0),
    ),
]


def read(path, **options):
    return pd.read_csv(path, **{"sep": "\t", **options}, index_col=0, float_precision="round_trip")


@pytest.mark.parametrize(("matrix", "labels", "label", "options", "layout", "lead"), TABLES)
def test_tables(reference_data, matrix, labels, label, options, layout, lead):
    found = load(reference_data / matrix, labels and reference_data / labels, label, **options)
    expected = read(reference_data / matrix, **layout).iloc[:, lead:]
    assert (found.samples, found.genes) == (list(expected), list(expected.index.astype(str)))
    np.testing.assert_array_equal(found.values.T, expected)


def test_tcga(reference_data):
    folder = reference_data / "tcga_brca"
    found = load(folder / "brca_pam50_expression.tsv", folder / "brca_pam50_labels.tsv", "ER_PR")
    assert found.design.labels[0].class_sizes.sum() == 1150
    assert "normal tissue" in found.warnings
    files = folder / "brca_909genes_1218.tsv.gz", folder / "rtcga_clinical_receptors.tsv"
    assert "--match tcga-patient" in refusal(*files, "ER")
    assert "--match tcga-sample" in refusal(files[0], reference_data / XENA, "PAM50Call_RNAseq")


def test_pipelines(reference_data):
    folder = reference_data / "formats"
    groups = {f"{kind}_{i}": kind for kind in ("UHR", "HBR") for i in (1, 2, 3)}
    found = load(folder / "featurecounts/featureCounts.txt", groups)
    assert found.classes == ["HBR"] * 3 + ["UHR"] * 3
    found = load(next(folder.glob("salmon_nfcore/*")), list("aaabb"))
    assert (found.genes[3], found.names[3]) == ("tA(UGC)A", "TGA1")
    firehose = next(folder.glob("firehose/*"))
    assert "--layer" in refusal(firehose, list("ababab"))
    assert load(firehose, list("ababab"), layer="read_count").values[:2, 0].tolist() == [3440, 6081]


@pytest.mark.parametrize(
    ("file", "label"),
    [
        ("single_cell/pbmc_facs.h5ad", "celltype"),
        ("formats/h5ad/10x_pbmc68k_reduced.h5ad", "bulk_labels"),
    ],
)
def test_h5ad(reference_data, file, label):
    expected = anndata.read_h5ad(reference_data / file)
    with open_dataset(reference_data / file, label) as found:
        codes, classes = found.design.labels[0].codes, found.design.labels[0].classes
        assert [classes[code] for code in codes] == list(expected.obs[label])
        np.testing.assert_array_equal(
            values_of(found.matrix, 500, 700), expected[:, 500:700].to_df()
        )


@pytest.mark.parametrize(
    ("source", "mtx"),
    [
        ("10x_mtx/v2", "10x_mtx/v2/matrix.mtx"),
        ("10x_mtx/v3", "10x_mtx/v3/matrix.mtx.gz"),
        ("10x_h5/filtered_feature_bc_matrix.h5", "10x_mtx/v3/matrix.mtx.gz"),
    ],
)
def test_10x(reference_data, source, mtx):
    expected = scipy.io.mmread(reference_data / "formats" / mtx).toarray().T
    found = load(reference_data / "formats" / source, np.arange(len(expected)) % 2)
    np.testing.assert_array_equal(found.values, expected)

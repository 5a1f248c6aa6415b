"""What an AnnData says of its matrices is the same in memory, in a file, and after converting."""

import math

import anndata as ad
import numpy as np
import pytest

import xiscan
from xiscan.io.formats import open_matrix
from xiscan.io.options import InputOptions


def cells(record):
    counts = np.arange(12.0).reshape(4, 3)
    data = ad.AnnData(np.log2(counts + 1), layers={"counts": counts, "logged": np.log2(counts + 1)})
    data.raw = data
    if record is not None:
        data.uns["log1p"] = record
    return data


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("record", "base"),
    [(None, None), ({"base": 2}, 2), ({"base": None}, math.e), ({}, math.e), ({"base": "?"}, None)],
)
def test_the_recorded_base_is_read_from_every_form(tmp_path, record, base):
    data = cells(record)
    data.write_h5ad(tmp_path / "c.h5ad")
    data.write_zarr(tmp_path / "c.zarr")
    xiscan.convert(tmp_path / "c.h5ad", tmp_path / "c.parquet")
    for source in (data, *(tmp_path / f"c.{ending}" for ending in ("h5ad", "zarr", "parquet"))):
        with open_matrix(source) as matrix:
            assert matrix.log_base == base, source


@pytest.mark.parametrize(
    ("layer", "base", "others"),
    [
        (None, 2, ["raw", "counts", "logged"]),
        ("raw", 2, ["X", "counts", "logged"]),
        ("logged", 2, ["X", "raw", "counts"]),
        ("counts", None, ["X", "raw", "logged"]),
    ],
)
def test_a_layer_knows_the_others_and_counts_have_no_base(layer, base, others):
    with open_matrix(cells({"base": 2}), InputOptions(layer=layer)) as matrix:
        assert (matrix.log_base, matrix.other_layers) == (base, others)

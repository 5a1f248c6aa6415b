"""AnnData in Zarr, lazy or inside a MuData, and the choices among its matrices and columns."""

import shutil

import anndata
import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr

from tests.io.every_way import assert_reads_in_every_way
from tests.io.helpers import TinyPieces, assert_reads_as, load, refusal, values_of
from xiscan.engine.fingerprint import of_files
from xiscan.io.formats import open_matrix
from xiscan.io.matrices.staging import StagedFile

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(zarr v2|Zarr format 3|Zarr V3|autosharding|[Ss]hard)"
)
FORMS = {"dense": np.asarray, "csr": scipy.sparse.csr_matrix, "csc": scipy.sparse.csc_matrix}


@pytest.fixture
def frame(frame):
    return frame.clip(0)


def cells_of(frame, group, form="csr"):
    var = pd.DataFrame({"gene_symbols": list("ABCDEFG")}, frame.columns)
    data = anndata.AnnData(FORMS[form](frame), group.to_frame().astype("category"), var)
    data.layers["twice"] = 2 * data.X
    return data


def write_zarr(data, path, version=2):
    with anndata.settings.override(zarr_write_format=version):
        data.write_zarr(path, chunks=(5, 3))
    return path


@pytest.mark.parametrize(("version", "form"), [(2, "csr"), (2, "dense"), (3, "csc"), (3, "dense")])
def test_zarr(tmp_path, frame, group, version, form):
    path = write_zarr(cells_of(frame, group, form), tmp_path / "cells", version)
    assert (path / "zarr.json").exists() == (version == 3)
    assert_reads_in_every_way(tmp_path, path, None, "group", frame, group)
    found = load(path, "group", layer="twice")
    assert_reads_as(found, 2 * frame, group)
    assert (found.names, found.sparse, found.warnings) == (list("ABCDEFG"), form != "dense", "")


def test_zipped_zarr(tmp_path, frame, group):
    path = write_zarr(cells_of(frame, group), tmp_path / "cells")
    assert_reads_as(load(shutil.make_archive(path, "zip", path), "group"), frame, group)


def test_zarr_is_known_by_its_values_and_a_lost_chunk_is_reported(tmp_path, frame, group):
    path = write_zarr(cells_of(frame + 1, group, "dense"), tmp_path / "cells")
    before = of_files(open_matrix(path).files)
    zarr.open_array(path / "X", mode="r+")[0, 0] = 99
    assert of_files(open_matrix(path).files) != before
    (path / "X/0.0").write_bytes(b"not a chunk")
    assert "damaged" in refusal(path, "group")
    (path / "X/0.0").unlink()
    assert "1 of the 9 chunks of /X have no file" in load(path, "group").warnings


def test_zarr_that_is_not_anndata(tmp_path):
    zarr.open_group(tmp_path / "z").create_group("images")
    assert "is Zarr, but not AnnData: it holds 'images'" in refusal(tmp_path / "z", "group")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chunks", [(5, 3), (-1, 2), (4, -1)])
def test_dask_arrays(frame, group, form, chunks):
    data = cells_of(frame, group)
    data.X = dask.array.from_array(frame.to_numpy(), chunks).map_blocks(FORMS[form])
    for workspace in (None, TinyPieces(memory=0)):
        found = load(data, "group", workspace=workspace)
        assert_reads_as(found, frame, group)
        assert found.sparse == (form != "dense")
        matrix = open_matrix(data.X, workspace=workspace)
        np.testing.assert_array_equal(values_of(matrix, 2, 5), frame.iloc[:, 2:5])


def test_a_dask_array_that_is_fuller_than_its_first_chunk_goes_to_disk():
    values = np.ones((400, 50))
    values[:10] = 0
    lazy = dask.array.from_array(values, (10, -1)).map_blocks(scipy.sparse.csr_matrix)
    matrix = open_matrix(lazy, workspace=TinyPieces(memory=50_000))
    np.testing.assert_array_equal(values_of(matrix, step=25), values)
    assert isinstance(matrix._stores[0], StagedFile)


@pytest.mark.parametrize("form", FORMS)
def test_x_that_stays_in_its_file(tmp_path, frame, group, form):
    data = cells_of(frame, group, form)
    data.write_h5ad(tmp_path / "cells.h5ad")
    with h5py.File(tmp_path / "cells.h5ad") as file:
        for root in (file, zarr.open_group(write_zarr(data, tmp_path / "cells"))):
            x = root["X"] if form == "dense" else anndata.io.sparse_dataset(root["X"])
            assert_reads_as(load(anndata.AnnData(x, data.obs, data.var), "group"), frame, group)


@pytest.mark.parametrize("name", ["cells.zarr", "cells.h5ad"])
def test_read_lazy(tmp_path, frame, group, name):
    pytest.importorskip("xarray")
    data = cells_of(frame, group)
    data.obs["flag"] = pd.array([True, None, False] * 4, "boolean")
    write_zarr(data, tmp_path / name) if "zarr" in name else data.write_h5ad(tmp_path / name)
    lazy = anndata.experimental.read_lazy(tmp_path / name)
    assert_reads_as(load(lazy, "group"), frame, group)
    assert_reads_as(load(lazy[3:, :5], "group", layer="twice"), 2 * frame.iloc[3:, :5], group[3:])
    found = load(lazy, "flag")
    assert (found.classes, found.names) == (["True", None, "False"] * 4, list("ABCDEFG"))


@pytest.mark.parametrize("stored", [False, True])
def test_a_layer_called_raw_beside_raw(tmp_path, frame, group, stored):
    source = cells_of(frame, group)
    source.raw = source.copy()
    source.layers["raw"] = 3 * source.X
    if stored:
        source.write_h5ad(source := tmp_path / "cells.h5ad")
    found = load(source, "group", layer="raw")
    assert_reads_as(found, 3 * frame, group)
    assert "layers['raw'] is scanned. For the other, give --layer .raw" in found.warnings
    for layer, factor in ((".raw", 1), ("raw/X", 1), ("layers/raw", 3)):
        found = load(source, "group", layer=layer)
        assert_reads_as(found, factor * frame, group)
        assert not found.warnings


def test_categories_as_seuratdisk_leaves_them(tmp_path):
    with h5py.File(path := tmp_path / "cells.h5ad", "w") as file:
        file["X"], file["var/_index"] = np.eye(4, 2), [b"A", b"B"]
        file["obs/_index"] = [b"s1", b"s2", b"s3", b"s4"]
        file["obs/y"] = np.array([1, 0, -(2**31), 1], np.int32)
        file["obs/__categories/y"] = [b"B", b"T"]
        file["obs"].attrs.update({"_index": "_index", "column-order": ["y"]})
        file["var"].attrs["_index"] = "_index"
    assert load(path, "y").classes == ["T", "B", None, "T"]


def write_h5mu(path, modalities, obs, **keywords):
    with h5py.File(path, "w", **keywords) as file:
        anndata.io.write_elem(file, "mod", modalities)
        anndata.io.write_elem(file, "obs", obs)
        anndata.io.write_elem(file, "var", pd.DataFrame(index=["G0"]))
    if keywords:
        with path.open("r+b") as file:
            file.write(b"MuData (format-version=0.1.0)")
    return path


@pytest.mark.parametrize("keywords", [{}, {"userblock_size": 512}])
def test_h5mu(tmp_path, frame, group, keywords):
    rna = cells_of(frame, group)
    shared = pd.DataFrame({"site": list("xy" * 6), "group": group}, group.index)[::-1]
    path = write_h5mu(tmp_path / "m.h5mu", {"rna": rna}, shared, **keywords)
    assert_reads_in_every_way(tmp_path, path, None, "group", frame, group)
    assert "is MuData, and its modality 'rna'" in load(path, "group").notes
    assert_reads_as(load(path, "site", layer="twice"), 2 * frame, "xy" * 6)

    shared["group"] = list("uv" * 6)
    write_h5mu(path, {"rna": rna, "adt": rna[2:, :2].copy()}, shared, **keywords)
    assert "--layer adt or --layer rna" in refusal(path, "site")
    assert "Did you mean 'rna'" in refusal(path, "site", layer="RNA")
    assert "Did you mean 'rna/twice'" in refusal(path, "site", layer="rna/twise")
    assert_reads_as(load(path, "site", layer="adt/twice"), 2 * frame.iloc[2:, :2], "xy" * 5)
    assert "--label rna:group or --label mudata:group" in refusal(path, "group", layer="rna")
    assert load(path, "rna:group", layer="rna").classes == list(group)
    assert load(path, "mudata:group", layer="rna").classes == list("vu" * 6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_mudata_object_and_its_own_file(tmp_path, frame, group):
    mudata = pytest.importorskip("mudata")
    other = anndata.AnnData(np.ones((12, 1)), pd.DataFrame(index=frame.index))
    data = mudata.MuData({"rna": cells_of(frame, group), "adt": other})
    data.write(path := tmp_path / "m.h5mu")
    for source in (data, path, mudata.read_h5mu(path, backed=True)):
        assert_reads_as(load(source, "group", layer="rna"), frame, group)


def test_obs_serves_as_labels_without_x(tmp_path, matrix_file, frame, group):
    obs = group.to_frame()[::-1]
    anndata.AnnData(obs=obs).write_h5ad(path := tmp_path / "cells.h5ad")
    assert_reads_as(load(matrix_file, path, "group"), frame, group)
    path = write_zarr(anndata.AnnData(obs=obs), tmp_path / "cells.zarr")
    assert_reads_as(load(matrix_file, path, "group"), frame, group)


def test_the_sample_column_may_be_in_obs(tmp_path, frame, group, labels_file, matrix_file):
    data = cells_of(frame, group)
    data.obs["barcode"], data.obs_names = frame.index, list(frame.index[::-1])
    data.write_h5ad(path := tmp_path / "cells.h5ad")
    assert_reads_as(load(path, labels_file, "group", sample_column="barcode"), frame, group)
    assert_reads_as(load(matrix_file, path, "group", sample_column="barcode"), frame, group)

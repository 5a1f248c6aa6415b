"""Zarr stores, zip archives and Parquet footers in the states in which they reach users."""

import base64
import json
import shutil
import zipfile

import anndata
import h5py
import numpy as np
import pyarrow as pa
import pytest
import zarr
from pyarrow import parquet
from scipy import sparse

from tests.io.helpers import assert_reads_as, load, refusal
from xiscan.io.workspace import Workspace

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(zarr v2|Zarr format 3|Zarr V3|autosharding|[Ss]hard|onsolidated)"
)


def cells(frame, group, form=np.asarray):
    return anndata.AnnData(form(frame.to_numpy()), group.to_frame(), frame.T[[]])


def write_zarr(data, path, version=2):
    with anndata.settings.override(zarr_write_format=version):
        data.write_zarr(path)
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_stale_consolidated_metadata_is_not_used(tmp_path, frame, group, version):
    path = write_zarr(cells(frame[:9], group[:9].iloc[::-1]), tmp_path / "c.zarr", version)
    copy = path / (".zmetadata" if version == 2 else "zarr.json")
    stale = copy.read_text()
    assert "shape" in stale
    write_zarr(cells(frame, group), path, version)
    copy.write_text(stale)
    assert_reads_as(load(path, "group"), frame, group)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("folder", ["c.zarr", "study/one/c.zarr"])
def test_a_store_zipped_with_its_folder(tmp_path, frame, group, folder, version):
    write_zarr(cells(frame, group, sparse.csr_matrix), tmp_path / folder, version)
    path = shutil.make_archive(tmp_path / "c", "zip", tmp_path, folder)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("__MACOSX/c.zarr/._.zgroup", b"\0")
    found = load(path, "group")
    assert_reads_as(found, frame, group)
    assert not found.warnings
    assert_reads_as(load(frame, path, "group"), frame, group)


def test_other_zip_archives_are_called_what_they_are(tmp_path, frame, group):
    frame.to_csv(tmp_path / "m.csv.zip")
    assert "is a zip archive. Unpack it" in refusal(tmp_path / "m.csv.zip", group)
    shutil.unpack_archive(tmp_path / "m.csv.zip", tmp_path)
    np.testing.assert_allclose(load(tmp_path / "m.csv", group).values, frame)
    np.savez(tmp_path / "m.npz", frame)
    assert "a NumPy file" in refusal(tmp_path / "m.npz", group)
    with zipfile.ZipFile(tmp_path / "m.ods", "w") as archive:
        for name in ("mimetype", "content.xml"):
            archive.writestr(name, "")
    assert "Save it as .xlsx or CSV" in refusal(tmp_path / "m.ods", group)


def redeclare(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("declared", "cause"),
    [
        ({"X": [12, 50_000_000]}, "but a matrix of 12 by 50,000,000"),
        ({"X": [12, 50_000_000], "var/_index": [50_000_000]}, "declares 50,000,000 ids"),
        ({"X": [50_000_000, 7], "obs/sample": [50_000_000]}, "declares 50,000,000 ids"),
    ],
)
def test_a_store_that_declares_far_more_than_it_holds(tmp_path, frame, group, declared, cause):
    path = write_zarr(cells(frame, group), tmp_path / "c.zarr")
    for place, shape in declared.items():
        redeclare(path / place / ".zarray", shape=shape)
    assert cause in refusal(path, "group")


def test_ids_that_were_never_written(tmp_path, frame, group):
    cells(frame, group).write_h5ad(path := tmp_path / "c.h5ad")
    with h5py.File(path, "r+") as file:
        del file["X"], file["var/_index"]
        file.create_dataset("X", (12, 5_000_000), "f4", chunks=(12, 1000))
        file.create_dataset("var/_index", (5_000_000,), "S4", chunks=(1000,))[:2] = [b"A", b"B"]
    assert "declares 5,000,000 ids, but the last are all empty" in refusal(path, "group")


def test_a_lost_shard_is_reported(tmp_path, frame, group):
    path = write_zarr(cells(frame, group), tmp_path / "c.zarr", 3)
    root = zarr.open_group(path, use_consolidated=False)
    shape = {"shape": frame.shape, "chunks": (2, 7), "shards": (4, 7)}
    root.create_array("X", dtype=float, overwrite=True, **shape)[...] = frame.to_numpy()
    assert not load(path, "group").warnings
    (path / "X/c/1/0").unlink()
    assert "1 of the 3 chunks" in load(path, "group").warnings


def test_the_integer_that_r_writes_for_na_is_missing(tmp_path, frame, group):
    data = cells(frame, group)
    data.obs["stage"] = np.array([-(2**31), 1, 2] * 4, np.int32)
    data.write_h5ad(tmp_path / "c.h5ad")
    assert load(tmp_path / "c.h5ad", "stage").classes == [None, "1", "2"] * 4


OWN_TYPES = {
    "duration": lambda n: n.cast(pa.duration("s")),
    "zoned": lambda n: n.cast(pa.timestamp("s", "Europe/Oslo")),
    "category": lambda n: n.cast(pa.string()).dictionary_encode(),
    "large": lambda n: n.cast(pa.large_string()),
    "time": lambda n: n.cast(pa.int32()).cast(pa.time32("s")),
    "date": lambda n: n.cast(pa.int32()).cast(pa.date32()).cast(pa.date64()),
    "flag": lambda n: pa.ExtensionArray.from_storage(pa.bool8(), n.cast(pa.int8())),
}


@pytest.mark.parametrize("kind", OWN_TYPES)
@pytest.mark.parametrize("position", [0, 70, 150])
def test_a_cut_footer_keeps_arrows_own_types(tmp_path, monkeypatch, kind, position):
    rng = np.random.default_rng(0)
    kinds = [np.float32, np.int16, np.float64]
    table = pa.table({f"G{at}": rng.poisson(9, 12).astype(kinds[at % 3]) for at in range(150)})
    table = table.add_column(position, "odd", OWN_TYPES[kind](pa.array([5, 3, 1, 0] * 3)))
    parquet.write_table(table.append_column("group", pa.array(list("ab" * 6))), tmp_path / "m")
    whole = load(tmp_path / "m", None, ["group", "odd"]), load(tmp_path / "m", "group")
    monkeypatch.setattr("xiscan.io.parquet.reader._FOOTER_GROWTH", 2**20)
    for expected in whole:
        cut = load(tmp_path / "m", None, list(expected.labels), workspace=Workspace(2**20))
        assert (cut.genes, cut.labels) == (expected.genes, expected.labels)
        assert len(cut.genes) == 150
        np.testing.assert_array_equal(cut.values, expected.values)


@pytest.mark.parametrize("plaintext_footer", [False, True])
@pytest.mark.parametrize("secret", ["G0", "G3", "group"])
def test_encrypted_parquet_is_called_so(tmp_path, frame, group, secret, plaintext_footer):
    encryption = pytest.importorskip("pyarrow.parquet.encryption")

    class Keys(encryption.KmsClient):
        def wrap_key(self, key, name):
            return base64.b64encode(key)

    settings = encryption.EncryptionConfiguration(
        footer_key="k", column_keys={"k": [secret]}, plaintext_footer=plaintext_footer
    )
    properties = encryption.CryptoFactory(lambda _: Keys()).file_encryption_properties(
        encryption.KmsConnectionConfig(), settings
    )
    table = pa.Table.from_pandas(frame.assign(group=group))
    (tmp_path / "parts").mkdir()
    parquet.write_table(table, tmp_path / "parts/m.parquet", encryption_properties=properties)
    for given in ("parts", "parts/m.parquet"):
        assert "is encrypted Parquet" in refusal(tmp_path / given, "group")


@pytest.mark.parametrize("first", ["PARE", "PAR1"])
def test_text_may_start_as_parquet_does(tmp_path, frame, group, first):
    frame.rename(columns={"G0": first}).assign(group=group).to_csv(tmp_path / "m", index=False)
    assert load(tmp_path / "m", "group").genes[0] == first

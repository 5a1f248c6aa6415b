"""HDF5 files and Zarr stores, whose arrays stay where they are until they are sliced."""

from __future__ import annotations

import math
import posixpath
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from xiscan.errors import XiscanError, import_extra
from xiscan.io.factor import as_text
from xiscan.io.limits import MAX_SAMPLES, check_limit, check_shape
from xiscan.io.matrices.arrays import ArrayMatrix, CompressedMatrix, DenseMatrix
from xiscan.io.workspace import Workspace
from xiscan.phrases import reading

# What h5py, zarr and NumPy raise about a file that is not laid out as its format says.
_FAULTS = (KeyError, TypeError, ValueError, IndexError, AttributeError, RuntimeError)
_MAX_COMPRESSION = 10_000
_IDS_TO_JUDGE = 10_000


@dataclass(frozen=True)
class Store:
    """Opened anew for each use, so that it can be sent to another process."""

    name: str
    path: Path
    is_zarr: bool = False
    root: str = ""  # the store's folder within a zip archive

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The root group. The two libraries' groups and arrays are used in the same way."""
        with self._opened_zarr() if self.is_zarr else self._opened_hdf5() as root:
            yield root

    @contextmanager
    def _opened_hdf5(self) -> Iterator[Any]:
        h5py = import_extra("h5py", "singlecell", f"Reading {self.name}")
        with reading(self.name, "h5ad, h5mu or 10x HDF5", *_FAULTS):
            try:
                file = h5py.File(self.path, "r")
            except OSError:  # as on the many cluster file systems that have no locks
                file = h5py.File(self.path, "r", locking=False)
            with file:
                yield file

    @contextmanager
    def _opened_zarr(self) -> Iterator[Any]:
        zarr = import_extra("zarr", "singlecell", f"Reading {self.name}")
        is_old = zarr.__version__.startswith("2.")
        if zarr.__version__.startswith("3.0."):  # it warns of the strings that anndata writes
            warnings.filterwarnings("ignore", ".*not part in the Zarr format 3 spec", module="zarr")
        # Consolidated metadata is a copy, which goes stale when an element is written later.
        how = {} if is_old else {"use_consolidated": False}
        with reading(self.name, "AnnData in Zarr", *_FAULTS, zlib.error, BadZipFile):
            if is_old and self._has_file("zarr.json"):
                raise XiscanError(
                    f"{self.name} is in Zarr format 3, which zarr {zarr.__version__} cannot read. "
                    "With Python 3.11 or later, run: pip install 'zarr>=3'"
                )
            if self.path.is_dir():
                yield zarr.open_group(str(self.path), mode="r", **how)
            else:
                with zarr.storage.ZipStore(str(self.path), mode="r") as archive:
                    yield zarr.open_group(archive, path=self.root, mode="r", **how)

    def place_of(self, node: Any) -> str:
        """Return the key by which the root group finds this group or array."""
        return node.name.strip("/").removeprefix(self.root).strip("/")

    def _has_file(self, name: str) -> bool:
        if self.path.is_dir():
            return (self.path / name).exists()
        with ZipFile(self.path) as archive:
            return posixpath.join(self.root, name) in archive.namelist()

    def count_chunks(self, array: Any) -> tuple[int, int]:
        """Return how many chunk files a Zarr array's shape calls for, and how many are absent.

        zarr's own count visits every declared chunk, of which there may be millions.
        """
        file_shape = getattr(array, "shards", None) or array.chunks
        declared = math.prod(-(-n // step) for n, step in zip(array.shape, file_shape, strict=True))
        if self.path.is_dir():
            names = {str(file) for file in self.files_of([self.place_of(array)])}
        else:
            with ZipFile(self.path) as archive:
                folder = array.name.strip("/") + "/"
                names = {name for name in archive.namelist() if name.startswith(folder)}
        return declared, max(declared - sum(name[-1].isdigit() for name in names), 0)

    def files_of(self, places: Iterable[str]) -> list[Path]:
        """The files that hold these groups and arrays."""
        if not self.path.is_dir():
            return [self.path]
        inside = (file for place in places for file in (self.path / place).rglob("*"))
        return sorted(set(filter(Path.is_file, inside)))

    def read_whole(self, array: Any) -> np.ndarray:
        self._check_size(array)
        return array[...]

    def _check_size(self, array: Any) -> None:
        """An array may declare any size at all without storing a byte."""
        check_limit(f"{self.name}, {array.name}", array.size, "entries", MAX_SAMPLES)
        least_stored = array.size * array.dtype.itemsize // _MAX_COMPRESSION
        if least_stored > 4096 and least_stored > sum(
            file.stat().st_size for file in self.files_of([""])
        ):
            raise ValueError(f"{array.name} declares far more than the file holds")

    def read_ids(self, array: Any) -> np.ndarray:
        """Read an array of ids. Unlike values, these have no default that may go unwritten."""
        if self.is_zarr and array.size > 1:
            declared, absent = self.count_chunks(array)
            if absent:
                raise ValueError(
                    f"{self.place_of(array)} declares {array.size:,} ids, but {absent:,} of its "
                    f"{declared:,} chunks have no file"
                )
        self._check_size(array)
        if array.size > _IDS_TO_JUDGE and not any(array[-_IDS_TO_JUDGE:].tolist()):
            raise ValueError(
                f"{self.place_of(array)} declares {array.size:,} ids, but the last are all empty"
            )
        return array[...]


class StoredArray:
    def __init__(self, store: Store, array: Any) -> None:
        self._store, self._place = store, store.place_of(array)
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks

    def __getitem__(self, selection: Any) -> np.ndarray:
        with self._store.opened() as root:
            return root[self._place][selection]


def is_array(node: Any) -> bool:
    return hasattr(node, "shape")


def stored_shape(node: Any) -> tuple[int, ...]:
    """Return the shape that one of AnnData's elements declares, dense or sparse."""
    if is_array(node):
        return tuple(node.shape)
    return tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape"))))


def stored_matrix(store: Store, node: Any, workspace: Workspace) -> ArrayMatrix:
    """Open one of AnnData's samples × genes elements."""
    matrix: ArrayMatrix
    if is_array(node):
        matrix = DenseMatrix(store.name, StoredArray(store, node), workspace)
    else:
        form = as_text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))
        if form[:3] not in ("csr", "csc"):
            raise ValueError(f"{node.name} has the unknown encoding {form!r}")
        matrix = compressed_matrix(store, node, stored_shape(node), form[:3] == "csc", workspace)
    matrix.location = node.name
    if store.is_zarr:
        arrays = [node] if is_array(node) else [node["data"], node["indices"]]
        _warn_of_absent_chunks(store, matrix, arrays)
    return matrix


def compressed_matrix(
    store: Store, group: Any, shape: tuple[int, ...], by_gene: bool, workspace: Workspace
) -> CompressedMatrix:
    check_shape(store.name, int(shape[1]), int(shape[0]))
    values, indices = (StoredArray(store, group[key]) for key in ("data", "indices"))
    arrays = values, indices, store.read_whole(group["indptr"])
    return CompressedMatrix(store.name, arrays, shape, by_gene, workspace)


def _warn_of_absent_chunks(store: Store, matrix: ArrayMatrix, arrays: list[Any]) -> None:
    """Zarr need not write a chunk of zeros, so it cannot tell one from a chunk that was lost."""
    for array in arrays:
        declared, absent = store.count_chunks(array) if array.size else (0, 0)
        if absent:
            matrix.warnings.append(
                f"{matrix.name}: {absent:,} of the {declared:,} chunks of {array.name} have "
                f"no file, and are read as {array.fill_value}. That is right if they held nothing "
                "else; but if the store was copied, check that the copy is complete."
            )

"""Arrays and sparse matrices that stay in their file until they are sliced."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from xiscan.errors import import_extra
from xiscan.io.factor import as_text
from xiscan.io.limits import MAX_SAMPLES, check_limit, check_shape
from xiscan.io.matrices.arrays import ArrayMatrix, CompressedMatrix, DenseMatrix
from xiscan.io.phrases import reading
from xiscan.io.workspace import Workspace

# What h5py and NumPy raise about a file that is not laid out as its format says.
_FAULTS = (KeyError, TypeError, ValueError, IndexError, AttributeError, RuntimeError)
_MAX_COMPRESSION = 10_000


@contextmanager
def opened(name: str, path: Path) -> Iterator[Any]:
    h5py = import_extra("h5py", "singlecell", f"Reading {name}")
    with reading(name, "h5ad or 10x HDF5", *_FAULTS):
        try:
            file = h5py.File(path, "r")
        except OSError:  # as on the many cluster file systems that have no locks
            file = h5py.File(path, "r", locking=False)
        with file:
            yield file


class StoredArray:
    """A dataset that is opened for each slice, so that it can be sent to another process."""

    def __init__(self, name: str, path: Path, dataset: Any) -> None:
        self._place = name, path, dataset.name
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks

    def __getitem__(self, selection: Any) -> np.ndarray:
        name, path, key = self._place
        with opened(name, path) as file:
            return file[key][selection]


def stored_matrix(name: str, path: Path, place: str, workspace: Workspace) -> ArrayMatrix:
    """The samples × genes element at this place in an h5ad file."""
    matrix: ArrayMatrix
    with opened(name, path) as file:
        node = file[place]
        if hasattr(node, "shape"):
            matrix = DenseMatrix(name, StoredArray(name, path, node), workspace)
        else:
            form = as_text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))
            if form[:3] not in ("csr", "csc"):
                raise ValueError(f"{place} has the unknown encoding {form!r}")
            shape = tuple(node.attrs.get("shape", node.attrs.get("h5sparse_shape")))
            matrix = compressed_matrix(name, path, node, shape, form[:3] == "csc", workspace)
    matrix.location = place
    return matrix


def compressed_matrix(
    name: str, path: Path, group: Any, shape: tuple[int, ...], by_gene: bool, workspace: Workspace
) -> CompressedMatrix:
    check_shape(name, int(shape[1]), int(shape[0]))
    values, indices = (StoredArray(name, path, group[key]) for key in ("data", "indices"))
    arrays = values, indices, read_whole(name, group["indptr"])
    return CompressedMatrix(name, arrays, shape, by_gene, workspace)


def read_whole(name: str, dataset: Any) -> np.ndarray:
    """A dataset may declare any size at all without storing a byte."""
    check_limit(f"{name}, {dataset.name}", dataset.size, "entries", MAX_SAMPLES)
    if dataset.nbytes > _MAX_COMPRESSION * max(dataset.file.id.get_filesize(), 4096):
        raise ValueError(f"{dataset.name} declares far more than the file holds")
    return dataset[()]

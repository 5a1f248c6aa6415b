"""Pieces of a matrix on disk, each with its genes in order, so that a block is a few reads.

The file is the pieces' arrays, a JSON index, and a trailer with the index's length and a checksum
of all that precedes. It gets its name only when it is complete.
"""

from __future__ import annotations

import json
import os
import struct
import sys
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.matrices.pieces import Piece, join_sparse
from xiscan.io.workspace import MIB, writing_to
from xiscan.phrases import reading

_MAGIC = b"xistage1"
_SECONDS_TO_RENAME = 600
_TRAILER = struct.Struct("<QI8s")


class StagedFile:
    n_bytes = 0  # held in memory

    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        self.path = path
        self.genes = range(*index["genes"])
        self.dtype = np.dtype(index["dtype"])
        self._n_samples: int = index["n_samples"]
        self._sparse: bool = index["sparse"]
        # A row a piece: offset, first gene, genes, first sample, and samples or stored values.
        self._pieces = np.array(index["pieces"], np.int64).reshape(-1, 5)
        self._stored_before = np.array(index["stored_before"], np.int64)  # each gene, if sparse

    @classmethod
    def reuse(cls, path: Path) -> StagedFile | None:
        """What an earlier run staged, if it is there and every byte is as written."""
        with suppress(OSError, ValueError, struct.error), path.open("rb") as file:
            body = file.seek(-_TRAILER.size, os.SEEK_END)
            index_size, expected, magic = _TRAILER.unpack(file.read())
            file.seek(0)
            checksum = 0
            for done in range(0, body, 4 * MIB):
                checksum = zlib.crc32(file.read(min(4 * MIB, body - done)), checksum)
            if (magic, checksum) == (_MAGIC, expected):
                file.seek(body - index_size)
                return cls(path, json.loads(file.read(index_size)))
        return None

    @classmethod
    def write(cls, path: Path, index: dict[str, Any], pieces: Iterable[Piece]) -> StagedFile:
        """`index` has the range of `genes`, `n_samples`, `dtype` and `sparse`."""
        index = {**index, "pieces": []}
        stored_before = np.zeros(len(range(*index["genes"])) + 1 if index["sparse"] else 0, int)
        partial = path.with_name(f"{path.name}.{os.urandom(8).hex()}.partial")
        try:
            with writing_to(path.parent):
                path.parent.mkdir(parents=True, exist_ok=True)
                _remove_abandoned(path)
                with partial.open("xb") as file:
                    _lock(file)
                    checksum = 0
                    for gene, sample, block, _ in pieces:
                        if isinstance(block, SparseBlock):
                            size = len(block.values)
                            stored_before += block.offsets
                        else:
                            size = block.shape[1]
                        index["pieces"].append([file.tell(), gene, len(block), sample, size])
                        for array in _arrays(block):
                            checksum = zlib.crc32(array.data, checksum)
                            file.write(array.data)
                    index["stored_before"] = stored_before.tolist()
                    text = json.dumps(index).encode()
                    file.write(text + _TRAILER.pack(len(text), zlib.crc32(text, checksum), _MAGIC))
                    # No fsync: after a crash, the checksum finds what never reached the disk.
                # Windows can neither rename an open file nor replace one. Another run may have
                # finished first and be reading its copy, whose pieces may be cut differently.
                if rival := cls.reuse(path):
                    return rival
                try:
                    partial.replace(path)
                except PermissionError:
                    if rival := cls.reuse(path):
                        return rival
                    raise
        finally:
            with suppress(OSError):
                partial.unlink()
        return cls(path, index)

    def stored_in(self, start: int, stop: int) -> int:
        first = self.genes.start
        return int(self._stored_before[stop - first] - self._stored_before[start - first])

    def read(self, start: int, stop: int) -> Block:
        if not self.path.exists():
            raise XiscanError(
                f"{self.path}: the working copy of the matrix is not there. "
                "On a cluster, give a --scratch folder that every node can read."
            )
        with reading(str(self.path), "a working copy"), self.path.open("rb") as file:
            return (self._read_sparse if self._sparse else self._read_dense)(file, start, stop)

    def _read_dense(self, file: BinaryIO, start: int, stop: int) -> Block:
        block = np.empty((stop - start, self._n_samples), self.dtype)
        firsts, counts = self._pieces[:, 1], self._pieces[:, 2]
        overlapping = self._pieces[(firsts < stop) & (firsts + counts > start)]
        for offset, gene, n_genes, sample, width in overlapping.tolist():
            low, high = max(start, gene), min(stop, gene + n_genes)
            values = _fetch(file, offset, self.dtype, (low - gene) * width, (high - gene) * width)
            block[low - start : high - start, sample : sample + width] = values.reshape(-1, width)
        return block

    def _read_sparse(self, file: BinaryIO, start: int, stop: int) -> Block:
        parts = []
        for offset, gene, n_genes, _, stored in self._pieces.tolist():
            offsets = _fetch(file, offset, np.int64, start - gene, stop - gene + 1)
            low, high = int(offsets[0]), int(offsets[-1])
            samples_at = offset + 8 * (n_genes + 1)
            samples = _fetch(file, samples_at, np.int32, low, high)
            values = _fetch(file, samples_at + 4 * stored, self.dtype, low, high)
            parts.append(SparseBlock(offsets - low, samples, values, self._n_samples))
        return join_sparse(parts, stop - start, self._n_samples, self.dtype)


def _fetch(file: Any, offset: int, dtype: Any, start: int, stop: int) -> np.ndarray:
    """Read, never map: mapped pages would count against the memory budget."""
    array = np.empty(stop - start, dtype)
    file.seek(offset + start * array.itemsize)
    if file.readinto(array.view(np.uint8)) != array.nbytes:
        raise EOFError("it ends early")
    return array


def _arrays(block: Block) -> Iterator[np.ndarray]:
    if isinstance(block, SparseBlock):
        yield np.ascontiguousarray(block.offsets, np.int64)
        yield np.ascontiguousarray(block.samples, np.int32)
        yield np.ascontiguousarray(block.values)
        return
    # A few genes at a time, so that a transposition stays in the cache.
    step = max(16, MIB // 2 // max(block[:1].nbytes, 1))
    for first in range(0, len(block), step):
        yield np.ascontiguousarray(block[first : first + step])


def _lock(file: BinaryIO) -> bool:
    """The system drops this lock when its process dies. Some file systems have no locks."""
    if sys.platform == "win32":
        return True  # there, a file that another process has open cannot be removed
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove_abandoned(path: Path) -> None:
    """Free the space taken by killed attempts at this same file."""
    for partial in path.parent.glob(f"{path.name}.*.partial"):
        with suppress(OSError):
            if _is_abandoned(partial):
                partial.unlink()


def _is_abandoned(partial: Path) -> bool:
    """A writer holds no lock just after it makes its file, nor just before it renames it."""
    with partial.open("r+b") as file:
        if not (partial.stat().st_size and _lock(file)):
            return False
        file.seek(max(file.seek(0, os.SEEK_END) - len(_MAGIC), 0))
        return file.read() != _MAGIC or time.time() - partial.stat().st_mtime > _SECONDS_TO_RENAME

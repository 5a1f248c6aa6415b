"""Matrices that cannot be read a few genes at a time: read once, then kept in memory or on disk.

A reader gives pieces, in whatever order its file has them. A staged file holds the pieces' arrays,
each with its genes in order, so that a block is a few reads; then a JSON index, and a trailer with
the index's length and a checksum of all that precedes. It gets its name only when it is complete.
"""

from __future__ import annotations

import json
import os
import struct
import sys
import threading
import time
import zlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.io.workspace import MIB, Workspace, writing_to
from xiscan.phrases import reading


class Piece(NamedTuple):
    """A block whose first value belongs to this gene and sample.

    A sparse piece has all the genes being prepared, and numbers its samples as the matrix does.
    """

    gene: int
    sample: int
    block: Block
    share_done: float


class Retype(Exception):
    """The values read so far need another type: start again with it."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)


class HeldDense:
    def __init__(self, genes: range, n_samples: int, dtype: np.dtype, pieces: Iterable[Piece]):
        self.genes = genes
        self.n_bytes = len(genes) * n_samples * dtype.itemsize
        self._values: Any = None
        for gene, sample, block, _ in pieces:
            assert isinstance(block, np.ndarray)
            if block.shape == (len(genes), n_samples):
                self._values = block
                continue
            if self._values is None:
                # The pieces' own order makes each copy a plain one.
                self._values = np.empty_like(block, shape=(len(genes), n_samples))
            first = gene - genes.start
            self._values[first : first + len(block), sample : sample + block.shape[1]] = block

    def read(self, start: int, stop: int) -> Block:
        return self._values[start - self.genes.start : stop - self.genes.start]

    def pieces(self) -> Iterator[Piece]:
        yield Piece(self.genes.start, 0, self._values, 1)


class HeldSparse:
    def __init__(self, genes: range, n_samples: int, dtype: np.dtype, pieces: Iterable[Piece]):
        self.genes, self._n_samples, self._dtype = genes, n_samples, dtype
        self._blocks = [piece.block for piece in pieces if isinstance(piece.block, SparseBlock)]
        self.n_bytes = sum(b.values.nbytes + b.samples.nbytes for b in self._blocks)

    def read(self, start: int, stop: int) -> Block:
        first, last = start - self.genes.start, stop - self.genes.start
        parts = [block[first:last] for block in self._blocks]
        return join_sparse(parts, stop - start, self._n_samples, self._dtype)

    def stored_in(self, start: int, stop: int) -> int:
        first, last = start - self.genes.start, stop - self.genes.start
        return sum(int(block.offsets[last] - block.offsets[first]) for block in self._blocks)

    def pieces(self) -> Iterator[Piece]:
        return (Piece(self.genes.start, 0, block, 1) for block in self._blocks)


def sparse_piece(
    genes: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    wanted: range,
    n_samples: int,
    share_done: float,
) -> Piece:
    """From entries in any order, those of the wanted genes."""
    from scipy.sparse import coo_array

    kept = (genes >= wanted.start) & (genes < wanted.stop)
    places = (genes[kept] - wanted.start, samples[kept])
    part = coo_array((values[kept], places), (len(wanted), n_samples)).tocsr()
    block = SparseBlock(
        part.indptr, part.indices.astype(np.int32, copy=False), part.data, n_samples
    )
    return Piece(wanted.start, 0, block, share_done)


def join_sparse(
    parts: Sequence[SparseBlock], n_genes: int, n_samples: int, dtype: np.dtype
) -> SparseBlock:
    """One block from several that hold the same genes in other samples."""
    if len(parts) == 1:
        return parts[0]
    offsets = sum((part.offsets for part in parts), np.zeros(n_genes + 1, np.int64))
    samples, values = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], dtype)
    free = offsets[:-1].copy()
    for part in parts:
        counts = np.diff(part.offsets)
        places = np.repeat(free - part.offsets[:-1], counts)
        places += np.arange(len(places))
        samples[places], values[places] = part.samples, part.values
        free += counts
    return SparseBlock(offsets, samples, values, n_samples)


def is_in_order(block: SparseBlock) -> bool:
    """Whether each gene's samples rise, so that none can come twice."""
    rises = block.samples[1:] > block.samples[:-1]
    gene_starts = block.offsets[1:-1]
    rises[gene_starts[(gene_starts > 0) & (gene_starts <= len(rises))] - 1] = True
    return bool(rises.all())


def without_repeats(block: SparseBlock) -> SparseBlock:
    """Entries given twice are added up, as SciPy does. The block itself is left alone."""
    if is_in_order(block):
        return block
    from scipy.sparse import csr_array

    arrays = (block.values, block.samples, block.offsets)
    summed = csr_array(arrays, shape=(len(block), block.n_samples), copy=True)
    summed.sum_duplicates()
    samples = summed.indices.astype(np.int32, copy=False)
    return SparseBlock(summed.indptr.astype(np.int64), samples, summed.data, block.n_samples)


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


class StagedMatrix(Matrix):
    def __init__(self, name: str, workspace: Workspace) -> None:
        super().__init__(name)
        self.workspace = workspace
        self._stores: list[HeldDense | HeldSparse | StagedFile] = []
        self._lock = threading.RLock()

    @abstractmethod
    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """One pass over these genes, in `dtype`, `workspace.piece_bytes` at a time."""

    @abstractmethod
    def selection(self) -> object:
        """Whatever besides the files decides the values, in a form with a stable repr."""

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        with self._lock:
            while start < stop and not self._store_of(start, stop):
                try:
                    self._stores.append(self._load(range(start, stop), progress))
                except Retype as retype:
                    self.dtype = retype.dtype

    def read(self, start: int, stop: int) -> Block:
        if not self._store_of(start, stop):
            self.prepare(0, len(self.gene_ids))
        return self._store_of(start, stop).read(start, stop)

    def stored_in(self, start: int, stop: int) -> int:
        store = self._store_of(start, stop) if self.sparse else None
        return store.stored_in(start, stop) if store else super().stored_in(start, stop)

    def close(self) -> None:
        self._stores = []
        super().close()

    def __getstate__(self) -> dict[str, Any]:
        """What is held in memory goes to disk first, so that a pickle holds only its path."""
        with self._lock:
            self._stores = [
                self._stage(store.genes, store.pieces())
                if isinstance(store, HeldDense | HeldSparse)
                else store
                for store in self._stores
            ]
        return {**self.__dict__, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    def _store_of(self, start: int, stop: int) -> Any:
        covering = (s for s in self._stores if s.genes.start <= start and stop <= s.genes.stop)
        return next(covering, None)

    def _load(
        self, genes: range, progress: OnProgress | None
    ) -> HeldDense | HeldSparse | StagedFile:
        def pieces() -> Iterator[Piece]:
            for piece in self.pieces(genes.start, genes.stop):
                yield piece
                if progress:
                    progress(piece.share_done)

        per_value = self.dtype.itemsize + (4 if self.sparse else 0)
        # A sparse matrix may have most of its values in a few of its genes.
        n_genes = len(self.gene_ids) if self.sparse and len(genes) > 100 else len(genes)
        held = sum(store.n_bytes for store in self._stores)
        if not self.workspace.holds(held + int(n_genes * self.stored_per_gene * per_value)):
            return self._stage(genes, pieces())
        if not self.sparse:
            return HeldDense(genes, self.n_samples, self.dtype, pieces())
        # How many values it stores may have been an estimate.
        so_far, rest = [], pieces()
        for piece in rest:
            assert isinstance(piece.block, SparseBlock)
            so_far.append(piece)
            held += len(piece.block.values) * per_value
            if not self.workspace.holds(held):
                return self._stage(genes, chain(so_far, rest))
        return HeldSparse(genes, self.n_samples, self.dtype, so_far)

    def _stage(self, genes: range, pieces: Iterable[Piece]) -> StagedFile:
        path = self._staged_path(genes)
        if earlier := StagedFile.reuse(path):
            self.dtype = earlier.dtype
            return earlier
        index = {
            "genes": [genes.start, genes.stop],
            "n_samples": self.n_samples,
            "dtype": self.dtype.str,
            "sparse": self.sparse,
        }
        return StagedFile.write(path, index, pieces)

    def _staged_path(self, genes: range) -> Path:
        """Named after its source, so that a changed file or option never meets an old copy."""
        from hashlib import sha256

        from xiscan._version import __version__

        with reading(self.name, "a matrix"):
            stats = [(str(path.resolve()), path.stat()) for path in self.files]
        stamps = [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats]
        key = sha256(repr((__version__, stamps, self.selection())).encode()).hexdigest()[:24]
        shared = self.workspace.scratch if self.files else None
        folder = Path(shared).resolve() if shared else self.temporary.path
        return folder / f"{key}-{genes.start}-{genes.stop}.staged"

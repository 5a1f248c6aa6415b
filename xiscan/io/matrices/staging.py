"""Matrices that cannot be read a few genes at a time: read once, then kept in memory or on disk."""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xiscan.blocks import Block, SparseBlock
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.io.matrices.pieces import HeldDense, HeldSparse, Piece, Retype
from xiscan.io.workspace import Workspace
from xiscan.phrases import reading

if TYPE_CHECKING:
    from xiscan.io.matrices.staged_file import StagedFile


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
        from xiscan.io.matrices.staged_file import StagedFile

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

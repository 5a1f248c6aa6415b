"""Keep every gene's numbers until all parts are in: in memory, or else in a scratch file."""

from __future__ import annotations

import math
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from xiscan.columns import Scores
from xiscan.errors import XiscanError
from xiscan.io.workspace import Workspace

_STRETCH_BYTES = 12 * 2**20  # small parts are written together, or reading would take many seeks


class Gathered:
    """Takes parts, which are runs of genes, and gives back families over all the genes.

    Each comparison's arrays are families × genes, with any further axes after those.
    """

    def __init__(self, n_genes: int, workspace: Workspace) -> None:
        self._n_genes, self._workspace = n_genes, workspace
        self._store: _InMemory | _OnDisk | None = None
        self.bytes_held = 0

    def add(self, genes: range, part: Sequence[Scores]) -> None:
        if self._store is None:
            n_bytes = sum(x.nbytes for scores in part for x in scores.values())
            n_bytes = n_bytes // len(genes) * self._n_genes
            if n_bytes <= self._workspace.memory:
                self._store, self.bytes_held = _InMemory(self._n_genes, part), n_bytes
            else:
                self._store = _OnDisk(self._n_genes, part, self._workspace.scratch)
        self._store.add(genes, part)

    def families(self, comparison: int, families: range) -> Scores:
        """Return their arrays, which must not be changed. One that all families share, which
        was added with a single row, is repeated for each."""
        assert self._store is not None
        return {
            name: np.broadcast_to(values, (len(families), *values.shape[1:]))
            for name, values in self._store.read(comparison, families).items()
        }


def _rows_of(families: range, n_rows: int) -> range:
    return families if n_rows > 1 else range(1)


class _InMemory:
    def __init__(self, n_genes: int, part: Sequence[Scores]) -> None:
        self._arrays = [
            {name: np.empty((len(x), n_genes, *x.shape[2:]), x.dtype) for name, x in own.items()}
            for own in part
        ]

    def add(self, genes: range, part: Sequence[Scores]) -> None:
        for arrays, scores in zip(self._arrays, part, strict=True):
            for name, values in arrays.items():
                values[:, genes.start : genes.stop] = scores[name]

    def read(self, comparison: int, families: range) -> Scores:
        own = self._arrays[comparison]
        rows = {name: _rows_of(families, len(values)) for name, values in own.items()}
        return {name: own[name][at.start : at.stop] for name, at in rows.items()}


class _OnDisk:
    """Stretches of genes, in a file that has no name and so is never left behind.

    All have the same arrays, so an array's place in a stretch follows from its number of genes.
    """

    def __init__(self, n_genes: int, part: Sequence[Scores], folder: Path | None) -> None:
        self._n_genes, self._folder = n_genes, folder
        self._seeking = threading.Lock()
        self._waiting: list[tuple[range, Sequence[Scores]]] = []
        self._n_added = self._n_waiting = 0
        self._stretches: list[tuple[np.ndarray, int]] = []  # their genes and places in the file
        # For each comparison and array: bytes before it for each gene, its type and its shape.
        self._layout: list[dict[str, tuple[int, np.dtype, tuple[int, ...]]]] = []
        before = 0
        for scores in part:
            self._layout.append({})
            for name, values in scores.items():
                self._layout[-1][name] = before, values.dtype, values.shape
                before += values[:, 0].nbytes
        self._stretch_genes = _STRETCH_BYTES // before
        with self._explaining_errors():
            self._file: IO[bytes] = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, genes: range, part: Sequence[Scores]) -> None:
        self._waiting.append((genes, part))
        self._n_added += len(genes)
        self._n_waiting += len(genes)
        if self._n_waiting >= self._stretch_genes or self._n_added == self._n_genes:
            with self._explaining_errors():
                self._write_waiting()

    def _write_waiting(self) -> None:
        genes, parts = zip(*self._waiting, strict=True)
        self._waiting, self._n_waiting = [], 0
        self._stretches.append((np.concatenate(genes), self._file.seek(0, 2)))
        for layout, *own in zip(self._layout, *parts, strict=True):
            for name, (_, dtype, _) in layout.items():
                values = np.concatenate([scores[name] for scores in own], axis=1, dtype=dtype)
                content = memoryview(values.tobytes())
                while content:  # an unbuffered file may take only a part
                    content = content[self._file.write(content) :]

    def read(self, comparison: int, families: range) -> Scores:
        arrays = {}
        for name, (before, dtype, (n_rows, _, *further)) in self._layout[comparison].items():
            rows, cell = _rows_of(families, n_rows), dtype.itemsize * math.prod(further)
            arrays[name] = values = np.empty((len(rows), self._n_genes, *further), dtype)
            for genes, start in self._stretches:
                with self._seeking:
                    self._file.seek(start + (before + rows.start * cell) * len(genes))
                    piece = np.frombuffer(self._file.read(len(rows) * len(genes) * cell), dtype)
                values[:, genes] = piece.reshape(len(rows), len(genes), *further)
        return arrays

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise XiscanError(
                f"The results do not fit in memory, and {self._folder or tempfile.gettempdir()} "
                f"cannot take them ({error.strerror}). Free some space there, choose another "
                "place with --scratch or TMPDIR, or give more --memory."
            ) from error

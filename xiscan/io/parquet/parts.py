"""One Parquet file, opened in whichever way its footer's size allows."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyarrow as pa

from xiscan.io.parquet.footer import BAND, FooterIndex, footer_size
from xiscan.io.tables.arrow_values import stored_type
from xiscan.io.workspace import Workspace

try:  # the public module also loads every remote file system, which takes 40 ms
    from pyarrow._parquet import ParquetReader
except ImportError:
    from pyarrow.parquet import ParquetReader

_FOOTER_GROWTH = 12  # in Arrow's hands, measured on files that pandas wrote
_BANDS_AT_ONCE = 64


def open_part(path: Path, workspace: Workspace) -> WholePart | BandedPart:
    if footer_size(path) * _FOOTER_GROWTH > max(workspace.memory // 2, 2**20):
        index = FooterIndex(path)
        if index.is_flat:
            return BandedPart(index)
    return WholePart(path)


def _reader(file: Any, metadata: Any = None) -> Any:
    reader = ParquetReader()
    reader.open(
        file,
        metadata=metadata,
        pre_buffer=False,
        thrift_string_size_limit=2**31 - 1,
        thrift_container_size_limit=10_000_000,
        page_checksum_verification=True,
    )
    return reader


def _count_leaves(kind: pa.DataType) -> int:
    kind = stored_type(kind)
    return sum(_count_leaves(kind.field(i).type) for i in range(kind.num_fields)) or 1


class WholePart:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._reader: Any = None
        self._lock = threading.RLock()  # Arrow does not promise that one reader can be shared
        metadata = self._opened().metadata
        self.heights = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        # Parquet numbers the leaves of a nested column: where each column's start, if any has more.
        self._leaves: list[int] = []
        if any(len(path) > 1 for path in self._opened().column_paths):
            self._leaves = [0, *accumulate(map(_count_leaves, self.schema().types))]

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "heights": self.heights, "_leaves": self._leaves}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _reader=None, _lock=threading.RLock())

    def _opened(self) -> Any:
        with self._lock:
            if self._reader is None:
                self._reader = _reader(pa.OSFile(str(self.path)))
            return self._reader

    def schema(self) -> pa.Schema:
        return self._opened().schema_arrow

    def metadata(self) -> dict[bytes, bytes]:
        return self._opened().metadata.metadata or {}

    def read(self, groups: Sequence[int], columns: Sequence[int], threads: bool) -> Any:
        with self._lock:
            reader = self._opened()
            if self._leaves:
                columns = [i for c in columns for i in range(self._leaves[c], self._leaves[c + 1])]
            return reader.read_row_groups(list(groups), list(columns), threads)

    def release(self) -> None:
        """Free the footer; it is read again when next needed."""
        self._reader = None


class BandedPart:
    def __init__(self, index: FooterIndex) -> None:
        self.path, self.heights, self._index = index.path, index.heights, index

    def schema(self) -> pa.Schema:
        bands = range(-(-self._index.n_columns // BAND))
        fields: list[pa.Field] = []
        for first in bands[::_BANDS_AT_ONCE]:
            footer = self._index.cut(bands[first : first + _BANDS_AT_ONCE], [])
            fields += _reader(pa.BufferReader(footer)).schema_arrow
        return pa.schema(fields, self.metadata())

    def metadata(self) -> dict[bytes, bytes]:
        return {b"pandas": self._index.pandas_metadata}

    def read(self, groups: Sequence[int], columns: Sequence[int], threads: bool) -> Any:
        bands = sorted({column // BAND for column in columns})
        first_of = {band: at * BAND for at, band in enumerate(bands)}
        metadata = _reader(pa.BufferReader(self._index.cut(bands, groups))).metadata
        with pa.OSFile(str(self.path)) as file:
            within = [first_of[column // BAND] + column % BAND for column in columns]
            return _reader(file, metadata).read_row_groups(
                list(range(len(groups))), within, threads
            )

    def release(self) -> None:
        """Nothing large is held."""

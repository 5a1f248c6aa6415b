"""A Parquet file, or a folder of parts with the same columns, as a table.

Each file is opened in whichever way its footer's size allows.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from xiscan.errors import XiscanError
from xiscan.io.limits import check_declared_rows
from xiscan.io.parquet.footer import BAND, FooterIndex, footer_size, is_encrypted
from xiscan.io.sources import ENCRYPTED_PARQUET, Source
from xiscan.io.tables.arrow import (
    NUMERIC_TYPES,
    ArrowTable,
    limit_threads,
    reading_arrow,
    stored_type,
    string_array,
    table_values,
)
from xiscan.io.tables.base import TableTile, common_type
from xiscan.io.workspace import Workspace
from xiscan.phrases import some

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


FORMAT_KEY = b"xiscan.format_version"

Part = WholePart | BandedPart


class ParquetTable(ArrowTable):
    def __init__(self, source: Source, workspace: Workspace) -> None:
        self.name, self._threads = source.name, workspace.threads
        self.parts: list[Part] = []
        self._types_differ = False
        self._partitions: dict[str, list[str]] = {}
        files = _files_in(source) if source.kind == "folder" else [source.path]
        schema: Any = None
        for file in files:
            name = str(file) if source.kind == "folder" else self.name
            with _reading(name, file):
                self.parts.append(part := open_part(file, workspace))
                schema = part.schema() if schema is None else self._common_schema(schema, part)
                check_declared_rows(name, sum(part.heights), file.stat().st_size)
            if len(files) > 1:  # wide files have large footers: hold one at a time
                part.release()
        self._last_read = self.parts[0]
        with self.reading():
            super().__init__(source.name, schema, sum(sum(part.heights) for part in self.parts))
            self.converted = len(files) == 1 and len(schema) < 10 and FORMAT_KEY in part.metadata()
        self.reads_columns = len(self.parts) == 1
        if source.kind == "folder":
            self.files = files
            self._add_partitions(source.path)

    def reading(self) -> AbstractContextManager[None]:
        return _reading(self.name, self._last_read.path)

    def _common_schema(self, so_far: pa.Schema, part: Part) -> pa.Schema:
        """Parts written one by one may disagree on a column's type, such as integer or float."""
        schema = part.schema()
        if schema.equals(so_far):
            return so_far
        if schema.names != so_far.names:
            odd = set(schema.names).symmetric_difference(so_far.names)
            how = f"only one has {some(sorted(odd))}" if odd else "their order differs"
            raise XiscanError(
                f"{self.parts[0].path} and {part.path} have different columns: {how}. "
                "Parts must hold further rows of one table; move other files out of the folder."
            )
        self._types_differ = True
        return pa.schema(list(map(_common_field, so_far, schema)), so_far.metadata)

    def _add_partitions(self, folder: Path) -> None:
        """A folder called 'site=A' stands for a column that its parts leave out."""
        from urllib.parse import unquote

        for at, part in enumerate(self.parts):
            for step in part.path.relative_to(folder).parts[:-1]:
                key, equals, value = map(unquote, step.partition("="))
                if equals and key not in self.columns[: len(self.type_ids)]:
                    if key not in self.columns:
                        self.not_numeric.add(len(self.columns))
                        self.columns.append(key)
                    values = self._partitions.setdefault(key, [""] * len(self.parts))
                    values[at] = "" if value == "__HIVE_DEFAULT_PARTITION__" else value

    def _column(self, column: int) -> pa.ChunkedArray:
        if column < len(self.type_ids):
            return super()._column(column)
        values = zip(self._partitions[self.columns[column]], self.parts, strict=True)
        return pa.chunked_array([string_array([v] * sum(part.heights)) for v, part in values])

    def read_groups(self, part: Part, groups: Sequence[int], columns: Sequence[int]) -> pa.Table:
        limit_threads(self._threads)
        if part is not self._last_read:
            self._last_read.release()
            self._last_read = part
        with self.reading():
            table = part.read(groups, columns, self._threads > 1)
            if table.num_rows != sum(part.heights[group] for group in groups):
                raise EOFError("it has fewer rows than it declares")
            return table

    def fetch(self, columns: Sequence[int]) -> pa.Table:
        tables = [self.read_groups(p, range(len(p.heights)), columns) for p in self.parts]
        if len(tables) == 1:
            return tables[0]
        with self.reading():
            return pa.concat_tables(
                map(_without_dictionaries, tables), promote_options="permissive"
            )

    def record_batches(self, columns: list[int], height: int) -> Iterator[list[pa.Array]]:
        """Stream these columns page by page, since a row group may be far larger than memory."""
        from pyarrow.parquet import ParquetFile

        stored = [column for column in columns if column < len(self.type_ids)]
        for number, part in enumerate(self.parts):
            from_path = [self._partitions[self.columns[c]][number] for c in columns[len(stored) :]]
            with pa.OSFile(str(part.path)) as stream:
                file = ParquetFile(
                    stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
                )
                names = [file.schema_arrow.names[column] for column in stored]
                count = 0
                for batch in file.iter_batches(height, columns=names, use_threads=False):
                    count += batch.num_rows
                    constant = [pa.repeat(string_array([t])[0], batch.num_rows) for t in from_path]
                    yield [*(batch.column(name) for name in names), *constant]
                if count != sum(part.heights):
                    raise EOFError("it has fewer rows than it declares")

    def value_type(self, columns: Sequence[int]) -> np.dtype:
        dtype = super().value_type(columns)
        self.uniform &= not self._types_differ
        return dtype

    def tiles(
        self, columns: Sequence[int], rows: range, dtype: np.dtype, workspace: Workspace
    ) -> Iterator[TableTile]:
        # Small tiles reuse the memory of the last; fresh pages cost more than decoding does.
        budget = workspace.piece_bytes // dtype.itemsize // 4
        done = 0
        for part, groups, span in self.runs(rows, max(1, budget // len(columns))):
            low, high = max(span.start, rows.start), min(span.stop, rows.stop)
            step = max(1, budget // len(span))
            for first in range(0, len(columns), step):
                table = self.read_groups(part, groups, columns[first : first + step])
                with self.reading():
                    values = table_values(table, dtype, self.name, self.uniform, genes=False)
                values = values[low - span.start : high - span.start]
                done += values.size
                yield TableTile(low, first, values, done / (len(rows) * len(columns)))

    def runs(self, rows: range, height: int) -> Iterator[tuple[Part, list[int], range]]:
        """The row groups that overlap these rows, small ones gathered up to about this height."""
        end = 0
        for part in self.parts:
            groups: list[int] = []
            start = stop = end
            for group, size in enumerate(part.heights):
                end += size
                if size and end > rows.start and end - size < rows.stop:
                    start, stop = start if groups else end - size, end
                    groups.append(group)
                    if stop - start >= height:
                        yield part, groups, range(start, stop)
                        groups = []
            if groups:
                yield part, groups, range(start, stop)


@contextmanager
def _reading(name: str, path: Path) -> Iterator[None]:
    try:
        with reading_arrow(name, "Parquet"):
            yield
    except XiscanError as error:
        if error.__cause__ and is_encrypted(path):
            raise XiscanError(f"{name} is {ENCRYPTED_PARQUET}.") from error
        raise


def _common_field(one: pa.Field, other: pa.Field) -> pa.Field:
    if pa.types.is_null(one.type) or pa.types.is_null(other.type):
        return other if pa.types.is_null(one.type) else one
    dtypes = [NUMERIC_TYPES[f.type.id] for f in (one, other) if f.type.id in NUMERIC_TYPES]
    if len(dtypes) == 2 and one.type != other.type:
        return one.with_type(pa.from_numpy_dtype(common_type(dtypes)))
    return other if one.type.id in NUMERIC_TYPES else one


def _without_dictionaries(table: pa.Table) -> pa.Table:
    """Only some parts may know that a column is categorical."""
    for at, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            table = table.set_column(at, field.name, table.column(at).cast(field.type.value_type))
    return table


def _files_in(source: Source) -> list[Path]:
    """In natural order, without the markers and checksums that Spark and Dask leave."""

    def order(path: Path) -> list[str]:
        return [
            word.zfill(20) if word.isdigit() else word for word in re.split(r"(\d+)", str(path))
        ]

    def is_part(path: Path) -> bool:
        if not path.is_file() or any(s[0] in "._" for s in path.relative_to(source.path).parts):
            return False
        with path.open("rb") as file:
            return path.suffix in (".parquet", ".pq", ".parq") or file.read(4) == b"PAR1"

    with reading_arrow(source.name, "a folder"):
        files = sorted(filter(is_part, source.path.rglob("*")), key=order)
    if not files:
        raise XiscanError(
            f"{source.name} is a folder with neither Parquet parts nor a 10x matrix.mtx in it. "
            "Give the matrix file itself, or the folder that holds those."
        )
    return files

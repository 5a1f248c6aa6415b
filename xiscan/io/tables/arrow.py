"""Tables with an Arrow schema, and their values as NumPy arrays.

Values go to and fro by way of buffers, since Arrow's own conversions import pandas.
"""

from __future__ import annotations

import json
import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from xiscan.io.factor import Factor, as_texts, factor_of_texts, trim_all
from xiscan.io.limits import MAX_COLUMNS, check_declared_rows, check_limit
from xiscan.io.matrices.staging import Retype
from xiscan.io.sources import ReadRequest, Source
from xiscan.io.tables.base import RowPiece, Table, TableTile, common_type, fit_in_floats
from xiscan.io.workspace import Workspace
from xiscan.phrases import reading

_UNNAMED_INDEX = ("__index_level_", "__null_dask_index__")
_NUMPY_TYPES: dict[int, np.dtype] = {
    pa.from_numpy_dtype(np.dtype(name)).id: np.dtype(name)
    for name in ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")
}
_WIDENED: dict[int, np.dtype] = {
    pa.bool_().id: np.dtype(np.uint8),
    pa.null().id: np.dtype(np.float32),
    **{
        getattr(pa, name)(1).id: np.dtype(float)
        for name in ("decimal32", "decimal64", "decimal128", "decimal256")
        if hasattr(pa, name)
    },
}
NUMERIC_TYPES = _NUMPY_TYPES | _WIDENED
_CATEGORICAL = re.compile(rb'_type":\s*"(categorical"|period\[|timedelta|duration\[)')
_FIELD_NAME = re.compile(rb'"field_name":\s*("(?:[^"\\]|\\.)*")')


class ArrowTable(Table):
    """What Parquet, Feather and tables in memory share: types, and pandas' index."""

    def __init__(self, name: str, schema: pa.Schema, n_rows: int) -> None:
        super().__init__(name)
        check_limit(name, len(schema), "columns", MAX_COLUMNS)
        self._n_rows = n_rows
        self.columns = list(map(str.strip, schema.names))
        self.type_ids = [kind.id for kind in schema.types]
        numeric = NUMERIC_TYPES.keys() & self.type_ids
        indexes = [name.startswith(_UNNAMED_INDEX) for name in self.columns]
        own = {kind for kind, is_index in zip(self.type_ids, indexes, strict=True) if not is_index}
        # Beside numbers, a flag is an annotation, as it is in a text file.
        if (numeric & own) - {pa.bool_().id, pa.null().id}:
            numeric.discard(pa.bool_().id)
        self.not_numeric = {c for c, kind in enumerate(self.type_ids) if kind not in numeric}
        metadata = (schema.metadata or {}).get(b"pandas", b"")
        categorical = set(categorical_columns(metadata))
        self._categorical = {c for c, name in enumerate(schema.names) if name in categorical}
        self.not_numeric |= self._categorical
        kinds = {column: stored_type(schema.field(column).type) for column in self.not_numeric}
        self.opaque = {
            column
            for column, kind in kinds.items()
            if not holds_text(kind) and not pa.types.is_integer(kind)
        }
        self.categories = {c for c, kind in kinds.items() if pa.types.is_integer(kind)}
        self._fetched: dict[int, pa.ChunkedArray] = {}
        self._texts: dict[int, list[str]] = {}
        self._expected: set[int] = set()
        self._range: range | None = None
        self._use_pandas_index(metadata)

    @abstractmethod
    def fetch(self, columns: Sequence[int]) -> pa.Table:
        """All rows of these columns, which are in rising order."""

    def _use_pandas_index(self, metadata: bytes) -> None:
        """Take the row names from pandas' metadata, of which only their entry is parsed."""
        found = re.search(rb'"index_columns":\s*', metadata)
        with suppress(ValueError, KeyError, TypeError):
            text = metadata[found.end() : found.end() + 2**16] if found else b"[]"
            levels = json.JSONDecoder().raw_decode(text.decode(errors="replace"))[0]
            for level in levels:
                if isinstance(level, dict):
                    self._use_range(range(level["start"], level["stop"], level["step"]), level)
                    continue
                column = self.columns.index(level.strip())
                if level.startswith(_UNNAMED_INDEX):
                    self.columns[column] = ""
                self.not_numeric.add(column)
                if self.index_column is None:
                    self.index_column = column
                else:
                    self.set_aside.add(column)

    def _use_range(self, rows: range, level: dict[str, Any]) -> None:
        """Use evenly spaced ids, which pandas stores as a range and not as a column."""
        if len(rows) != self._n_rows:  # as in one part of several
            return
        if (rows.start, rows.step) == (0, 1) and level["name"] is None:
            self.numbered_rows = True
            return
        self._range, self.index_column = rows, len(self.columns)
        self.columns.append(str(level["name"] or ""))
        self.not_numeric.add(self.index_column)

    def __getstate__(self) -> dict[str, Any]:
        """A worker runs many tasks at once, so each reads on one thread."""
        return {**self.__dict__, "_fetched": {}, "_texts": {}, "_threads": 1}

    @property
    def n_rows(self) -> int:
        return self._n_rows

    def expect(self, columns: Any) -> None:
        self._expected.update(column for column in columns if column < len(self.type_ids))

    def _column(self, column: int) -> pa.ChunkedArray:
        if column not in self._fetched:
            if not self.reads_columns:  # each fetch is a pass over every part
                self.expect(sorted(self.not_numeric - self.opaque)[:50])
            wanted = sorted((self._expected | {column}).difference(self._fetched))
            self._fetched.update(zip(wanted, self.fetch(wanted).columns, strict=True))
        return self._fetched[column]

    def texts(self, column: int) -> list[str]:
        if self._range is not None and column == self.index_column:
            return list(map(str, self._range))
        if column not in self._texts:
            with self.reading():
                cells = column_texts(self._column(column))
            self._texts[column] = list(map(str.strip, cells))
        return self._texts[column]

    def factor(self, column: int) -> Factor:
        if self._range is not None and column == self.index_column:
            return factor_of_texts(self.texts(column))
        with self.reading():
            return column_factor(self._column(column), column in self._categorical)

    def value_type(self, columns: Sequence[int]) -> np.dtype:
        kinds = set(map(self.type_ids.__getitem__, columns))
        self.uniform = len(kinds) == 1
        return common_type(NUMERIC_TYPES[kind] for kind in kinds)

    def read_columns(self, columns: Sequence[int], dtype: np.dtype, genes: bool) -> np.ndarray:
        with self.reading():
            return table_values(self.fetch(columns), dtype, self.name, self.uniform, genes)

    def streamed_columns(self, wanted: Sequence[int]) -> list[int]:
        """Not lists and the like, nor an index that is stored as a range."""
        stored = [
            column
            for column, kind in enumerate(self.type_ids)
            if column not in self.opaque or column in wanted or kind == pa.bool_().id
            if self.columns.count(self.columns[column]) == 1
        ]
        from_paths = range(len(self.type_ids), len(self.columns))
        return stored + [column for column in from_paths if column != self.index_column]

    def row_batches(
        self, columns: Sequence[int], value: int | None, height: int
    ) -> Iterator[RowPiece]:
        wanted = sorted({*columns, *([] if value is None else [value])})
        with self.reading():
            for arrays in self.record_batches(wanted, height):
                by_column = dict(zip(wanted, arrays, strict=True))
                values = np.empty(0)
                if value is not None:
                    numbers = pa.chunked_array([by_column[value]])
                    values = column_values(numbers, np.dtype(float), self.name)
                yield [by_column[column] for column in columns], values

    def record_batches(self, columns: list[int], height: int) -> Iterator[list[pa.Array]]:
        """Stream these columns, which are in rising order, in at most `height` rows."""
        for batch in self._batches(columns):
            for first in range(0, batch.num_rows, height):
                yield batch.slice(first, height).columns

    def _batches(self, columns: Sequence[int]) -> Iterator[Any]:
        return iter(self.fetch(columns).to_batches())

    def reading(self) -> AbstractContextManager[None]:
        return reading_arrow(self.name, "Arrow")


def reading_arrow(name: str, kind: str) -> AbstractContextManager[None]:
    return reading(
        name, kind, pa.ArrowException, ValueError, IndexError, OverflowError, RecursionError
    )


class MemoryTable(ArrowTable):
    """An Arrow table, or anything that can export one, such as a Polars DataFrame."""

    in_memory = True
    reads_columns = True

    def __init__(self, table: Any, name: str) -> None:
        self._table = table if isinstance(table, pa.Table) else pa.table(table)
        super().__init__(name, self._table.schema, self._table.num_rows)

    def fetch(self, columns: Sequence[int]) -> pa.Table:
        return self._table.select(list(columns))


class FeatherTable(ArrowTable):
    """Arrow's file format, or its stream format, which can only be read from the start."""

    def __init__(self, source: Source, workspace: Workspace) -> None:
        self._source, self._threads = source, workspace.threads
        self.name = source.name
        self._is_file = source.first_bytes(6) == b"ARROW1"
        with self._open([]) as reader:
            schema = reader.schema
        self._heights = [batch.num_rows for batch in self._batches([0])] if len(schema) else []
        check_declared_rows(source.name, sum(self._heights), source.path.stat().st_size)
        with self.reading():
            super().__init__(source.name, schema, sum(self._heights))

    @contextmanager
    def _open(self, columns: Sequence[int]) -> Iterator[Any]:
        limit_threads(self._threads)
        options = pa.ipc.IpcReadOptions(
            included_fields=list(columns), use_threads=self._threads > 1
        )
        with self.reading(), pa.OSFile(str(self._source.path)) as file:
            opener = pa.ipc.open_file if self._is_file else pa.ipc.open_stream
            try:
                yield opener(file, options=options)
            except pa.ArrowMemoryError as error:
                raise ValueError(f"a record batch is larger than memory: {error}") from error

    def _batches(self, columns: Sequence[int], chosen: range | None = None) -> Iterator[Any]:
        with self._open(columns) as reader:
            batches: Iterator[Any]
            if self._is_file:
                batches = map(reader.get_batch, chosen or range(reader.num_record_batches))
            else:
                batches = (b for i, b in enumerate(reader) if chosen is None or i in chosen)
            for batch in batches:
                batch.validate(full=True)  # the format has no checks of its own
                yield batch

    def fetch(self, columns: Sequence[int]) -> pa.Table:
        with self._open(columns) as reader:
            return pa.Table.from_batches(self._batches(columns), reader.schema)

    def tiles(
        self, columns: Sequence[int], rows: range, dtype: np.dtype, workspace: Workspace
    ) -> Iterator[TableTile]:
        ends = np.cumsum(self._heights)
        first, last = np.searchsorted(ends, [rows.start, rows.stop - 1], "right").tolist()
        step = max(1, workspace.piece_bytes // (max(self._heights) * dtype.itemsize))
        for column in range(0, len(columns), step):
            row = int(ends[first]) - self._heights[first]
            for batch in self._batches(columns[column : column + step], range(first, last + 1)):
                low, high = max(row, rows.start), min(row + batch.num_rows, rows.stop)
                part = pa.Table.from_batches([batch.slice(low - row, high - low)])
                row += batch.num_rows
                if low < high:
                    done = column + part.num_columns * (high - rows.start) / len(rows)
                    values = table_values(part, dtype, self.name, self.uniform, genes=False)
                    yield TableTile(low, column, values, done / len(columns))


def open_feather(request: ReadRequest) -> FeatherTable:
    return FeatherTable(request.source, request.workspace)


def limit_threads(threads: int) -> None:
    """Limit Arrow's pools, which belong to the process and start at the size of the host."""
    if threads > 1 and pa.cpu_count() != threads:
        pa.set_cpu_count(threads)
    if pa.io_thread_count() > threads:
        pa.set_io_thread_count(threads)


def view(array: pa.Array) -> np.ndarray:
    """The numbers in place, with anything at all where there is a null."""
    dtype = _NUMPY_TYPES[array.type.id]
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def _present(array: pa.Array) -> np.ndarray:
    bitmap = array.buffers()[0]
    if bitmap is None:
        return np.full(len(array), not array.null_count)
    bits = np.unpackbits(np.frombuffer(bitmap, np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(bool)


def column_values(
    column: pa.ChunkedArray, dtype: np.dtype, place: str = "", may_shift: bool = False
) -> np.ndarray:
    """Return a column's numbers, with NaN for null. Raises Retype if `dtype` has no NaN."""
    if column.null_count and dtype.kind != "f":
        raise Retype(np.float64)
    if column.null_count == len(column):
        return np.full(len(column), np.nan if len(column) else 0, dtype)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # the direct cast is not correctly rounded
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.uint8())
    if column.type.id not in _NUMPY_TYPES:
        column = column.cast(pa.from_numpy_dtype(dtype))
    chunks = column.chunks
    values = view(chunks[0]) if len(chunks) == 1 else np.concatenate(list(map(view, chunks)))
    present = np.concatenate(list(map(_present, chunks))) if column.null_count else None
    if present is not None:
        values = values[present]
    if values.dtype.kind in "iu" and values.itemsize == 8 and dtype.kind == "f":
        values = fit_in_floats(values, place, may_shift)
    if present is None:
        return values.astype(dtype, copy=False)
    filled = np.full(len(present), np.nan, dtype)
    filled[present] = values
    return filled


def table_values(
    table: pa.Table, dtype: np.dtype, name: str, uniform: bool, genes: bool
) -> np.ndarray:
    """Return the numbers as rows × columns. `uniform` says that all columns have one type."""
    first = table.schema.field(0).type
    # One call for the whole table, where columns are so many and short that their number counts.
    if uniform and table.num_rows and first.id in _NUMPY_TYPES and _NUMPY_TYPES[first.id] == dtype:
        batches = table.to_batches()
        batch = batches[0] if len(batches) == 1 else table.combine_chunks().to_batches()[0]
        try:
            return batch.to_tensor(null_to_nan=dtype.kind == "f", row_major=False).to_numpy()
        except pa.ArrowTypeError:
            raise Retype(np.float64) from None
    values = np.empty((table.num_columns, table.num_rows), dtype)
    for row, column, title in zip(values, table.columns, table.column_names, strict=True):
        row[:] = column_values(column, dtype, f"{name}, column {title!r}", genes)
    return values.T


def stored_type(kind: pa.DataType) -> pa.DataType:
    """Return the type inside the wrapping of an extension, a dictionary or runs."""
    if isinstance(kind, pa.BaseExtensionType):
        return stored_type(kind.storage_type)
    is_encoded = pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind)
    return stored_type(kind.value_type) if is_encoded else kind


def holds_text(kind: pa.DataType) -> bool:
    name = str(stored_type(kind))
    return name.removeprefix("large_").startswith(("string", "binary", "fixed_size_binary"))


def column_texts(column: pa.ChunkedArray) -> list[str]:
    if pa.types.is_temporal(column.type) and getattr(column.type, "unit", "") == "ns":
        column = column.cast(pa.string())  # Python's own times stop at microseconds
    cells = column.to_pylist()
    if pa.types.is_decimal(column.type):
        cells = [cell if cell is None or cell % 1 else int(cell) for cell in cells]
    return as_texts(cells)


def column_factor(column: pa.ChunkedArray, declared: bool) -> Factor:
    factor = factor_of_texts(column_texts(column))
    return Factor(factor.levels, factor.codes, declared or pa.types.is_dictionary(column.type))


def number_array(values: np.ndarray) -> pa.Array:
    values = np.ascontiguousarray(values).reshape(-1)
    buffers = [None, pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def string_array(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    offsets = np.zeros(len(encoded) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, encoded), np.int32, len(encoded)), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def categorical_entries(data: Any, start: int, stop: int) -> Iterator[bytes]:
    """For each categorical column, the text from its name to its type. `data` may be mapped."""
    for found in _CATEGORICAL.finditer(data, start, stop):
        name = data.rfind(b'"field_name"', max(start, found.start() - 4096), found.start())
        if name >= 0:
            yield data[name : found.end()]


def categorical_columns(metadata: bytes) -> Iterator[str]:
    """Name the categories, periods and durations in pandas' metadata.

    Parquet itself stores them as plain numbers.
    """
    for entry in categorical_entries(metadata, 0, len(metadata)):
        if name := _FIELD_NAME.match(entry):
            yield json.loads(name[1])


class Coded(NamedTuple):
    """Row i holds `levels()[codes[i]]`. Levels are in order of appearance, and all are used."""

    codes: np.ndarray
    n_levels: int
    levels: Callable[[], list[str]]
    declared: bool = False  # the source calls the column categorical


class RowBatch(NamedTuple):
    """Some rows of a table."""

    columns: list[Coded]
    values: np.ndarray  # empty if none were asked for


def coded_batches(
    table: Table, columns: Sequence[int], value: int | None, height: int
) -> Iterator[RowBatch]:
    """Stream these columns of any table, and the numbers in `value`, in about `height` rows.

    Each distinct text is handled only once. Small pieces are joined, so that the batches do not
    depend on how a file happens to be cut.
    """

    def joined(pieces: list[RowPiece]) -> RowBatch:
        columns = zip(*(arrays for arrays, _ in pieces), strict=True)
        return RowBatch(
            list(map(_coded, columns)), np.concatenate([values for _, values in pieces])
        )

    waiting: list[RowPiece] = []
    size = 0
    for piece in table.row_batches(columns, value, height):
        waiting.append(piece)
        size += len(piece[0][0])
        if size >= height:
            yield joined(waiting)
            waiting, size = [], 0
    if size:
        yield joined(waiting)


def _coded(arrays: Sequence[pa.Array]) -> Coded:
    declared = any(pa.types.is_dictionary(array.type) for array in arrays)
    arrays = list(map(_unwrapped, arrays))
    if len({array.type for array in arrays}) > 1:  # parts that were written one by one
        arrays = [array.cast(pa.string()) for array in arrays]
    encoded = pa.concat_arrays(arrays).dictionary_encode(null_encoding="encode")
    levels = encoded.dictionary
    return Coded(view(encoded.indices), len(levels), cache(partial(_texts, levels)), declared)


def _unwrapped(array: pa.Array) -> pa.Array:
    """Return the array in a type whose distinct values Arrow can find."""
    if pa.types.is_dictionary(array.type):
        return _unwrapped(array.dictionary).take(array.indices)
    if isinstance(array.type, pa.BaseExtensionType):
        return _unwrapped(array.storage)
    if pa.types.is_run_end_encoded(array.type):
        from pyarrow import compute

        return _unwrapped(compute.run_end_decode(array))
    if pa.types.is_float16(array.type):
        return array.cast(pa.float32())
    as_text = (pa.types.is_null, pa.types.is_temporal, pa.types.is_decimal)
    if str(array.type).endswith("_view") or any(is_kind(array.type) for is_kind in as_text):
        return array.cast(pa.string())
    return array


def _texts(levels: pa.Array) -> list[str]:
    return trim_all(as_texts(levels.to_pylist()))

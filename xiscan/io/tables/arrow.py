"""Tables with an Arrow schema: what they share, and those in memory or in a Feather file."""

from __future__ import annotations

import json
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa

from xiscan.io.factor import Factor, factor_of_texts
from xiscan.io.limits import MAX_COLUMNS, check_declared_rows, check_limit
from xiscan.io.sources import Source
from xiscan.io.tables.arrow_values import (
    NUMERIC_TYPES,
    column_factor,
    column_texts,
    holds_text,
    limit_threads,
    stored_type,
    table_values,
)
from xiscan.io.tables.base import Table, TableTile, common_type
from xiscan.io.tables.pandas_metadata import categorical_columns
from xiscan.io.workspace import Workspace
from xiscan.phrases import reading

_UNNAMED_INDEX = ("__index_level_", "__null_dask_index__")


class ArrowTable(Table):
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
        """Only the index's entry is parsed: the rest describes each column, and can be huge."""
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
        """pandas stores evenly spaced ids as a range, not as a column."""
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

    def reading(self) -> AbstractContextManager[None]:
        return reading_arrow(self.name, "Arrow")


def reading_arrow(name: str, kind: str) -> AbstractContextManager[None]:
    return reading(
        name, kind, pa.ArrowException, ValueError, IndexError, OverflowError, RecursionError
    )


class MemoryTable(ArrowTable):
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

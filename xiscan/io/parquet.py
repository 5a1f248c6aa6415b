"""A Parquet file, or a folder of parts with the same columns, as a table."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from xiscan.errors import XiscanError
from xiscan.io.arrow_tables import ArrowTable, reading_arrow
from xiscan.io.arrow_values import NUMERIC_TYPES, limit_threads, string_array, table_values
from xiscan.io.parquet_parts import Part, parts_of_file
from xiscan.io.phrases import some
from xiscan.io.sources import Source
from xiscan.io.table import Tile, common_type
from xiscan.io.workspace import Workspace

FORMAT_KEY = b"xiscan.format_version"


class ParquetTable(ArrowTable):
    def __init__(self, source: Source, workspace: Workspace) -> None:
        self.name, self._threads = source.name, workspace.threads
        self._lock = threading.Lock()
        self._open: tuple[Part, Any] | None = None
        files = _files_in(source) if source.kind == "folder" else [source.path]
        with self.reading():
            self.parts = [part for file in files for part in parts_of_file(file, workspace)]
            schema = self.reader(self.parts[-1]).schema_arrow
            self._widen = False
            if len(files) > 1:
                schema = self._common_schema(schema)
            n_rows = sum(self._height(part) for part in reversed(self.parts))
            self.metadata = (
                self.reader(self.parts[0]).metadata.metadata if len(schema) < 5 else None
            )
            super().__init__(source.name, schema, n_rows)
        self._nested = any(pa.types.is_nested(kind) for kind in self._text_types(schema))
        self.converted = FORMAT_KEY in (self.metadata or {})
        self.reads_columns = len(self.parts) == 1
        if source.kind == "folder":
            self.files = files
            self._add_partitions(source.path)

    def _text_types(self, schema: pa.Schema) -> Iterator[pa.DataType]:
        return (schema.field(c).type for c in self.not_numeric if c < len(self.type_ids))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_lock": None, "_open": None, "metadata": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def reading(self) -> AbstractContextManager[None]:
        return reading_arrow(self.name, "Parquet")

    def reader(self, part: Part) -> Any:
        """One part is open at a time: a wide file's footer is large."""
        if self._open is None or self._open[0] is not part:
            self._open = None
            self._open = part, part.open()
        return self._open[1]

    def _height(self, part: Part) -> int:
        if part.heights is None:
            self.reader(part)
        return sum(part.heights or ())

    def _common_schema(self, last: pa.Schema) -> pa.Schema:
        """Parts written one by one may disagree on a column's type, such as integer or float."""
        fields = list(last)
        for part in self.parts[:-1]:
            schema = self.reader(part).schema_arrow
            if schema.names != last.names:
                odd = set(schema.names).symmetric_difference(last.names)
                how = f"only one has {some(sorted(odd))}" if odd else "their order differs"
                raise XiscanError(
                    f"{part.path} and {self.parts[-1].path} have different columns: {how}. "
                    "Parts must hold further rows of one table; move other files out of the folder."
                )
            if not schema.equals(last):
                self._widen = True
                fields = [_common_field(*pair) for pair in zip(fields, schema, strict=True)]
        return pa.schema(fields, last.metadata)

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

    @property
    def _partitions(self) -> dict[str, list[str]]:
        return self.__dict__.setdefault("partitions", {})

    def _column(self, column: int) -> pa.ChunkedArray:
        if column < len(self.type_ids):
            return super()._column(column)
        values = zip(self._partitions[self.columns[column]], self.parts, strict=True)
        return pa.chunked_array([string_array([v] * self._height(part)) for v, part in values])

    def read_groups(self, part: Part, groups: Sequence[int], columns: Sequence[int]) -> pa.Table:
        limit_threads(self._threads)
        with self._lock, self.reading():
            reader = self.reader(part)
            if self._nested:  # Parquet counts a nested column's leaves
                tops = [path[0] for path in reader.column_paths]
                names = reader.schema_arrow.names
                wanted = {names[column] for column in columns}
                columns = [leaf for leaf, top in enumerate(tops) if top in wanted]
            table = reader.read_row_groups(list(groups), list(columns), self._threads > 1)
            if table.num_rows != sum((part.heights or [])[group] for group in groups):
                raise EOFError("it has fewer rows than it declares")
            return table

    def fetch(self, columns: Sequence[int]) -> pa.Table:
        tables = [self.read_groups(p, range(len(p.heights or ())), columns) for p in self.parts]
        if len(tables) == 1:
            return tables[0]
        with self.reading():
            return pa.concat_tables(
                map(_without_dictionaries, tables), promote_options="permissive"
            )

    def value_type(self, columns: Sequence[int]) -> np.dtype:
        dtype = super().value_type(columns)
        self.uniform &= not self._widen
        return dtype

    def tiles(
        self, columns: Sequence[int], rows: range, dtype: np.dtype, workspace: Workspace
    ) -> Iterator[Tile]:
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
                yield Tile(low, first, values, done / (len(rows) * len(columns)))

    def runs(self, rows: range, height: int) -> Iterator[tuple[Part, list[int], range]]:
        """The row groups that overlap these rows, small ones gathered up to about this height."""
        end = 0
        for part in self.parts:
            groups: list[int] = []
            start = stop = end
            for group, size in enumerate(part.heights or ()):
                end += size
                if size and end > rows.start and end - size < rows.stop:
                    start, stop = start if groups else end - size, end
                    groups.append(group)
                    if stop - start >= height:
                        yield part, groups, range(start, stop)
                        groups = []
            if groups:
                yield part, groups, range(start, stop)


def _common_field(one: pa.Field, other: pa.Field) -> pa.Field:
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
    import re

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

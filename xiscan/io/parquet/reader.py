"""A Parquet file, or a folder of parts with the same columns, as a table."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from xiscan.errors import XiscanError
from xiscan.io.limits import check_declared_rows
from xiscan.io.parquet.parts import BandedPart, WholePart, open_part
from xiscan.io.sources import Source
from xiscan.io.tables.arrow import ArrowTable, reading_arrow
from xiscan.io.tables.arrow_values import NUMERIC_TYPES, limit_threads, string_array, table_values
from xiscan.io.tables.base import TableTile, common_type
from xiscan.io.workspace import Workspace
from xiscan.phrases import some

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
            with reading_arrow(name, "Parquet"):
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
        return reading_arrow(self.name, "Parquet")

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

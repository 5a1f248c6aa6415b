"""Footers for a few columns of a Parquet file at a time.

A footer describes every column of every row group, and Arrow needs ten times its size to hold it:
for 100,000 columns, 400 MB and another 100 MB for each row group. So a large footer is only
indexed, and Arrow is given a small one, cut from its bytes, for each read.
"""

from __future__ import annotations

import base64
import mmap
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from xiscan.io.parquet import thrift
from xiscan.io.parquet.thrift import BINARY, I32, I64, LIST
from xiscan.io.tables.arrow import categorical_entries

BAND = 64  # columns that are indexed, and cut out, together
_SIGNATURE_BYTES = 28  # follow the plain footer of a file with encrypted columns
_ARROW_SCHEMA = b"ARROW:schema"


def footer_size(path: Path) -> int:
    """0 where there is no plain footer; Arrow will then say what is wrong."""
    with path.open("rb") as file:
        size = file.seek(0, 2)
        file.seek(max(size - 8, 0))
        tail = file.read()
    declared = int.from_bytes(tail[:4], "little")
    return declared if tail[4:] == b"PAR1" and declared <= size - 12 else 0


def is_encrypted(path: Path) -> bool:
    """Say whether a file's footer is encrypted, or is signed because some columns are."""
    with (
        suppress(OSError, IndexError, ValueError, RecursionError),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        if not (size := footer_size(path)):
            return data[-4:] == b"PARE"
        end = len(data) - 8
        return thrift.visit_struct(data, end - size, {}) == end - _SIGNATURE_BYTES
    return False


class FooterIndex:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.n_columns = 0
        self.is_flat = False  # nested columns cannot be cut by position
        self.heights: list[int] = []
        self.pandas_metadata = b""  # only what it says of the index and of categories
        self._own_types: dict[int, pa.Field] = {}  # columns that Arrow does not read as numbers
        self._skipper = thrift.Skipper()
        self._created_by = b"\0"
        self._schema_bands: list[int] = []  # where each band starts, and where the last one ends
        self._group_bands: list[list[int]] = []
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            self._data: Any = data
            visitors = {2: self._schema, 4: self._groups, 5: self._metadata, 6: self._creator}
            thrift.visit_struct(data, len(data) - 8 - footer_size(path), visitors)
        del self._data, self._skipper

    def cut(self, bands: Sequence[int], groups: Sequence[int]) -> bytes:
        """A Parquet file of nothing but the footer for these bands and row groups."""
        count = sum(min(BAND, self.n_columns - band * BAND) for band in bands)
        with self.path.open("rb") as file:

            def copy(edges: list[int]) -> bytes:
                parts = []
                for band in bands:
                    file.seek(edges[band])
                    parts.append(file.read(edges[band + 1] - edges[band]))
                return b"".join(parts)

            root = thrift.struct((4, BINARY, b"\x06schema"), (5, I32, _integer(count)))
            schema = thrift.struct_list(count + 1, root + copy(self._schema_bands))
            row_groups = b"".join(
                thrift.struct(
                    (1, LIST, thrift.struct_list(count, copy(self._group_bands[group]))),
                    (2, I64, _integer(0)),
                    (3, I64, _integer(self.heights[group])),
                )
                for group in groups
            )
        footer = thrift.struct(
            (1, I32, _integer(2)),
            (2, LIST, schema),
            (3, I64, _integer(sum(self.heights[group] for group in groups))),
            (4, LIST, thrift.struct_list(len(groups), row_groups)),
            (5, LIST, self._cut_metadata(bands)),
            (6, BINARY, self._created_by),
        )
        return b"PAR1" + footer + len(footer).to_bytes(4, "little") + b"PAR1"

    def _cut_metadata(self, bands: Sequence[int]) -> bytes:
        """Return the key-value list, with Arrow's types for these bands if any of them needs it.

        Parquet has no type for a duration or a category: only Arrow's own schema tells of them.
        """
        columns = [
            column
            for band in bands
            for column in range(band * BAND, min((band + 1) * BAND, self.n_columns))
        ]
        if self._own_types.keys().isdisjoint(columns):
            return thrift.struct_list(0, b"")
        number = pa.field("", pa.float64())  # Arrow leaves the stored type of such a column alone
        schema = pa.schema([self._own_types.get(column, number) for column in columns])
        key, value = _binary(_ARROW_SCHEMA), _binary(base64.b64encode(schema.serialize()))
        return thrift.struct_list(1, thrift.struct((1, BINARY, key), (2, BINARY, value)))

    def _bands(self, at: int, count: int) -> list[int]:
        data, edges = self._data, [at]
        for first in range(0, count, BAND):
            for _ in range(min(BAND, count - first)):
                at = self._skipper.skip(data, at)
            edges.append(at)
        if hasattr(mmap, "MADV_DONTNEED"):  # mapped pages count against the memory budget
            data.madvise(mmap.MADV_DONTNEED)
        return edges

    def _schema(self, at: int) -> int:
        count, at = thrift.read_list_start(self._data, at)

        def children(at: int) -> int:
            zigzag, at = thrift.read_varint(self._data, at)
            self.is_flat = zigzag >> 1 == count - 1
            return at

        self.n_columns = count - 1
        at = thrift.visit_struct(self._data, at, {5: children})
        self._schema_bands = self._bands(at, self.n_columns)
        return self._schema_bands[-1]

    def _groups(self, at: int) -> int:
        def columns(at: int) -> int:
            count, at = thrift.read_list_start(self._data, at)
            if self.is_flat and count != self.n_columns:
                raise ValueError("a row group does not have the schema's columns")
            self._group_bands.append(self._bands(at, count))
            return self._group_bands[-1][-1]

        def height(at: int) -> int:
            zigzag, at = thrift.read_varint(self._data, at)
            self.heights.append(zigzag >> 1)
            return at

        return self._each(at, {1: columns, 3: height})

    def _metadata(self, at: int) -> int:
        name = b""

        def key(at: int) -> int:
            nonlocal name
            size, at = thrift.read_varint(self._data, at)
            name = self._data[at : at + min(size, 100)]
            return at + size

        def value(at: int) -> int:
            size, at = thrift.read_varint(self._data, at)
            if name == b"pandas":
                self._keep_pandas_metadata(at, at + size)
            elif name == _ARROW_SCHEMA:
                self._keep_own_types(at, at + size)
            return at + size

        return self._each(at, {1: key, 2: value})

    def _keep_pandas_metadata(self, start: int, stop: int) -> None:
        if (found := self._data.find(b'"index_columns"', start, stop)) >= 0:
            index = self._data[found : min(found + 2**16, stop)]
            self.pandas_metadata = b" ".join([index, *categorical_entries(self._data, start, stop)])

    def _keep_own_types(self, start: int, stop: int) -> None:
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(self._data[start:stop])))
        if len(schema) == self.n_columns:  # otherwise Arrow ignores it too
            self._own_types = {
                column: field
                for column, field in enumerate(schema)
                if not (pa.types.is_integer(field.type) or pa.types.is_floating(field.type))
            }

    def _creator(self, at: int) -> int:
        size, start = thrift.read_varint(self._data, at)
        self._created_by = self._data[at : start + size]
        return start + size

    def _each(self, at: int, visitors: dict[int, thrift.Visitor]) -> int:
        count, at = thrift.read_list_start(self._data, at)
        for _ in range(count):
            at = thrift.visit_struct(self._data, at, visitors)
        return at


def _integer(value: int) -> bytes:
    return thrift.varint(value << 1)


def _binary(text: bytes) -> bytes:
    return thrift.varint(len(text)) + text

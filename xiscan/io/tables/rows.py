"""Stream the rows of any kind of table, with each distinct text handled only once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

from xiscan.io.factor import as_texts, trim_all
from xiscan.io.options import InputOptions
from xiscan.io.parquet.reader import ParquetTable
from xiscan.io.tables.arrow import ArrowTable, FeatherTable, column_values, string_array, view
from xiscan.io.tables.base import Table
from xiscan.io.text.batches import Numbers, TextRows, number_style
from xiscan.io.text.delimited import TextTable

_CHARACTERS_PER_CELL = 8
_FLOAT = np.dtype(float)
_Piece = tuple[list[pa.Array], np.ndarray]


class Coded(NamedTuple):
    """Row i holds `levels()[codes[i]]`. Levels are in order of appearance, and all are used."""

    codes: np.ndarray
    n_levels: int
    levels: Callable[[], list[str]]
    declared: bool = False  # the source calls the column categorical


class RowBatch(NamedTuple):
    columns: list[Coded]
    values: np.ndarray  # empty if none were asked for


def readable_columns(table: Table, wanted: Sequence[int]) -> list[int]:
    """Those that `batches` can give: not lists and the like, nor an index stored as a range."""
    columns = range(len(table.columns))
    if not isinstance(table, ArrowTable):
        return list(columns)
    stored = [
        column
        for column, kind in enumerate(table.type_ids)
        if column not in table.opaque or column in wanted or kind == pa.bool_().id
        if table.columns.count(table.columns[column]) == 1
    ]
    return stored + [c for c in columns[len(table.type_ids) :] if c != table.index_column]


def batches(
    table: Table, columns: Sequence[int], value: int | None, options: InputOptions, height: int
) -> Iterator[RowBatch]:
    """These columns, and the numbers in column `value`, about `height` rows at a time."""
    if isinstance(table, TextTable):
        pieces = _text_pieces(table, columns, value, options, height)
        yield from _gathered(pieces, height)
    elif isinstance(table, ArrowTable):
        with table.reading():
            yield from _gathered(_arrow_pieces(table, columns, value, height), height)
    else:
        yield from _frame_batches(table, columns, value, height)


def _text_pieces(
    table: TextTable, columns: Sequence[int], value: int | None, options: InputOptions, height: int
) -> Iterator[_Piece]:
    header, numbers = table._header, None
    if value is not None:
        cells, delimiter = table.head(value), header.dialect.delimiter
        numbers = Numbers(value, number_style(table.name, cells, delimiter, options.decimal))
    rows = TextRows(table._file, header.dialect, len(table.columns), header.last_line)
    return rows.batches(columns, numbers, height * len(table.columns) * _CHARACTERS_PER_CELL // 4)


def _arrow_pieces(
    table: ArrowTable, columns: Sequence[int], value: int | None, height: int
) -> Iterator[_Piece]:
    wanted = sorted({*columns, *([] if value is None else [value])})
    for arrays in _record_batches(table, wanted, height):
        by_column = dict(zip(wanted, arrays, strict=True))
        values = np.empty(0)
        if value is not None:
            values = column_values(pa.chunked_array([by_column[value]]), _FLOAT, table.name)
        yield [by_column[column] for column in columns], values


def _record_batches(table: ArrowTable, columns: list[int], height: int) -> Iterator[list[pa.Array]]:
    if isinstance(table, ParquetTable):
        yield from _parquet_batches(table, columns, height)
        return
    if isinstance(table, FeatherTable):
        stored = table._batches(columns)
    else:
        stored = table.fetch(columns).to_batches()
    for batch in stored:
        for first in range(0, batch.num_rows, height):
            yield batch.slice(first, height).columns


def _parquet_batches(
    table: ParquetTable, columns: list[int], height: int
) -> Iterator[list[pa.Array]]:
    """A row group may be far larger than memory, so it is read page by page."""
    from pyarrow.parquet import ParquetFile

    stored = [column for column in columns if column < len(table.type_ids)]
    for number, part in enumerate(table.parts):
        from_path = [table._partitions[table.columns[c]][number] for c in columns[len(stored) :]]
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


def _gathered(pieces: Iterable[_Piece], height: int) -> Iterator[RowBatch]:
    """Small pieces are joined, so that batches do not depend on how a file happens to be cut."""

    def joined(pieces: list[_Piece]) -> RowBatch:
        columns = zip(*(arrays for arrays, _ in pieces), strict=True)
        return RowBatch(
            list(map(_coded, columns)), np.concatenate([values for _, values in pieces])
        )

    waiting: list[_Piece] = []
    size = 0
    for piece in pieces:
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
    """As a type whose distinct values Arrow can find."""
    if pa.types.is_dictionary(array.type):
        return _unwrapped(array.dictionary).take(array.indices)
    if isinstance(array.type, pa.BaseExtensionType):
        return _unwrapped(array.storage)
    if pa.types.is_run_end_encoded(array.type):
        return _unwrapped(compute.run_end_decode(array))
    if pa.types.is_float16(array.type):
        return array.cast(pa.float32())
    as_text = (pa.types.is_null, pa.types.is_temporal, pa.types.is_decimal)
    if str(array.type).endswith("_view") or any(is_kind(array.type) for is_kind in as_text):
        return array.cast(pa.string())
    return array


def _texts(levels: Any) -> list[str]:
    return trim_all(as_texts(levels.to_pylist() if isinstance(levels, pa.Array) else levels))


def _frame_batches(
    table: Any, columns: Sequence[int], value: int | None, height: int
) -> Iterator[RowBatch]:
    import pandas as pd

    from xiscan.io.tables.frames import FrameTable

    def coded(cells: Any) -> Coded:
        try:
            codes, levels = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:  # lists and the like
            codes, levels = pd.factorize(cells.astype(str))

        @cache
        def texts() -> list[str]:
            objects = np.array(levels, object)
            objects[pd.isna(objects)] = None
            return _texts(objects)

        return Coded(codes, len(levels), texts, isinstance(cells.dtype, pd.CategoricalDtype))

    for first in range(0, table.n_rows, height):
        frame = table._frame.iloc[first : first + height]
        values = np.empty(0)
        if value is not None:
            values = FrameTable(frame, table.name).read_columns([value], _FLOAT, False)[:, 0]
        index = frame.index.to_flat_index()
        cells = (index if c == table.index_column else frame.iloc[:, c] for c in columns)
        yield RowBatch(list(map(coded, cells)), values)

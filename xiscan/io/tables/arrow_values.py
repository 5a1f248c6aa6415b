"""Arrow to NumPy and back by way of buffers, since Arrow's own conversions import pandas."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from xiscan.io.factor import Factor, as_texts, factor_of_texts
from xiscan.io.matrices.pieces import Retype
from xiscan.io.tables.base import fit_in_floats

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


def limit_threads(threads: int) -> None:
    """Arrow's pools belong to the whole process, and start at the size of the host."""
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
    """With NaN for null. Raises Retype if `dtype` has no NaN."""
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
    """Rows × columns. `uniform` says that every column has one and the same type."""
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
    """Without the wrapping of an extension, a dictionary or runs."""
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

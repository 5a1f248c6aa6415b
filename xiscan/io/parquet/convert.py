"""Write any matrix as Parquet that is laid out for scanning.

There is a row for each gene, and a row group for each block of genes:

    gene       string
    gene_name  string, if the input has symbols
    stored     int32: the length of `values`, for planning without reading them
    values     list of numbers: one for each sample, or only the stored ones
    samples    list of int32: where the stored values belong, if the matrix is sparse

The file's metadata has the format version, under `xiscan.samples` the samples as JSON, and under
`xiscan.log_base` the base of the logarithms if the source records one.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from xiscan.blocks import Block, SparseBlock
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.io.matrices.pieces import Retype
from xiscan.io.parquet.converted import FORMAT_VERSION, LOG_BASE_KEY, SAMPLES_KEY
from xiscan.io.parquet.reader import FORMAT_KEY
from xiscan.io.tables.arrow_values import number_array, string_array
from xiscan.io.workspace import Workspace

_VALUES_PER_GROUP = 2**20


def write_parquet(
    matrix: Matrix,
    path: str | os.PathLike,
    *,
    workspace: Workspace | None = None,
    progress: OnProgress | None = None,
) -> None:
    """Stream the matrix to `path`. Half of the progress is reading, and half writing."""
    report = progress or (lambda share: None)
    matrix.verbatim = True
    matrix.prepare(0, len(matrix.gene_ids), lambda share: report(share / 2))
    values_per_read = (workspace or Workspace()).piece_bytes // 8
    while True:
        try:
            return _write(matrix, path, values_per_read, report)
        except Retype as retype:
            matrix.dtype = retype.dtype


def _write(matrix: Matrix, path: str | os.PathLike, per_read: int, report: OnProgress) -> None:
    def list_of(kind: pa.DataType) -> pa.DataType:
        return pa.list_(pa.field("element", kind, nullable=False))

    dtype = matrix.dtype
    texts = {"gene": matrix.gene_ids, "gene_name": matrix.gene_names}
    types = {name: pa.string() for name, cells in texts.items() if cells is not None}
    types["stored"] = pa.int32()
    types["values"] = list_of(pa.from_numpy_dtype(dtype))
    if matrix.sparse:
        types["samples"] = list_of(pa.int32())
    schema = pa.schema([pa.field(name, kind, nullable=False) for name, kind in types.items()])
    n_genes = len(matrix.gene_ids)
    # Dense floats hardly compress, and are read faster as they are.
    packed = matrix.sparse or dtype.kind != "f"
    with parquet.ParquetWriter(
        os.fspath(path),
        schema,
        compression="lz4" if packed else "none",
        use_dictionary=["values.list.element"] if packed else False,
        column_encoding={"samples.list.element": "DELTA_BINARY_PACKED"} if matrix.sparse else None,
        write_statistics=False,
        write_page_checksum=True,
        store_schema=False,
    ) as writer:
        for start, stop in _cut(matrix, 0, n_genes, per_read):
            offsets, lists = _flattened(matrix.read(start, stop))
            if lists[0].dtype != dtype:  # a block of integers had a missing value
                raise Retype(lists[0].dtype)
            columns = [string_array(c[start:stop]) for c in texts.values() if c is not None]
            columns.append(number_array(np.diff(offsets)))
            for name, values in zip(("values", "samples"), lists, strict=False):
                parts = number_array(offsets), number_array(values)
                columns.append(pa.ListArray.from_arrays(*parts, type=types[name]))
            table = pa.Table.from_arrays(columns, schema=schema)
            for first, last in _cut(matrix, start, stop, _VALUES_PER_GROUP):
                writer.write_table(table.slice(first - start, last - first))
            report((1 + stop / n_genes) / 2)
        samples = json.dumps(_describe_samples(matrix), separators=(",", ":"))
        metadata = {FORMAT_KEY: str(FORMAT_VERSION), SAMPLES_KEY: samples}
        if matrix.log_base is not None:
            metadata[LOG_BASE_KEY] = repr(matrix.log_base)
        writer.add_key_value_metadata(metadata)


def _cut(matrix: Matrix, start: int, stop: int, values: int) -> Iterator[tuple[int, int]]:
    """Ranges of genes with at most so many values, however unevenly a sparse matrix has them."""
    if stop - start == 1 or matrix.stored_in(start, stop) + 16 * (stop - start) <= values:
        yield start, stop
    else:
        middle = (start + stop) // 2
        yield from _cut(matrix, start, middle, values)
        yield from _cut(matrix, middle, stop, values)


def _flattened(block: Block) -> tuple[np.ndarray, list[np.ndarray]]:
    if isinstance(block, SparseBlock):
        stored = slice(block.offsets[0], block.offsets[-1])
        offsets = (block.offsets - block.offsets[0]).astype(np.int32)
        return offsets, [block.values[stored], block.samples[stored].astype(np.int32, copy=False)]
    return np.arange(len(block) + 1, dtype=np.int32) * block.shape[1], [block.reshape(-1)]


def _describe_samples(matrix: Matrix) -> dict[str, Any]:
    annotations = {}
    for name in dict.fromkeys(matrix.annotation_names):
        try:
            factor = matrix.annotation(name)
        except ValueError as error:
            matrix.warnings.append(f"The annotation {name!r} was not copied: {error}")
            continue
        annotations[name] = {
            "levels": list(factor.levels),
            "codes": factor.codes.tolist(),
            "categorical": factor.declared,
        }
    return {
        "count": matrix.n_samples,
        "ids": None if matrix.sample_ids is None else list(matrix.sample_ids),
        "numbered": matrix.numbered_samples,
        "annotations": annotations,
    }

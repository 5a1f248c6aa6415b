"""Write any matrix as Parquet that is laid out for scanning, and read it back.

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

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.factor import Factor
from xiscan.io.limits import check_shape
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.io.matrices.staging import Retype, without_repeats
from xiscan.io.options import InputOptions
from xiscan.io.parquet.reader import FORMAT_KEY, ParquetTable
from xiscan.io.tables.arrow import NUMERIC_TYPES, column_values, number_array, string_array
from xiscan.io.workspace import Workspace
from xiscan.phrases import reading

FORMAT_VERSION = 1
SAMPLES_KEY = b"xiscan.samples"
LOG_BASE_KEY = b"xiscan.log_base"


class ConvertedMatrix(Matrix):
    def __init__(self, table: ParquetTable, options: InputOptions) -> None:
        super().__init__(table.name)
        self._table, metadata = table, table.parts[0].metadata()
        if metadata[FORMAT_KEY] != b"%d" % FORMAT_VERSION:
            raise XiscanError(
                f"{self.name} is in format {metadata[FORMAT_KEY].decode(errors='replace')}, and "
                f"this xiscan reads format {FORMAT_VERSION}. Upgrade, or convert the source again."
            )
        with self._reading():
            samples = json.loads(metadata[SAMPLES_KEY])
            self.n_samples = int(samples["count"])
            self.sample_ids, self.numbered_samples = samples["ids"], samples["numbered"]
            self._annotations = {
                name: Factor(c["levels"], np.array(c["codes"], np.int32), c["categorical"])
                for name, c in samples["annotations"].items()
            }
            self._check_samples()
            if LOG_BASE_KEY in metadata:
                self.log_base = float(metadata[LOG_BASE_KEY])
            self.sparse = "samples" in table.columns
            counts = table.fetch([table.columns.index("stored")]).column(0)
            self._stored_before = np.cumsum(np.append(0, column_values(counts, np.dtype(np.int64))))
            self._lists = [table.columns.index(n) for n in ("values", "samples")[: 1 + self.sparse]]
            schema = table.parts[0].schema()
            self.dtype = NUMERIC_TYPES[schema.field("values").type.value_type.id]
            self.gene_ids = table.texts(table.columns.index("gene"))
            if "gene_name" in table.columns:
                self.gene_names = table.texts(table.columns.index("gene_name"))
        self.annotation_names = self.id_column_names = list(self._annotations)
        if options.sample_column in self._annotations:
            self.sample_ids = self._annotations[options.sample_column].texts()
        if options.gene_column == "gene_name" and self.gene_names is not None:
            self.gene_ids, self.gene_names = self.gene_names, None
        elif options.gene_column not in (None, "gene"):
            raise XiscanError(f"{self.name} has no gene column {options.gene_column!r}.")

    def _reading(self) -> Any:
        faults = (pa.ArrowException, LookupError, TypeError, ValueError, AttributeError)
        return reading(self.name, "the Parquet that xiscan convert writes", *faults)

    def _check_samples(self) -> None:
        check_shape(self.name, self._table.n_rows, self.n_samples)
        columns = [*self._annotations.values(), self.sample_ids or range(self.n_samples)]
        if any(len(column) != self.n_samples for column in columns) or not all(
            -1 <= f.codes.min() <= f.codes.max() < len(f.levels) for f in self._annotations.values()
        ):
            raise ValueError("its metadata about samples is inconsistent")

    @property
    def stored_per_gene(self) -> float:
        return int(self._stored_before[-1]) / max(len(self.gene_ids), 1)

    def stored_in(self, start: int, stop: int) -> int:
        return int(self._stored_before[stop] - self._stored_before[start])

    def annotation(self, name: str) -> Factor:
        return self._annotations[name]

    def read_bytes(self, n_genes: int) -> int:
        """Whole row groups are decoded, so one more at each end."""
        edges = np.cumsum([0, *self._table.parts[0].heights])
        group = int(np.diff(self._stored_before[edges]).max())
        return super().read_bytes(n_genes) + 4 * group * (self.dtype.itemsize + 4 * self.sparse)

    def read(self, start: int, stop: int) -> Block:
        tables = [
            self._table.read_groups(part, groups, self._lists).slice(
                max(start - span.start, 0), min(stop, span.stop) - max(start, span.start)
            )
            for part, groups, span in self._table.runs(range(start, stop), len(self.gene_ids))
        ]
        with self._reading():
            lists = [column.chunks for column in pa.concat_tables(tables).columns]
            lengths, values = _flatten(lists[0], self.dtype)
            if not self.sparse:
                if (lengths != self.n_samples).any():
                    raise ValueError("a gene does not have a value for each sample")
                return values.reshape(stop - start, self.n_samples)
            counts, samples = _flatten(lists[1], np.dtype(np.int32))
            inside = not len(samples) or 0 <= samples.min() <= samples.max() < self.n_samples
            if not inside or (counts != lengths).any():
                raise ValueError("its values and their samples do not fit each other")
        offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
        return without_repeats(SparseBlock(offsets, samples, values, self.n_samples))


def _flatten(chunks: list[pa.ListArray], dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Each list's length, and all their values."""
    offsets = [column_values(pa.chunked_array([c.offsets]), np.dtype(np.int32)) for c in chunks]
    values = [c.values[ends[0] : ends[-1]] for c, ends in zip(chunks, offsets, strict=True)]
    lengths = np.concatenate([np.diff(ends) for ends in offsets])
    return lengths, column_values(pa.chunked_array(values), dtype)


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
    from pyarrow import parquet  # slow to import, and not needed for reading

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

"""Parquet files: tables of any layout, and the matrices that `xiscan convert` writes."""

from __future__ import annotations

from xiscan.io.parquet.converted import ConvertedMatrix
from xiscan.io.parquet.reader import ParquetTable
from xiscan.io.sources import ReadRequest


def open_parquet(request: ReadRequest) -> ParquetTable | ConvertedMatrix:
    table = ParquetTable(request.source, request.workspace)
    if table.converted and not request.as_labels:
        return ConvertedMatrix(table, request.options)
    return table

"""Open each kind of file that holds a table with named columns."""

from __future__ import annotations

from xiscan.io.matrices.base import Matrix
from xiscan.io.request import ReadRequest
from xiscan.io.tables.base import Table


def open_parquet(request: ReadRequest) -> Table | Matrix:
    from xiscan.io.parquet.reader import ParquetTable

    table = ParquetTable(request.source, request.workspace)
    if table.converted and not request.as_labels:
        from xiscan.io.parquet.converted import ConvertedMatrix

        return ConvertedMatrix(table, request.options)
    return table


def open_feather(request: ReadRequest) -> Table:
    from xiscan.io.tables.arrow import FeatherTable

    return FeatherTable(request.source, request.workspace)


def open_excel(request: ReadRequest) -> Table:
    from xiscan.io.text.excel import open_workbook

    return open_workbook(
        request.source, request.options, request.temporary, request.wanted, request.as_labels
    )


def open_delimited(request: ReadRequest) -> Table:
    from xiscan.io.text.delimited import TextTable

    return TextTable(request.source, request.options, request.wanted, request.as_labels)

"""Refuse a workbook that is small on disk and would be vast in memory."""

from __future__ import annotations

from typing import IO
from zipfile import ZipFile

from xiscan.errors import XiscanError
from xiscan.io import limits
from xiscan.io.sources import Source

_ROWS_OF_HEADER = 100
_SMALL_PART = 2**24


def check_unpacked_sizes(source: Source) -> None:
    """Before openpyxl sees it, since that holds any cell whole, and all shared text at once."""
    with ZipFile(source.path) as archive:
        for part in archive.infolist():
            is_xml = part.filename.lower().endswith((".xml", ".rels"))
            if part.file_size <= limits.MAX_CELL_BYTES or not is_xml:
                continue
            is_sheet = "/worksheets/" in part.filename
            is_read_whole = part.filename.lower().endswith(("sharedstrings.xml", "styles.xml"))
            most = max(_SMALL_PART, limits.MAX_WORKBOOK_EXPANSION * part.compress_size)
            most = min(most, limits.MAX_WORKBOOK_TEXT_BYTES) if is_read_whole else most
            with archive.open(part) as xml:
                if (is_sheet or is_read_whole) and _has_long_cell(xml, most):
                    raise XiscanError(
                        f"{source.name} has a cell of more than {limits.MAX_CELL_BYTES:,} bytes, "
                        "which is the limit; Excel itself allows 32,767 characters. Remove that "
                        "cell, or export the table again."
                    )
            if part.file_size > most:
                raise XiscanError(
                    f"{source.name}: its part {part.filename} unpacks from {part.compress_size:,} "
                    f"to {part.file_size:,} bytes, and the limit is {most:,}. "
                    "Export the table as CSV."
                )


def _has_long_cell(xml: IO[bytes], within: int) -> bool:
    """Whether a stretch of text has no tag in it, among so many bytes."""
    run = 0
    while xml.tell() <= within and (chunk := xml.read(limits.MAX_CELL_BYTES)):
        first, last = chunk.find(b"<"), chunk.rfind(b"<")
        run += len(chunk) if first < 0 else first
        if run > limits.MAX_CELL_BYTES:
            return True
        run = run if first < 0 else len(chunk) - last
    return False


class StrayCells:
    """A value far to the right of a table would make every row that wide."""

    def __init__(self, place: str) -> None:
        self._place, self._rows = place, 0
        self._first_row: dict[int, int] = {}  # of each column that has a value
        self._checked = 0

    def add_row(self, filled: list[int]) -> None:
        self._rows += 1
        for column in filled:
            self._first_row.setdefault(column, self._rows)
        if self._rows > _ROWS_OF_HEADER and len(self._first_row) > self._checked:
            self.check()

    def check(self) -> None:
        columns = sorted(self._first_row)
        self._checked = len(columns)
        for before, column in zip([-1, *columns], columns, strict=False):
            if column - before - 1 > limits.MAX_EMPTY_COLUMNS:
                from openpyxl.utils import get_column_letter

                cell = f"{get_column_letter(column + 1)}{self._first_row[column]}"
                raise XiscanError(
                    f"{self._place}, cell {cell}: a stray value after {column - before - 1:,} "
                    f"empty columns; the limit is {limits.MAX_EMPTY_COLUMNS}. Delete it."
                )
